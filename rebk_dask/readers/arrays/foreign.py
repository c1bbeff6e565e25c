"""Open arrays of h5py and xarray."""

from typing import Any

from dask.base import is_dask_collection

from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.regions import stream_array


def is_foreign(source: Any) -> bool:
    package = type(source).__module__.partition(".")[0]
    return hasattr(source, {"h5py": "shape", "xarray": "variable"}.get(package, ""))


def unwrapped(source: Any, context: Context) -> Any:
    """The opened matrix, or else the plain or lazy array within ``source``."""
    context.selection.allow_only("an array")
    if not hasattr(source, "variable"):
        return stream_array(source)
    # Sliced, since one that was opened from a file is read only as far as it is asked for.
    backed = "source" in source.encoding or "preferred_chunks" in source.encoding
    return (
        stream_array(source.variable) if backed and not is_dask_collection(source) else source.data
    )


def as_vectors(value: Any, name: str, context: Context) -> Any:
    """b, or the like, with the values that its format means."""
    return value
