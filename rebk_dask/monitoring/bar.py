"""A progress bar on standard error."""

import sys
from math import isfinite, log
from typing import Any

from tqdm import tqdm

from rebk_dask.monitoring.feed import LIVE, Event
from rebk_dask.numeric import EPS
from rebk_dask.result import Progress


def share_done(progress: Progress, tolerance: float | None) -> float:
    """How many of the wanted digits have been gained, as a share."""
    estimate, left = progress.error_estimate, progress.passes_remaining
    if not progress.iterations and left and isfinite(left):  # a table is being read
        return progress.passes / (progress.passes + left)
    if not isfinite(estimate) or estimate >= 1:
        return 0.0
    tolerance = tolerance or EPS
    return 1.0 if estimate <= tolerance else log(estimate) / log(tolerance)


class Bar:
    def __init__(self) -> None:
        self._bar: Any = None

    def __call__(self, event: Event) -> None:
        if self._bar is None:
            style = {"bar_format": "{percentage:3.0f}%|{bar:20}| {desc} [{elapsed}]", "miniters": 0}
            self._bar = tqdm(total=1.0, file=sys.stderr, desc="starting", **style)
        if event["records"]:
            last = Progress(**event["records"][-1])
            error = f", error ≈ {last.error_estimate:.1e}" * isfinite(last.error_estimate)
            self._bar.set_description_str(f"{last.phase}: {last.passes:.1f} passes{error}", False)
            self._bar.n = share_done(last, event["tolerance"])
            self._bar.update(0)
        if event["status"] not in LIVE:
            self._bar.close()
