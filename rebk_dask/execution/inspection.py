"""What stands in for the first pass over an operator: a test of its adjoint, and its norms.

With standard normal x and y, and E the difference between A and the adjoint of its rmatvec,
⟨Ax, y⟩ − ⟨x, Aᴴy⟩ has the deviation ‖E‖_F. The entries of Ax and Aᴴy have the norms of the rows
and columns for their deviations. So the same two products serve both ends.
"""

import time
from dataclasses import dataclass

import numpy as np

from rebk_dask.errors import InputError, operator_error
from rebk_dask.execution import kernels
from rebk_dask.execution.operator import Operator
from rebk_dask.matrix.norms import Norms
from rebk_dask.matrix.partition import Partition
from rebk_dask.matrix.tiles.guarded import Guarded
from rebk_dask.matrix.tiles.linear_maps import LinearMap, Noise, block_width
from rebk_dask.matrix.tiles.panel import Panel
from rebk_dask.matrix.tiles.tiled import TiledMatrix
from rebk_dask.numeric import EPS, Array, adjoint, double, norm, ratio

_EXACT = 32 * EPS  # what the test's own sums may be off by
_PAIRS = 3  # of vectors, to measure a discrepancy that the first pair has shown
# For double and single precision: the discrepancy that is rounding, and that which is an error.
# The second allows for an operator that computes in single precision whatever it says.
_ROUNDING, _WRONG = {64: 2e-13, 32: 1e-5}, {64: 1e-5, 32: 1e-3}
_EVEN_SPREAD = 1.11  # of log|g| for a standard normal g, which is what equal norms show
_SCALING_SPREAD = 1.4  # that of norms which differ so much that scaling repays its products
_OUTLIER = 12  # times the typical norm, which no normal draw reaches
_RARE = 1e-3  # the chance that equal norms show an entry small enough to ask for more samples
_EXTREME = 1e6  # a further factor, for a side that only a factorisation would scale
_SAMPLES = 16
_SAMPLING_BAND = 2.5  # within which estimates from so many samples are no sign of a difference
_UNEVEN = 100  # norms that differ by more might be the rounding of the products
_SCALED_NOISE = 8  # by which scaling may magnify that


def _draws(shape: tuple[int, int], dtype: np.dtype, *purpose: int) -> Array:
    """The same for every seed and release, since checkpoints know an operator by its norms."""
    draws = np.random.RandomState([len(purpose), *purpose]).standard_normal
    if dtype.kind == "c":
        return (draws(shape) + 1j * draws(shape)) / np.sqrt(2)
    return draws(shape)


def _pairings(left: Array, right: Array) -> Array:
    """leftᴴ right, by pairwise sums, whose rounding does not grow with the length."""
    return np.array([[np.sum(u.conj() * v) for v in right.T] for u in left.T])


@dataclass(frozen=True, eq=False)
class _Trial:
    x: Array
    y: Array
    Ax: Array
    Ay: Array

    @classmethod
    def of(cls, tile: LinearMap, pairs: int, strip: int) -> "_Trial":
        x, y = (_draws((tile.shape[1 - k], pairs), tile.dtype, strip, pairs, k) for k in (0, 1))
        Ax, Ay = (
            np.hstack([side @ column[:, None] for column in vectors.T])  # by matvec itself
            for side, vectors in ((tile, x), (adjoint(tile), y))
        )
        return cls(x, y, Ax, Ay)

    @property
    def size(self) -> float:
        """About ‖A‖_F."""
        return max(norm(self.Ax), norm(self.Ay)) / np.sqrt(self.x.shape[1])

    @property
    def sides(self) -> tuple[Array, Array]:
        return _pairings(self.y, self.Ax), _pairings(self.Ay, self.x)

    @property
    def discrepancy(self) -> float:
        """About ‖E‖_F / ‖A‖_F."""
        return float(ratio(norm(np.subtract(*self.sides)) / self.x.shape[1], self.size))


@dataclass(frozen=True, eq=False)
class _Findings:
    """Of some strips. The norms are exact for those with entries, and one draw for the others."""

    rows: list[Array]
    columns: Array
    drawn: Array  # Aᴴy
    noise: Array  # as in `Noise`, but not relative


