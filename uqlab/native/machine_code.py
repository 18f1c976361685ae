"""LLVM IR into machine code for this processor, which is kept on disk for the next process."""

import ctypes
import hashlib
import os
import zlib
from collections.abc import Callable, Mapping
from enum import Enum
from functools import cache
from pathlib import Path
from threading import RLock
from typing import NamedTuple

import llvmlite
from llvmlite import binding, ir

from uqlab.native import cache as disk

KERNEL = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * 4)
COMPILING = RLock()  # so that threads which need the same code together compile it once


class Passes(Enum):
    """How much LLVM rewrites a module before it chooses the instructions."""

    NONE = 0  # for a kernel, whose graph has had its common parts merged
    LIGHT = 1  # for a solver that has its own vectors
    VECTORISING = 2  # for one with plain loops


class Function(NamedTuple):
    """A kernel or a solver in memory. Its `address` is valid for as long as this is referred to."""

    address: int
    call: Callable[..., int]
    owner: binding.ExecutionEngine
    tables: Mapping[str, bytes]  # that the code points into


def load(
    digest: str,
    write: Callable[[], ir.Module],
    tables: Mapping[str, bytes],
    prototype: Callable[[int], Callable[..., int]] = KERNEL,
    passes: Passes = Passes.NONE,
) -> Function:
    """The function `kernel` of the module that `write` gives, and that `digest` stands for.

    The module's pointers of these names are set to the `tables`.
    """
    toolchain = _compiler_version(), llvmlite.__version__, _processor()
    key = hashlib.sha256(repr((digest, toolchain)).encode()).hexdigest()
    machine = _machine()
    code = disk.read(key)
    if code is None:
        module = _parsed(str(write()), machine)
        _optimise(module, machine, passes)
        code = machine.emit_object(module)
        disk.write(key, code)
    engine = binding.create_mcjit_compiler(_parsed("", machine), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    for name, table in tables.items():
        ctypes.c_char_p.from_address(engine.get_global_value_address(name)).value = table
    address = engine.get_function_address("kernel")
    return Function(address, prototype(address), engine, tables)


@cache
def _compiler_version() -> int:
    """Changes with any source in this folder."""
    checksum = 0
    for file in sorted(Path(__file__).parent.rglob("*.py")):
        checksum = zlib.crc32(file.read_bytes(), checksum)
    return checksum


def _optimise(module: binding.ModuleRef, machine: binding.TargetMachine, passes: Passes) -> None:
    if passes == Passes.NONE:
        return
    vectorises = passes == Passes.VECTORISING
    options = binding.create_pipeline_tuning_options(speed_level=2 if vectorises else 1)
    options.loop_vectorization = vectorises
    options.loop_interleaving = vectorises
    options.loop_unrolling = vectorises
    options.slp_vectorization = False
    builder = binding.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)


def _parsed(text: str, machine: binding.TargetMachine) -> binding.ModuleRef:
    module = binding.parse_assembly(text)
    module.triple = binding.get_process_triple()
    module.data_layout = str(machine.target_data)
    module.verify()
    return module


@cache
def _processor() -> tuple[str, str]:
    """With the instructions that it has, unless the settings that Numba follows rule some out."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    is_generic = os.environ.get("NUMBA_CPU_NAME", "").lower() == "generic"
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if is_generic else _host_features())
    return binding.get_process_triple(), features


def _host_features() -> str:
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot tell them on this system
        return ""
    if os.environ.get("NUMBA_ENABLE_AVX") == "0" and "avx" in features:
        return f"{features.flatten()},-avx"  # last, or any feature that builds on it brings it back
    return features.flatten()


def _machine() -> binding.TargetMachine:
    """For code that is loaded anywhere in memory.

    It has this processor's instructions but not its name, as scheduling for a named one can take
    most of the compile time, and gains nothing.
    """
    triple, features = _processor()
    target = binding.Target.from_triple(triple)
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine("", features, opt=2, reloc=relocation, jit=True)
