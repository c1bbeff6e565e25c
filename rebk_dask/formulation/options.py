"""The keywords of `solve`, checked before any work is done."""

import hashlib
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np
from dask.utils import parse_bytes

from rebk_dask.errors import InputError, suggestion
from rebk_dask.formulation.path import PathRequest, real_numbers
from rebk_dask.methods.paper.batches import METHODS
from rebk_dask.readers.common.selection import Selection
from rebk_dask.result import Progress, Result

METHOD_NAMES = ("auto", "accelerated", *METHODS)
VECTORS = "reference", "weights", "x0", "z0", "averaging_weights"
_AVERAGING = [name for name, method in METHODS.items() if not method.projecting]
_BLOCKED = [name for name in METHOD_NAMES if name not in METHODS or not METHODS[name].single]
_ONLY_WITH = {
    "stepsize": _AVERAGING,
    "relative_stepsize": _AVERAGING,
    "z0": [name for name, method in METHODS.items() if method.extended],
    "averaging_weights": ["rabk"],
    "rcond": ["auto"],
    "reuse": ["auto"],
    "partition": _BLOCKED,
}
_ONE_BLOCK = "it takes plain conjugate gradients on one block, which only method='auto' leaves open"
_NOT_WITH_NOISE = {
    "bounds": "their steps are preconditioned, and so an early iterate is not a smooth one",
    "rcond": "each regularises in its own way. Give one of them",
    "reuse": "a preconditioner would spoil the smoothing of the early steps",
    "atol": "each says when to stop. Give one of them",
    **dict.fromkeys(("method", "block_size", "partition"), _ONE_BLOCK),
}
_NOT_IN_A_PATH = _NOT_WITH_NOISE | {
    "bounds": "they make x nonlinear in b, so the strengths share neither steps nor a spectrum. "
    "Choose the strength without them, and give it to solve",
    "reuse": "a preconditioner serves only one strength",
    "damp": "that is the strength which it chooses. Name some with strengths",
    **dict.fromkeys(("x0", "reference", "atol"), "a path has many solutions"),
}


