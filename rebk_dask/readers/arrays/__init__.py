"""Arrays: NumPy's, SciPy's, Dask's and Zarr's, and the choice among several named ones."""
