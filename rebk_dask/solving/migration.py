"""Reading checkpoints of earlier formats. Version 1 had Python names for its tags and keys."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from rebk_dask.methods.one_block.chain import OneBlock
from rebk_dask.methods.one_block.conjugate_gradients import ConjugateGradients
from rebk_dask.methods.one_block.judge import Judge
from rebk_dask.methods.system import Stage
from rebk_dask.metrics.blocks.diagonal import DiagonalSweeps
from rebk_dask.metrics.blocks.factors import BlockFactors
from rebk_dask.metrics.diagonal import Diagonal, DiagonalMetric
from rebk_dask.metrics.factor import Factor
from rebk_dask.metrics.qr import StreamedQR
from rebk_dask.metrics.sketch import Sketch
from rebk_dask.numeric import ratio
from rebk_dask.planning.planner import Decisions, RungRecord
from rebk_dask.result.archive import build
from rebk_dask.solving.solver import State

Entry = dict[str, Any]

_SKETCH_PASSES = 35  # what the smallest sketch promises
_RENAMED = {"ChainRun": "chain", "GearhartKoshy": "acceleration", "PaperStage": "paper"}
_RENAMED |= {"BlockMetric": "block metric"}


def _metric(P: Any, **rest: Any) -> Any:
    if P.ndim == 2:
        return Factor(P=P, **rest)
    return DiagonalMetric(roots=P, keeps_range=bool(np.ptp(P[P > 0]) == 0), **rest)


def _cycle(metric: Any, h: Any, direction: Any, correction: Any, **rest: Any) -> Any:
    """It was recurred in the coordinates Pᴴg, which only a dense factor still keeps."""
    if isinstance(metric, Factor):
        p = metric.P @ direction
    else:
        h, p = ratio(h, metric.roots[:, None]), metric.roots[:, None] * direction
    z, rho = metric.apply(h)
    return ConjugateGradients(correction, h, z, rho, p, **rest)


def _one_block(**old: Any) -> OneBlock:
    metric, probe, rung = old["metric"], old["probe"], old["recipe"] or Diagonal()
    if old["probe_progress"]:
        probe.lengths, probe.gradients = np.array(old["probe_progress"]).T.tolist()
    stage = OneBlock(
        **{item.name: old[item.name] for item in fields(Stage) if item.name in old},
        **{name: old[name] for name in ("wide", "sample_first", "residual")},
        rung=rung,
        started_in_range=old["keeps_range"],
    )
    if old["recipe"] is None or isinstance(metric, Factor):
        metric = replace(metric, suspect=old["suspect"])
        known = (old[name] for name in ("previous", "floor", "leak", "progress"))
        stage.judge = Judge(stage.wide, metric, probe, *known)
        stage.cycle = old["cycle"] and _cycle(metric, **old["cycle"])
        stage.columns = stage.columns if old["columns"] is None else old["columns"]
    return stage


def _state(stage: Stage, decisions: Entry, **rest: Any) -> Any:
    tried: list[Any] = [Sketch(0, attempt) for attempt in range(decisions["failed_sketches"])]
    tried = [*tried, stage.rung] if stage.rung else []
    promised = _SKETCH_PASSES * isinstance(stage.rung, Sketch)
    began, to_beat = decisions["stage_began"], decisions["to_beat"]
    made = Decisions(decisions["reasons"], tried, RungRecord(began, promised, to_beat))
    return build("state", {"stage": stage, "decisions": made, **rest})


_CHANGED: dict[str, Callable[..., Any]] = {
    "Factor": _metric,
    "Recipe": lambda sketch_rows, spread, attempt, rcond: (
        Sketch(sketch_rows, attempt) if sketch_rows else StreamedQR(rcond)
    ),
    "Recurrence": dict,
    "Decisions": dict,
    "OneBlock": _one_block,
    "Sweeps": lambda factored, **rest: build(
        "sweeps", rest | {"rung": BlockFactors() if factored else DiagonalSweeps()}
    ),
    "State": _state,
}


def from_version_1(tag: str, entry: Entry) -> Any:
    if tag in _CHANGED:
        return _CHANGED[tag](**entry)
    return build(_RENAMED.get(tag, tag.lower()), entry)


def from_table_version_1(tag: str, entry: Entry) -> Any:
    """It had one record for both the state and the stage, and no x."""
    if tag != "table state":
        return build(tag, entry)
    spent = {name: entry.pop(name) for name in ("passes", "elapsed", "history")}
    return State(build("table", {"x": np.empty((0, 0)), **entry}), **spent)
