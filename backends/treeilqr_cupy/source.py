"""Put a module's CUDA source together: its sizes, its model, the `.cu` files and its program. It needs no CuPy."""

import math
from collections.abc import Callable, Iterable
from importlib import resources
from typing import Any

import numpy as np

from treeilqr.backend import Formula, NodeProgram, Tape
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


def assemble(nx: int, nu: int, dtype: np.dtype, model: str, files: Iterable[str], program: str) -> str:
    head = f"typedef {'double' if dtype == np.float64 else 'float'} real;\nconstexpr int NX = {nx}, NU = {nu};"
    common, *rest = ((resources.files(__package__) / "cuda" / f"{name}.cu").read_text() for name in ("common", *files))
    return "\n".join([head, common, model, *rest, program])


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


def formula_source(namespace: str, formula: Formula) -> str:
    """`formula(item, n_nodes, parents, arrays..., numbers..., new arrays..., parts)`. `parts` has a row per term.

    An item is a node, or in a line search a step and a node.
    """
    arrays, results = ([math.prod(shape) for shape in shapes] for shapes in (formula.shapes, formula.new_shapes))
    numbers = [f"number{index}" for index in range(formula.n_numbers)]
    parameters = [f"const real* array{index}" for index in range(len(arrays))] + [f"double {name}" for name in numbers]
    parameters += [f"real* result{index}" for index in range(len(results))]
    arguments = [
        f"array{index} + {'parents[node]' if of_parent else 'node'} * {size}"
        for index, (size, of_parent) in enumerate(zip(arrays, formula.of_parent, strict=True))
    ]
    arguments += ["numbers", *(f"cleared<{size}>(result{index} + item * {size})" for index, size in enumerate(results))]
    return f"""namespace {namespace} {{
{_function("tape", formula.tape, len(arrays) + 1, is_ordered=False)}
__device__ void formula(Index item, Index n_nodes, const Index* parents, {", ".join(parameters)}, double* parts) {{
  const Index node = item % n_nodes;
  const real numbers[] = {{{"".join(f"(real){name}, " for name in numbers)}0}};
  for (int i = 0; i < {formula.tape.outputs[-1].size}; ++i) parts[i * n_nodes + node] = 0;
  tape({", ".join(arguments)}, [&](int i, real term) {{ parts[i * n_nodes + node] = term; }});
}}
}}"""


def _function(name: str, tape: Tape, n_inputs: int, is_ordered: bool = True) -> str:
    """Outputs go out last, in their order; or else each as soon as it is known, which frees its register."""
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
    stores = []
    for number, output in enumerate(tape.outputs):
        for place in np.argwhere(output):
            value = slots[output[tuple(place)]]
            stores.append((int(value[1:]), f"out{number}({', '.join(map(str, place))}, {value});"))
    program = [*enumerate(lines), *stores]
    lines = [line for _, line in (program if is_ordered else sorted(program, key=lambda entry: entry[0]))]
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
