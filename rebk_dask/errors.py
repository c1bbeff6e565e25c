"""What the package raises and warns."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from importlib import import_module
from typing import Any, NamedTuple

_A_SLIP = 0.75  # how alike two words of four letters are if they differ in one
#: Ends every message that refuses a gap.
DROP_GAPS = "Fill the gap, or pass missing='drop' (--missing drop) to leave such rows out."


class InputError(ValueError):
    """An argument or an input file cannot be used. The message names the cause."""

    _fault: "Fault | None" = None
    _names_its_operand = False
    _needless: str | None = None  # a keyword that the source has no use for
    _shortage: tuple[float, str] | None = None  # the memory that would do, and for what


class Fault(NamedTuple):
    """Found by code that cannot tell whether it has A, a penalty or a bound.

    ``name`` stands in for ``{name}`` in the problem, and the remedy for a ``gap`` follows it. A
    caller that knows better gives others to `worded`.
    """

    problem: str
    name: str | None
    gap: bool

    def worded(self, name: str | None, gap_remedy: str) -> str:
        problem = self.problem.replace("{name}", name) if name and self.name else self.problem
        return f"{problem} {gap_remedy}" if self.gap else problem


def data_error(problem: str, name: str | None = None, gap: bool = False) -> InputError:
    """No subclass, so that a traceback shows the class that the manual names."""
    error = InputError((fault := Fault(problem, name, gap)).worded(name, DROP_GAPS))
    error._fault = fault
    return error


def operator_error(message: str) -> InputError:
    """An operator or a list of blocks is at fault. The message names it as A or the penalty."""
    error = InputError(message)
    error._names_its_operand = True
    return error


class StoreError(OSError):
    """A store is damaged, incomplete, unreachable or of a newer format."""


class Stopped(Exception):
    """The solve was asked to stop while it read A or ran a graph."""


class ConvergenceWarning(UserWarning):
    """A solve stopped short, and returned its best x. The message says why, and what to change.

    To make it an exception, call ``warnings.simplefilter("error", ConvergenceWarning)``.
    """


def suggestion(word: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: any that it is a slip for, and the choices."""
    known = list(known)
    spellings = {name.lower(): name for name in reversed(known)}
    close = get_close_matches(str(word).lower(), spellings, n=1, cutoff=_A_SLIP)
    nearest = [spellings[name] for name in close]
    shown = ", ".join(known[:30]) + (", ..." if len(known) > 30 else "")
    return (f"Did you mean {nearest[0]!r}? " if nearest else "") + f"Choose from: {shown}."


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional library, or name the extra that installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed. Install "
            f"rebk-dask with its '{extra}' extra: pip install '.[{extra}]' in a clone."
        ) from error


@contextmanager
def writing(path: object) -> Iterator[None]:
    """Name the file in an OSError, which a full disk does not. Its errno and class stay.

    Where these nest, the innermost names the file.
    """
    try:
        yield
    except OSError as error:
        if isinstance(error, StoreError) or hasattr(error, "unwritten"):
            raise
        # Held in a local, it would form a cycle with its traceback, and keep the callers' data.
        raise _unwritten(error, path) from None


def _unwritten(error: OSError, path: object) -> OSError:
    cause = os.strerror(error.errno) if error.errno else str(error).rstrip(".")
    message = f"Cannot write {path}: {cause}."
    named: Any = OSError(error.errno, message) if error.errno else type(error)(message)
    named.unwritten = path  # its class tells the cause, as PermissionError does
    return named


#: Where the warnings of a driver on a worker are kept, for the client to give.
kept_warnings: ContextVar[list[str] | None] = ContextVar("kept_warnings", default=None)


def warn(message: str) -> None:
    if (kept := kept_warnings.get()) is None:
        warnings.warn(message, stacklevel=2)
    elif message not in kept:
        kept.append(message)


def size_text(nbytes: float) -> str:
    """A size in the decimal units that ``memory_limit`` takes."""
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if nbytes >= 0.9995 * size:
            return f"{nbytes / size:.3g} {unit}"
    return f"{nbytes:.0f} B"


def require_memory(needed: float, memory_limit: int, purpose: str, remedy: str = "") -> None:
    if needed > memory_limit:
        # Rounded up, so that the figure quoted is itself enough.
        raise too_little_memory(needed * 1.01, memory_limit, purpose, remedy)


def too_little_memory(needed: float, limit: int, purpose: str, remedy: str = "") -> InputError:
    error = InputError(
        f"memory_limit is {size_text(limit)}, but {purpose} needs at least "
        f"{size_text(needed)}. Raise memory_limit{remedy}."
    )
    error._shortage = needed, purpose
    return error
