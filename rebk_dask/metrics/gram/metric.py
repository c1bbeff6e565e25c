"""The metric from a factor of G = BᴴB: its inverse, with the null space projected out.

G has squared B's condition number, so it cannot tell a null vector from one of a tiny singular
value. The factor only nominates null vectors, and passes over B itself decide.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from rebk_dask.execution import order
from rebk_dask.execution.waiting import stoppable
from rebk_dask.metrics.factor import factor_bytes
from rebk_dask.metrics.gram.inverses import Inverse
from rebk_dask.metrics.gram.null_space import NullSpace
from rebk_dask.metrics.interface import Equations, Metric, Unfit
from rebk_dask.numeric import EPS, Array, Tile, adjoint, inner, norms, ratio
from rebk_dask.result.archive import saved

PASSES = 4  # G, the null space's trial, and a residual or two
#: Loading the kernels, and fixed costs. It leaves tiny problems to QR, which needs no trial.
OVERHEAD_SECONDS = 0.06
_RANGE = 1e60  # of the columns' norms, within which their squares are safe
_SURE_TRACE = 1e10  # of the scaled G⁻¹. Beyond it rounding may hide a null vector, so a probe runs.
_HOPELESS_TRACE = 1e17
_SMALLEST = 0.8  # of the eigenvalues of M G, allowing for rounding and the inner iteration
# What a step asks of an inner iteration. A tall x is solved for in set-up, and then only checked.
_TALL_TOLERANCE, _WIDE_TOLERANCE = 2e-2, 1e-3
_FINE_TOLERANCE, _FINEST_CHECK = 1e-6, 1e4
_CANCELLED = 100
_WIDEST_ANGLE = 0.1  # beyond it, undoing the angle would not converge
_NULL_MARGIN = 2  # by which a null vector may miss the rank cut-off
_QUICK_QR = 3e9  # flops, within which QR is quicker than lifting nominees, and surer
_FEW_COLUMNS = 500
_SAMPLES = 16  # of the nominees at first, in looking for those that are not null
_MOST_SAMPLES = 256


def can_serve(equations: Equations) -> bool:
    scale, notes = equations.scale, equations.notes
    if "in range" not in notes:  # the planner asks each time that it weighs the rungs
        notes["in range"] = bool(scale.max() < _RANGE and scale[scale > 0].min() > 1 / _RANGE)
    return notes["in range"] and not notes.get("QR is better")


@saved("gram metric")
@dataclass(frozen=True, eq=False, kw_only=True)
class GramMetric(Metric):
    inverse: Inverse
    tolerance: float
    null: NullSpace | None
    lifted: Array  # V, for M += V Vᴴ: nominees that are not null after all

    def null_part(self, v: Array) -> Array:
        return np.zeros_like(v) if self.null is None else self.null.part(v)

    def reduce(self, g: Array) -> Array:
        return np.asfortranarray(g if self.null is None else g - self.null.part(g))

    def apply(self, h: Array, tolerance: float | None = None) -> tuple[Array, Array]:
        z = self.inverse.solve(h, tolerance or self.tolerance)
        if self.lifted.size:
            z = z + self.lifted @ (adjoint(self.lifted) @ h)
        whole, z = z, self.reduce(z)
        if self.null is not None and (norms(whole) > _CANCELLED * norms(z)).any():
            z = self.reduce(z)  # for the rounding of a large part in the null space
        return z, np.maximum(inner(h, z), 0)

    def solve(self, g: Array) -> Array:
        return self.apply(self.reduce(g), _FINE_TOLERANCE)[0]

    def errors(self, z: Array, lengths: Array, smallest: float) -> Array:
        missed = self.inverse.shortfall(self.tolerance) * self.size * lengths
        return np.maximum(super().errors(z, lengths, smallest), missed / smallest)

    @property
    def shows_gradient(self) -> bool:
        return self.null is None


def finish(
    equations: Equations, inverse: Inverse, nominees: Tile, y: Array, g: Array, lift: bool = True
) -> tuple[GramMetric, Array]:
    """The metric, and the x that it gives from y, whose gradient is g.

    Without ``lift``, nominees that are not null make the factor unfit.
    """
    stop, scale, x0 = equations.B.runner.stop, equations.scale, equations.x0
    draws = order.generator(equations.seed, order.GRAM)
    metric = GramMetric(
        scale=scale,
        rank=0,
        size=0.0,
        scaled_size=0.0,
        inverse=inverse,
        tolerance=_WIDE_TOLERANCE if equations.wide else _TALL_TOLERANCE,
        null=stoppable(stop, lambda _: NullSpace.of(nominees)) if nominees.shape[1] else None,
        lifted=np.zeros((len(scale), 0)),
    )
    metric = stoppable(stop, lambda _: _measured(metric, draws))
    confirmed = _tried(equations, metric, nominees, draws)
    room = factor_bytes(len(scale) + x0.shape[1], x0.itemsize) < equations.spare
    quick_qr = (
        room and equations.B.holds_strips and equations.B.shape[0] * len(scale) ** 2 < _QUICK_QR
    )
    if confirmed is None and lift and not quick_qr:
        metric = _lifted(equations, metric, nominees, draws)
        metric = stoppable(stop, lambda _: _measured(metric, draws))
        confirmed = _tried(equations, metric, nominees, draws)
    if confirmed is not None and confirmed.dropped and room and len(scale) <= _FEW_COLUMNS:
        confirmed, quick_qr = None, True  # only QR tells the data's rounding from a faint signal
    if confirmed is None:
        equations.notes["QR is better"] = quick_qr
        raise Unfit("A is too close to singular")
    if equations.wide:
        return confirmed, y
    metric, h, tolerance = confirmed, confirmed.reduce(g), max(0.3 * equations.rtol, 100 * EPS)
    step, energy = stoppable(stop, lambda _: metric.apply(h, tolerance))
    # The check must be so accurate that what it may miss is no more than what it finds.
    missed = confirmed.size * float(ratio(np.sqrt(energy), norms(step)).max())
    confirmed = replace(
        confirmed, tolerance=1 / np.clip(missed, 1 / _TALL_TOLERANCE, _FINEST_CHECK)
    )
    return confirmed, np.ascontiguousarray(x0 + confirmed.reduce(y - x0) + step)


def _measured(metric: GramMetric, draws: np.random.Generator) -> GramMetric:
    """With its rank and sizes. The traces are estimated from a few random vectors."""
    scale, live = metric.scale, metric.scale > 0
    signs = (draws.random((3, len(scale))).T - 0.5) * np.sqrt(12)
    scaled, plain = signs[:, :2] * scale[:, None], metric.reduce(signs[:, 2:] * live[:, None])
    if metric.null is not None:  # G⁻¹ is large where it stands in for a null vector
        scaled = np.hstack([scaled[:, :1], metric.reduce(scaled[:, 1:])])
    probes = np.hstack([scaled, plain])
    traces = metric.inverse.traces(probes) + norms(adjoint(metric.lifted) @ probes) ** 2
    rank = int(live.sum()) - (0 if metric.null is None else metric.null.dimension)
    trace = max(float(traces[:2].mean() if metric.null is None else traces[:2].min()), rank)
    if not metric.lifted.size and not trace < _HOPELESS_TRACE:
        raise Unfit("A is too close to singular")
    sure = traces[:2].max() < _SURE_TRACE and not metric.lifted.size
    return replace(
        metric,
        rank=rank,
        size=float(np.sqrt(max(traces[2], rank / scale.max() ** 2))),
        scaled_size=float(np.sqrt(trace)),
        smallest=_SMALLEST if sure else None,
        keeps_range=bool(sure),
    )


def _tried(
    equations: Equations, metric: GramMetric, nominees: Tile, draws: np.random.Generator
) -> GramMetric | None:
    """Try random null vectors on B, and if need be refine them. None if they are not null."""
    if metric.null is None:
        return metric
    # One is even in the user's scale, and one in that of the scaled B.
    k, scale = nominees.shape[1], metric.scale[:, None]
    V = np.hstack(
        [draws.standard_normal((len(scale), 1)), nominees @ draws.standard_normal((k, 1))]
    )
    V = metric.null.part(V[:, : min(2, k)])
    V /= norms(scale * V)
    level, angle = _NULL_MARGIN * equations.cutoff, np.zeros(V.shape[1])
    for _ in range(3):
        product, lengths, _ = equations.B.normal("null-space", V)
        if (lengths <= level).all():
            angle += lengths * metric.size  # ‖δ‖ ≤ ‖M‖^½ ‖Bδ‖
            worst = float((angle / norms(V)).max() * np.sqrt(metric.null.dimension))
            if worst > _WIDEST_ANGLE:
                return None
            noisy = lengths.max() > np.sqrt(EPS) / 8  # the data's own rounding, and not ours
            return replace(metric, null_angle=worst, dropped=float(lengths.max()) * noisy)
        error = stoppable(equations.B.runner.stop, lambda _, g=product: metric.solve(g))  # type: ignore[misc]
        if (inner(error, product) < lengths**2 / 2)[lengths > level].any():
            return None  # no small change makes it null
        V, angle = V - error, angle + norms(error)
    return None


def _lifted(
    equations: Equations, metric: GramMetric, nominees: Tile, draws: np.random.Generator
) -> GramMetric:
    """Find the few directions among the nominees that are not null, and invert B on them."""
    B, scale, null = equations.B, metric.scale[:, None], metric.null
    k, count = nominees.shape[1], _SAMPLES
    assert null is not None
    while True:
        count = min(count, k)
        if count > _MOST_SAMPLES or 6 * count * scale.nbytes > equations.spare:
            raise Unfit("A is close to singular in too many directions")
        V = nominees @ linalg.qr(draws.standard_normal((k, count)), mode="economic")[0]
        V = linalg.qr(scale * V, mode="economic")[0] / np.where(scale > 0, scale, np.inf)
        for _ in range(2):  # make them G-orthogonal to the columns that were not held
            product = B.normal("null-space", V)[0]
            V = V - stoppable(B.runner.stop, lambda _, g=product: metric.inverse.solve(g, 1e-8))  # type: ignore[misc]
        V = linalg.qr(scale * V, mode="economic")[0] / np.where(scale > 0, scale, np.inf)
        product = B.normal("null-space", V)[0]
        values, vectors = linalg.eigh(adjoint(V) @ product)
        noise = 16 * EPS * max(np.sqrt(abs(values[-1])), values[-1])
        kept = values > max(equations.cutoff**2, noise)
        if count == k or kept.sum() < count - 1:
            break
        count *= 4
    lifted = V @ (vectors[:, kept] / np.sqrt(values[kept]))
    if count == k:
        rest = None if kept.all() else NullSpace.of(V @ vectors[:, ~kept])
        return replace(metric, null=rest, lifted=lifted)
    # Null vectors are orthogonal to G times anything.
    excluded = null.part(product @ vectors[:, kept])
    rest = replace(null, excluded=linalg.qr(excluded, mode="economic")[0])
    return replace(metric, null=rest, lifted=lifted)
