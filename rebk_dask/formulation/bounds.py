"""The user's bounds: read, checked, and carried to the working system and back."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask
import numpy as np

from rebk_dask.errors import InputError, writing
from rebk_dask.formulation.options import Options
from rebk_dask.formulation.problem import as_numbers
from rebk_dask.formulation.working import Formulation, _power_of_two
from rebk_dask.matrix.store.layout import checksum
from rebk_dask.matrix.tiles.long_side import StreamedB
from rebk_dask.methods.bounds.box import Box
from rebk_dask.numeric import Array, norms
from rebk_dask.readers.arrays.chunks import check_lazy
from rebk_dask.readers.arrays.variables import for_vector
from rebk_dask.readers.common.context import Context
from rebk_dask.readers.common.lines import TextFile
from rebk_dask.readers.files import find_files
from rebk_dask.readers.sources import read_vectors
from rebk_dask.submission import computed

_SIDES = ("lower", -np.inf), ("upper", np.inf)
_INFINITY = re.compile(r"(?i)(?<![\w.])(inf(inity)?|∞)(?=[ \t]*[\n,;|\"]|\s)".encode())
_HUGE = 1e308
_REFUSED = {
    "rcond": "a cut-off leaves x undefined where a bound is met. Use damp instead",
    "block_size": "they are solved with all the columns as one block. Leave it out",
    "partition": "they are solved with all the columns as one block. Leave it out",
    "reuse": "an earlier metric does not fit other active bounds. Give its x as x0 instead",
}


@dataclass(frozen=True, eq=False)
class Bounds:
    """Each side is a number or a vector."""

    lower: Array
    upper: Array
    labels: tuple[Any, Any] = None, None  # of a side that was a pandas series

    @classmethod
    def of(cls, options: Options, context: Context, client: Any) -> "Bounds":
        """Checks all that needs nothing of A."""
        pair = _as_pair(options.bounds)
        lower, upper = (
            _side(value, *side, context, client) for value, side in zip(pair, _SIDES, strict=True)
        )
        if lower.ndim and upper.ndim and len(lower) != len(upper):
            raise InputError(
                f"The lower bounds have {len(lower)} entries, but the upper have {len(upper)}."
            )
        labels = [list(side.index) if hasattr(side, "iloc") else None for side in pair]
        bounds = cls(lower, upper, (labels[0], labels[1]))
        if labels[0] == labels[1]:  # or they may yet be put in another order
            bounds._refuse_crossed()
        for name, why in _REFUSED.items():
            if getattr(options, name) is not None and bounds.binding:
                raise InputError(f"bounds do not go with {name}: {why}.")
        return bounds

    @property
    def binding(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def fitted(self, n: int, names: tuple[str, ...] | None, dtype: Any) -> "Bounds":
        """Checked against A. Series that are labelled by its columns are put in their order."""
        if self.binding and np.dtype(dtype).kind == "c":
            raise InputError(
                "bounds need real data, but A, b, x0 or the penalty is complex, and complex "
                "numbers have no order. Stack the real and imaginary parts as a real system."
            )
        sides = []
        for values, labels, (name, _) in zip(
            (self.lower, self.upper), self.labels, _SIDES, strict=True
        ):
            if values.ndim and len(values) != n:
                raise InputError(
                    f"The {name} bounds have {len(values)} entries, but A has {n} columns."
                )
            sides.append(values[_order(labels, names, name)] if labels and names else values)
        bounds = Bounds(sides[0], sides[1])
        bounds._refuse_crossed()
        return bounds

    def _refuse_crossed(self) -> None:
        lower, upper = np.broadcast_arrays(self.lower, self.upper)
        if (crossed := lower > upper).any():
            k = int(np.argmax(crossed))
            where = f" at index {k} (counting from 0)" * lower.ndim
            raise InputError(
                f"The bounds are crossed{where}: the lower, {lower.flat[k]}, is above the upper, "
                f"{upper.flat[k]}."
            )

    def digest(self, n: int) -> str:
        sides = (np.full(n, side + 0.0).view(np.uint8) for side in (self.lower, self.upper))
        return f"{checksum(*sides):016x}"

    def box(self, shape: tuple[int, ...]) -> Box:
        """For an x of this shape, in the user's own scale."""
        return Box(
            *(
                np.broadcast_to(np.reshape(side, (-1, 1)), shape)
                for side in (self.lower, self.upper)
            )
        )

    def imposed_on(self, working: Formulation) -> Formulation:
        """With the box in the system's own scale."""
        lower, upper = (np.reshape(side, (-1, 1)) for side in (self.lower, self.upper))
        system = working.system
        forced = system.norms.columns[:, None] * np.clip(0.0, lower, upper) / working.A_scale
        if forced.any():  # the bounds, and not b, may set the size of x
            sizes = np.maximum(system.b_norms / working.b_scale, norms(forced))
            sizes = sizes if system.reference is None else np.full(len(sizes), sizes.max())
            working = _with_b_scale(working, _power_of_two(sizes))
        system, factors = working.system, working.b_scale / working.A_scale
        box = Box(lower, upper).scaled(factors[:1] if (factors == factors[0]).all() else factors)
        if (idle := system.norms.columns[:, None] == 0).any():  # these stay where they start
            start = box.project(system.x0)
            box = Box(np.where(idle, start, box.lower), np.where(idle, start, box.upper))
        box = Box(*(np.broadcast_to(side, system.x0.shape) for side in (box.lower, box.upper)))
        return replace(working, system=replace(system, box=box))

    def enclose(self, x: Array) -> Array:
        """x, with columns, within the bounds in its own precision wherever a number lies there."""
        lower, upper = (np.reshape(side, (-1, 1)) for side in (self.lower, self.upper))
        with np.errstate(over="ignore"):
            low, high = lower.astype(x.dtype), upper.astype(x.dtype)
        inner_low = np.where(low < lower, np.nextafter(low, np.inf), low)
        inner_high = np.where(high > upper, np.nextafter(high, -np.inf), high)
        room = inner_low <= inner_high
        return np.clip(x, np.where(room, inner_low, low), np.where(room, inner_high, high))


