"""Tall, thin tables, which are reduced to a triangle as they are read."""

from typing import Any

from rebk_dask.result import Result
from rebk_dask.solving.opening import Opening


def solve_table(
    opening: Opening, interrupts: Any, watchers: Any, observers: Any, started: float
) -> Result | None:
    """None where the input is to be staged instead."""
    return None
