"""From a module to machine code in this process."""

import hashlib
from collections.abc import Callable
from functools import cache as memoised
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock
from numba.core.externals import c_math_functions

import treeilqr.backend
import treeilqr.codegen
from treeilqr.codegen import Module
from treeilqr_numba import cache
from treeilqr_numba.printer import llvm_text
from treeilqr_numba.target import Target, host

_loaded: dict[str, "Library"] = {}


class Library:
    """Machine code in this process. It is never unloaded, since a worker thread may be inside it."""

    def __init__(self, code: bytes) -> None:
        # Numba binds the C library's functions by name. Otherwise Windows takes each from the last DLL that has it.
        c_math_functions.install(None)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(host()))
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self._engine._dispose = lambda: None

    def address(self, name: str) -> int:
        with global_compiler_lock:
            return self._engine.get_function_address(name)


def load(write: Callable[[Module], None], dtype: str, *specialisation: Any) -> Library:
    """What `write` puts in a module, compiled at most once. `specialisation` is all else that it depends on."""

    def text() -> str:
        write(module := Module(host().machine, dtype))
        return llvm_text(module)

    return _library(text, dtype, specialisation)


def load_text(text: str) -> Library:
    return _library(lambda: text, text)


def _library(text: Callable[[], str], *specialisation: Any) -> Library:
    key = hashlib.sha256(repr((_source_digest(), llvmlite.__version__, host(), specialisation)).encode()).hexdigest()
    with global_compiler_lock:  # LLVM's state is shared with the user's own Numba code
        if key not in _loaded:
            code = cache.read(key)
            if code is None:
                cache.write(key, code := _object_code(text()))
            _loaded[key] = Library(code)
        return _loaded[key]


def _object_code(text: str) -> bytes:
    machine, parsed = _machine(host()), llvm.parse_assembly(text)
    parsed.triple, parsed.data_layout = host().triple, str(machine.target_data)
    parsed.verify()
    # The code is unrolled and vectorised already. A full pipeline would take far longer, to no gain.
    # NewGVN, the only value numbering on offer, fails an assertion on large nodes and so aborts the process.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_instruction_combine_pass()
    passes.add_loop_rotate_pass()
    passes.add_aggressive_dce_pass()
    passes.add_simplify_cfg_pass()
    passes.run(parsed, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2)))
    return machine.emit_object(parsed)


def _machine(target: Target) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    relocation = "static" if target.triple.startswith("x86") else "default"
    return llvm.Target.from_triple(target.triple).create_target_machine(
        cpu=target.cpu, features=target.features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


@memoised
def _source_digest() -> str:
    """Of this plugin, the code generator, and the contract, whose tapes and tables also shape the code."""
    folders = [Path(name).parent for name in (__file__, treeilqr.codegen.__file__, treeilqr.backend.__file__)]
    sources = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
