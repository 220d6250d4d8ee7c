"""Choose between the Riccati pass and the scan, and get the backend's kernel for it."""

import math

from treeilqr import checks
from treeilqr.backend import Backend, LQRKernel, Structure
from treeilqr.lqr.riccati import Riccati
from treeilqr.lqr.scan import Scan
from treeilqr.tree import Tree, child_lists

_KERNELS = {"riccati": Riccati, "scan": Scan}


def structure_of(tree: Tree, nx: int, nu: int) -> Structure:
    return Structure(tree.parents, tree.stage, *child_lists(tree), nx, nu)


def choose_method(method: str, backend: Backend, tree: Tree) -> str:
    """Resolve `"auto"` by the rule in docs/backends.md."""
    method = checks.choice("method", method, ("auto", *_KERNELS))
    if method != "auto":
        return method
    depth = int(tree.stage.max()) + 1
    is_deep = depth >= 8 * math.log2(tree.n_nodes + 1)
    is_narrow = tree.n_nodes <= 256 * depth
    return "scan" if backend.on_accelerator and is_deep and is_narrow else "riccati"


def lqr_kernel(backend: Backend, structure: Structure, method: str) -> LQRKernel:
    return backend.lqr_kernel(structure, method, _KERNELS[method](backend, structure))
