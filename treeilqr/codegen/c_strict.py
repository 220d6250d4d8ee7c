"""C that strict compilers take without a warning, for any width of address; with GNU vectors, if a module has any."""

import math
import re
from collections.abc import Iterator

from treeilqr.codegen.c import CPrinter
from treeilqr.codegen.ir import Code, Module
from treeilqr.codegen.values import Block, Type, Value

VECTOR_HEAD = """\
typedef double Reals2 __attribute__((vector_size(16), aligned(8), may_alias));
typedef double Reals4 __attribute__((vector_size(32), aligned(8), may_alias));
typedef long long Bits2 __attribute__((vector_size(16), aligned(8), may_alias));
typedef long long Bits4 __attribute__((vector_size(32), aligned(8), may_alias));"""
"""A truth is a lane of all ones or all zeros. Three lanes are held in four."""

_SIGN = "(-9223372036854775807LL - 1)"
_INTRINSICS = {"sqrt": "sqrt_pd({})", "floor": "floor_pd({})", "ceil": "ceil_pd({})"}
_INTRINSICS |= {"rint": "round_pd({}, 8)", "trunc": "round_pd({}, 11)"}


class StrictPrinter(CPrinter):
    head = ""

    def __init__(self, prefix: str, most_passes: int) -> None:
        """No loop runs more than `most_passes` times, whatever its own test says."""
        self.prefix, self._most_passes = prefix, most_passes
        self._needed: set[Value] = set()

    def module(self, module: Module) -> str:
        """Only the exported functions, and those that they call. None is visible outside the file."""
        names = [name for name, code in module.functions.items() if code.is_exported]
        for name in names:
            calls = (value for value in _within(module.functions[name].operations()) if value.operation == "call")
            names += [
                name
                for name in dict.fromkeys(call.operands[0] for call in calls)
                if name in module.functions and name not in names
            ]
        module.functions = {name: code for name, code in module.functions.items() if name in names}
        for code in module.functions.values():
            code.is_exported = False
        return super().module(module)

    def body(self, code: Code) -> list[str]:
        dropped: set[Value] = set()
        while True:
            values = list(_within(operations := code.operations(without=dropped)))
            read = (value.operands[value.operation == "store" :] for value in values)
            self._needed = {part for parts in read for part in parts if type(part) is Value}
            if not (idle := set(filter(self._is_idle, values))):
                break
            dropped |= idle
        self._needed |= {value.operands[0] for value in values if value.operation == "store"}
        return [f"  (void){self.name(each)};" for each in code.parameters if each not in self._needed] + self.block(
            operations
        )

    def _is_idle(self, value: Value) -> bool:
        """A hint, or a store to a variable or an array that nothing reads."""
        is_local_store = value.operation == "store" and value.operands[0].operation in ("variable", "array")
        return value.operation == "prefetch" or (is_local_store and value.operands[0] not in self._needed)

    def statement(self, value: Value) -> Iterator[str]:
        match value.parts:
            case "loop", body:
                count = self.name(value)
                yield from (
                    f"for (Index {count} = 0; {count} < {self._most_passes}; {count}++) {{",
                    *self.block(body),
                    "}",
                )
            case "call", *_ if value not in self._needed:
                yield f"{self.expression(value)};"
            case "store", base, index, stored if stored.type.lanes == 3:
                for lane, place in enumerate(self._three(base, index)):
                    yield f"{place} = {self.spell(stored)}[{lane}];"
            case _:
                yield from super().statement(value)

    def declaration(self, value: Value, size: int | None = None) -> Iterator[str]:
        """A compiler cannot always see that a variable is set before it is read."""
        (line,) = super().declaration(value, size)
        yield line if size else f"{line[:-1]} = {self.literal(0, Type(*value.type[:2]))};"

    def assignment(self, value: Value, expression: str) -> str:
        """With `const`, clang tries to fold each use back through all the others, which takes exponential time."""
        return f"{self.type(value.type)} {self.spell(value)} = {expression};"

    def type(self, kind: Type) -> str:
        if kind.lanes == 1:
            return super().type(kind)
        return f"{'Reals' if kind.is_real else 'Bits'}{_width(kind)}{'*' * kind.is_address}"

    def literal(self, number: float, kind: Type) -> str:
        if kind.lanes > 1:
            lane = self.literal(-number if kind.element == "bool" else number, Type(kind.element))
            return self._vector(kind, [lane] * kind.lanes)
        return "NAN" if kind.is_real and math.isnan(number) else super().literal(number, kind)

    def expression(self, value: Value) -> str:
        spell, kind, name = self.spell, value.type, self.type(value.type)
        if all(
            type(part) is not Value or part.type.lanes == 1 or part.type.is_address for part in (value, *value.operands)
        ):
            match value.parts:
                case "==" | "!=" as test, a, b if a is b and not a.type.is_real:
                    return str(int(test == "=="))
                case "reinterpret", a:
                    return f"((union {{ {self.type(a.type)} from; {name} to; }}){{{spell(a)}}}).to"
            return super().expression(value)
        bits = self.type(Type("bool", kind.lanes))
        match value.parts:
            case "load", base, index if kind.lanes == 3:
                return self._vector(kind, self._three(base, index))
            case "broadcast", a:
                return self._vector(kind, ["-" * (kind.element == "bool") + spell(a)] * kind.lanes)
            case "lane", a, lane:
                return f"{spell(a)}[{lane}]" + " != 0" * (kind.element == "bool")
            case "with_lane", a, scalar, lane:
                own = "-" * (kind.element == "bool") + spell(scalar)
                return self._vector(kind, [own if i == lane else f"{spell(a)}[{i}]" for i in range(kind.lanes)])
            case "shuffle", a, b, lanes:
                places = [lane + (_width(a.type) - a.type.lanes) * (lane >= a.type.lanes) for lane in lanes]
                places += [0] * (_width(kind) - len(places)) * (kind.lanes > 1)
                shuffled = f"__builtin_shufflevector({spell(a)}, {spell(b)}, {', '.join(map(str, places))})"
                return shuffled if kind.lanes > 1 else f"{shuffled}[0]"
            case "any", a:
                return f"({' | '.join(f'{spell(a)}[{lane}]' for lane in range(a.type.lanes))}) != 0"
            case "select", condition, a, b if condition.type.lanes > 1:
                return (
                    f"({name})(({spell(condition)} & ({bits}){spell(a)}) | (~{spell(condition)} & ({bits}){spell(b)}))"
                )
            case "reinterpret", a:
                return f"({name}){spell(a)}"
            case "convert", a if a.type.element == "bool":
                return f"({name})({spell(a)} & ({bits}){self.literal(1, kind)})"
            case "convert", a:
                return f"__builtin_convertvector({spell(a)}, {name})"
            case "math", "fabs", a:
                return f"({name})(({bits}){spell(a)} & ~{_SIGN})"
            case "math", "copysign", a, b:
                return f"({name})((({bits}){spell(a)} & ~{_SIGN}) | (({bits}){spell(b)} & {_SIGN}))"
            case "math", function, a if function in _INTRINSICS:
                return f"_mm{'256' * (kind.lanes > 2)}_{_INTRINSICS[function].format(spell(a))}"
            case "math", function, *arguments:
                calls = (", ".join(f"{spell(a)}[{lane}]" for a in arguments) for lane in range(kind.lanes))
                return self._vector(kind, [f"{function}({given})" for given in calls])
            case operator, _, _ if re.fullmatch("[<>]=?|[=!]=", operator):
                return f"({name})({super().expression(value)})"
        return super().expression(value)

    def _three(self, base: Value, index: Value) -> list[str]:
        return [f"((double*){self.spell(base)})[3 * {self.spell(index)} + {lane}]" for lane in range(3)]

    def _vector(self, kind: Type, lanes: list[str]) -> str:
        return f"(({self.type(kind)}){{{', '.join(lanes + ['0'] * (_width(kind) - len(lanes)))}}})"


def _width(kind: Type) -> int:
    return 2 if kind.lanes <= 2 else 4


def _within(block: Block) -> Iterator[Value]:
    for value in block:
        yield value
        for operand in value.operands:
            if type(operand) is list:
                yield from _within(operand)
