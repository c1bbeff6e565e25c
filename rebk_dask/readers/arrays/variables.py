"""Files that hold several named arrays: which one is A, and which is b."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from scipy import sparse

from rebk_dask.errors import InputError, StoreError, suggestion
from rebk_dask.matrix.location import Location
from rebk_dask.matrix.store.ingest import collect
from rebk_dask.numeric import Array
from rebk_dask.readers.arrays.in_process import in_memory
from rebk_dask.readers.common.context import Context, Found, Opened
from rebk_dask.readers.common.regions import as_stream


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    open: Callable[[Context], Opened]  # as a matrix; a vector as one column

    @classmethod
    def in_memory(cls, value: Any) -> "Variable":
        matrix = value.reshape(-1, 1) if value.ndim == 1 else value
        return cls(value.shape, lambda context: Found(in_memory(matrix, context.memory_limit)))

    @property
    def is_matrix(self) -> bool:
        return len(self.shape) == 2 and min(self.shape) > 1


@contextmanager
def reading(location: Any, kind: str) -> Iterator[None]:
    """Libraries raise all manner of things on a damaged file; users get one error that names it."""
    try:
        yield
    except (InputError, StoreError):
        raise
    except Exception as error:
        problem = f"{type(error).__name__}: {error}"
        problem = location.redact(problem) if isinstance(location, Location) else problem
        raise InputError(f"Cannot read {location} as a {kind} file. {problem}") from None


def read_whole(opened: Opened, context: Context) -> Array:
    """A small array, with a single row or column as a vector."""
    values = collect(as_stream(opened), context.memory_limit)
    values = values.toarray() if sparse.issparse(values) else values
    return values.ravel() if 1 in values.shape else values


def _last_part(name: str) -> str:
    return name.replace("/", ".").rpartition(".")[2]


def _listing(variables: Mapping[str, Variable]) -> str:
    return ", ".join(
        f"{name!r} {variable.shape}" for name, variable in list(variables.items())[:30]
    )


def _named(location: Location, variables: Mapping[str, Variable], name: Any) -> str:
    name = str(name).strip("/")
    matches = [name] if name in variables else [key for key in variables if _last_part(key) == name]
    if len(matches) != 1:
        raise InputError(f"{location} has no array {name!r}. {suggestion(name, variables)}")
    return matches[0]


def _usual(variables: Mapping[str, Variable], names: tuple[str, ...]) -> list[str]:
    """Those that go by one of the customary names."""
    return [key for key in variables if _last_part(key) in names]


def open_variables(
    location: Location, variables: Mapping[str, Variable], context: Context
) -> Opened:
    selection = context.selection
    selection.allow_only(location, "variable", "target")
    variables = {
        name: v for name, v in variables.items() if len(v.shape) in (1, 2) and all(v.shape)
    }
    if not variables:
        raise InputError(f"{location} holds no numeric matrix or vector.")
    if selection.variable is not None:
        name = _named(location, variables, selection.variable)
    else:
        matrices = {key: v for key, v in variables.items() if v.is_matrix}
        usual = _usual(variables, context.names or ("A",))
        candidates = usual or list(variables if context.names or not matrices else matrices)
        if len(candidates) > 1:
            how = (
                "Save it to a file of its own"
                if context.names
                else "Pick one with variable= (--variable)"
            )
            raise InputError(f"{location} holds several arrays: {_listing(variables)}. {how}.")
        (name,) = candidates
    if len(variables[name].shape) == 1 and not context.names:
        raise InputError(f"A must have 2 dimensions, but {name!r} in {location} has one.")
    opened = variables[name].open(context)
    if context.names:
        return opened

    rows = variables[name].shape[0]
    if selection.target is not None:
        targets = [_named(location, variables, target) for target in selection.targets]
    else:
        fitting = {
            key: v
            for key, v in variables.items()
            if key != name and (v.shape[0] == rows or v.shape == (1, rows))
        }
        targets = _usual(fitting, ("b",)) or _usual(fitting, ("y", "B", "rhs"))
        if len(targets) != 1:
            hint = (
                f" It holds {_listing(fitting)}: pick one with target= (--target)."
                if fitting
                else ""
            )
            return replace(opened, no_b=hint)
    if len(targets) != 1:
        raise InputError(f"target must name one array of {location}.")
    return replace(opened, b=read_whole(variables[targets[0]].open(context), context))
