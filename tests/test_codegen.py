"""The code generator: its C against NumPy, its tables, and the rules of staging."""

import shutil

import numpy as np
import pytest
import scipy.special

import rough
import treeilqr as ti
import zoo
from c_backend import CBackend, compiled
from small_problems import cart
from treeilqr.backend import Tape
from treeilqr.backend.operations import ELEMENTARY
from treeilqr.codegen import HostProgram
from treeilqr.codegen.c_program import CStage
from treeilqr.examples import intersection
from treeilqr.lqr.methods import structure_of
from treeilqr.testing import CHECKS

needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="it needs gcc")


def dense_rows(nx=5, nu=2, n_rows=3):
    """Not convex, on an uneven tree, with an equality and with rows that touch every variable."""
    rng = np.random.default_rng(0)
    A, B, C = np.eye(nx) + 0.1 * rng.normal(size=(nx, nx)), rng.normal(size=(nx, nu)), rng.normal(size=(n_rows, nx))
    return {
        "tree": ti.Tree([-1, 0, 0, 1, 2, 2, 3, 4, 6, 8]), "nx": nx, "nu": nu, "u_bounds": (-1, 1),
        "dynamics": lambda x, u, p: A @ x + B @ u + 0.05 * np.sin(x),
        "stage_cost": lambda x, u, p: x @ x + u @ u + 4 * np.cos(x[0] + u[0]),
        "constraints": lambda x, u, p: C @ x + np.sum(u) - 1,
        "terminal_equalities": lambda x, p: x[1],
    }, {"x0": 0.2 * rng.normal(size=nx)}  # fmt: skip


def in_c_and_numpy(problem, arguments):
    return (ti.Solver(problem, backend).solve(**arguments) for backend in (CBackend(), "numpy"))


@needs_gcc
@pytest.mark.parametrize(
    "make", [dense_rows, zoo.soft_corridor, rough.total_variation, rough.two_empty_tanks], ids=lambda f: f.__name__
)
def test_a_whole_solve_in_c_gives_numpys_plan(make):
    keywords, arguments, *_ = make()
    actual, expected = in_c_and_numpy(ti.Problem(**keywords), arguments)
    assert (actual.status, actual.iterations) == (ti.Status.CONVERGED, expected.iterations)
    np.testing.assert_allclose(actual.u, expected.u, atol=1e-8)
    np.testing.assert_allclose(actual.gains, expected.gains, rtol=1e-4, atol=1e-6)


@needs_gcc
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_c_conforms(dtype):
    CHECKS["solver_matches_a_closed_form"](CBackend(dtype))


def c_source(problem, **arguments):
    class Printed(Exception):
        pass

    def refuse(source):
        raise Printed(source)

    with pytest.raises(Printed) as caught:
        ti.Solver(problem, CBackend(compile=refuse)).solve(**arguments)
    return caught.value.args[0]


def test_the_c_is_the_same_for_every_tree():
    first, second = (c_source(intersection.make_problem(modes), x0=intersection.X0) for modes in (2, 7))
    assert first == second


def test_the_riccati_pass_in_c_keeps_its_loops():
    def lines(nx):
        problem = ti.Problem(ti.Tree.chain(2), nx, nx // 2, dynamics=lambda x, u, p: x + u[0])
        return c_source(problem, x0=np.ones(nx)).split("Index riccati(")[2].split("\n}")[0].count("\n")

    assert lines(4) == lines(24) < 1000


@pytest.mark.only("numpy", "numba")
@pytest.mark.parametrize("name", ELEMENTARY)
def test_each_elementary_operation_means_what_numpy_does(backend, name):
    function = getattr(np, name, None) or getattr(scipy.special, name)
    n_operands = getattr(function, "nin", 1)
    instructions = ("constant", 0.0), ("input", 0, 0), ("input", 0, 1), (name, *(1, 2)[:n_operands])
    values = np.array([-2.5, -0.3, 0, 0.5, 1.5, np.nan])
    pairs = np.stack(np.meshgrid(values, values), axis=-1).reshape(-1, 2)
    with backend.context():
        (actual,) = backend.tape_kernel(Tape(instructions, (np.array([3]),)))(pairs)
        np.testing.assert_allclose(actual[:, 0], function(*pairs.T[:n_operands]), rtol=1e-14)


@pytest.mark.only("numba")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", ["sin", "cos", "exp", "log", "tanh"])
def test_functions_on_vectors_are_as_exact_as_the_c_librarys(backend, name, dtype):
    rng = np.random.default_rng(0)
    spread = rng.choice([-1, 1], 40_000) * 10 ** rng.uniform(-9, 7, 40_000)
    edges = [0, 5e-324, 1e-310, 1e-40, 1, 709.7, -745, 1e300, np.inf, -np.inf, *(np.arange(-999, 999) * np.pi / 4)]
    tape = Tape((("constant", 0.0), ("input", 0, 0), (name, 1)), (np.array([2]),))
    with backend.context():
        x = np.concatenate([spread, 1 + spread * 1e-7, edges]).astype(dtype)[:, None]
        precision, expected = np.finfo(dtype), getattr(np, name)(x.astype(float)).astype(dtype)
        np.testing.assert_allclose(
            backend.tape_kernel(tape)(x)[0], expected, rtol=3 * precision.eps, atol=precision.tiny
        )


def staged(function):
    """`function(stage, array)` as compiled C."""
    stage = CStage(structure_of(cart()["tree"], 2, 1), np.dtype("float64"))
    stage.load = lambda: compiled(stage.source())
    return HostProgram(stage, lambda array: function(stage, array))


def thrice(stage, body, *arrays):
    return stage.while_loop(lambda state: state[0] < 3, lambda state: (state[0] + 1, *body(*state[1:])), (0, *arrays))


def copied(stage, array):
    return stage.xp.asarray(array, copy=True)


@needs_gcc
def test_a_state_that_holds_both_buffers_of_a_call_is_an_error():
    given = np.arange(3.0)
    count, last = staged(lambda stage, a: thrice(stage, lambda old: (copied(stage, old),), a))(given)
    assert (count, last.tolist()) == (3, [0, 1, 2])
    with pytest.raises(RuntimeError, match="both buffers"):
        staged(lambda stage, a: thrice(stage, lambda old, _: (copied(stage, old), old), a, a))(given)


def test_an_inner_loop_may_not_read_what_it_replaces():
    def nested(stage, array):
        return thrice(stage, lambda outer: thrice(stage, lambda old: (copied(stage, old),), outer)[1:], array)

    with pytest.raises(ValueError, match="inner loop"):
        staged(nested)(np.ones(3))


def test_branches_must_agree_on_shapes():
    with pytest.raises(ValueError, match="keep the shape"):
        staged(lambda stage, array: stage.cond(True, lambda: (array,), lambda: (stage.new((2,)),)))(np.ones(3))