def _inspect(total: _Findings | None, matrix: TiledMatrix, strips: range, v: None) -> _Findings:
    nothing = np.zeros(matrix.shape[1])
    total = total or _Findings([], nothing, nothing, np.zeros(2))
    rows, columns, drawn, noise = list(total.rows), total.columns, total.drawn, total.noise
    for i in strips:
        if not isinstance(tile := matrix.tile(i, 0), LinearMap):
            exact = kernels.norms(None, matrix, range(i, i + 1), None).whole()
            rows, columns = [*rows, exact.rows], np.hypot(columns, exact.columns)
            continue
        trial = _Trial.of(tile, 1, i)
        rows, drawn = [*rows, np.abs(trial.Ax[:, 0])], drawn + trial.Ay[:, 0]
        if trial.discrepancy > _EXACT:
            trial, bits = _Trial.of(tile, _PAIRS, i), np.finfo(tile.dtype).bits
            if trial.discrepancy > _WRONG[bits]:
                raise _diagnosis(tile.operator, i)
            explained = trial.discrepancy <= _ROUNDING[bits]
            noise = np.hypot(
                noise, np.array([explained, not explained]) * trial.discrepancy * trial.size
            )
    return _Findings(rows, columns, drawn, noise)


def bulk_share(A: Operator) -> float:
    """What a product costs among many, over its cost alone, by A's first block of rows.

    A block that is made anew for each call takes many vectors in little more time than one.
    """
    (share,) = A.map_blocks("timing", _bulk_share, Partition(A.matrix.grid[0].bounds[:2]))
    return share


def _bulk_share(panel: Panel) -> float:
    tile, seconds = next(iter(panel.compact_pieces()))[2], []
    if not (isinstance(tile, LinearMap) and tile.operator.takes_blocks):
        return 1.0
    for count in (1, width := block_width(tile.shape)):
        started = time.perf_counter()
        tile @ np.ones((tile.shape[1], count))
        seconds.append(time.perf_counter() - started)
    return min(1.0, seconds[1] / width / seconds[0])


def _diagnosis(operator: Guarded, strip: int) -> InputError:
    tile, name = LinearMap(operator), operator.name
    trial, wrong = _Trial.of(tile, _PAIRS, strip), _WRONG[np.finfo(tile.dtype).bits]
    mix = np.array([[2.0], [-3.0], [0.5]])
    for back, given, found in (False, trial.x, trial.Ax), (True, trial.y, trial.Ay):
        whose, side = f"The {'r' * back}matvec of {name}", adjoint(tile) if back else tile
        if (
            norm(operator.of_vector(np.zeros(len(given), given.dtype), back))
            > wrong * norm(found) / 9
        ):
            return operator_error(
                f"{whose} is not linear: it is affine, or worse, since zero does not give zero. "
                "Subtract a constant term from b instead."
            )
        if norm(side @ (given @ mix) - found @ mix) > wrong * norm(found):
            return operator_error(f"{whose} is not linear: a sum of vectors does not give the sum.")
        if tile.dtype.kind == "c" and norm(side @ (1j * given) - 1j * found) > wrong * norm(found):
            return operator_error(
                f"{whose} is not linear over the complex numbers: i·x does not give i times what x "
                "does. Give it a real dtype, with real and imaginary parts as separate entries."
            )
    (forward, backward), hint = trial.sides, ""
    factor = complex(ratio(np.vdot(backward, ratio(forward, norm(forward))), norm(forward)))
    if norm(backward - factor.conjugate() * forward) <= wrong * norm(backward):
        shown = f"{factor.real:.6g}" if abs(factor.imag) <= wrong * abs(factor) else f"{factor:.6g}"
        hint = f" It is off by a constant factor: it returns {shown} times Aᴴy."
    elif tile.dtype.kind == "c":
        mended = _pairings((adjoint(tile) @ trial.y.conj()).conj(), trial.x)
        if norm(mended - forward) <= wrong * norm(forward):
            hint = " It is the plain transpose, and lacks the complex conjugate."
    return operator_error(
        f"The rmatvec of {name} is not the adjoint of its matvec: for random x and y, ⟨Ax, y⟩ and "
        f"⟨x, Aᴴy⟩ differ by {trial.discrepancy:.1e} of their typical size.{hint}"
    )


