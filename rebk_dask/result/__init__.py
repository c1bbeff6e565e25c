"""What a solve reports, how that is shown, and how records are saved."""

from rebk_dask.result.records import Plan, Progress, Result, Status

__all__ = ["Plan", "Progress", "Result", "Status"]
