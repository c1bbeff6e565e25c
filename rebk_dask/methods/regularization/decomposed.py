"""The exact path: one pass for a Gram matrix or a triangle, and then its spectrum."""

from dataclasses import dataclass, replace

import numpy as np

from rebk_dask.execution import grams, lapack
from rebk_dask.execution.operator import Operator
from rebk_dask.execution.triangles import streamed_qr
from rebk_dask.execution.waiting import stoppable
from rebk_dask.methods.regularization.pencil import PathStage, Pencil, lifted
from rebk_dask.methods.regularization.rules import Curve
from rebk_dask.methods.regularization.spectrum import Spectrum
from rebk_dask.numeric import EPS, Array, norms, ratio
from rebk_dask.result.archive import saved

_SHIFTS = EPS * 8.0 ** np.arange(8)  # of a scaled Gram matrix, until Cholesky's method succeeds


@saved("decomposed")
@dataclass(kw_only=True, eq=False)
class Decomposed(PathStage):
    by_gram: bool  # which is quicker. QR follows if that proves too inexact.
    spectrum: Spectrum | None = None
    free: Array | None = None  # the free columns of a wide A

    def extend(self, pencil: Pencil) -> None:
        system, wide = pencil.system, pencil.wide
        if wide and self.free is None:
            self.free = _columns(pencil)
        R, squared = _by_gram(pencil) if self.by_gram else (_by_qr(pencil), 0.0)
        L, n = pencil.L, pencil.B.shape[1]
        if isinstance(L, Operator):
            L = streamed_qr(L, np.ones(n), None, system.x0[:, :0])

        def decompose(_: Array) -> Spectrum:
            if self.free is not None and pencil.entry is not None:
                return Spectrum.of_rows(R, system.b, pencil.entry, self.free, system.cutoff)
            return Spectrum.of(R[:, :n], R[:, n:], L, system.cutoff)

        spectrum = stoppable(system.A.runner.stop, decompose, None)
        self.spectrum = replace(spectrum, noise=system.noise, squared=squared)
        self.phase, self.iterations = "factor", self.iterations + 1
        curve = self.curve(pencil)
        assert curve is not None
        inexact = pencil.rule.excess(curve, pencil.rule.choose(curve), system.rtol).max() > 1
        self.complete = not (self.by_gram and inexact)
        self.by_gram &= self.complete

    def curve(self, pencil: Pencil) -> Curve | None:
        if self.spectrum is None:
            return None
        named = pencil.rule.strengths
        return self.spectrum.curve(self.spectrum.default_strengths() if named is None else named)

    def solutions(self, pencil: Pencil, strengths: Array) -> Array:
        assert self.spectrum is not None
        if self.free is None:
            return self.spectrum.solutions(strengths)
        x, fitted = lifted(pencil, self.spectrum.solutions(strengths))
        fitted -= self.free @ x[:, pencil.free]
        x[:, pencil.free] = np.linalg.pinv(self.free) @ (pencil.system.b - fitted)
        return x


def _columns(pencil: Pencil) -> Array:
    system, free = pencil.system, pencil.free
    if not len(free):
        return system.b[:, :0]
    units = np.zeros((len(system.x0), len(free)), system.x0.dtype)
    units[free, np.arange(len(free))] = 1
    return pencil.B.normal("columns", np.zeros((len(system.b), len(free)), units.dtype), units)[0]


def _by_qr(pencil: Pencil) -> Array:
    system, n = pencil.system, pencil.B.shape[1]
    carried = (None, system.b[:, :0]) if pencil.wide else (system.b, system.x0)
    return streamed_qr(pencil.B, np.ones(n), *carried)


def _by_gram(pencil: Pencil) -> tuple[Array, float]:
    """The same triangle, and how far the scaled Gram matrix that it stands for may be off."""
    system, wide = pencil.system, pencil.wide
    sums = system.notes[wide].pop("dense G", None)  # the first pass may have summed it
    sums = sums or grams.dense_gram(pencil.B, None if wide else system.b, system.x0)
    scale = np.sqrt(sums.G.diagonal().real)
    R, shift = stoppable(system.A.runner.stop, lambda _: _root(sums.G, scale), None)
    if wide:
        return R * scale, shift
    inside = lapack.solve_triangular(R, ratio(sums.rhs, scale[:, None]), adjoint=True)
    outside = np.sqrt(np.maximum(system.b_norms**2 - norms(inside) ** 2, 0))
    return np.block([[R * scale, inside], [np.zeros((1, len(R))), outside]]), shift


def _root(G: Array, scale: Array) -> tuple[Array, float]:
    G = ratio(ratio(G, scale), scale[:, None])
    for shift in _SHIFTS:
        np.fill_diagonal(G, 1 + shift)
        try:
            return np.linalg.cholesky(G, upper=True), float(shift)
        except np.linalg.LinAlgError:
            continue
    return np.eye(len(G), dtype=G.dtype), 1.0
