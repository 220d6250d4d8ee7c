"""Put a module's CUDA source together: its sizes, its model, and the `.cu` files. It needs no CuPy."""

import math
from collections.abc import Callable
from importlib import resources
from typing import Any

import numpy as np

from treeilqr.backend import NodeProgram, Tape
from treeilqr.backend.tape import FUNCTIONS

OPTIONS = ("--std=c++17",)

_TEMPLATES = {
    **{name: f"{name}({{}}, {{}})" for name in ("copysign", "minimum", "maximum", "hypot", "pow", "atan2")},
    **{"add": "{} + {}", "subtract": "{} - {}", "multiply": "{} * {}", "divide": "{} / {}", "negative": "-{}"},
    **{"less": "{} < {}", "less_equal": "{} <= {}", "equal": "{} == {}", "not_equal": "{} != {}"},
    **{"abs": "fabs({})", "round": "rint({})", "when": "{} != 0 ? {} : 0", "input": "in{}[{}]"},
}


def scratch_words(nx: int, nu: int) -> dict[str, int]:
    """The numbers that a block of each kernel keeps in shared memory."""
    nz = nx + nu
    return {
        "backward": (nz + 2 * nx) * (nz + 1) + nx * (nx + 1) + nu,
        "forward": nz + nx + 1,
        "element": nu * (nu + 2 * nx + 1),
        "unwind": nx * (3 * nx + 2),
        "combine": nx * (4 * nx + 2),
        "repair": 2 * nz * (nz + 1),
    }


def assemble(files: tuple[str, ...], nx: int, nu: int, dtype: np.dtype, is_shared: bool, model: str = "") -> str:
    head = f"typedef {'double' if dtype == np.float64 else 'float'} real;\n"
    head += f"constexpr int NX = {nx}, NU = {nu}, SCRATCH_IS_SHARED = {int(is_shared)};"
    common, *rest = ((resources.files(__package__) / "cuda" / f"{name}.cu").read_text() for name in ("common", *files))
    return "\n".join([head, common, model, *rest])


def model_source(program: NodeProgram) -> str:
    """It holds numbers only, as the tapes do."""
    n_model = len(program.is_equality) - 2 * len(program.bounded)
    parts = [
        f"constexpr int N_PARAMS = {program.n_params}, N_MODEL = {n_model}, N_BOUNDED = {len(program.bounded)};",
        f"constexpr bool IS_EXACT = {int(program.exact)};",
        f"__constant__ int BOUNDED[] = {{{', '.join(map(str, program.bounded))}}};",
        f"__constant__ int IS_EQUALITY[] = {{{', '.join(str(int(flag)) for flag in program.is_equality)}}};",
    ]
    for name in ("dynamics", "inner", "leaf"):
        values, derivatives = getattr(program, name)
        parts += [_function(f"{name}_values", values, 2), _function(f"{name}_derivatives", derivatives, 3)]
    parts += [_function(name, getattr(program, name), 1) for name in ("sharp_penalty", "rounded_penalty", "next_dual")]
    return "\n".join(parts)


def _function(name: str, tape: Tape, n_inputs: int) -> str:
    lines: list[str] = []

    def assigning(spell: Callable[..., str]) -> Callable[..., str]:
        def assign(*operands: Any) -> str:
            lines.append(f"const real v{len(lines)} = {spell(*operands)};")
            return f"v{len(lines) - 1}"

        return assign

    templates = {function: f"{function}({{}})" for function in (*FUNCTIONS, "erf")} | _TEMPLATES
    operations = {operation: assigning(template.format) for operation, template in templates.items()}
    slots = tape.replay(operations | {"constant": assigning(_literal)})
    outputs = range(len(tape.outputs))
    for number, output in enumerate(tape.outputs):
        lines += [
            f"out{number}({', '.join(map(str, place))}, {slots[output[tuple(place)]]});"
            for place in np.argwhere(output)
        ]
    parameters = [f"const real* in{number}" for number in range(n_inputs)] + [
        f"Out{number} out{number}" for number in outputs
    ]
    classes = ", ".join(f"class Out{number}" for number in outputs)
    head = f"template <{classes}>\n__device__ void {name}({', '.join(parameters)}) {{"
    return "\n  ".join([head, *lines]) + "\n}"


def _literal(number: float) -> str:
    if math.isfinite(number):
        return f"(real){number!r}"
    return "0 * infinity()" if math.isnan(number) else f"{'-' * (number < 0)}infinity()"
