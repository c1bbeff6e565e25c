"""Files that hold several named arrays: which one is A, and which is b."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, StoreError, data_error, suggestion
from rebk_dask.readers.arrays.in_process import in_memory
from rebk_dask.readers.arrays.long_vectors import Flattened, vectors_of
from rebk_dask.readers.common.context import Context, Found, Opened
from rebk_dask.result.nesting import MOST_NESTING, TOO_DEEP
from rebk_dask.storage.location import Location
from rebk_dask.storage.streams import collector_paused


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    open: Callable[[Context], Opened]  # as a matrix; a vector as one column
    dims: tuple[Any, ...] = ()  # the names of its axes, where the format has them
    described_by: tuple[str, ...] = ()
    aside: bool = False  # a coordinate, or part of another: taken only when it is named
    same_as: Any = None  # equal among all the names of one array
    problem: str = ""  # why it cannot be read

    @classmethod
    def in_memory(cls, value: Any) -> "Variable":
        if value.ndim != 2:
            return cls(value.shape, lambda _: Flattened.of(value))
        return cls(
            value.shape,
            lambda context: Found(in_memory(value, context.memory_limit, context.stacked_rows)),
        )

    @classmethod
    def unreadable(cls, problem: str) -> "Variable":
        """It may be the array that is meant, so no other is taken in its place."""

        def refuse(context: Context) -> Opened:
            raise InputError(problem)

        return cls((), refuse, problem=problem)

    @property
    def is_matrix(self) -> bool:
        return bool(self.problem) or (len(self.shape) == 2 and min(self.shape) > 1)


@contextmanager
def reading(location: Any, kind: str) -> Iterator[None]:
    """Libraries raise all manner of things on a damaged file; users get one error that names it."""
    try:
        with collector_paused() if kind in ("HDF5", "MATLAB") else nullcontext():
            yield
    except (InputError, StoreError):
        raise
    except RecursionError:
        raise InputError(f"Cannot read {location} as a {kind} file. It nests too deeply.") from None
    except Exception as error:
        if isinstance(error.__context__, StoreError):  # zipfile calls any failure a bad archive
            raise error.__context__ from None
        problem = f"{type(error).__name__}: {error}"
        problem = location.redact(problem) if isinstance(location, Location) else problem
        raise InputError(f"Cannot read {location} as a {kind} file. {problem}") from None


def check_depth(source: Any, path: str) -> None:
    """Of an array or a group, by its path from the root."""
    if path.count("/") >= MOST_NESTING:
        raise InputError(f"The groups of {source} are {TOO_DEEP}.")


def for_vector(name: str, context: Context) -> Context:
    """The context in which a source holds not A, but the vector that has this keyword."""
    usual = {"b": ("b", "y", "rhs"), "x0": ("x0", "x"), "reference": ("reference", "x")}
    return replace(
        context, names=usual.get(name, (name,)), selection=context.selection.for_vectors()
    )


Variables = Mapping[str, Variable]


def _last_part(name: str) -> str:
    return name.replace("/", ".").rpartition(".")[2]


def _listing(variables: Variables) -> str:
    return ", ".join(
        f"{name!r} {variable.shape or '(unreadable)'}"
        for name, variable in list(variables.items())[:30]
    )


def _distinct(variables: Variables, names: Iterable[str]) -> list[str]:
    """One name for each array, since links give it several."""
    first: dict[Any, str] = {}
    for name in names:
        same = variables[name].same_as
        first.setdefault(name if same is None else same, name)
    return list(first.values())


def _usual(variables: Variables, names: tuple[str, ...]) -> list[str]:
    """Those that go by one of the customary names."""
    return _distinct(variables, (key for key in variables if _last_part(key) in names))


def _named(source: Any, variables: Variables, name: Any) -> str:
    name = str(name).strip("/")
    matches = [name] if name in variables else _usual(variables, (name,))
    for key, variable in variables.items():
        if variable.problem and name.startswith(f"{key}/") and not matches:
            raise InputError(variable.problem)
    if len(matches) > 1:
        listing = _listing({key: variables[key] for key in matches})
        raise InputError(f"{source} has several arrays {name!r}: {listing}. Give the whole path.")
    if not matches:
        raise InputError(f"{source} has no array {name!r}. {suggestion(name, variables)}")
    return matches[0]


def _only_candidate(source: Any, variables: Variables, context: Context, main: str | None) -> str:
    data = {key: v for key, v in variables.items() if not v.aside} or variables
    matrices = [key for key, v in data.items() if v.is_matrix and not context.names]
    flat = [key for key, v in data.items() if len(v.shape) <= 2 and not context.names]
    candidates = _usual(data, context.names or ("A",))
    if main and main in data and not context.names and "A" not in data:
        candidates = [main]
    candidates = candidates or _distinct(data, matrices or flat or data)
    if len(candidates) > 1:
        how = "Pick one with variable= (--variable)"
        how = "Save it to a file of its own" if context.names else how
        raise InputError(f"{source} holds several arrays: {_listing(data)}. {how}.")
    return candidates[0]


def _row_axis(target: Variable, matrix: Variable) -> int | None:
    """The axis of b that goes with A's rows: by name where axes have names."""
    if matrix.dims and matrix.dims[0] in target.dims:
        return target.dims.index(matrix.dims[0])
    return None if matrix.dims and target.dims[:1] == matrix.dims[1:] else 0


