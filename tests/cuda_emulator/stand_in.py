"""A stand-in for CuPy, which compiles a `RawModule` with g++ and holds its caller to CuPy's rules.

CuPy checks no argument of a raw kernel and ignores strides. It passes a Python float as `double` and an int as
`long long`, and makes a zero grid size one. A graph keeps the addresses that it was captured with, and
nothing may be read or allocated during the capture. Here each such slip is an error. Device arrays are
array-api-strict's, so that none mixes with a NumPy array unnoticed.
"""

import contextlib
import ctypes
import functools
import os
import re
import subprocess
import tempfile
import threading
from collections import Counter
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import array_api_strict as xp
import numpy as np

counts = Counter()
"""Launches by kernel, and `"read"` for each copy to the host."""

_DeviceArray = type(xp.asarray(0))
_LETTERS = {np.dtype("float64"): "D", np.dtype("float32"): "F", np.dtype("int64"): "Q"}
_lock = threading.Lock()  # the emulator has one set of fibers
_capture = threading.local()


@functools.cache
def _compiled(code):
    names = re.findall(r"__global__ void (\w+)", code)
    # Local binding keeps one module's kernels apart from another's of the same name.
    flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-Wl,-Bsymbolic", "-fno-gnu-unique", "-fno-strict-aliasing"]
    flags += ["-fsanitize=address", "-g"] * ("libasan" in os.environ.get("LD_PRELOAD", ""))
    with tempfile.TemporaryDirectory() as folder:
        text = "\n".join([Path(__file__).with_name("emulator.h").read_text(), code, *map("EXPORT({})".format, names)])
        command = ["g++", *flags, "-x", "c++", "-", "-o", f"{folder}/kernels.so"]
        done = subprocess.run(command, input=text, text=True, capture_output=True, env=os.environ | {"LD_PRELOAD": ""})
        assert done.returncode == 0, done.stderr
        return ctypes.CDLL(f"{folder}/kernels.so")


def _as_c(argument):
    """Its letter in a signature, and its value."""
    if type(argument) is float:
        return "d", ctypes.c_double(argument)
    if type(argument) is int:
        return "q", ctypes.c_longlong(argument)
    if not isinstance(argument, _DeviceArray):
        raise TypeError(f"a kernel cannot take a {type(argument)}")
    return _LETTERS[argument._array.dtype], ctypes.c_void_p(argument.data.ptr)


def _memory(array):
    if not array._array.flags.c_contiguous:
        raise ValueError("a kernel would ignore this array's strides")
    return SimpleNamespace(ptr=array._array.ctypes.data)


class _Stream:
    """As in CuPy, `use` lasts, and leaving a `with` block brings back the last stream that was entered."""

    def __init__(self, non_blocking=False):
        self._is_non_blocking = non_blocking

    def use(self):
        _capture.stream = self

    def __enter__(self):
        vars(_capture).setdefault("entered", [_NULL_STREAM]).append(self)
        self.use()
        return self

    def __exit__(self, *_):
        _capture.entered.pop()
        _capture.entered[-1].use()

    def begin_capture(self):
        assert self._is_non_blocking, "another thread's work on the default stream would spoil the capture"
        assert _current_stream() is self, "the launches would go to another stream"
        _capture.launches = []

    def end_capture(self):
        launches = vars(_capture).pop("launches")
        return SimpleNamespace(launch=lambda: [launch() for launch in launches])

    def synchronize(self):
        _refuse_in_capture()


_NULL_STREAM = _Stream()


def _current_stream():
    return getattr(_capture, "stream", _NULL_STREAM)


def _refuse_conversion(*_, **__):
    raise TypeError("CuPy allows no implicit conversion to a NumPy array")


def _refuse_in_capture():
    assert not hasattr(_capture, "launches"), "a stream is being captured"


class _Kernel:
    max_dynamic_shared_size_bytes = 48 * 1024

    def __init__(self, library, name, shared_limit):
        self._name, self._launch, self._shared_limit = name, library[f"launch_{name}"], shared_limit
        self._launch.restype, signature = ctypes.c_bool, library[f"signature_{name}"]
        signature.restype = ctypes.c_char_p
        self._signature = signature().decode()

    def __call__(self, grid, block, args, *, shared_mem=0):
        letters, values = zip(*map(_as_c, args), strict=True)
        if "".join(letters) != self._signature:
            raise TypeError(f"{self._name} takes {self._signature}, got {''.join(letters)}")
        if not (
            min(grid) > 0 and max(grid[1:], default=1) <= 65_535 and 0 < block[0] <= 1024 and isinstance(args, tuple)
        ):
            raise ValueError(f"bad launch of {self._name}: {grid}, {block}")
        if not shared_mem <= self.max_dynamic_shared_size_bytes <= max(self._shared_limit, 48 * 1024):
            raise ValueError(f"{self._name} may not have {shared_mem} bytes of shared memory")
        launch = functools.partial(self._run, (ctypes.c_uint * 5)(*(*grid, 1, 1)[:3], *block, shared_mem), values)
        if hasattr(_capture, "launches"):
            _capture.launches.append(launch)
        else:
            launch()

    def _run(self, sizes, values):
        with _lock:
            counts[self._name.rstrip("0123456789_")] += 1
            if not self._launch(sizes, (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))):
                raise RuntimeError(f"the threads of {self._name} disagree about a barrier")


def _asnumpy(array):
    _refuse_in_capture()
    counts["read"] += 1
    return np.array(array._array if isinstance(array, _DeviceArray) else array)


def _empty(shape, *, dtype):
    """Memory that a kernel fails to write must not look like zeros."""
    _refuse_in_capture()
    return xp.full(shape, np.nan, dtype=dtype)


class _Namespace:
    empty = staticmethod(_empty)

    def __getattr__(self, name):
        return getattr(xp, name)


def cupy(shared_bytes=99 * 1024, edit=str, driver=13000, devices=1, has_nvrtc=True):
    """`edit` changes the source before it is compiled."""

    class Device(contextlib.nullcontext):
        attributes = {"MaxSharedMemoryPerBlockOptin": shared_bytes}  # noqa: RUF012

    def raw_module(*, code, options):
        return SimpleNamespace(get_function=lambda name: _Kernel(_compiled(edit(code)), name, shared_bytes))

    return SimpleNamespace(
        RawModule=raw_module,
        ndarray=_DeviceArray,
        asnumpy=_asnumpy,
        ascontiguousarray=lambda array: xp.asarray(np.ascontiguousarray(array._array)),
        cuda=SimpleNamespace(
            Device=Device,
            Stream=_Stream,
            nvrtc=SimpleNamespace(getVersion=mock.Mock(side_effect=None if has_nvrtc else OSError("no libnvrtc"))),
            get_current_stream=_current_stream,
            runtime=SimpleNamespace(driverGetVersion=lambda: driver, getDeviceCount=lambda: devices),
        ),
    )


def backend(dtype="float64", **settings):
    """The real plugin, on the stand-in."""
    import treeilqr_cupy

    _DeviceArray.data, _DeviceArray.nbytes = property(_memory), property(lambda array: array._array.nbytes)
    _DeviceArray.__array__ = _DeviceArray.__buffer__ = _refuse_conversion
    with mock.patch.object(treeilqr_cupy, "load_cupy", return_value=(cupy(**settings), _Namespace())):
        emulated = treeilqr_cupy.CupyBackend(dtype=dtype)
    emulated.name = "emulator"
    return emulated
