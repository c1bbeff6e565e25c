"""An experiment's results as a picture."""

from pathlib import Path
from typing import Any

import numpy as np

from rebk_dask.errors import require
from rebk_dask.experiments.config import Experiment
from rebk_dask.experiments.trials import Cell
from rebk_dask.host.caches import give_matplotlib_a_folder
from rebk_dask.result.files import replacing
from rebk_dask.result.text import as_plot_label


def check_available() -> Any:
    give_matplotlib_a_folder()
    return require("matplotlib.figure", "plot", "Drawing an experiment")


def _grouped(cells: list[Cell], key: Any) -> dict[str, list[Cell]]:
    groups: dict[str, list[Cell]] = {}
    for cell in cells:
        groups.setdefault(as_plot_label(key(cell)), []).append(cell)
    return groups


def _by_problem(cells: list[Cell]) -> dict[str, list[Cell]]:
    return _grouped(cells, lambda cell: cell.problem.label)


def _error_curves(axes: Any, title: str, cells: list[Cell], atol: float) -> None:
    colours = require("matplotlib", "plot", "Drawing").colormaps["turbo"](
        np.linspace(0.05, 0.95, len(cells))
    )
    for cell, colour in zip(cells, colours, strict=True):
        curves = [np.array(trial.curve) for trial in cell.trials]
        grid = np.linspace(0, min(curve[-1, 0] for curve in curves), 200)
        errors = [
            np.exp(np.interp(grid, curve[:, 0], np.log(curve[:, 1] + 1e-300))) for curve in curves
        ]
        count = (
            f"{cell.mean('iterations'):.0f}" if all(t.converged for t in cell.trials) else "failed"
        )
        label = f"{as_plot_label(cell.method.label)} ({count})"
        axes.semilogy(grid, np.mean(errors, axis=0), color=colour, label=label)
    axes.set(title=title, xlabel="iteration", ylabel="mean ‖x − A†b‖", xlim=(0, None))
    axes.set_ylim(atol, 3 * max(cell.trials[0].curve[0][1] for cell in cells) + 10 * atol)
    axes.legend(
        title="(mean iterations)", fontsize="small", title_fontsize="small", loc="upper right"
    )


def _errors(figure: Any, experiment: Experiment, cells: list[Cell]) -> None:
    groups = _by_problem(cells)
    figure.set_size_inches(5.5 * len(groups), 4.2)
    for axes, (title, own) in zip(
        figure.subplots(1, len(groups), squeeze=False)[0], groups.items(), strict=True
    ):
        _error_curves(axes, title, own, experiment.atol)


def _errors_and_times(figure: Any, experiment: Experiment, cells: list[Cell]) -> None:
    groups = _by_problem(cells)
    figure.set_size_inches(11, 3.8 * len(groups))
    for (left, right), (title, own) in zip(
        figure.subplots(len(groups), 2, squeeze=False), groups.items(), strict=True
    ):
        _error_curves(left, title, own, experiment.atol)
        labels = [as_plot_label(cell.method.label) for cell in own]
        right.bar_label(right.bar(labels, [cell.mean("seconds") for cell in own]), fmt="%.3g")
        right.set(title=title, ylabel="mean seconds")


def _times_by_rows(figure: Any, experiment: Experiment, cells: list[Cell]) -> None:
    groups = _grouped(cells, lambda cell: f"Type {cell.problem.type}, n = {cell.problem.n}")
    figure.set_size_inches(5.5 * len(groups), 4.2)
    for axes, (title, own) in zip(
        figure.subplots(1, len(groups), squeeze=False)[0], groups.items(), strict=True
    ):
        for label, line in _grouped(own, lambda cell: cell.method.label).items():
            axes.plot(
                [cell.problem.m for cell in line],
                [cell.mean("seconds") for cell in line],
                "o-",
                label=label,
            )
        axes.set(title=title, xlabel="rows", ylabel="mean seconds", ylim=(0, None))
        axes.legend()


def _iterations(figure: Any, experiment: Experiment, cells: list[Cell]) -> None:
    places = {label: place for place, label in enumerate(_by_problem(cells))}
    figure.set_size_inches(9, 1.8 + 0.35 * len(places))
    axes = figure.subplots()
    for label, own in _grouped(cells, lambda cell: cell.method.label).items():
        heights = [places[as_plot_label(cell.problem.label)] for cell in own]
        (dots,) = axes.semilogx(
            [cell.mean("iterations") for cell in own], heights, "o", label=label, alpha=0.8
        )
        paper = [cell.paper_iterations or np.nan for cell in own]
        axes.semilogx(paper, heights, "|", color=dots.get_color(), markersize=16, markeredgewidth=2)
    axes.set_yticks(range(len(places)), places)
    axes.set(xlabel="mean iterations (dots: ours; bars: the paper)", ylim=(len(places) - 0.5, -0.5))
    figure.legend(loc="outside right center")


_DRAW = {
    "iterations": _iterations,
    "error": _errors,
    "error-and-time": _errors_and_times,
    "time-by-rows": _times_by_rows,
}


def write_png(experiment: Experiment, cells: list[Cell], path: Path) -> None:
    figure = check_available().Figure(layout="constrained")
    if present := [cell for cell in cells if cell.trials]:
        _DRAW[experiment.plot](figure, experiment, present)
    if absent := _by_problem([cell for cell in cells if not cell.trials]):
        figure.supxlabel(f"Missing: {', '.join(absent)}", fontsize="small")
    figure.suptitle(as_plot_label(experiment.title or experiment.name))
    with replacing(path) as fresh, fresh.open("wb") as file:
        figure.savefig(file, format="png", dpi=100)
