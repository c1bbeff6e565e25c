"""``rebk prepare`` and ``rebk info``"""

from typing import Any

import click

from rebk_dask import api, theory
from rebk_dask.cli import common
from rebk_dask.matrix.partition import regular_grid
from rebk_dask.matrix.store import PreparedMatrix
from rebk_dask.numeric import norm


def _describe(store: PreparedMatrix) -> dict[str, Any]:
    report = {
        "path": store.path,
        "shape": store.shape,
        "dtype": store.dtype.name,
        "block_size": store.block_size,
        "blocks": tuple(map(len, regular_grid(store.shape, store.block_size))),
        "sparse": store.sparse,
        "compressed": store.compressed,
        "holds_b": "b" in store.description["arrays"],
        "frobenius_norm": norm(store.array("column_norms")),
        "format_version": store.description["format_version"],
    }
    if store.sparse:
        report["nonzeros"] = int(store.array("nonzeros").sum())
    if store.column_names is not None:
        report["column_names"] = list(store.column_names)
    return report


@click.command()
@click.argument("source")
@click.argument("path", metavar="STORE")
@common.block_size_flag
@click.option(
    "--dtype",
    help="float32, float64, complex64, complex128; or float16, int8, uint8, int16, uint16.",
)
@click.option("--compress", is_flag=True, help="Compress the tiles with zstd.")
@click.option("--overwrite", is_flag=True, help="Replace a prepared store.")
@click.option("--append", is_flag=True, help="Add the rows to a prepared store.")
@common.selection_flags
@common.memory_flag
@common.storage_flag
@common.json_flag
def prepare(source: str, path: str, as_json: bool, **keywords: Any) -> None:
    """Stream a matrix into a store that is laid out for solving."""
    common.print_report(_describe(api.prepare(source, path, **keywords)), as_json)


@click.command()
@click.argument("path", metavar="STORE")
@click.option("--verify", is_flag=True, help="Check every tile against its checksum.")
@click.option("--quick", is_flag=True, help="Leave out β_max, which takes two passes.")
@common.block_size_flag
@common.memory_flag
@common.storage_flag
@common.json_flag
def info(
    path: str, verify: bool, quick: bool, storage_options: Any, as_json: bool, **keywords: Any
) -> None:
    """Describe a store, with its β_max and the step sizes that are safe for REBK."""
    store = api.open_matrix(path, storage_options=storage_options)
    if verify:
        store.verify()
    report = _describe(store) | ({"verified": True} if verify else {})
    if not quick:
        betas = theory.beta_max(store, **keywords)
        report |= {
            "beta_max": betas.max,
            "beta_max_rows": betas.rows,
            "beta_max_columns": betas.columns,
            "default_stepsize": 1 / betas.max,
            "safe_stepsizes_below": 2 / betas.max,
        }
    common.print_report(report, as_json)
