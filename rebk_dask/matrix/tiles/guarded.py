"""A user's operator behind a guard: what goes in is ours to lose, and what comes out is checked."""

import os
import pickle
import threading
from typing import Any
from weakref import WeakValueDictionary

import cloudpickle
import numpy as np
from scipy.sparse.linalg import LinearOperator

from rebk_dask.errors import InputError, operator_error
from rebk_dask.numeric import Array, double, norm, storage_dtype

_ORDINARY_EXPONENT = 20  # other vectors are rescaled, or single precision inside might lose them
_STRAY_IMAGINARY = 1e-6  # the share of a real operator's result that an FFT may leave imaginary
_BLOCK_ROUNDINGS = 1e3  # by which matmat may differ from matvec


class _Turn:
    """Whoever holds the lock may call the operator."""

    def __init__(self) -> None:
        self.lock = threading.RLock()


_turns: WeakValueDictionary[tuple[int, int], _Turn] = WeakValueDictionary()
_turns_lock = threading.Lock()


def _turn_of(token: tuple[int, int]) -> _Turn:
    with _turns_lock:
        return _turns.setdefault(token, _Turn())


def has_block_product(operator: Any, name: str) -> bool:
    """Whether ``matmat`` or ``rmatmat`` is more than a library's loop over the columns.

    SciPy's loop passes each as a matrix, which many a matvec would broadcast.
    """
    kinds = type(operator).__mro__
    if isinstance(operator, LinearOperator) and kinds[0].__module__.startswith("scipy."):
        if (given := f"_CustomLinearOperator__{name}_impl") in vars(operator):
            return vars(operator)[given] is not None
        parts = [part for part in getattr(operator, "args", ()) if hasattr(part, "matvec")]
        return all(has_block_product(part, own) for part in parts for own in ("matmat", "rmatmat"))
    own = [kind for kind in kinds if not kind.__module__.startswith(("scipy.", "pylops."))]
    members = [getattr(operator, "__dict__", {}), *map(vars, own)]
    defined = any(name in names or f"_{name}" in names for names in members)
    return defined and callable(getattr(operator, name, None))


