"""Pairing labelled rows."""

from typing import Any

from dask.base import is_dask_collection

from rebk_dask.errors import InputError


def aligned(A: Any, b: Any, weights: Any) -> tuple[Any, Any, Any]:
    """The same three, such that their rows may be paired by position."""
    require_same_index(A, b, "b")
    require_same_index(A, weights, "weights")
    return A, b, weights


def require_same_index(frame: Any, vector: Any, name: str) -> None:
    """Rows are paired by position, which in pandas is rarely meant when the labels differ."""
    if not all(hasattr(side, "iloc") and not is_dask_collection(side) for side in (frame, vector)):
        return
    if len(frame) == len(vector) and not frame.index.equals(vector.index):
        raise InputError(
            f"The index of {name} differs from that of A. Pair the rows by label with "
            f"{name}.loc[A.index], or by position with {name}.to_numpy()."
        )
