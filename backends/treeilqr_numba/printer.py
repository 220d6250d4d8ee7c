"""Print a module as LLVM's text."""

import itertools
import struct
from functools import cache

import numpy as np

from treeilqr.codegen import BOOL, Block, Code, Module, Type, Value

VOID = Type("void")

_ELEMENTS = {"float64": "double", "float32": "float", "int64": "i64", "int32": "i32", "int8": "i8", "bool": "i1"}
_INTRINSICS = {"fabs", "rint", "copysign", "floor", "ceil", "trunc", "sqrt", "pow", "exp", "log", "sin", "cos"}
# `contract` allows fused multiply-adds, and nothing that would lose a NaN.
_ON_REALS = {"+": "fadd contract", "-": "fsub contract", "*": "fmul contract", "/": "fdiv"}
_ON_REALS |= {"<": "fcmp olt", "<=": "fcmp ole", ">": "fcmp ogt", ">=": "fcmp oge", "==": "fcmp oeq", "!=": "fcmp une"}
_ON_INTEGERS = {"+": "add", "-": "sub", "*": "mul", "/": "sdiv", "&": "and", "|": "or", "<<": "shl", ">>": "ashr"}
_ON_INTEGERS |= {"<": "icmp slt", "<=": "icmp sle", ">": "icmp sgt", ">=": "icmp sge", "==": "icmp eq", "!=": "icmp ne"}
_TEMPLATES = {
    "negative": "{result} = fneg {0}",
    "select": "{result} = select {0}, {1}, {2}",
    "reinterpret": "{result} = bitcast {0} to {type}",
    "to_address": "{result} = inttoptr {0} to ptr",
    "lane": "{result} = extractelement {0}, i32 {1}",
    "with_lane": "{result} = insertelement {0}, {1}, i32 {2}",
    "variable": "{result} = alloca {target}",
    "array": "{result} = alloca [{0} x {target}], align 64",
    "offset": "{result} = getelementptr {target}, {0}, {1}",
    "return": "ret {0}\n{label}:",
    "cut": "{result} = load volatile i1, ptr @never\nbr i1 {result}, label %{label}.0, label %{label}\n"
    "{label}.0:\nret i64 0\n{label}:",
    "retype": "",
    "table": "",
    # For the threads alone.
    "function": "{result} = ptrtoint ptr @{0} to i64",
    "atomic_load": "{result} = load atomic i64, {0} seq_cst, align 8",
    "atomic_store": "store atomic {1}, {0} seq_cst, align 8",
    "atomic_add": "{result} = atomicrmw add {0}, {1} seq_cst",
    "atomic_swap": "{result}.0 = cmpxchg {0}, {1}, {2} seq_cst seq_cst\n"
    "{result} = extractvalue {{i64, i1}} {result}.0, 1",
}


def llvm_text(module: Module) -> str:
    declarations: dict[str, str] = {}
    functions = [str(_Function(code, declarations)) for code in module.functions.values()]
    tables = [
        f"@table{name} = private constant [{len(numbers)} x {_type(kind)}] "
        f"[{', '.join(f'{_type(kind)} {_literal(number, kind)}' for number in numbers)}]"
        for (kind, numbers), name in module.tables.items()
    ]
    return "\n".join(["@never = private constant i1 0", *declarations.values(), *tables, *functions])


