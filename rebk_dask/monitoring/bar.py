"""A progress bar on standard error."""

import sys
from math import isfinite, log

from tqdm import tqdm

from rebk_dask.monitoring.feed import Watched
from rebk_dask.result import Progress


def share_done(progress: Progress, tolerance: float) -> float:
    """How many of the wanted digits have been gained, as a share."""
    estimate, left = progress.error_estimate, progress.passes_remaining
    if not progress.iterations and left and isfinite(left):  # a table is being read
        return progress.passes / (progress.passes + left)
    if not isfinite(estimate) or estimate >= 1:
        return 0.0
    return 1.0 if estimate <= tolerance else log(estimate) / log(tolerance)


class Bar:
    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        layout = "{percentage:3.0f}%|{bar:20}| {desc} [{elapsed}]"
        self._bar = tqdm(total=1.0, file=sys.stderr, bar_format=layout, desc="starting", miniters=0)

    def __call__(self, solve: Watched) -> None:
        progress = solve.history[-1]
        error = f", error ≈ {progress.error_estimate:.1e}" * isfinite(progress.error_estimate)
        self._bar.set_description_str(
            f"{progress.phase}: {progress.passes:.1f} passes{error}", False
        )
        self._bar.n = share_done(progress, self._tolerance)
        self._bar.update(0)

    def close(self) -> None:
        self._bar.close()