class Guarded:
    """``name`` is what messages call it. Vectors are columns, in double precision."""

    def __init__(self, operator: Any, name: str, shape: tuple[int, int]) -> None:
        self.name, self.shape = name, shape
        self.dtype = storage_dtype(getattr(operator, "dtype", None) or float, name)
        self._operator, self._packed = operator, b""
        self._token = os.getpid(), id(operator)
        self._turn = _turn_of(self._token)
        self._given = double(self.dtype)  # the type of the vectors that it is given
        self._has_worked: set[str] = set()
        # For each direction. None is a block product that has yet to be compared with matvec.
        self._blocks = [
            None if has_block_product(operator, f"{r}matmat") else False for r in ("", "r")
        ]

    @property
    def takes_blocks(self) -> bool:
        return self._blocks[0] is not False

    def packed(self) -> bytes:
        """It is pickled once, and opened by the task, where a failure can be named."""
        with self._turn.lock:
            self._packed = self._packed or cloudpickle.dumps(self._operator)
        return self._packed

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_operator": None, "_turn": None, "_packed": self.packed()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _turn=_turn_of(state["_token"]))

    def _unpacked(self) -> Any:
        if self._operator is None:
            try:
                self._operator = pickle.loads(self._packed)
            except Exception as error:
                raise operator_error(
                    f"A worker cannot load {self.name}: {error!r}. Install the operator's module "
                    "on the workers, or solve without a client."
                ) from None
        return self._operator

    def times(self, vectors: Array, adjoint: bool = False) -> Array:
        """A new array. A column of zeros costs no product."""
        if vectors.dtype.kind == "c" and self.dtype.kind != "c":
            pairs = np.ascontiguousarray(vectors).view(np.float64)
            return np.ascontiguousarray(self.times(pairs, adjoint)).view(np.complex128)
        sizes = np.array([_largest(column) for column in vectors.T])
        live = np.flatnonzero((sizes > 0) & np.isfinite(sizes))
        result = np.zeros((self.shape[adjoint], len(sizes)), double(self.dtype), order="F")
        result[:, ~np.isfinite(sizes)] = np.nan  # the iteration's doing, which it reports itself
        exponents = np.frexp(sizes)[1].clip(-1000, 1000)
        factors = np.ldexp(1.0, np.where(abs(exponents) > _ORDINARY_EXPONENT, -exponents, 0))
        with self._turn.lock:
            block = None
            if len(live) > 1 and self._blocks[adjoint] is not False:
                block = self._of_block(vectors[:, live] * factors[live], adjoint)
            for place, k in enumerate(live):
                if block is None:
                    result[:, k] = self.of_vector(vectors[:, k] * factors[k], adjoint)
                else:
                    result[:, k] = block[:, place]
                if factors[k] != 1:
                    result[:, k] /= factors[k]
        return result

    def of_vector(self, vector: Array, adjoint: bool) -> Array:
        """It may change ``vector``, and the result may be its own buffer."""
        method = "rmatvec" if adjoint else "matvec"
        with self._turn.lock:
            function = getattr(self._unpacked(), method)
            try:
                values = self._call(function, vector)
            except InputError:
                raise
            except Exception as error:
                if method in self._has_worked:
                    raise
                raise self._failure(method, error, len(vector)) from error
            self._has_worked.add(method)
            return self._checked(values, method, (self.shape[adjoint],))

    def _call(self, function: Any, vectors: Array) -> Any:
        """In double precision, which is more accurate, unless it insists on its own."""
        if self._given == self.dtype or self._has_worked:
            return function(vectors.astype(self._given, copy=False))
        try:
            return function(vectors.astype(self._given))
        except Exception:
            self._given = self.dtype
            return function(vectors.astype(self.dtype))

    def _of_block(self, vectors: Array, adjoint: bool) -> Array | None:
        """None where the block product turns out not to be that of matvec, which defines it."""
        method, shape = "rmatmat" if adjoint else "matmat", (self.shape[adjoint], vectors.shape[1])
        function = getattr(self._unpacked(), method)
        if self._blocks[adjoint]:
            return self._checked(self._call(function, vectors), method, shape)
        mix = np.linspace(1, 2, shape[1]) / np.abs(vectors).max(axis=0)
        expected = self.of_vector(vectors @ mix, adjoint).copy()
        try:
            block = self._checked(self._call(function, vectors), method, shape)
        except Exception:
            self._blocks[adjoint] = False
            return None
        allowed = _BLOCK_ROUNDINGS * np.finfo(self.dtype).eps * norm(block * mix)
        self._blocks[adjoint] = bool(norm(block @ mix - expected) <= allowed)
        return block if self._blocks[adjoint] else None

    def _failure(self, method: str, error: Exception, length: int) -> InputError:
        if isinstance(error, NotImplementedError | RecursionError) and method == "rmatvec":
            return no_adjoint(self.name)
        wanted = self.shape[method == "rmatvec"]
        return operator_error(
            f"The {method} of {self.name} failed. It must take a vector of length {length} and "
            f"return one of length {wanted}, but it raised {type(error).__name__}: {error}"
        )

    def _checked(self, values: Any, method: str, shape: tuple[int, ...]) -> Array:
        array, whose = np.asarray(values), f"The {method} of {self.name}"
        if array.dtype.kind not in "biufc":
            raise operator_error(f"{whose} must return numbers, not {type(values).__name__}.")
        if array.size != np.prod(shape):
            raise operator_error(
                f"{whose} returned the shape {array.shape}, but the operator's shape is "
                f"{self.shape}, so the length must be {shape[0]}."
            )
        if not np.isfinite(array).all():
            kind = "NaN" if np.isnan(array).any() else "infinity"
            raise operator_error(f"{whose} returned {kind} for a finite vector.")
        if array.dtype.kind == "c" and self.dtype.kind != "c":
            if _largest(array.imag) > _STRAY_IMAGINARY * _largest(array.real):
                raise operator_error(
                    f"{whose} returned complex values, but its dtype is real. Declare it complex."
                )
            array = array.real
        return array.reshape(shape)


def no_adjoint(name: str) -> InputError:
    return operator_error(
        f"There is no rmatvec for {name}. Least squares needs products with the adjoint, Aᴴy."
    )


def _largest(values: Array) -> float:
    if values.dtype.kind == "c":
        return float(np.maximum(_largest(values.real), _largest(values.imag)))
    return float(np.maximum(values.max(), -values.min()))