def inspected(A: Operator, tall: bool) -> tuple[Norms, Array]:
    """Estimates of the norms of a source with operators, and its `Noise` times its norm.

    Takes a pass, and a second where the short side is unevenly scaled. That is the columns if
    the whole system is ``tall``.
    """
    totals: list[_Findings] = A.fold("adjoint-test", _inspect)
    rows = np.concatenate([part for total in totals for part in total.rows])
    exact = np.hypot.reduce([total.columns for total in totals])
    columns = np.hypot(exact, np.abs(sum(total.drawn for total in totals)))
    noise, size = np.hypot.reduce([total.noise for total in totals]), norm(columns)
    if not size:
        return Norms(rows, columns), noise
    level = max(noise) / size
    columns = _estimated(A, columns, size, level, short=tall)
    rows = _level(rows, size) if tall else _estimated(A.H, rows, size, level, short=True)
    return Norms(rows, columns), noise


def _level(drawn: Array, size: float) -> Array:
    """One norm for all but the zeros, which a random vector does not give by chance."""
    return (drawn > 0) * (size / np.sqrt(np.count_nonzero(drawn) or 1))


def _looks_uneven(drawn: Array, short: bool) -> bool:
    logs: Array = np.log(drawn[drawn > 0])
    if len(logs) < 2:
        return False
    typical, least = float(np.median(logs)), np.log(_RARE / len(logs))
    if not short:
        return bool(logs.min() - logs.max() < least - np.log(_EXTREME))
    spread = logs.std() > max(_SCALING_SPREAD, _EVEN_SPREAD * (1 + 4 / np.sqrt(len(logs))))
    return bool(
        spread or logs.max() - typical > np.log(_OUTLIER / 0.67) or logs.min() - typical < least
    )


def _estimated(B: Operator, drawn: Array, size: float, noise: float, short: bool) -> Array:
    """The norms of B's columns, of which ``drawn`` is one sample."""
    if not _looks_uneven(drawn, short):
        return _level(drawn, size)
    long, lengths, fetched = B.shape[0], drawn, B.runner.fetched
    for sample in range(1, _SAMPLES):
        y = _draws((long, 1), B.matrix.dtype, sample)
        lengths = np.hypot(lengths, np.abs(B.H.times("norms", y)[:, 0]))
    B.runner.fetched = fetched + B.matrix.nbytes
    lengths /= np.sqrt(_SAMPLES)
    typical = np.median(lengths[lengths > 0])
    ordinary = (lengths > typical / _SAMPLING_BAND) & (lengths < typical * _SAMPLING_BAND)
    if np.count_nonzero(ordinary) > 0.9 * np.count_nonzero(lengths):  # the rest are outliers
        lengths[ordinary] = norm(lengths[ordinary]) / np.sqrt(np.count_nonzero(ordinary))
    return above_noise(B, lengths, noise)


def above_noise(B: Operator, scale: Array, noise: float) -> Array:
    """The norms of B's columns, raised where scaling by them would magnify rounding.

    A column may be small because its terms cancel, and is then no more exact than a large one.
    """
    live = scale > 0
    if scale.max() <= _UNEVEN * scale[live].min():
        return scale
    x = _draws((len(scale), 2), B.matrix.dtype, 0, 0) * ratio(1.0, scale)[:, None]
    y = _draws((B.shape[0], 2), B.matrix.dtype, 0, 1).astype(double(B.matrix.dtype))
    forward, backward = B.times("adjoint-test", x), B.H.times("adjoint-test", y)
    B.runner.fetched -= B.matrix.nbytes
    discrepancy = norm(_pairings(y, forward) - _pairings(backward, x)) / 2
    allowed = _SCALED_NOISE * max(noise, EPS)
    if discrepancy <= 4 * allowed * np.sqrt(np.count_nonzero(live)):
        return scale
    each = discrepancy / norm(ratio(1.0, scale))  # if all columns are off by the same
    return live * np.maximum(scale, min(scale.max(), each / allowed))


def relative_noise(noise: Array, lengths: Norms) -> Noise:
    return Noise(*map(float, ratio(noise, norm(lengths.columns))))