def number(name: str, value: Any, *, zero: bool = False, infinite: bool = False) -> float:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (
        is_real and (value > 0 or (zero and value == 0)) and (infinite or math.isfinite(value))
    ):
        kind = "a number that is not negative" if zero else "a positive number"
        raise InputError(f"{name} must be {kind}, not {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def byte_count(name: str, value: Any) -> int:
    try:
        has_digits = isinstance(value, str) and any(map(str.isdigit, value))
        return max(1, int(number(name, parse_bytes(value) if has_digits else value)))
    except (ValueError, OverflowError):
        raise InputError(f"{name} must be bytes or a size such as '2GB', not {value!r}.") from None


def block_shape(value: Any) -> tuple[int, int] | None:
    if value is None:
        return None
    sizes = tuple(value) if isinstance(value, tuple | list) else (value, value)
    if len(sizes) != 2:
        raise InputError(f"block_size must be an integer or (rows, columns), not {value!r}.")
    return whole_number("block_size", sizes[0]), whole_number("block_size", sizes[1])


@dataclass(frozen=True)
class Options:
    """See `solve` for their meaning."""

    method: str = "auto"
    rtol: float | None = None
    block_size: Any = None
    stepsize: float | None = None
    relative_stepsize: float | None = None
    reference: Any = None
    atol: float | None = None
    damp: float = 0.0
    penalty: Any = None
    bounds: Any = None
    weights: Any = None
    rcond: float | None = None
    x0: Any = None
    z0: Any = None
    partition: Any = None
    averaging_weights: Any = None
    max_iter: int | None = None
    max_passes: float | None = None
    time_limit: float | None = None
    seed: Any = 0
    memory_limit: Any = None
    cache: bool | str = "auto"
    client: Any = None
    storage_options: Mapping[str, Any] | None = None
    checkpoint: Any = None
    callback: Callable[[Progress], Any] | None = None
    progress: bool | None = None
    reuse: Result | None = None
    noise: Any = None
    path: PathRequest | None = None  # for `regularize`
    only_x: bool = False  # `regress` has no use for z, or for the factor
    selection: Selection = field(default_factory=Selection)

    @classmethod
    def of(cls, path: PathRequest | None = None, /, **keywords: Any) -> "Options":
        """From the keywords of `solve`, among which are those of the selection."""
        hidden = "selection", "path", "only_x"
        own = [item.name for item in fields(cls) if item.name not in hidden]
        selection = Selection.of({k: v for k, v in keywords.items() if k not in own}, own)
        return cls(
            **{k: v for k, v in keywords.items() if k in own}, path=path, selection=selection
        )

    def __post_init__(self) -> None:
        if not isinstance(self.method, str) or self.method not in METHOD_NAMES:
            raise InputError(
                f"Unknown method {self.method!r}. {suggestion(self.method, METHOD_NAMES)}"
            )
        self._check_values()
        self._check_combinations()

    def tolerance(self, single: bool) -> float:
        return self.rtol or (1e-5 if single else 1e-8)

    @property
    def regularization(self) -> dict[str, Any]:
        """What a checkpoint knows of it."""
        noise = None if self.noise is None else hashlib.sha256(self.noise.tobytes()).hexdigest()
        return {"noise": noise, "rule or list of strengths": self.path and self.path.identity}

    def calls_off(self, progress: Progress) -> bool:
        """Give a check to the callback. Only True itself stops the solve."""
        answer = None if self.callback is None else self.callback(progress)
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _check_values(self) -> None:
        settle = partial(object.__setattr__, self)  # in its plain form, and then for good
        for name in (
            "rtol",
            "stepsize",
            "relative_stepsize",
            "atol",
            "rcond",
            "max_passes",
            "time_limit",
        ):
            if (value := getattr(self, name)) is not None:
                budget = name in ("max_passes", "time_limit")
                zero = name in ("atol", "rcond", "time_limit")
                settle(name, number(name, value, zero=zero, infinite=budget))
        for name in ("rtol", "rcond"):
            if (getattr(self, name) or 0) >= 1:
                raise InputError(f"{name} must be less than 1, not {getattr(self, name)}.")
        if self.noise is not None:
            settle("noise", real_numbers("noise", self.noise, zero=True))
        settle("damp", number("damp", self.damp, zero=True))
        if isinstance(self.penalty, list | np.ndarray) and getattr(self.penalty, "ndim", 1) == 1:
            settle("penalty", self.penalty.copy())  # a vector, which may change during a `submit`
        settle("block_size", block_shape(self.block_size))
        if isinstance(self.max_iter, float) and self.max_iter.is_integer():
            settle("max_iter", int(self.max_iter))
        if self.max_iter is not None:
            settle("max_iter", whole_number("max_iter", self.max_iter, least=0))
        if self.memory_limit is not None:
            settle("memory_limit", byte_count("memory_limit", self.memory_limit))
        if isinstance(self.seed, np.random.Generator):
            settle("seed", int(self.seed.integers(2**63)))
        settle("seed", whole_number("seed", 0 if self.seed is None else self.seed, least=0))
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be callable, not {self.callback!r}.")
        if self.reuse is not None and not isinstance(self.reuse, Result):
            raise InputError(f"reuse must be a Result, not {type(self.reuse).__name__}.")
        if self.progress not in (None, True, False):
            raise InputError(f"progress must be True, False or None, not {self.progress!r}.")
        if isinstance(self.cache, bool | np.bool_):
            settle("cache", bool(self.cache))
        elif not (isinstance(self.cache, str) and self.cache == "auto"):
            raise InputError(f"cache must be 'auto', True or False, not {self.cache!r}.")
        if self.partition is not None and not (
            isinstance(self.partition, tuple | list) and len(self.partition) == 2
        ):
            raise InputError("partition must be a pair: (row_sets, column_sets).")

    def _check_regularization(self) -> None:
        what = "noise" if self.path is None else "regularize"
        given = {name: getattr(self, name) is not None for name in _NOT_IN_A_PATH}
        given |= {"method": self.method != "auto", "damp": self.damp > 0}
        for name, why in (_NOT_WITH_NOISE if self.path is None else _NOT_IN_A_PATH).items():
            if given[name]:
                raise InputError(f"{what} does not go with {name}: {why}.")

    def _check_combinations(self) -> None:
        if self.path is not None or self.noise is not None:
            self._check_regularization()
        if self.bounds is not None and self.method != "auto":
            raise InputError(
                f"bounds do not go with method={self.method!r}, whose steps know nothing of "
                "them. Use method='auto'."
            )
        for name, methods in _ONLY_WITH.items():
            if getattr(self, name) is not None and self.method not in methods:
                raise InputError(
                    f"{name} does not apply to method={self.method!r}; "
                    f"only to {', '.join(methods)}."
                )
        if self.method not in _BLOCKED and self.block_size not in (None, (1, 1)):
            raise InputError(f"method={self.method!r} uses single rows, so block_size must be 1.")
        for first, second in (("stepsize", "relative_stepsize"), ("block_size", "partition")):
            if getattr(self, first) is not None and getattr(self, second) is not None:
                raise InputError(f"Give {first} or {second}, not both.")
        if self.atol is not None and self.reference is None:
            raise InputError("atol needs a reference to measure from. Without one, use rtol.")


@dataclass(frozen=True, eq=False)
class Operands:
    """b and the keywords that hold data, as far as they have been opened or evaluated."""

    b: Any
    weights: Any
    x0: Any
    z0: Any
    reference: Any
    averaging_weights: Any
    penalty: Any  # a vector, or the tiles of a matrix
