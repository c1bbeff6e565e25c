"""``rebk regularize``"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from rebk_dask.api.regularization import path_options
from rebk_dask.cli import common
from rebk_dask.cli.output import check_dimensions, check_output, write_solution, write_table
from rebk_dask.cli.solve import interruptible
from rebk_dask.errors import InputError
from rebk_dask.methods.regularization.rules import RULES
from rebk_dask.result.path import RegularizationPath

_FIGURES = "residual_norms", "penalty_norms", "degrees_of_freedom", "error_estimates"


def _numbers(context: Any, parameter: Any, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not numbers with commas between them.") from None


@click.command()
@click.argument("a", metavar="A")
@click.argument("b", metavar="[B]", required=False)
@click.option(
    "-o",
    "--output",
    type=Path,
    required=True,
    metavar="X",
    help="Where to write the chosen x: .npy, .csv, .mtx or .zarr.",
)
@click.option("--table", type=Path, metavar="FILE", help="A .csv with a row for each strength.")
@click.option("--strengths", callback=_numbers, metavar="S,S,...", help="In place of a grid.")
@click.option("--rule", default="gcv", help=f"One of {', '.join(RULES)}.  [default: gcv]")
@click.option("--noise", type=float, help="The length of the noise in b, for discrepancy.")
@click.option("--penalty", metavar="FILE", help="L, or its diagonal.  [default: the identity]")
@click.option("--weights", metavar="FILE|COLUMN", help="A weight for each row.")
@click.option("--rtol", type=float, help="The wanted relative error in x.  [default: 1e-8]")
@click.option("--max-iter", type=int, help="A budget of iterations.")
@click.option("--max-passes", type=float, help="A budget of passes over A.")
@click.option("--time-limit", type=float, help="A budget of seconds.")
@click.option("--seed", type=int, default=0, help="Decides the random probes.")
@click.option("--checkpoint", metavar="FILE|URL", help="Save the run here, and resume from it.")
@common.selection_flags
@common.memory_flag
@common.storage_flag
@common.cluster_flags
@common.progress_flag
@common.json_flag
def regularize(
    a: str,
    b: str | None,
    output: Path,
    table: Path | None,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    **keywords: Any,
) -> int:
    """Choose the strength s in ‖Ax − b‖² + s²‖Lx‖², and write that x."""
    options = path_options(**keywords)
    inputs = [a, b, *(keywords[name] for name in ("checkpoint", "weights", "penalty"))]
    check_output(output, inputs)
    check_dimensions(output, b, options)
    if table is not None:
        check_output(table, inputs, [".csv"])
        if table.resolve() == output.resolve():
            raise InputError("--table and --output name the same file.")
    with common.cluster(workers, scheduler) as client:
        result = interruptible(a, b, replace(options, client=client))
    path = RegularizationPath.of(result, keywords["rule"], options.noise)
    write_solution(output, path.x, result.column_names, result.target_names)
    if table is not None:
        write_table(table, _columns(path))
    if as_json:
        report = {
            name: np.asarray(getattr(path, name)).tolist()
            for name in ("strength", "strengths", *_FIGURES)
        }
        own = {"rule": path.rule, "message": path.summary(), "output": str(output)}
        common.print_report(common.result_report(result) | report | own, True)
    else:
        click.echo(f"{path.summary()}\n{result.plan}")
        click.echo(f"The residual norm is {result.residual_norm:.6g}, and x is in {output}.")
    if not result.converged:
        click.echo(f"rebk: {result.status.explanation}", err=True)
    return 0 if result.converged else 1


def _columns(path: RegularizationPath) -> dict[str, Any]:
    count = np.size(path.strength)
    strengths = np.repeat(path.strengths, count)
    columns = {"strength": strengths} | {name: getattr(path, name).ravel() for name in _FIGURES}
    columns["chosen"] = 1 * (strengths == np.tile(np.ravel(path.strength), len(path.strengths)))
    return columns | ({"target": np.arange(len(strengths)) % count} if count > 1 else {})
