"""The conformance suite for backends: `python -m treeilqr.testing CONFIG`."""

import traceback
from collections.abc import Callable

from treeilqr.backend import Backend, load_backend
from treeilqr.testing import lqr_checks, solver_checks

__all__ = ["CHECKS", "check_backend"]

CHECKS: dict[str, Callable[[Backend], None]] = {
    check.__name__: check for check in (*lqr_checks.ALL, *solver_checks.ALL)
}
"""Each raises if the backend is wrong, so they also serve as parameters of a pytest test."""


def check_backend(backend: str | Backend, verbose: bool = False) -> dict[str, str]:
    """Run every check, and give the traceback of each one that fails."""
    loaded, failures = load_backend(backend), {}
    for name, check in CHECKS.items():
        try:
            check(loaded)
        except Exception:
            failures[name] = traceback.format_exc()
        if verbose:
            print("FAIL" if name in failures else "ok  ", name, flush=True)
    return failures
