"""``rebk runs`` and ``rebk attach``"""

import json
from pathlib import Path
from typing import Any

import click

from rebk_dask import api
from rebk_dask.cli import common
from rebk_dask.cli.output import check_output
from rebk_dask.cli.solve import report, wait_for
from rebk_dask.result import views
from rebk_dask.result.text import as_one_line

scheduler_flag = click.option(
    "--scheduler", metavar="ADDRESS", help="The cluster.  [default: Dask's scheduler-address]"
)


@click.command()
@scheduler_flag
@common.json_flag
def runs(scheduler: str | None, as_json: bool) -> int:
    """List the named runs on a cluster."""
    with common.running_cluster(scheduler) as client:
        found: Any = api.runs(client)
        states = [run._state() for run in found]
    if as_json:
        click.echo(json.dumps(list(map(common.run_report, states)), indent=2))
        return 0
    rows = [views.run_facts(state) for state in states]
    lines = (
        [list(rows[0]), *([as_one_line(cell) for cell in row.values()] for row in rows)]
        if rows
        else []
    )
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        click.echo("  ".join(map(str.ljust, line, widths)).rstrip())
    if not rows:
        click.echo("The cluster has no named runs.")
    return 0


@click.command()
@click.argument("name")
@click.option("-o", "--output", type=Path, metavar="X", help="Where to write x.")
@click.option("--cancel", is_flag=True, help="Stop the run, and take its best iterate.")
@click.option(
    "--forget",
    is_flag=True,
    help="Free the name and the result: at once, or with -o once x is written.",
)
@scheduler_flag
@common.progress_flag
@common.json_flag
def attach(
    name: str,
    output: Path | None,
    cancel: bool,
    forget: bool,
    scheduler: str | None,
    progress: bool | None,
    as_json: bool,
) -> int:
    """Wait for a named run, and write its x. Ctrl-C ends only the wait."""
    with common.running_cluster(scheduler) as client:
        run: Any = api.attach(name, client, progress=progress)
        if output is not None:
            check_output(output, run._handle.run["files"])
        if cancel:
            run.cancel()
        if forget and output is None:
            run.forget()
            return 0
        status = report(wait_for(run), output, as_json)
        if forget:
            run.forget()
        return status
