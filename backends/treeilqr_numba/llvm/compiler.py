"""From a module's text to functions that Python can call."""

import ctypes
import hashlib
from collections.abc import Callable
from functools import cache as memoised
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
from numba.core.compiler_lock import global_compiler_lock
from numba.core.externals import c_math_functions

import treeilqr.backend
from treeilqr_numba.llvm import cache
from treeilqr_numba.llvm.calls import OBJECT_LAYOUT
from treeilqr_numba.llvm.code import Module
from treeilqr_numba.llvm.target import Target, host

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

    def function(self, name: str) -> "Function":
        address = self.address(name)
        return Function(address, ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.py_object)(address))


class Function(NamedTuple):
    """A function of one tuple. It runs without the interpreter's lock."""

    address: int
    call: Callable[[tuple[Any, ...]], int]


def load(emit: Callable[[Module], Module | None], dtype: str, *specialisation: Any) -> Library:
    """What `emit` writes or gives, compiled at most once. `specialisation` is all else that it depends on."""
    ingredients = _source_digest(), llvmlite.__version__, host(), OBJECT_LAYOUT, dtype, specialisation
    key = hashlib.sha256(repr(ingredients).encode()).hexdigest()
    with global_compiler_lock:  # LLVM's state is shared with the user's own Numba code
        if key not in _loaded:
            code = cache.read(key)
            if code is None:
                module = Module(host(), dtype)
                code = object_code(emit(module) or module)
                cache.write(key, code)
            _loaded[key] = Library(code)
        return _loaded[key]


def object_code(module: Module) -> bytes:
    machine = _machine(module.target)
    parsed = llvm.parse_assembly(str(module))
    parsed.triple, parsed.data_layout = module.target.triple, str(machine.target_data)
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
    """Of this plugin, and of the contract, whose tapes and tables also shape the code."""
    folders = Path(__file__).parent.parent, Path(treeilqr.backend.__file__).parent
    sources = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