class _Function:
    """Variables live on the stack, and LLVM makes registers of them."""

    def __init__(self, code: Code, declarations: dict[str, str]) -> None:
        self._code, self._declarations = code, declarations
        self._lines: list[str] = []
        self._block(code.operations())

    def __str__(self) -> str:
        code, bits = self._code, 8 * self._code.machine.vector_bytes
        head = (
            f"define {'internal' * (not code.is_exported)} i64 @{code.name}({', '.join(map(_typed, code.parameters))})"
        )
        attributes = f'noinline nounwind "min-legal-vector-width"="{bits}" "prefer-vector-width"="{bits}"'
        return "\n".join([f"{head} {attributes} {{", *self._lines, "ret i64 0", "}"])

    def _block(self, block: Block, way_out: str = "") -> None:
        write = self._lines.append
        for value in block:
            operation, operands, name = value.operation, value.operands, f"%v{value.number}"
            if operation in _ON_INTEGERS:
                a, b = operands
                write(f"{name} = {(_ON_REALS if a.type.is_real else _ON_INTEGERS)[operation]} {_typed(a)}, {_spell(b)}")
            elif operation in ("load", "store"):
                self._access(value, name, *operands)
            elif operation in _TEMPLATES:
                parts = (_typed(part) if type(part) is Value else part for part in operands)
                names = {"type": _type(value.type), "target": _type(Type(*value.type[:2])), "label": f"b{value.number}"}
                write(_TEMPLATES[operation].format(*parts, result=name, **names))
            elif operation in ("if", "for", "loop", "break_unless"):
                self._control(value, name, way_out)
            else:
                write(self._instruction(value, name))

    def _access(self, value: Value, name: str, base: Value, index: Value, *stored: Value) -> None:
        kind, place, alignment = _type(value.type), _spell(base), np.dtype(value.type.element).itemsize
        if (offset := _spell(index)) != "0":
            self._lines.append(f"{name}.0 = getelementptr {kind}, ptr {place}, i64 {offset}")
            place = f"{name}.0"
        head = f"store {_typed(*stored)}" if stored else f"{name} = load {kind}"
        self._lines.append(f"{head}, ptr {place}, align {alignment}")

    def _control(self, value: Value, index: str, way_out: str) -> None:
        write = self._lines.append
        before, top, inside, other, after = (f"b{value.number}.{part}" for part in range(5))
        match value.parts:
            case "if", condition, if_true, if_false:
                write(f"br {_typed(condition)}, label %{inside}, label %{other}\n{inside}:")
                self._block(if_true)
                write(f"br label %{after}\n{other}:")
                self._block(if_false)
                write(f"br label %{after}\n{after}:")
            case "for", first, end, step, body:
                write(f"br label %{before}\n{before}:\nbr label %{top}\n{top}:")
                write(f"{index} = phi i64 [{_spell(first)}, %{before}], [{index}.next, %{other}]")
                write(f"{index}.0 = icmp {'slt' if step > 0 else 'sgt'} i64 {index}, {_spell(end)}")
                write(f"br i1 {index}.0, label %{inside}, label %{after}\n{inside}:")
                self._block(body)
                write(f"br label %{other}\n{other}:\n{index}.next = add i64 {index}, {step}\nbr label %{top}\n{after}:")
            case "loop", body:
                write(f"br label %{top}\n{top}:")
                self._block(body, way_out=after)
                write(f"br label %{top}\n{after}:")
            case "break_unless", condition:
                write(f"br {_typed(condition)}, label %{inside}, label %{way_out}\n{inside}:")

    def _instruction(self, value: Value, name: str) -> str:
        kind = value.type
        match value.parts:
            case "convert", a:
                return f"{name} = {_conversion(a.type, kind)} {_typed(a)} to {_type(kind)}"
            case "broadcast", a:
                first = f"{name}.0 = insertelement {_type(kind)} poison, {_typed(a)}, i32 0"
                operands = f"{_type(kind)} {name}.0, {_type(kind)} poison, <{kind.lanes} x i32> zeroinitializer"
                return f"{first}\n{name} = shufflevector {operands}"
            case "shuffle", a, b, lanes:
                mask = ", ".join(f"i32 {lane}" for lane in lanes)
                return f"{name} = shufflevector {_typed(a)}, {_typed(b)}, <{len(lanes)} x i32> <{mask}>"
            case "any", a:
                return self._call(name, BOOL, f"llvm.vector.reduce.or.{_suffix(a.type)}", _typed(a))
            case "load_lanes", address, lanes:
                arguments = _typed(address), "i32 1", _mask(kind, lanes), f"{_type(kind)} zeroinitializer"
                return self._call(name, kind, f"llvm.masked.load.{_suffix(kind)}.p0", *arguments)
            case "store_lanes", address, vector, lanes:
                arguments = _typed(vector), _typed(address), "i32 1", _mask(kind, lanes)
                return self._call(name, VOID, f"llvm.masked.store.{_suffix(kind)}.p0", *arguments)
            case "prefetch", address:  # to read data, into the second level
                return self._call(name, VOID, "llvm.prefetch.p0", _typed(address), "i32 0", "i32 2", "i32 1")
            case "math", function, *values if function in _INTRINSICS:
                return self._call(name, kind, f"llvm.{function}.{_suffix(kind)}", *map(_typed, values))
            case "math", function, *values:
                function += "f" * (kind.element == "float32")
                return self._call(name, kind, function, *map(_typed, values)) + " nounwind willreturn memory(none)"
            case "call", str(function), *values:
                return self._call(name, kind, function, *map(_typed, values))
            case "call", address, *values:
                call = f"call {_type(kind)} {name}.0({', '.join(map(_typed, values))})"
                return f"{name}.0 = inttoptr {_typed(address)} to ptr\n" + f"{name} = " * (kind != VOID) + call
        raise NotImplementedError(f"LLVM has no operation {value.operation!r}")

    def _call(self, name: str, result: Type, function: str, *arguments: str) -> str:
        if function not in self._code.module.functions:
            types = ("".join(text.partition(">" if text[0] == "<" else " ")[:2]) for text in arguments)
            self._declarations[function] = f"declare {_type(result)} @{function}({', '.join(types)})"
        return f"{name} = " * (result != VOID) + f"call {_type(result)} @{function}({', '.join(arguments)})"


@cache
def _type(kind: Type) -> str:
    element = _ELEMENTS.get(kind.element, kind.element)
    return "ptr" if kind.is_address else f"<{kind.lanes} x {element}>" if kind.lanes > 1 else element


def _suffix(kind: Type) -> str:
    """How the name of an intrinsic spells a type."""
    return f"v{kind.lanes}" * (kind.lanes > 1) + (f"f{kind.element[5:]}" if kind.is_real else _ELEMENTS[kind.element])


def _literal(number: float, kind: Type) -> str:
    if kind.element == "float32":
        with np.errstate(over="ignore"):
            number = float(np.float32(number))
    text = "0x" + struct.pack(">d", number).hex() if kind.is_real else str(int(number))
    return (
        f"<{', '.join(itertools.repeat(f'{_ELEMENTS[kind.element]} {text}', kind.lanes))}>" if kind.lanes > 1 else text
    )


def _spell(value: Value) -> str:
    if value.operation == "constant":
        return _literal(value.operands[0], value.type)
    if value.operation == "retype":
        return _spell(value.operands[0])
    return f"@table{value.operands[0]}" if value.operation == "table" else f"%v{value.number}"


def _typed(value: Value) -> str:
    return f"{_type(value.type)} {_spell(value)}"


def _mask(kind: Type, lanes: range) -> str:
    return f"<{kind.lanes} x i1> <{', '.join(f'i1 {int(lane in lanes)}' for lane in range(kind.lanes))}>"


def _conversion(source: Type, target: Type) -> str:
    if source.element == "bool":
        return "uitofp" if target.is_real else "zext"
    if source.is_real != target.is_real:
        return "fptosi" if source.is_real else "sitofp"
    is_wider = np.dtype(target.element).itemsize > np.dtype(source.element).itemsize
    return ("fptrunc", "fpext")[is_wider] if source.is_real else ("trunc", "sext")[is_wider]
