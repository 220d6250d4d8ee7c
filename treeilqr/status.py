"""How a solve ended."""

from enum import IntEnum
from typing import Any

import numpy as np


class Status(IntEnum):
    """How a solve ended. The result's `message` has the details and the remedy."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    TIME_LIMIT = 2
    INFEASIBLE = 3
    STALLED = 4
    NOT_FINITE = 5
    NOT_CONVEX = 6

    def __str__(self) -> str:
        return self.name

    def __format__(self, specification: str) -> str:
        return format(self.name, specification)


_MEMBERS = np.array(list(Status), dtype=object)


def as_status(code: Any) -> Any:
    """A `Status`, or an array of them for a batch. Codes that a compiler is tracing stay as they are."""
    try:
        return _MEMBERS[np.asarray(code)]
    except TypeError:
        return code
