"""CUDA as a dialect of C, and a staged program as the kernel `decide`.

`decide` has a thread per member of a batch, and is a coroutine. Where the program calls kernels, it notes a numbered
*site* and returns. The host launches each site's kernels in turn, which serve the members that wait there, and then
`decide` again. So the host never needs to know what a member decided.
"""

from collections.abc import Iterable, Iterator

from treeilqr.codegen import Code, CPrinter, Type, Value

_DECIDE = """\
extern "C" __global__ void decide(const Index* table, Index site, Index n_members) {{
  const Member m{{table, own_thread()}};
  if (m.number >= n_members || m.site() != site) return;
  State& s = m.state();
  switch (site) {{
  case 0:
{body}
  }}
  m.site() = -1;
}}"""

WRAPPER = """\
extern "C" __global__ void {name}(const Index* table, Index site, Index first, Index count) {{
  const Member m{{table, blockIdx.z}};
  const State& s = m.state();
  const Index item = first + {item};
  if (m.site() == site && item < first + count) {call};
}}"""
"""A kernel that makes one call for each member that waits at its site."""


class CudaPrinter(CPrinter):
    head, private, infinity, address_bits = "", "__device__", "infinity()", "Index"


class DecidePrinter(CudaPrinter):
    """Every value is a field of the member's `State`, which outlives a return. The wrappers read it too.

    A member is at site 0 before it begins, and at `-1 - result` once it has finished.
    """

    def __init__(self) -> None:
        self._fields: list[str] = []
        self.n_words = 0
        """Of the state, at most."""

    def program(self, code: Code, wrappers: Iterable[str]) -> str:
        decide = _DECIDE.format(body="\n".join(self.block(code.operations())))
        return "\n".join(["struct State {", *self._fields, "};", *wrappers, decide])

    def name(self, value: Value) -> str:
        return f"s.v{value.number}"

    def declaration(self, value: Value, size: int | None = None) -> Iterator[str]:
        self._field(Type(value.type.element), value, size)
        yield from ()

    def assignment(self, value: Value, expression: str) -> str:
        self._field(value.type, value)
        return f"{self.name(value)} = {expression};"

    def statement(self, value: Value) -> Iterator[str]:
        match value.parts:
            case "wait", site, *_:  # the other operands are what the site's kernels read
                yield f"m.site() = {site}; return; case {site}:;"
            case "return", result:
                yield f"m.site() = -1 - {self.spell(result)}; return;"
            case _:
                yield from super().statement(value)

    def _field(self, kind: Type, value: Value, size: int | None = None) -> None:
        self._fields.append(f"  {self.type(kind)} v{value.number}{f'[{size}]' if size else ''};")
        self.n_words += size or 1
