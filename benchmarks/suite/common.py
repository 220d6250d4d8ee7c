"""What the suites share."""

import os

from treeilqr import BackendError
from treeilqr.backend import load_backend

BACKENDS = ["numpy", "numba", "jax", "cupy"]
METHODS = ["riccati", "scan"]


def grid(usual, more):
    """The usual values keep a run short. `TREEILQR_FULL_GRID=1` adds the others, which take hours."""
    return [*usual, *more] if os.environ.get("TREEILQR_FULL_GRID") else list(usual)


def backend_or_skip(name, dtype="float64"):
    try:
        return load_backend(f"{name}:dtype={dtype}")
    except BackendError as error:
        print(f"skipped: {error}")
        raise NotImplementedError(str(error)) from error


class Benchmark:
    """Short by default. For finer figures: `asv run -a repeat=20`."""

    timeout = 900
    rounds, repeat, warmup_time = 1, (2, 10, 1.0), 0.01
