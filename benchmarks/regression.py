"""Regressions with absorbed effects and clustered errors: against pyfixest, and from Parquet.

The environment variable REBK_BENCH_SCALE multiplies the numbers of rows and of levels.
"""

import shutil
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import pandas as pd

import rebk_dask as rk
from benchmarks.harness import Settings, isolated, our_row, peak_memory, print_table
from benchmarks.long import FIGURES, SCALE, Report
from benchmarks.long_problems import require_disk
from benchmarks.network import separate_cluster

LIMIT = "2GB"
AGREEMENT = 1e-6
REPEATS = {1_000_000: 3, 10_000_000: 1}  # the first size warms a process up for the second
# Within this many iterations a back end has taken several times as long as the fastest.
TRIAL_ITERATIONS = 400
PARQUET_ROWS = 20_000_000
_PERIODS, _FILES, _STRIPS, _PANEL_FILES = 10, 4, 25, 20
_PLACES = "on threads", "on one worker", "on two workers"
_MODEL = {"target": "y", "columns": ["x1", "x2"], "cluster": "person", "progress": False}


@dataclass
class Estimate:
    coefficients: np.ndarray
    errors: np.ndarray
    seconds: float = float("nan")
    peak: float = float("nan")

    def differences(self, other):
        """The largest relative difference in a coefficient, and in a standard error."""
        pairs = (self.coefficients, other.coefficients), (self.errors, other.errors)
        return [float(np.max(np.abs(own / theirs - 1))) for own, theirs in pairs]


def _best(fit, data, repeats=1):
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        figures = fit(data)
        seconds.append(time.perf_counter() - started)
    return Estimate(*figures, min(seconds), peak_memory())


def _variables(rng, effect):
    """Two covariates that are correlated with the effects, and the target."""
    x1, x2, noise = rng.standard_normal((3, len(effect)))
    x1 += 0.5 * effect
    x2 += 0.3 * x1
    return {"x1": x1, "x2": x2, "y": x1 - 0.5 * x2 + effect + noise}


