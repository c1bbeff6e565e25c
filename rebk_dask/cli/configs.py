"""``rebk run``"""

from dataclasses import replace
from pathlib import Path

import click

from rebk_dask.cli import common
from rebk_dask.cli.solve import solve_files
from rebk_dask.experiments import config, figures, tables, trials


@click.command("run")
@click.argument("configs", metavar="CONFIG...", nargs=-1, required=True, type=Path)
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
    output: Path,
    data: Path | None,
    count: int | None,
    progress: bool,
    as_json: bool,
) -> int:
    """Run experiments or solves that TOML files describe. An interrupted experiment resumes."""
    status = 0
    for job in [config.load(path) for path in configs]:
        if isinstance(job, dict):
            a, b, x = job.pop("A"), job.pop("b", None), Path(job.pop("output"))
            status = max(status, solve_files(a, b, x, as_json=as_json, **job))
            continue
        figures.check_available()
        experiment = replace(job, data=data or job.data, trials=count or job.trials)
        output.mkdir(parents=True, exist_ok=True)
        cells = trials.run(experiment, output, progress)
        paths = {kind: output / f"{experiment.name}.{kind}" for kind in ("csv", "md", "png")}
        text = tables.markdown(experiment, cells)
        tables.write_csv(cells, paths["csv"])
        paths["md"].write_text(text, encoding="utf-8")
        figures.write_png(experiment, cells, paths["png"])
        if as_json:
            files = {kind: str(path) for kind, path in paths.items()}
            common.print_report({"files": files, "rows": list(map(tables.row, cells))}, as_json)
        else:
            click.echo(text)
            click.echo(f"Wrote {', '.join(map(str, paths.values()))}", err=True)
    return status
