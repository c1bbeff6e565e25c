"""An experiment's results as CSV and Markdown."""

import csv
from pathlib import Path
from typing import Any

from rebk_dask.experiments.config import Experiment
from rebk_dask.experiments.trials import Cell
from rebk_dask.result.files import replacing
from rebk_dask.result.text import as_cell, as_markdown


def row(cell: Cell) -> dict[str, Any]:
    iterations, paper = cell.mean("iterations"), cell.paper_iterations
    failed = sum(not trial.converged for trial in cell.trials)
    return {
        "problem": cell.problem.label,
        "method": cell.method.label,
        "trials": len(cell.trials),
        "stepsize": cell.mean("stepsize"),
        "iterations": iterations,
        "paper_iterations": paper,
        "ratio": iterations / paper if iterations is not None and paper else None,
        "seconds": cell.mean("seconds"),
        "set_up_seconds": cell.mean("set_up_seconds"),
        "note": cell.absent or (f"{failed} did not converge" if failed else ""),
    }


def write_csv(cells: list[Cell], path: Path) -> None:
    rows = [row(cell) for cell in cells]
    with replacing(path) as fresh, fresh.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(rows[0])
        for entry in rows:
            writer.writerow(
                as_cell(value) if isinstance(value, str) else value for value in entry.values()
            )


def markdown(experiment: Experiment, cells: list[Cell]) -> str:
    columns = {
        "problem": ("problem", ""),
        "method": ("method", ""),
        "stepsize": ("α", ".2f"),
        "iterations": ("iterations", ".0f"),
        "paper_iterations": ("paper", ".0f"),
        "ratio": ("ours / paper", ".2f"),
        "seconds": ("seconds", ".3g"),
        "note": ("note", ""),
    }
    rows = [row(cell) for cell in cells]
    shown = {key: column for key, column in columns.items() if any(entry[key] for entry in rows)}
    lines = [
        f"# {as_markdown(experiment.title or experiment.name)}",
        "",
        f"Means of {experiment.trials} trials, to ‖x − A†b‖ ≤ {experiment.atol:g}. "
        "Seconds leave out set-up.",
        "",
        "| " + " | ".join(heading for heading, _ in shown.values()) + " |",
        "|" + "".join("--:|" if layout else "---|" for _, layout in shown.values()),
    ]
    for entry in rows:
        texts = (
            "" if entry[key] is None else format(entry[key], layout)
            for key, (_, layout) in shown.items()
        )
        lines.append("| " + " | ".join(map(as_markdown, texts)) + " |")
    return "\n".join(lines) + "\n"
