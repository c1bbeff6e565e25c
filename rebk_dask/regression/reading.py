"""Opening a table with the keywords of `regress`."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from rebk_dask.errors import require
from rebk_dask.planning.memory import current_client
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.selection import Selection
from rebk_dask.readers.tables.raw import RawTable, open_raw

KEYWORDS = "variable", "header", "skip_rows", "delimiter", "decimal", "thousands", "encoding"


@dataclass(frozen=True)
class Reading:
    """It holds no client and no credentials, since a `Fit` keeps it."""

    limit: int
    settings: Mapping[str, Any]

    def open(
        self, data: Any, cleanup: ExitStack, client: Any = None, storage_options: Any = None
    ) -> tuple[RawTable, Context]:
        require("pyarrow", "tables", "regress")
        selection = Selection(**self.settings, missing="drop")
        client = current_client(client, data)
        context = Context.of(self.limit, cleanup, storage_options, selection, client)
        return open_raw(data, context, client), context
