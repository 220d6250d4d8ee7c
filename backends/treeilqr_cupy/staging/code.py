"""The text of a program, and the memory and launches that go with it. cuda/member.cu is the other side."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

RECORD, SLOTS, CONSTANTS, INPUTS = range(4)
"""The first buffers, which hold doubles."""

DONE = -1
"""The site of a member that has finished. One that has not begun is at 0."""

_DECIDE = """\
extern "C" __global__ void decide(const Index* table, Index site, Index n_members) {{
  if (own_thread() >= n_members) return;
  const Member m(table, own_thread());
  if (m.record[0] != site) return;
  switch (site) {{
  case 0:
  {body}
  }}
  m.record[0] = {done};
}}"""

_WRAPPER = """\
extern "C" __global__ void {name}(const Index* table, Index site, Index first, Index count) {{
  const Member m(table, blockIdx.z);
  if (m.record[0] == site && {item} < count) {function}(first + {item}, {arguments});
}}"""


@dataclass(frozen=True)
class Handle:
    """An array on the device. `buffer` is an expression, since members may differ in which they hold."""

    buffer: str
    shape: tuple[int, ...]
    kind: str = "real"

    def __str__(self) -> str:
        return f"m.array<{self.kind}>({self.buffer})"


class Recipe(NamedTuple):
    """A buffer of which each member needs its own."""

    shape: tuple[int, ...]
    double: bool = False


class Launch(NamedTuple):
    name: str
    items: range
    n_blocks: int
    n_threads: int
    shared_bytes: int


class Code:
    """No size or constant is in the text, so that one compiled module serves many trees and options."""

    def __init__(self) -> None:
        self.buffers: list[Any] = [None] * 4
        """Each is a `Recipe`, an array that all members share, or `None` if the host supplies it."""
        self.constants: list[float] = []
        self.n_slots = 0
        self.sites: list[list[Launch]] = []
        self._lines: list[str] = []
        self._wrappers: list[str] = []
        self._depth = 1
        self._is_at_site = False

    def buffer(self, entry: Any) -> int:
        self.buffers.append(entry)
        return len(self.buffers) - 1

    def slots(self, count: int) -> str:
        """The address of new numbers of each member. They outlive a return from `decide`."""
        self.n_slots += count
        return f"(m.slots + {self.n_slots - count})"

    def table(self, numbers: Sequence[float]) -> str:
        """The address of new constants."""
        self.constants += map(float, numbers)
        return f"(m.constants + {len(self.constants) - len(numbers)})"

    def assign(self, expression: str, target: str = "") -> str:
        """To `target`, or else to a new slot."""
        target = target or f"{self.slots(1)}[0]"
        self.line(f"{target} = {expression};")
        return target

    def line(self, text: str) -> None:
        self._lines.append("  " * self._depth + text)
        self._is_at_site = False

    @contextlib.contextmanager
    def block(self, head: str) -> Iterator[None]:
        self.line(f"{head} {{")
        self._depth += 1
        yield
        self._depth -= 1
        self.line("}")

    def wrap(self, function: str, item: str, arguments: Sequence[str]) -> str:
        """The name of a new kernel, which makes this call for the members that wait at its site."""
        name = f"{function.rpartition(':')[2]}_{len(self._wrappers)}"
        self._wrappers.append(_WRAPPER.format(name=name, function=function, item=item, arguments=", ".join(arguments)))
        return name

    def launch(self, launch: Launch) -> None:
        """Launches with no decision between them share a site."""
        if not self._is_at_site:
            self.sites.append([])
            self.line(f"m.record[0] = {len(self.sites)}; return; case {len(self.sites)}:;")
            self._is_at_site = True
        self.sites[-1].append(launch)

    def __str__(self) -> str:
        return "\n".join([*self._wrappers, _DECIDE.format(body="\n  ".join(self._lines), done=DONE)])
