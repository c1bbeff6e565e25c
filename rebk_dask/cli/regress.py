"""``rebk regress``"""

from pathlib import Path
from typing import Any

import click
import numpy as np

from rebk_dask import regression
from rebk_dask.cli import common
from rebk_dask.cli.output import check_output, write_table

_FIGURES = (
    *("converged", "rows_used", "rows_dropped", "r_squared", "adjusted_r_squared"),
    *("within_r_squared", "rmse", "f_statistic", "first_stage_f"),
    *("coefficients", "standard_errors", "p_values"),
)


def _references(context: Any, parameter: Any, given: tuple[str, ...]) -> dict[str, Any] | None:
    """Each is one pair, or a JSON object of them."""
    levels: dict[str, Any] = {}
    for text in given:
        if text.lstrip().startswith("{"):
            pairs = common.json_object(context, parameter, text) or {}
        elif "=" in text:
            pairs = dict([text.split("=", 1)])
        else:
            raise click.BadParameter(f"{text!r} is not COLUMN=LEVEL.")
        for name in pairs.keys() & levels.keys():
            raise click.BadParameter(f"it names {name!r} twice.")
        levels |= pairs
    return levels or None


@click.command()
@click.argument("data", metavar="DATA")
@click.argument("more", nargs=-1, metavar="[DATA]...")
@common.repeatable("--target", metavar="COLUMN", help="The column to explain, or a formula.")
@click.option("--formula", metavar="TEXT", help="Such as 'log(y) ~ x + C(a) | firm^year'.")
@click.option("--where", metavar="TEXT", help="Selects rows, such as 'age >= 25'.")
@common.repeatable(
    "--columns",
    metavar="LIST",
    help="Names, or positions such as 2-5,7.  [default: all with no other role]",
)
@common.repeatable("--categories", metavar="LIST", help="Columns of numbers that are levels.")
@common.repeatable("--absorb", metavar="LIST", help="Fixed effects: fitted, but not listed.")
@click.option("--weights", metavar="COLUMN", help="A weight for each row.")
@click.option(
    "--weight-type",
    type=click.Choice(["analytic", "frequency"]),
    help="A frequency counts identical rows.  [default: analytic]",
)
@click.option(
    "--singletons",
    type=click.Choice(["keep", "drop"]),
    help="Rows that are alone in a level of an effect.  [default: keep]",
)
@click.option(
    "--reference-levels",
    multiple=True,
    callback=_references,
    metavar="COLUMN=LEVEL",
    help="The reference of a category.",
)
@click.option("--intercept/--no-intercept", default=True, help="Fit a constant.  [default: yes]")
@click.option(
    "--errors",
    type=click.Choice(["classical", "robust", "none"]),
    default="classical",
    help="The standard errors; robust is HC1.  [default: classical]",
)
@common.repeatable("--cluster", metavar="LIST", help="Cluster the errors by these columns (CR1).")
@common.missing_flag("drop")
@click.option("-o", "--output", type=Path, metavar="CSV", help="Where to write the table.")
@click.option("--variable", metavar="NAME", help="Which sheet, or table, of the file to read.")
@common.text_flags
@common.repeatable("--na-values", metavar="WORD", help="A word that means a gap in a text file.")
@click.option("--rtol", type=float, help="The wanted relative error of the solve.")
@click.option("--time-limit", type=float, help="A budget of seconds.")
@common.memory_flag
@common.storage_flag
@common.cluster_flags
@common.progress_flag
@common.json_flag
def regress(
    data: str,
    more: tuple[str, ...],
    target: Any,
    formula: str | None,
    errors: str,
    output: Path | None,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    **keywords: Any,
) -> int:
    """Regress a column of a table on others, with standard errors."""
    if (target is None) == (formula is None):
        raise click.UsageError("Give either --target or --formula.")
    if output is not None:
        check_output(output, [data, *more], [".csv"])
    with common.cluster(workers, scheduler) as client:
        given = {name: value for name, value in keywords.items() if value is not None}
        given |= {"errors": None if errors == "none" else errors, "client": client}
        found = regression.regress([data, *more] if more else data, formula or target, **given)
    several = isinstance(found, dict)
    fits = found if several else {"": found}
    # Printed first, so that a failed write does not lose the fit.
    if as_json:
        reports = {name: _report(fit) for name, fit in fits.items()}
        report = {"outcomes": reports} if several else reports[""]
        common.print_report(report | {"output": output and str(output)}, as_json)
    else:
        click.echo("\n\n".join(fit.summary() for fit in fits.values()))
    if output is not None:
        tables = [{"name": fit.names, **fit._columns()} for fit in fits.values()]
        whole = {key: [cell for table in tables for cell in table[key]] for key in tables[0]}
        outcomes = [outcome for outcome, fit in fits.items() for _ in fit.names]
        write_table(output, {"outcome": outcomes, **whole} if several else whole)
    return 0 if all(fit.converged for fit in fits.values()) else 1


def _report(fit: regression.Fit) -> dict[str, Any]:
    report = {name: np.asarray(getattr(fit, name)).tolist() for name in _FIGURES}
    return {"names": fit.names, **report, "not_identified": list(fit.not_identified)}
