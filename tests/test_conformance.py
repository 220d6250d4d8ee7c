import pytest

from treeilqr.backend import NumpyBackend
from treeilqr.testing import CHECKS, check_backend


@pytest.mark.parametrize("name", CHECKS)
def test_backend_conforms(backend, name):
    CHECKS[name](backend)


@pytest.mark.only("numpy", "numba")
@pytest.mark.parametrize("name", CHECKS)
def test_backend_conforms_in_float32(backend, name):
    CHECKS[name](type(backend)(dtype="float32"))


def test_wrong_algebra_fails():
    class Sloppy(NumpyBackend):
        def matmul(self, a, b):
            return 1.0001 * a @ b

    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        CHECKS["lqr_matches_a_dense_solve"](Sloppy())


def test_a_wrong_kernel_fails_even_though_it_converges():
    class Overdamped(NumpyBackend):
        def node_kernels(self, program, default):
            linearise = default.linearise
            default.linearise = lambda *arguments: linearise(*arguments[:3], (0.01, 0.01))
            return default

    assert "solver_steps_as_numpy_does" in check_backend(Overdamped())
