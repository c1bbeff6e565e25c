"""Flags and reports that the commands share."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict
from typing import Any

import click
import dask
import numpy as np
from dask.system import CPU_COUNT

from rebk_dask.errors import InputError
from rebk_dask.result import Result
from rebk_dask.result.nesting import parse_json

Decorator = Callable[[Any], Any]


def flags(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _block_size(context: Any, parameter: Any, text: str | None) -> int | tuple[int, ...] | None:
    if text is None:
        return None
    try:
        sizes = tuple(int(size) for size in text.replace("x", ",").split(","))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not an integer or ROWS,COLUMNS.") from None
    return sizes[0] if len(sizes) == 1 else sizes


def json_object(context: Any, parameter: Any, text: str | None) -> dict[str, Any] | None:
    try:
        return None if text is None else dict(parse_json(text))
    except (ValueError, TypeError):
        # The text may hold credentials, so it is not quoted.
        raise click.BadParameter("it must be a JSON object.") from None


def repeatable(name: str, **details: Any) -> Decorator:
    def gathered(context: Any, parameter: Any, given: tuple[str, ...]) -> Any:
        return given[0] if len(given) == 1 else given or None

    return click.option(name, multiple=True, callback=gathered, **details)


def missing_flag(default: str) -> Decorator:
    return click.option(
        "--missing",
        type=click.Choice(["raise", "drop"]),
        default=default,
        help=f"Refuse a gap, or drop its row.  [default: {default}]",
    )


json_flag = click.option("--json", "as_json", is_flag=True, help="Print the report as JSON.")
block_size_flag = click.option(
    "--block-size", callback=_block_size, metavar="N|ROWS,COLUMNS", help="The size of a block."
)
memory_flag = click.option("--memory-limit", metavar="SIZE", help="For each process, such as 2GB.")
storage_flag = click.option(
    "--storage-options", callback=json_object, metavar="JSON", help="Passed to fsspec for a URL."
)
progress_flag = click.option(
    "--progress/--no-progress", default=None, help="Show progress.  [default: in a terminal]"
)
text_flags = flags(
    click.option("--header/--no-header", default=None, help="Whether a table has a header."),
    click.option("--skip-rows", type=int, metavar="N", help="Lines to pass over before a table."),
    click.option("--delimiter", metavar="MARK", help="Between cells: a mark, 'tab' or 'space'."),
    click.option("--decimal", metavar="MARK", help="The decimal mark: '.' or ','."),
    click.option("--thousands", metavar="MARK", help="The mark that groups digits."),
    click.option("--encoding", metavar="NAME", help="Of a text file, such as cp1251."),
)
selection_flags = flags(
    click.option("--variable", metavar="NAME", help="Which array, or sheet, of the file is A."),
    repeatable("--target", metavar="COLUMN", help="The column, or array, that is b."),
    repeatable("--columns", metavar="LIST", help="A's columns: names, or positions such as 2-5,7."),
    click.option("--intercept", is_flag=True, help="Add a first column of ones."),
    missing_flag("raise"),
    text_flags,
)
cluster_flags = flags(
    click.option("--workers", type=click.IntRange(1), metavar="N", help="Start a local cluster."),
    click.option("--scheduler", metavar="ADDRESS", help="Use a running cluster."),
)


@contextmanager
def cluster(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """The client that the flags ask for, or None for local threads."""
    if workers and scheduler:
        raise InputError("Give --workers or --scheduler, not both.")
    if not (workers or scheduler):
        yield None
        return
    from distributed import Client

    from rebk_dask.execution.membership import worker_patience

    if workers:
        client = Client(
            n_workers=workers,
            threads_per_worker=max(1, CPU_COUNT // workers),
            host="127.0.0.1",
            # The dashboard ignores `host`, and would listen on every interface.
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
        )
    else:
        try:
            client = Client(scheduler, timeout=10)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot connect to the scheduler at {scheduler}: {error}") from None
    # By default a local cluster closes, for good, a worker that is down 15 s after a death.
    with dask.config.set({"distributed.deploy.lost-worker-timeout": worker_patience()}), client:
        click.echo(f"Dashboard: {client.dashboard_link}", err=True)
        yield client


def running_cluster(scheduler: str | None) -> AbstractContextManager[Any]:
    if not (scheduler := scheduler or dask.config.get("scheduler-address", None)):
        raise InputError("A named run needs a running cluster. Give --scheduler ADDRESS.")
    return cluster(None, scheduler)


def run_report(state: dict[str, Any]) -> dict[str, Any]:
    report = {name: state.get(name) for name in ("name", "title", "started", "status")}
    return _finite(report | {"progress": state["records"][-1] if state["records"] else None})


def result_report(result: Result) -> dict[str, Any]:
    figures = "iterations passes residual_norm normal_residual_norm error_estimate elapsed"
    report = {"converged": result.converged, "status": result.status.value}
    report |= {name: getattr(result, name) for name in figures.split()}
    report["rows_used"] = np.asarray(result.rows_used).tolist()
    return report | {"message": result.summary(), "plan": asdict(result.plan)}


def print_report(report: dict[str, Any], as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(_finite(report), indent=2))
        return
    width = max(map(len, report))
    for name, value in report.items():
        if isinstance(value, list | tuple):
            value = " × ".join(map(str, value)) if isinstance(value, tuple) else repr(value)
        text = f"{value:.4g}" if isinstance(value, float) else value
        click.echo(f"{name.replace('_', ' '):{width}}  {text}")


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
