"""Print a module as C99. CUDA is a dialect of this."""

import math
import re
from collections.abc import Container, Iterator, Sequence

import numpy as np

from treeilqr.codegen.ir import Code, Module
from treeilqr.codegen.values import Block, Type, Value

_ELEMENTS = {"float64": "double", "float32": "float", "int64": "Index", "bool": "int"}


class CPrinter:
    """For a `Machine` without vectors. The text holds numbers and names of our own, never a user's."""

    head = "#include <math.h>\n#include <stdint.h>\n#include <string.h>\n\ntypedef long long Index;\n"
    private = "static"
    infinity, address_bits = "INFINITY", "uintptr_t"
    prefix = ""
    """Of the names of functions and tables, so that one file can hold several modules."""
    _own_functions: Container[str] = ()

    def module(self, module: Module) -> str:
        functions = list(map(self.function, module.functions.values()))
        used = set(re.findall(rf"\b{self.prefix}table\d+", "".join(functions)))
        tables = [
            f"{self.private} const {self.type(kind)} {name}[] = {{{self._content(numbers, kind)}}};"
            for (kind, numbers), number in module.tables.items()
            if (name := f"{self.prefix}table{number}") in used
        ]
        return "\n".join(
            [self.head, *tables, *(f"{self._signature(code)};" for code in module.functions.values()), *functions]
        )

    def function(self, code: Code) -> str:
        self._own_functions = code.module.functions
        return "\n".join(["", f"{self._signature(code)} {{", *self.body(code), "  return 0;", "}"])

    def body(self, code: Code) -> list[str]:
        return self.block(code.operations())

    def block(self, block: Block) -> list[str]:
        return [f"  {line}" for value in block for line in self.statement(value)]

    def statement(self, value: Value) -> Iterator[str]:
        spell = self.spell
        match value.parts:
            case "table" | "cut", *_:
                pass
            case "variable" | "array", *size:
                yield from self.declaration(value, *size)
            case "store", base, index, stored:
                yield f"{self.place(base, index)} = {spell(stored)};"
            case "if", condition, if_true, if_false:
                yield from (f"if ({spell(condition)}) {{", *self.block(if_true))
                yield from ("} else {", *self.block(if_false), "}") if if_false else "}"
            case "for", first, end, step, body:
                index, test = spell(value), "<" if step > 0 else ">"
                yield f"for (Index {index} = {spell(first)}; {index} {test} {spell(end)}; {index} += {step}) {{"
                yield from (*self.block(body), "}")
            case "loop", body:
                yield from ("for (;;) {", *self.block(body), "}")
            case "break_unless", condition:
                yield f"if (!{spell(condition)}) break;"
            case "return", result:
                yield f"return {spell(result)};"
            case _:
                yield self.assignment(value, self.expression(value))

    def declaration(self, value: Value, size: int | None = None) -> Iterator[str]:
        yield f"{self.type(Type(*value.type[:2]))} v{value.number}{f'[{size}]' if size else ''};"

    def assignment(self, value: Value, expression: str) -> str:
        return f"{self.type(value.type)} const {self.spell(value)} = {expression};"

    def spell(self, value: Value) -> str:
        if value.operation == "constant":
            return self.literal(value.operands[0], value.type)
        if value.operation == "table":
            return f"(({self.type(value.type)}){self.prefix}table{value.operands[0]})"
        return f"(&{self.name(value)})" if value.operation == "variable" else self.name(value)

    def name(self, value: Value) -> str:
        return f"v{value.number}"

    def type(self, kind: Type) -> str:
        return _ELEMENTS[kind.element] + "*" * kind.is_address

    def literal(self, number: float, kind: Type) -> str:
        if not kind.is_real:
            return f"({int(number)})" if number < 0 else str(int(number))
        with np.errstate(over="ignore"):
            number = float(np.dtype(kind.element).type(number))
        if math.isfinite(number):
            text = repr(number) + "f" * (kind.element == "float32")
        else:
            text = ("0 * " if math.isnan(number) else "-" * (number < 0)) + self.infinity
        return f"({text})" if text[0] == "-" or " " in text else text

    def _content(self, numbers: Sequence[float], kind: Type) -> str:
        return ", ".join(self.literal(number, kind) for number in numbers)

    def _signature(self, code: Code) -> str:
        parameters = ", ".join(f"{self.type(value.type)} {self.spell(value)}" for value in code.parameters)
        linkage = "" if code.is_exported else f"{self.private} "
        return f"{linkage}Index {self.prefix}{code.name}({parameters or 'void'})"

    def place(self, base: Value, index: Value) -> str:
        return self.name(base) if base.operation == "variable" else f"{self.spell(base)}[{self.spell(index)}]"

    def expression(self, value: Value) -> str:
        spell, kind = self.spell, self.type(value.type)
        match value.parts:
            case "load", base, index:
                return self.place(base, index)
            case "offset", base, index:
                return f"{spell(base)} + {spell(index)}"
            case "negative", a:
                return f"-{spell(a)}"
            case "select", condition, a, b:
                return f"{spell(condition)} ? {spell(a)} : {spell(b)}"
            case "convert" | "retype", a:
                return f"({kind}){spell(a)}"
            case "to_address", a:
                return f"({kind})({self.address_bits}){spell(a)}"
            case "math", name, *arguments:
                return f"{name}{'f' * (kind == 'float')}({', '.join(map(spell, arguments))})"
            case "call", str(name), *arguments:
                return f"{self.prefix * (name in self._own_functions)}{name}({', '.join(map(spell, arguments))})"
            case operator, a, b if not operator.isidentifier():
                return f"{spell(a)} {operator} {spell(b)}"
        raise NotImplementedError(f"C has no operation {value.operation!r}")
