"""``rebk run``"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from rebk_dask.cli import common
from rebk_dask.cli.solve import solve_files
from rebk_dask.errors import InputError
from rebk_dask.experiments import config, figures, tables, trials
from rebk_dask.experiments.shipped import find_config, shipped_configs
from rebk_dask.result.files import replacing
from rebk_dask.result.text import as_one_line


class _UnlessListing(click.Argument):
    def process_value(self, ctx: click.Context, value: Any) -> Any:
        return () if ctx.params.get("listing") is True else super().process_value(ctx, value)


@click.command("run")
@click.argument(
    "configs", metavar="CONFIG...", nargs=-1, required=True, type=Path, cls=_UnlessListing
)
@click.option(
    "--list", "listing", is_flag=True, is_eager=True, help="Name the paper's experiments."
)
@click.option(
    "-o",
    "--output",
    type=Path,
    default="results",
    show_default=True,
    help="The folder for an experiment's results.",
)
@click.option(
    "--data",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder of SuiteSparse files.",
)
@click.option("--trials", "count", type=click.IntRange(1), help="In place of the config's number.")
@click.option("--progress/--no-progress", default=True, help="Show an experiment's progress.")
@common.json_flag
def run_configs(
    configs: tuple[Path, ...],
    listing: bool,
    output: Path,
    data: Path | None,
    count: int | None,
    progress: bool,
    as_json: bool,
) -> int:
    """Run experiments or solves. An interrupted experiment resumes.

    A CONFIG is a TOML file, or the name of one of the paper's experiments, such as table1.
    """
    if listing:
        _list_shipped(as_json)
        return 0
    status = 0
    for job in [_load(given, data, count) for given in configs]:
        if isinstance(job, dict):
            a, b, x = job.pop("A"), job.pop("b", None), Path(job.pop("output"))
            status = max(status, solve_files(a, b, x, as_json=as_json, **job))
        else:
            _run_experiment(job, output, progress, as_json)
    return status


def _list_shipped(as_json: bool) -> None:
    entries = [
        {"name": name, "title": job.title, "needs_data": bool(job.files), "path": str(path)}
        for name, path in shipped_configs().items()
        if isinstance(job := config.load(path), config.Experiment)
    ]
    titles = {
        str(entry["name"]): f"{entry['title']}{' (needs --data)' if entry['needs_data'] else ''}"
        for entry in entries
    }
    common.print_report({"experiments": entries} if as_json else titles, as_json)


def _load(given: Path, data: Path | None, count: int | None) -> config.Experiment | dict[str, Any]:
    job = config.load(find_config(given))
    if isinstance(job, dict):
        return job
    job = replace(job, data=data or job.data, trials=count or job.trials)
    if job.files and job.data is None:
        message = (
            f"{given} needs --data FOLDER, a folder that holds these matrices as .mtx, .mtx.gz or "
            f".mat files: {', '.join(job.files)}."
        )
        click.echo(f"rebk: warning: {as_one_line(message)} They count as missing.", err=True)
    return job


def _run_experiment(
    experiment: config.Experiment, output: Path, progress: bool, as_json: bool
) -> None:
    output.mkdir(parents=True, exist_ok=True)
    cells = trials.run(experiment, output, progress)
    paths = {kind: output / f"{experiment.name}.{kind}" for kind in ("csv", "md", "png")}
    text = tables.markdown(experiment, cells)
    tables.write_csv(cells, paths["csv"])
    with replacing(paths["md"]) as fresh:
        fresh.write_text(text, encoding="utf-8")
    try:
        figures.check_available()
    except InputError as error:
        click.echo(f"rebk: warning: No figure was drawn. {error}", err=True)
        del paths["png"]
    else:
        figures.write_png(experiment, cells, paths["png"])
    if as_json:
        files = {kind: str(path) for kind, path in paths.items()}
        common.print_report({"files": files, "rows": list(map(tables.row, cells))}, as_json)
    else:
        click.echo(text)
        click.echo(f"Wrote {', '.join(map(str, paths.values()))}", err=True)