def _with_b_scale(working: Formulation, b_scale: Array) -> Formulation:
    system, factors = working.system, b_scale / working.b_scale
    if (factors == 1).all():
        return working
    A, long = system.A, system.A.matrix.long
    if system.streamed and long is not None:
        A = replace(A, matrix=replace(A.matrix, long=replace(long, b_scale=b_scale)))
    system.forget_notes()
    system = replace(
        system,
        A=A,
        b=StreamedB(system.b.dtype, system.b_norms * factors)
        if system.streamed
        else system.b * factors,
        x0=system.x0 * factors,
        reference=None if system.reference is None else system.reference * factors,
        atol=None if system.atol is None else system.atol * float(factors[0]),
    )
    return replace(working, system=system, b_scale=b_scale)


def _as_pair(bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy's keeps a number as one entry
        bounds = [np.squeeze(side) for side in (bounds.lb, bounds.ub)]
    sequence = isinstance(bounds, tuple | list) or (isinstance(bounds, np.ndarray) and bounds.ndim)
    # For two variables, that form would pass for (lower, upper), and mean another box.
    if isinstance(bounds, list) and bounds and all(_is_pair(item) for item in bounds):
        raise InputError(
            "bounds must be a pair (lower, upper), but this is a list of pairs, as "
            "scipy.optimize.minimize takes. If each is for one variable, give tuple(zip(*bounds))."
        )
    if not sequence or len(bounds) != 2:
        given = f"{len(bounds)} items" if sequence else repr(bounds)
        raise InputError(
            f"bounds must be a pair (lower, upper), each a number, a vector or None, not {given}."
        )
    return bounds[0], bounds[1]


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 2


def _side(value: Any, side: str, missing: float, context: Context, client: Any) -> Array:
    name = f"The {side} bound"
    if isinstance(value, str | os.PathLike):
        try:
            value = _read_file(value, side, context)
        except InputError as error:
            raise InputError(f"{name}: {_worded(error, side)}") from None
    elif dask.is_dask_collection(value):
        check_lazy(value, "A bound")
        value = computed(value, client)
    elif isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        with suppress(TypeError):
            value = [missing if item is None else item for item in value]
    value = missing if value is None else read_vectors(value, side, context)
    values = as_numbers(value, name, gaps=True)
    if values.dtype.kind == "c":
        raise InputError(f"{name} must be real: complex numbers have no order.")
    if values.shape[1:] not in ((), (1,)):
        raise InputError(
            f"{name} must be a number or a vector with an entry for each column of A, but its "
            f"shape is {values.shape}."
        )
    values = values.ravel() if values.ndim else values
    if (bad := np.isnan(values) | (values == -missing)).any():
        k = int(np.argmax(bad))
        where = f" at index {k} (counting from 0)" * values.ndim
        raise InputError(f"{name} is {values.flat[k]}{where}. For no bound, give {missing}.")
    return values


def _worded(error: InputError, side: str) -> str:
    remedy = f"For no bound, write {'-inf' if side == 'lower' else 'inf'}."
    return fault.worded(fault.name, remedy) if (fault := error._fault) else str(error)


def _read_file(path: Any, side: str, context: Context) -> Any:
    """No table may hold an infinity, so a text file's are read from a copy, as huge numbers."""
    try:
        kind, locations, _ = find_files(path, for_vector(side, context))
    except InputError:
        return read_vectors(path, side, context)
    if kind != ".csv" or len(locations) != 1:
        return read_vectors(path, side, context)
    text = b"".join(run for _, run in TextFile(locations[0], context).runs(2**24))
    text, count = _INFINITY.subn(b"%.0e" % _HUGE, text)
    if not count:
        return read_vectors(path, side, context)
    copy = Path(context.scratch(), f"{side}.csv")
    with writing(copy):
        copy.write_bytes(text)
    decoded = replace(context.selection, encoding=None)
    try:
        values = read_vectors(copy, side, replace(context, selection=decoded, storage_options=None))
    except InputError as error:
        raise InputError(_worded(error, side).replace(str(copy), str(locations[0]))) from None
    values = as_numbers(values, f"The {side} bound", gaps=True)
    return np.where(np.abs(values) == _HUGE, np.copysign(np.inf, values), values)


def _order(labels: list[Any], names: tuple[str, ...], side: str) -> Any:
    if not all(isinstance(label, str) for label in labels) or tuple(labels) == tuple(names):
        return slice(None)
    places = {label: k for k, label in enumerate(labels)}
    if (absent := next((name for name in names if name not in places), None)) is not None:
        raise InputError(
            f"The {side} bounds are labelled, but have no entry for the column {absent!r}. Add "
            "one, or give their .values to pair them by position."
        )
    return [places[name] for name in names]
