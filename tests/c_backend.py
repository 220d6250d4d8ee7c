"""A backend whose whole solve is one C99 file, compiled by gcc."""

import ctypes
import subprocess
import tempfile
from functools import partial

import numpy as np

from treeilqr.backend import NumpyBackend
from treeilqr.codegen import CompiledNodeKernels, HostProgram, Loaded
from treeilqr.codegen.c_program import CRiccati, CStage

FLAGS = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wno-unused", "-Wno-unused-parameter", "-Werror", "-O1"


def compiled(source):
    with tempfile.TemporaryDirectory() as folder:
        command = ["gcc", *FLAGS, "-shared", "-fPIC", "-x", "c", "-", "-o", f"{folder}/solve.so", "-lm"]
        done = subprocess.run(command, input=source, text=True, capture_output=True)
        assert done.returncode == 0, done.stderr
        library = ctypes.CDLL(f"{folder}/solve.so")

    def run(*buffers):
        packed = list(map(np.ascontiguousarray, buffers))
        return library.run((ctypes.c_longlong * len(packed))(*(array.ctypes.data for array in packed)))

    return Loaded(run, lambda *buffers: partial(run, *buffers))


class CBackend(NumpyBackend):
    contract_version, fuses_formulas, name, clock = 1, True, "c", None
    runs_routines = True

    def __init__(self, dtype="float64", compile=compiled):
        super().__init__(dtype)
        self._compile = compile

    def node_kernels(self, program, default):
        default.program = program
        return default

    def fuse_loop(self, build, kernels, lqr):
        structure = kernels.program.structure
        stage = CStage(structure, self.dtype)
        function = build(stage, CompiledNodeKernels(stage, kernels.program), CRiccati(stage, structure))
        stage.load = lambda: self._compile(stage.source())
        return HostProgram(stage, function)
