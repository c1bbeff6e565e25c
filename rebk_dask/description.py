"""The plan as the user reads it."""

from dataclasses import replace

from rebk_dask.methods.one_block import OneBlock
from rebk_dask.methods.paper import PaperStage
from rebk_dask.methods.sweeps import Sweeps
from rebk_dask.methods.system import Stage
from rebk_dask.plan import Planner
from rebk_dask.result import Plan


def describe(planner: Planner, stage: Stage) -> Plan:
    (m, n), rows, columns = planner.system.A.shape, planner.rows, planner.columns
    plan = Plan(
        method=planner.options.method,
        metric="diagonal",
        blocks=(len(rows), len(columns)),
        block_size=(rows.largest, columns.largest),
        memory_limit=planner.memory.limit,
        scheduler=str(planner.system.A.runner),
        reasons=tuple(planner.decisions.reasons),
        rtol=planner.system.rtol if planner.system.atol is None else None,
    )
    if isinstance(stage, PaperStage):
        plan = replace(plan, metric="block factor" if stage.kind.projecting else "averaging")
        if stage.steps is not None:
            plan = replace(plan, stepsize=stage.steps.alpha, beta_max=stage.steps.beta_max)
    elif isinstance(stage, Sweeps) and stage.factored:
        plan = replace(plan, metric="block factor")
    elif isinstance(stage, OneBlock):
        strips = planner.system.A.matrix.grid[stage.wide]
        blocks, size = (len(strips), 1), (strips.largest, m if stage.wide else n)
        if stage.wide:
            blocks, size = blocks[::-1], size[::-1]
        plan = replace(plan, blocks=blocks, block_size=size)
        if stage.recipe is not None:
            plan = replace(plan, metric="sketch" if stage.recipe.sketch_rows else "QR")
        if stage.metric.P.ndim == 2 or (stage.probe is not None and stage.probe.full_rank):
            plan = replace(plan, rank=stage.metric.rank)
    return plan
