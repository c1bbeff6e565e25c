"""Turning a kernel into machine code for this CPU, once in a process."""

import ctypes
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np
from llvmlite import binding, ir

from rebk_dask.emitted.code import WORD, Code, Value
from rebk_dask.emitted.kept import KeptCode
from rebk_dask.numeric import Array

Writer = Callable[..., Value | None]
ENTRY = "kernel"

_lock = threading.Lock()
_kernels: dict[Hashable, tuple[Any, Any]] = {}  # each with the engine that owns its code


def run(write: Writer, *arguments: Array | int, **variant: Hashable) -> int:
    """Runs, without the GIL, the kernel that ``write(code, *arguments, **variant)`` describes.

    An array is passed as its address.
    """
    key = write, *variant.items()
    if key not in _kernels:
        with _lock:
            if key not in _kernels:
                _kernels[key] = _compile(write, len(arguments), variant)
    words = [a.ctypes.data if isinstance(a, np.ndarray) else int(a) for a in arguments]
    return _kernels[key][0](*words)


def _compile(write: Writer, count: int, variant: dict[str, Hashable]) -> tuple[Any, Any]:
    def written() -> Any:
        module = ir.Module(context=ir.Context())
        function = ir.Function(module, ir.FunctionType(WORD, [WORD] * count), ENTRY)
        function.attributes.add("nounwind")
        code = Code(function)
        code.finish(write(code, *code.arguments, **variant) or 0)
        return binding.parse_assembly(str(module))

    name = f"{write.__module__} {write.__name__} {variant}"
    address, engine = load(name, Path(__file__).parent, written)
    return ctypes.CFUNCTYPE(*[ctypes.c_int64] * (count + 1))(address), engine


def load(name: str, sources: Path, written: Callable[[], Any]) -> tuple[int, Any]:
    """The address of a module's `ENTRY`, and the engine that owns its code.

    The module is ``written`` only if no code is kept that was made from these ``sources``.
    """
    triple, cpu, features = _this_cpu()
    kept = KeptCode(f"{name} {llvmlite.__version__} {triple} {cpu} {features}", sources)
    machine_code = kept.read()
    module = written() if machine_code is None else binding.parse_assembly("")
    module.triple = triple
    module.verify()
    target = binding.Target.from_triple(triple)
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    machine = target.create_target_machine(cpu, features, reloc=relocation, jit=True)
    engine = binding.create_mcjit_compiler(module, machine)
    engine.set_object_cache(lambda _, made: kept.write(made), lambda _: machine_code)
    engine.finalize_object()
    return engine.get_function_address(ENTRY), engine


@cache
def widens(dtype: np.dtype) -> bool:
    """Without an instruction for half precision, LLVM calls a function that may be missing."""
    if dtype != np.float16:
        return dtype.isnative
    triple, _, features = _this_cpu()
    return triple.startswith(("aarch64", "arm64")) or "+f16c" in features


def widest_lanes() -> int:
    return 8 if "+avx512f" in _this_cpu()[2] else 4


@cache
def _this_cpu() -> tuple[str, str, str]:
    with suppress(RuntimeError):  # LLVM 20 and later do this themselves, and refuse
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    features = ""
    with suppress(RuntimeError):  # not every system tells them
        features = binding.get_host_cpu_features().flatten()
    return binding.get_process_triple(), binding.get_host_cpu_name(), features
