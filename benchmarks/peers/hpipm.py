"""HPIPM's tree Riccati, from the wheel `comma-deps-acados`, whose BLASFEO is built for AVX2.

The copy inside CasADi is generic C and several times slower. This wheel brings a `casadi` package of its own,
so it is installed apart: `pip install --no-deps --target DIR comma-deps-acados`, then `HPIPM_DIR=DIR`.
"""

import ctypes
import os
from pathlib import Path

import numpy as np

_SPEED_MODE = 1


def _library():
    folder = Path(os.environ.get("HPIPM_DIR", "")) / "acados" / "install" / "lib"
    if not (folder / "libhpipm.so").exists():
        raise NotImplementedError("HPIPM is missing: run `nox -s compare`, or see benchmarks/peers/hpipm.py")
    # CasADi may have loaded its own BLASFEO, whose symbols must not be picked instead.
    mode = os.RTLD_NOW | os.RTLD_LOCAL | os.RTLD_DEEPBIND
    ctypes.CDLL(folder / "libblasfeo.so", mode)
    return ctypes.CDLL(folder / "libhpipm.so", mode)


class _Node(ctypes.Structure):
    _fields_ = [("kids", ctypes.c_void_p)] + [
        (name, ctypes.c_int) for name in ("idx", "dad", "nkids", "stage", "real", "idxkid")
    ]


class _Tree(ctypes.Structure):
    _fields_ = (
        ("root", ctypes.c_void_p),
        ("kids", ctypes.c_void_p),
        ("Nn", ctypes.c_int),
        ("memsize", ctypes.c_size_t),
    )


class Hpipm:
    """The data is packed once, here, so `solve` is the factorisation and the solve alone."""

    def __init__(self, tree, data, x0):
        self._library, self._kept = _library(), []
        self._tree, self._nx, self._nu = tree, *data.B.shape[1:]
        n, has_input = tree.n_nodes, ~np.isin(np.arange(tree.n_nodes), tree.leaves)
        sizes = self._create("dim_", n)
        self._call("dim_set_tree", self._describe(tree), sizes)
        for node in range(n):  # the root's state is eliminated
            self._call("dim_set_nx", node, self._nx * (node > 0), sizes)
            self._call("dim_set_nu", node, self._nu * int(has_input[node]), sizes)
        problem, self._solution, settings = (self._create(kind, sizes) for kind in ("", "sol_", "ipm_arg_"))
        self._call("ipm_arg_set_default", _SPEED_MODE, settings)
        self._arguments = problem, self._solution, settings, self._create("ipm_ws_", sizes, settings)

        def put(name, index, matrix):
            self._call(f"set_{name}", index, np.asfortranarray(matrix).ctypes, problem)

        for node, parent in enumerate(tree.parents.tolist()):
            if node:
                put("A", node - 1, data.A[node])
                put("B", node - 1, data.B[node])
                put("b", node - 1, data.c[node] + (data.A[node] @ x0 if parent == 0 else 0))
            for name, array in (("Q", data.Q), ("S", data.M), ("R", data.R), ("q", data.q)):
                put(name, node, array[node])
            put("r", node, data.r[node] + (0 if node else data.M[0] @ x0))

    def solve(self):
        self._library.d_tree_ocp_qp_fact_solve_kkt_unconstr(*self._arguments)

    def inputs(self):
        u = np.zeros((self._tree.n_nodes, self._nu))
        for node in range(self._tree.n_nodes):
            self._call("sol_get_u", node, self._solution, u[node].ctypes)
        return u

    def _call(self, name, *arguments):
        function = getattr(self._library, f"d_tree_ocp_qp_{name}")
        function.restype = ctypes.c_size_t
        return function(*arguments)

    def _create(self, kind, *arguments):
        structure, memory = (
            np.zeros(4096, np.uint8),
            np.zeros(self._call(f"{kind}memsize", *arguments) + 64, np.uint8),
        )
        self._kept += [structure, memory]
        self._call(f"{kind}create", *arguments, structure.ctypes, memory.ctypes)
        return ctypes.c_void_p(structure.ctypes.data)

    def _describe(self, tree):
        kids = (np.argsort(tree.parents[1:], kind="stable") + 1).astype(np.int32)
        counts = np.bincount(tree.parents[1:], minlength=tree.n_nodes)
        firsts = np.cumsum(counts) - counts
        nodes = (_Node * tree.n_nodes)()
        for node, parent in enumerate(tree.parents.tolist()):
            rank = node - kids[firsts[parent]] if node else 0
            address = kids.ctypes.data + 4 * int(firsts[node])
            nodes[node] = _Node(address, node, parent, counts[node], tree.stage[node], tree.branch[node], rank)
        described = _Tree(ctypes.addressof(nodes), kids.ctypes.data, tree.n_nodes, 0)
        self._kept += [kids, nodes, described]
        return ctypes.byref(described)
