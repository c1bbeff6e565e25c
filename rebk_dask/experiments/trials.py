"""Running an experiment's trials. Each is saved as it ends, so that a second run resumes."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg, sparse
from tqdm import tqdm

from rebk_dask.errors import InputError, writing
from rebk_dask.experiments import problems
from rebk_dask.experiments.config import Experiment, MethodSpec, ProblemSpec
from rebk_dask.formulation.options import Options
from rebk_dask.matrix.store.ingest import collect
from rebk_dask.planning.memory import machine_memory
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.regions import as_stream
from rebk_dask.readers.sources import open_source
from rebk_dask.result.nesting import parse_json
from rebk_dask.solving.run import run as run_solve

FORMAT_VERSION = 1
_SUFFIXES = ".mtx", ".mtx.gz", ".mat"


@dataclass(frozen=True)
class Trial:
    converged: bool
    iterations: int
    seconds: float  # iterating
    set_up_seconds: float
    stepsize: float | None
    curve: list[list[float]]  # pairs of an iteration and its error


@dataclass
class Cell:
    """The trials of one method on one problem."""

    problem: ProblemSpec
    method: MethodSpec
    paper_iterations: float | None
    trials: list[Trial] = field(default_factory=list)
    absent: str | None = None  # why there are none

    def mean(self, name: str) -> float | None:
        values = [getattr(trial, name) for trial in self.trials]
        return float(np.mean(values)) if values and None not in values else None


class _Journal:
    """One line of JSON for each trial, under a key made of all that decides its outcome."""

    def __init__(self, path: Path) -> None:
        self.path, self.trials = path, {}
        for line in path.read_bytes().splitlines() if path.exists() else ():
            try:
                entry = parse_json(line)
            except ValueError:
                continue  # cut short by an interruption
            if entry["version"] != FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {entry['version']}. Upgrade rebk-dask."
                )
            self.trials[entry["key"]] = Trial(**entry["trial"])

    def add(self, key: str, trial: Trial) -> None:
        self.trials[key] = trial
        with writing(self.path), self.path.open("a", encoding="utf-8") as file:
            file.write(
                "\n" + json.dumps({"version": FORMAT_VERSION, "key": key, "trial": asdict(trial)})
            )


class _Absent(Exception):
    pass


def _read(spec: ProblemSpec, folder: Path | None) -> Any:
    """The named matrix, once it has been found to be the one that the config describes."""
    # SuiteSparse's Matrix Market archives unpack into a folder of the matrix's name.
    places = [] if folder is None else [folder, folder / str(spec.name)]
    paths = [place / f"{spec.name}{suffix}" for place in places for suffix in _SUFFIXES]
    path = next((path for path in paths if path.is_file()), None)
    if path is None:
        raise _Absent("missing")
    with ExitStack() as cleanup:
        context = Context.of(machine_memory() // 2, cleanup)
        A = collect(as_stream(open_source(path, context)), context.memory_limit)
    if A.shape != (spec.m, spec.n):
        raise _Absent(f"missing: {path.name} is another matrix, of shape {A.shape}")
    if spec.rank and spec.kappa:
        values = linalg.svdvals(A.toarray() if sparse.issparse(A) else A)
        if not np.isclose(values[0], spec.kappa * values[spec.rank - 1], rtol=0.005):
            raise _Absent(f"missing: {path.name} is another matrix, with other singular values")
    return A


def _draw(spec: ProblemSpec, A: Any, seed: int) -> problems.Problem:
    if spec.type == "file":
        return problems.for_matrix(A, seed=seed)
    if spec.type == "II":
        return problems.type2(spec.m, spec.n, seed=seed, lazy=False)
    return problems.type1(spec.m, spec.n, spec.rank or 0, spec.kappa or 0, seed=seed, lazy=False)


def _solve(problem: problems.Problem, keywords: dict[str, Any], atol: float, seed: int) -> Trial:
    options = Options(**keywords, reference=problem.x, atol=atol, seed=seed, progress=False)
    result = run_solve(problem.A, problem.b, options)
    set_up = result.history[0].elapsed
    end = next(record for record in result.history if record.iterations == result.iterations)
    curve = [[record.iterations, record.error or 0.0] for record in result.history]
    return Trial(
        result.converged,
        result.iterations,
        end.elapsed - set_up,
        set_up,
        result.plan.stepsize,
        curve,
    )


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def _trials(experiment: Experiment, cells: list[Cell], journal: _Journal) -> Iterator[None]:
    """Fill in the cells of one problem, yielding after each trial."""
    spec = cells[0].problem
    A = _read(spec, experiment.data) if spec.type == "file" else None
    identity = (
        experiment.seed,
        spec.type,
        spec.m,
        spec.n,
        spec.rank,
        spec.kappa and float(spec.kappa),
        spec.name,
    )
    problem = None
    for number in range(experiment.trials):
        seed = int(_digest(identity, number), 16)
        problem = None if experiment.redraw else problem
        for cell in cells:
            keywords = dict(cell.method.keywords)
            key = _digest(identity, number, keywords, experiment.atol, experiment.redraw)
            if key not in journal.trials:
                problem = problem or _draw(
                    spec, A, seed if experiment.redraw else int(_digest(identity), 16)
                )
                if not experiment.redraw and cell.trials and keywords.pop("relative_stepsize", 0):
                    keywords["stepsize"] = cell.trials[0].stepsize  # β_max is known by now
                journal.add(key, _solve(problem, keywords, experiment.atol, seed))
            cell.trials.append(journal.trials[key])
            yield


def run(experiment: Experiment, folder: Path, progress: bool) -> list[Cell]:
    journal = _Journal(folder / f"{experiment.name}.jsonl")
    cells: list[Cell] = []
    total = experiment.trials * sum(len(spec.methods) for spec in experiment.problems)
    with tqdm(total=total, unit="trial", disable=not progress) as bar:
        for spec in experiment.problems:
            counts = spec.paper_iterations or [None] * len(spec.methods)
            own = [
                Cell(spec, method, count)
                for method, count in zip(spec.methods, counts, strict=True)
            ]
            bar.set_description_str(spec.label)
            try:
                for _ in _trials(experiment, own, journal):
                    bar.update()
            except _Absent as reason:
                bar.update(experiment.trials * len(own))
                for cell in own:
                    cell.absent = str(reason)
            cells += own
    return cells
