"""Find CuPy, a device and the compiler, or say which is missing."""

import importlib
from typing import Any


def load_cupy() -> tuple[Any, Any]:
    """CuPy, and its array API namespace."""
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        raise RuntimeError(
            'CuPy is not installed. Install the extra for your CUDA version: pip install "treeilqr[cuda13]" or '
            '"treeilqr[cuda12]" (".[cuda13]" in a clone).'
        ) from error
    runtime = cupy.cuda.runtime
    if runtime.driverGetVersion() == 0:
        raise RuntimeError("there is no NVIDIA driver. Install one, or use backend='numba' on a machine with no GPU.")
    try:
        if runtime.getDeviceCount() == 0:
            raise RuntimeError("the driver lists none")
    except RuntimeError as error:
        if "InsufficientDriver" in str(error):
            raise RuntimeError(
                "the NVIDIA driver is older than CuPy's CUDA. Update it, or install the cuda12 extra."
            ) from error
        raise RuntimeError(f"there is no CUDA device ({error}). Check nvidia-smi and CUDA_VISIBLE_DEVICES.") from error
    try:
        cupy.cuda.nvrtc.getVersion()
    except Exception as error:  # its class depends on CuPy's version
        raise RuntimeError(
            f'CuPy finds no NVRTC ({error}). Install the CUDA Toolkit, or its wheels: pip install "cupy-cuda13x[ctk]" '
            'or "cupy-cuda12x[ctk]".'
        ) from error
    return cupy, importlib.import_module("array_api_compat.cupy")
