"""Dask graphs, the kernels inside their tasks, and where they run."""
