"""``rebk solve``"""

import json
import warnings
from concurrent.futures import CancelledError
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from rebk_dask.api.named import submit_named
from rebk_dask.api.run import Run
from rebk_dask.cli import common
from rebk_dask.cli.output import check_dimensions, check_output, write_solution
from rebk_dask.errors import ConvergenceWarning, InputError, warn
from rebk_dask.formulation.options import METHOD_NAMES, VECTORS, Options
from rebk_dask.result import Result
from rebk_dask.result.nesting import parse_json
from rebk_dask.solving.run import run


def _bound(context: Any, parameter: Any, text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


@click.command()
@click.argument("a", metavar="A")
@click.argument("b", metavar="[B]", required=False)
@click.option(
    "-o",
    "--output",
    type=Path,
    metavar="X",
    help="Where to write x: .npy, .csv, .mtx or .zarr.",
)
@click.option("--method", default="auto", help=f"One of {', '.join(METHOD_NAMES)}.")
@click.option("--rtol", type=float, help="The wanted relative error in x.  [default: 1e-8]")
@common.block_size_flag
@click.option("--stepsize", type=float, help="The paper's α.")
@click.option("--relative-stepsize", type=float, help="α·β_max.  [default: 1]")
@click.option("--reference", metavar="FILE", help="A known solution.")
@click.option("--atol", type=float, help="Stop this close to the reference.")
@click.option("--damp", type=float, default=0.0, help="Add damp²‖x‖² to the objective.")
@click.option("--weights", metavar="FILE|COLUMN", help="A weight for each row.")
@click.option("--rcond", type=float, help="NumPy's rank cut-off.")
@click.option("--noise", type=float, help="The length of the noise in b, at which to stop.")
@click.option("--x0", metavar="FILE", help="A warm start.")
@click.option("--z0", metavar="FILE", help="The paper's z⁰.")
@click.option("--partition", metavar="FILE", help="JSON: [row sets, column sets].")
@click.option("--penalty", metavar="FILE", help="L, or its diagonal: adds ‖Lx‖².")
@click.option("--lower", callback=_bound, metavar="NUMBER|FILE", help="A lower bound on x.")
@click.option("--upper", callback=_bound, metavar="NUMBER|FILE", help="An upper bound on x.")
@click.option("--averaging-weights", metavar="FILE", help="RABK's ω for each row.")
@click.option("--max-iter", type=int, help="A budget of iterations.")
@click.option("--max-passes", type=float, help="A budget of passes over A.")
@click.option("--time-limit", type=float, help="A budget of seconds.")
@click.option("--seed", type=int, default=0, help="Decides the blocks.")
@click.option("--checkpoint", metavar="FILE|URL", help="Save the run here, and resume from it.")
@click.option(
    "--cache/--no-cache", default=None, help="Keep what is costly to read again, or never."
)
@click.option("--name", help="Let the run outlive this command, on the cluster of --scheduler.")
@click.option("--detach", is_flag=True, help="Return once the named run has started.")
@common.selection_flags
@common.memory_flag
@common.storage_flag
@common.cluster_flags
@common.progress_flag
@common.json_flag
def solve(**arguments: Any) -> int:
    """Solve Ax = b in the least-squares sense, and write x."""
    return solve_files(**arguments)


def solve_files(
    a: str,
    b: str | None,
    output: Path | None,
    workers: int | None = None,
    scheduler: str | None = None,
    as_json: bool = False,
    lower: Any = None,
    upper: Any = None,
    name: str | None = None,
    detach: bool = False,
    **keywords: Any,
) -> int:
    if isinstance(keywords.get("partition"), str):
        keywords["partition"] = _read_partition(keywords["partition"])
    if lower is not None or upper is not None:
        keywords["bounds"] = lower, upper
    if keywords.get("cache") is None:
        keywords["cache"] = "auto"
    options = Options.of(**keywords)
    # A warm start may be replaced by the better x that it leads to.
    inputs = [keywords.get(name) for name in set(VECTORS) - {"x0"}]
    inputs += [given for given in (lower, upper, keywords.get("penalty")) if isinstance(given, str)]
    if detach and name is None:
        raise InputError("--detach needs --name, by which to find the run again.")
    if detach and output is not None:
        warn(f"--detach does not write {output}. `rebk attach NAME -o X` does.")
    elif output is not None:
        check_output(output, [a, b, options.checkpoint, *inputs])
        check_dimensions(output, b, options)
    elif not detach:
        raise click.UsageError("Missing option '-o' / '--output'.")
    if name is not None and workers:
        raise InputError("--name does not go with --workers, whose cluster ends with the command.")
    with (
        common.running_cluster(scheduler) if name else common.cluster(workers, scheduler) as client
    ):
        if name is None:
            result = interruptible(a, b, replace(options, client=client))
        elif detach:
            submit_named(a, b, replace(options, client=client, progress=False), name)
            started = f"The run {name!r} is on the cluster. `rebk attach` waits for it."
            click.echo(json.dumps({"name": name}) if as_json else started)
            return 0
        else:
            result = wait_for(submit_named(a, b, replace(options, client=client), name))
    return report(result, output, as_json)


def interruptible(a: str, b: str | None, options: Options) -> Result:
    try:
        return run(a, b, options)
    except KeyboardInterrupt as interrupt:
        if not hasattr(interrupt, "result"):
            raise
        return interrupt.result


def wait_for(named: Run) -> Result:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # `report` says so
        try:
            return named.result()
        except CancelledError as gone:
            raise InputError(str(gone)) from None


def report(result: Result, output: Path | None, as_json: bool) -> int:
    """Write x, and say how the solve ended. Returns the exit status."""
    if output is not None:
        write_solution(output, result.x, result.column_names, result.target_names)
    if as_json:
        common.print_report(common.result_report(result) | {"output": output and str(output)}, True)
    else:
        where = "" if output is None else f", and x is in {output}"
        click.echo(f"{result.summary()}\n{result.plan}")
        click.echo(f"The residual norm is {result.residual_norm:.6g}{where}.")
    if not result.converged:
        click.echo(f"rebk: {result.status.explanation}", err=True)
    return 0 if result.converged else 1


def _read_partition(path: str) -> Any:
    try:
        return parse_json(Path(path).read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
