"""Sheets of .xlsx workbooks."""

from rebk_dask.errors import InputError
from rebk_dask.matrix.location import Location
from rebk_dask.readers.common.context import Context, Opened


def open_workbook(location: Location, context: Context) -> Opened:
    raise InputError(f"Cannot read {location}. Save the sheet as CSV.")
