"""The mathematics. Nothing here knows of Zarr, files or clusters."""
