"""Kernels that numba compiles once, and that later processes run without loading it.

numba takes half a second to load even code that it has cached, which is longer than many solves.
So its LLVM module goes the way of the emitted kernels. A kernel cannot allocate or raise. It takes
arrays, integers, floats and tuples of them, and returns None or an integer.
"""

import ctypes
import re
import threading
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, update_wrapper
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

from rebk_dask.emitted import machine

#: Sums may be reordered and fused.
FAST = {"fastmath": {"reassoc", "contract"}}
#: For a loop that writes to an array. It is compiled twice, and the arrays' addresses choose which
#: runs, so with reordered sums the last bits would change from call to call.
IN_ORDER = {"fastmath": {"contract"}}
_PLAIN = {"_nrt": False, "error_model": "numpy", "nogil": True}
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_IN_EVERY_PROCESS = re.compile(r"llvm\..*|hypot|sqrt|mem(set|cpy|move)")
_lock = threading.RLock()


class Kernel:
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, options
        self._entries: dict[Hashable, Callable[..., Any]] = {}
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        if (kinds := _kind(arguments)) not in self._entries:
            with _lock:
                if kinds not in self._entries:
                    self._entries[kinds] = self._load(kinds, arguments)
        return self._entries[kinds](*arguments)

    @cached_property
    def _jitted(self) -> Any:
        return self._jit(**_NO_WRAPPERS)

    def _jit(self, **more: Any) -> Any:
        import numba

        function, scope = self._function, dict(self._function.__globals__)
        for name in function.__code__.co_names:
            if isinstance(callee := scope.get(name), Kernel):
                scope[name] = callee._jitted
        return numba.njit(**_PLAIN, **self._options, **more)(FunctionType(function.__code__, scope))

    def _load(self, kinds: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        words = [ctypes.c_void_p] * 2 + [
            ctypes.c_double if isinstance(word, float) else ctypes.c_int64
            for word in _words(arguments)
        ]
        name = f"{self._function.__module__} {self._function.__name__} {kinds}"
        try:
            address, engine = machine.load(
                name, Path(__file__).parent, lambda: self._module(kinds, len(words))
            )
        except _NotPortable:
            return self._jit()
        entry = ctypes.CFUNCTYPE(ctypes.c_int32, *words)(address)

        def call(*arguments: Any, owner: Any = engine) -> int:
            slots = (ctypes.c_int64 * 2)()  # for the result, and for an exception
            at = ctypes.addressof(slots)
            if entry(at, at + 8, *_words(arguments)) > 0:
                raise RuntimeError(f"The kernel {name} failed.")
            return slots[0]

        return call

    def _module(self, kinds: Any, words: int) -> Any:
        from llvmlite import binding

        signature = tuple(map(_numba_type, kinds))
        self._jitted.compile(signature)
        module = binding.parse_assembly(self._jitted.inspect_llvm(signature))
        entry = module.get_function(self._jitted.overloads[signature].fndesc.mangled_name)
        needed = [it.name for it in module.functions if it.is_declaration]
        if len(list(entry.arguments)) != words or not all(map(_IN_EVERY_PROCESS.fullmatch, needed)):
            raise _NotPortable
        entry.name = machine.ENTRY
        return module


class _NotPortable(Exception):
    """This version of numba calls a kernel in another way, or links it to code of its own."""


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    return lambda function: Kernel(function, options)


def _kind(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        layout = "C" if value.flags.c_contiguous else "F" if value.flags.f_contiguous else "A"
        return f"{value.dtype.str} {value.ndim} {layout}"
    if isinstance(value, tuple):
        return tuple(map(_kind, value))
    return "float" if isinstance(value, float) else "int"


def _numba_type(kind: Any) -> Any:
    from numba import from_dtype, types

    if isinstance(kind, tuple):
        return types.BaseTuple.from_types([_numba_type(it) for it in kind])
    if kind in ("int", "float"):
        return types.int64 if kind == "int" else types.float64
    dtype, dimensions, layout = kind.split()
    return types.Array(from_dtype(np.dtype(dtype)), int(dimensions), layout)


def _words(values: tuple[Any, ...]) -> Iterator[int | float]:
    """As numba passes them. An array starts with two pointers to its owners, which may be null."""
    for value in values:
        if isinstance(value, np.ndarray):
            yield from (0, 0, value.size, value.itemsize, value.ctypes.data)
            yield from (*value.shape, *value.strides)
        elif isinstance(value, tuple):
            yield from _words(value)
        else:
            yield value if isinstance(value, float) else value.__index__()


class _ForeignCall(Kernel):
    @cached_property
    def _jitted(self) -> Any:
        from llvmlite import ir
        from numba import types
        from numba.extending import intrinsic

        def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            byte, count = ir.IntType(8).as_pointer(), len(signature.args[1])
            kind = ir.FunctionType(ir.VoidType(), [byte] * count).as_pointer()
            pointers = (builder.extract_value(arguments[1], k) for k in range(count))
            function = builder.inttoptr(arguments[0], kind)
            builder.call(function, [builder.inttoptr(pointer, byte) for pointer in pointers])

        return intrinsic(lambda _, address, pointers: (types.void(address, pointers), write))


#: Within a kernel, ``call(address, pointers)`` runs a routine of BLAS.
call: Any = _ForeignCall(lambda address, pointers: None, {})
