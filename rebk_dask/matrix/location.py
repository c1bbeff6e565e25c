"""Where the lazy z of a released, pickled `Result` looks for `Location`."""

from rebk_dask.storage.location import Location

__all__ = ["Location"]