def _fits(target: Variable, matrix: Variable) -> bool:
    axis, rows = _row_axis(target, matrix), matrix.shape[0]
    if target.problem or axis is None:
        return bool(target.problem)
    return target.shape[axis] == rows or target.shape == (1, rows)


def open_variables(
    source: Any, variables: Variables, context: Context, main: str | None = None
) -> Opened:
    """``main`` names the matrix, in a format that says which it is."""
    selection = context.selection
    selection.allow_only(source, "variable", "target")
    variables = {key: v for key, v in variables.items() if v.problem or (v.shape and all(v.shape))}
    if not variables:
        raise InputError(f"{source} holds no numeric matrix or vector.")
    if selection.variable is not None:
        name = _named(source, variables, selection.variable)
    else:
        name = _only_candidate(source, variables, context, main)
    matrix = variables[name]
    if len(matrix.shape) != 2 and not (context.names or matrix.problem):
        count = "one" if len(matrix.shape) == 1 else len(matrix.shape)
        found = f"{name!r} in {source} has {count}"
        raise data_error(f"{{name}} must have 2 dimensions, but {found}.", "A")
    opened = matrix.open(context)
    if context.names:
        return opened

    if selection.target is not None:
        targets = [_named(source, variables, target) for target in selection.targets]
    else:
        fitting = {
            key: v
            for key, v in variables.items()
            if not v.aside and len(_distinct(variables, (name, key))) == 2 and _fits(v, matrix)
        }
        targets = _usual(fitting, ("b",)) or _usual(fitting, ("y", "B", "rhs"))
        if len(targets) != 1:
            hint = f" It holds {_listing(fitting)}: pick one with target= (--target)."
            return replace(opened, no_b=hint if fitting else "")
        if problem := variables[targets[0]].problem:  # no matter, if b is given
            return replace(opened, no_b=f" {problem}")
    if len(targets) != 1:
        raise InputError(f"target must name one array of {source}.")
    target = variables[targets[0]]
    if (axis := _row_axis(target, matrix)) is None:
        raise InputError(
            f"{targets[0]!r} in {source} runs along {target.dims[0]!r}, but the rows of {name!r} "
            f"run along {matrix.dims[0]!r}."
        )
    context = for_vector("b", context)
    if axis and len(target.shape) > 2:
        whole = vectors_of(target.open(context), replace(context, names=()))
        return replace(opened, b=np.moveaxis(np.asarray(whole), axis, 0))
    return replace(opened, b=vectors_of(target.open(context), context, turned=bool(axis)))
