"""``rebk regress``"""

from pathlib import Path
from typing import Any

import click
import numpy as np

from rebk_dask import regression
from rebk_dask.cli import common
from rebk_dask.cli.output import check_output, write_table


@click.command()
@click.argument("data", metavar="DATA")
@click.option("--target", required=True, metavar="COLUMN", help="The column to explain.")
@common.repeatable(
    "--columns",
    metavar="LIST",
    help="Names, or positions such as 2-5,7.  [default: all with no other role]",
)
@common.repeatable("--categories", metavar="LIST", help="Columns of numbers that are levels.")
@common.repeatable("--absorb", metavar="LIST", help="Fixed effects: fitted, but not listed.")
@click.option("--weights", metavar="COLUMN", help="A weight for each row.")
@click.option("--intercept/--no-intercept", default=True, help="Fit a constant.  [default: yes]")
@click.option(
    "--errors",
    type=click.Choice(["classical", "robust", "none"]),
    default="classical",
    help="The standard errors; robust is HC1.  [default: classical]",
)
@click.option("--cluster", metavar="COLUMN", help="Cluster the errors by this column (CR1).")
@common.missing_flag("drop")
@click.option("-o", "--output", type=Path, metavar="CSV", help="Where to write the table.")
@click.option("--variable", metavar="NAME", help="Which sheet, or table, of the file to read.")
@common.text_flags
@click.option("--rtol", type=float, help="The wanted relative error of the solve.")
@click.option("--time-limit", type=float, help="A budget of seconds.")
@common.memory_flag
@common.storage_flag
@common.cluster_flags
@common.progress_flag
@common.json_flag
def regress(
    data: str,
    errors: str,
    output: Path | None,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    **keywords: Any,
) -> int:
    """Regress a column of a table on others, with standard errors."""
    if output is not None:
        check_output(output, [data], [".csv"])
    with common.cluster(workers, scheduler) as client:
        given = {name: value for name, value in keywords.items() if value is not None}
        kind: Any = None if errors == "none" else errors
        fit = regression.regress(data, errors=kind, client=client, **given)
    # Printed first, so that a failed write does not lose the fit.
    if as_json:
        common.print_report(_report(fit) | {"output": output and str(output)}, as_json)
    else:
        click.echo(fit.summary())
    if output is not None:
        write_table(output, {"name": fit.names, **fit._columns()})
    return 0 if fit.converged else 1


def _report(fit: regression.Fit) -> dict[str, Any]:
    figures = "converged rows_used rows_dropped r_squared coefficients standard_errors p_values"
    report = {name: np.asarray(getattr(fit, name)).tolist() for name in figures.split()}
    return {"names": fit.names, **report, "not_identified": list(fit.not_identified)}