def panel(rows, local):
    """Each period a tenth of the people move: to a firm nearby, or to any."""
    rng, people = np.random.default_rng(0), max(100, round(rows * SCALE) // _PERIODS)
    shape, firms = (people, _PERIODS), people // 10
    jumps = rng.integers(-5, 6, shape) if local else rng.integers(firms, size=shape)
    jumps *= rng.random(shape) < 0.1
    firm = ((rng.integers(firms, size=(people, 1)) + np.cumsum(jumps, axis=1)) % firms).ravel()
    person = np.repeat(np.arange(people), _PERIODS)
    effect = rng.standard_normal(people)[person] + rng.standard_normal(firms)[firm]
    return pd.DataFrame({"person": person, "firm": firm, **_variables(rng, effect)})


def _ours(data, absorb=("person", "firm"), **options):
    fit = rk.regress(data, absorb=list(absorb), **_MODEL, **options)
    assert fit.converged, fit.summary()
    places = [fit.names.index(name) for name in _MODEL["columns"]]
    return fit.coefficients[places], fit.standard_errors[places]


def _pyfixest(demeaner, data):
    import pyfixest

    with warnings.catch_warnings(action="ignore"):
        fit = pyfixest.feols(
            "y ~ x1 + x2 | person + firm",
            data,
            vcov={"CRV1": "person"},
            fixef_rm="none",
            demeaner=demeaner,
            copy_data=False,
            store_data=False,
            lean=True,
        )
    return fit.coef().to_numpy(), fit.se().to_numpy()


def _fastest_back_end(local):
    """Of those that run on a CPU and agree with the first, on the smaller panel."""
    from pyfixest.demeaners import LsmrDemeaner, MapDemeaner

    back_ends = {
        "within": partial(LsmrDemeaner, preconditioner="additive"),
        "diagonal LSMR": partial(LsmrDemeaner, preconditioner="diagonal"),
        "Rust projections": partial(MapDemeaner, backend="rust"),
        "Numba projections": partial(MapDemeaner, backend="numba"),
    }
    small, data, trials = panel(0, local), panel(min(REPEATS), local), {}
    for name, back_end in back_ends.items():
        try:
            _pyfixest(back_end(), small)
            trial = _best(partial(_pyfixest, back_end(fixef_maxiter=TRIAL_ITERATIONS)), data)
        except ValueError as error:  # it did not converge
            _log(f"pyfixest, {name}", error)
            continue
        difference = max(trial.differences(next(iter(trials.values()), trial)))
        _log(f"pyfixest, {name}", f"{trial.seconds:.3g} s", f"differs by {difference:.0e}")
        if difference <= AGREEMENT:
            trials[name] = trial
    name = min(trials, key=lambda name: trials[name].seconds)
    return name, partial(_pyfixest, back_ends[name]())


def _on_panels(fit, local):
    estimates = []
    for rows, repeats in REPEATS.items():
        estimates.append(_best(fit, data := panel(rows, local), repeats))
        _log(f"{len(data):,} rows", f"{estimates[-1].seconds:.3g} s")
    return estimates


def _peer_on_panels(local):
    name, fit = _fastest_back_end(local)
    return name, _on_panels(fit, local)


def _log(*cells):
    print(*cells, sep=" | ", file=sys.stderr, flush=True)


def panels(folder):
    report, table = Report(), []
    for moves in "local", "random":
        _log(f"{moves} moves, ours")
        estimates = our_row(
            f"regression on both panels, {moves} moves",
            _on_panels,
            _ours,
            moves == "local",
            seconds=lambda estimates: sum(estimate.seconds for estimate in estimates),
        )
        if not Settings.peers:
            continue
        back_end, peers = isolated(_peer_on_panels, moves == "local")
        for rows, ours, peer in zip(REPEATS, estimates, peers, strict=True):
            name = f"{round(rows * SCALE):,} rows, {moves} moves"
            differences = [
                f"{value:.0e}" + ", **differs**" * (not value <= AGREEMENT)
                for value in ours.differences(peer)
            ]
            table.append([name, f"{ours.seconds:.3g}", f"{peer.seconds:.3g}", back_end])
            table[-1] += differences
            report.figure(f"pyfixest over ours, {name}", peer.seconds / ours.seconds, "×", 1.5)
    heading = ["panel", "ours, s", "pyfixest, s", "its fastest back end"]
    print_table([*heading, "coefficients differ by", "errors differ by"], table)
    print_table(FIGURES, report.figures)


def _write_panel(path, local):
    frame = panel(PARQUET_ROWS, local)
    for k, rows in enumerate(np.array_split(np.arange(len(frame)), _PANEL_FILES)):
        frame[rows[0] : rows[-1] + 1].to_parquet(path / f"{k:02}.parquet", index=False)


def _cpu_seconds(client):
    """Of the client, of the scheduler, and of each worker."""
    scheduler = client.run_on_scheduler(lambda: time.process_time())
    return np.array(
        [time.process_time(), scheduler, *client.run(lambda: time.process_time()).values()]
    )


def _from_parquet(path, workers):
    """With the client's share of the CPU time."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        client = stack.enter_context(separate_cluster(folder, workers, ())) if workers else None
        fit = partial(_ours, client=client)
        fit(str(min(path.iterdir())))  # so that every process has loaded its libraries
        before = client and _cpu_seconds(client)
        estimate = _best(fit, str(path), repeats=3)
        spent = client and _cpu_seconds(client) - before
    return estimate, spent[0] / spent.sum() if client else np.nan


def _peer_from_parquet(path, local):
    name, fit = _fastest_back_end(local)
    return name, _best(lambda folder: fit(pd.read_parquet(folder)), path)


def on_workers(folder):
    report = Report()
    for moves in "local", "random":
        (path := Path(folder, moves)).mkdir()
        isolated(_write_panel, path, moves == "local")
        name, seconds = (
            f"{round(PARQUET_ROWS * SCALE):,} rows, {moves} moves",
            lambda it: it[0].seconds,
        )
        (threads, _), (one, _), (two, share) = (
            our_row(f"{name}, {where}", _from_parquet, path, workers, seconds=seconds)
            for workers, where in enumerate(_PLACES)
        )
        for where, estimate in zip(_PLACES, (threads, one, two), strict=True):
            report.figure(f"{name}, {where}", estimate.seconds, " s")
        report.figure("one worker over two", one.seconds / two.seconds, "×", least=1.6)
        report.figure("the client's share of the CPU time", 100 * share, " %", most=10)
        report.figure("the client's peak", two.peak / 1e6, " MB", most=500)
        differences = [*one.differences(threads), *two.differences(threads)]
        if Settings.peers:
            back_end, peer = isolated(_peer_from_parquet, path, moves == "local")
            report.figure(f"pyfixest ({back_end}), with its reading", peer.seconds, " s")
            report.figure("pyfixest over threads", peer.seconds / threads.seconds, "×", least=2)
            differences += threads.differences(peer)
        report.figure("the largest difference in a result", max(differences), most=AGREEMENT)
        shutil.rmtree(path)
    print_table(FIGURES, report.figures)


def _write_part(path, number, height, effects):
    """Writes one file, and returns each level's sums of products of x1, x2, y and 1."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    rng, sums = np.random.default_rng([1, number]), np.zeros((4, 4, len(effects)))
    schema = pa.schema({"person": pa.int64(), **dict.fromkeys(["x1", "x2", "y"], pa.float64())})
    with pq.ParquetWriter(path / f"part-{number}.parquet", schema, use_dictionary=False) as writer:
        for _ in range(_STRIPS):
            person = rng.integers(len(effects), size=height)
            variables = _variables(rng, effects[person])
            writer.write_table(pa.table({"person": person, **variables}, schema))
            Z = [*variables.values(), np.ones(height)]
            for i, j in combinations_with_replacement(range(4), 2):
                sums[i, j] += np.bincount(person, Z[i] * Z[j], len(effects))
                sums[j, i] = sums[i, j]
    return sums


def parquet_table(path, rows, levels):
    """Writes rows in no order. Returns the within estimator and its CR1 errors, in closed form."""
    effects = np.random.default_rng(0).standard_normal(levels)
    write = partial(_write_part, path, height=rows // (_FILES * _STRIPS), effects=effects)
    with ThreadPoolExecutor(_FILES) as pool:
        sums = sum(pool.map(write, range(_FILES)))
    centred = sums[:3, :3] - sums[:3, 3:] * sums[3:, :3] / sums[3, 3]
    G = centred.sum(axis=2)
    x = np.linalg.solve(G[:2, :2], G[:2, 2])
    influence = np.linalg.solve(G[:2, :2], centred[:2, 2] - x @ centred[:2, :2])
    # The effects are nested in the clusters, so together they count as one parameter.
    correction = levels / (levels - 1) * (rows - 1) / (rows - 3)
    return Estimate(x, np.sqrt(correction * (influence**2).sum(axis=1)))


def long(folder):
    levels = max(100, round(1_000_000 * SCALE))
    rows, path, report = 100 * levels, Path(folder, "table"), Report()
    require_disk(folder, 32 * rows)
    path.mkdir()
    exact = isolated(parquet_table, path, rows, levels)
    name = f"{rows:,} rows of Parquet, {levels:,} absorbed levels, clustered, within {LIMIT}"
    ours = our_row(name, _best, partial(_ours, absorb=["person"], memory_limit=LIMIT), str(path))
    report.figure(name, ours.seconds, " s")
    report.figure("its peak", ours.peak / 1e9, " GB", most=2)
    for kind, error in zip(("coefficients", "errors"), ours.differences(exact), strict=True):
        report.figure(f"{kind}, relative to the closed form", error, most=AGREEMENT)
    print_table(FIGURES, report.figures)


def main(folder):
    panels(folder)
    on_workers(folder)
    long(folder)


SECTIONS = {
    "regression": main,
    "regression-panels": panels,
    "regression-workers": on_workers,
    "regression-long": long,
}
