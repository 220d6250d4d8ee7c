"""Put a module's CUDA source together: its sizes, the `.cu` files, the generated kernels and its program."""

from collections.abc import Iterable
from importlib import resources

import numpy as np

from treeilqr.backend import LQRData
from treeilqr.codegen import RECORD, Plan

OPTIONS = ("--std=c++17",)

STATE = RECORD + 1
"""The buffer that holds the values of `decide`."""


def scratch_words(nx: int, nu: int) -> dict[str, int]:
    """The numbers that a block of each kernel keeps in shared memory."""
    nz = nx + nu
    value, edge, cost, element = nx * (nx + 1), nx * (nz + 1), nz * (nz + 1), nx * (3 * nx + 2)
    return {
        "backward": cost + value + nu + 2 * edge,
        "forward": nz + nx + 1,
        "settle": 2 * edge,
        "rake": cost + value + nu + max(2 * edge, element),
        "splice": cost + element + max(nu * (nu + 2 * nx + 1), element + nx * nx),
        "unwind": element,
        "verify": cost + value + nu + nx + 1,
        "close_loop": 0,
        "compose": value,
        "descend": 0,
        "repair": 2 * cost,
    }


def assemble(nx: int, nu: int, dtype: np.dtype, files: Iterable[str], *generated: str) -> str:
    head = [
        f"typedef {'double' if dtype == np.float64 else 'float'} real;",
        f"constexpr int NX = {nx}, NU = {nu}, RECORD = {RECORD}, STATE = {STATE};",
        f"struct Lqr {{ real *{', *'.join(LQRData._fields)}; }};",
        f"struct Plan {{ real *{', *'.join(Plan._fields)}; }};",
    ]
    written = [(resources.files(__package__) / "cuda" / f"{name}.cu").read_text() for name in ("common", *files)]
    return "\n".join([*head, *written, *generated])
