"""How the Numba backend scales, starts and uses the processor.

python -m benchmarks.limits [scaling] [million] [startup] [roofline] [memory]
"""

import resource
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

import treeilqr as ti
from benchmarks.problems import example, springs_lqr
from benchmarks.timing import in_turn, process_seconds, run_chosen, seconds


def _peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        return executor.submit(function, *arguments).result()


def _springs_per_node(shape):
    springs = example("springs")
    problem = springs.make_problem(*shape)
    ti.Solver(problem, "numba").solve(springs.X0)  # so that the compiler's own memory is not counted
    tracemalloc.start()
    solve = partial(ti.Solver(problem, "numba").solve, springs.X0, **springs.solve_arguments(problem.tree, springs.X0))
    solution, n = solve(), problem.tree.n_nodes
    assert solution.converged
    memory = tracemalloc.get_traced_memory()[1] / 1024 / n
    tracemalloc.stop()
    return n, solution.iterations, 1e6 * in_turn([solve])[0] / n / solution.iterations, memory


def scaling():
    print("Constrained springs       nodes  iterations  µs/node/iteration  kB/node")
    shapes = {
        "100 scenarios": (20, 10, 2),
        "1,000 scenarios": (20, 10, 3),
        "10,000 scenarios": (20, 10, 4),
        "200 stages": (200, 2, 4),
        "2,000 stages": (2000, 2, 4),
    }
    for label, shape in shapes.items():
        print("{:20} {:10} {:11} {:18.2f} {:8.1f}".format(label, *_in_new_process(_springs_per_node, shape)))


def _million():
    A, B = example("springs").sampled(masses=2, stiffness=1.0)
    tree = ti.Tree.scenarios(1002, {0: 10, 1: 10, 2: 10})
    problem = ti.Problem(
        tree, 4, 1, dynamics=lambda x, u, p: A @ x + p.gain * B @ u, stage_cost=lambda x, u, p: x @ x / 2 + u @ u,
        x_bounds=(-4, 4), u_bounds=(-0.5, 0.5), params={"gain": 1.0},
    )  # fmt: skip
    solve = partial(ti.Solver(problem, "numba").solve, [2.5, 2.5, 0, 0], params={"gain": 0.8 + 0.04 * tree.branch})
    solutions = []
    duration = seconds(lambda: solutions.append(solve()))
    return f"{tree.n_nodes:,} nodes: {solutions[0]} in {duration:.0f} s, peak {_peak_megabytes() / 1024:.2f} GB"


def million():
    print(_in_new_process(_million))


def startup():
    for name in ("quad_pendulum", "stirred_tank"):
        print(f"{name}, whole process with an empty cache: {process_seconds(name, 'numba', 1)[0]:.1f} s")
    numba, numpy = (np.median(process_seconds("intersection", backend, 6)[1:]) for backend in ("numba", "numpy"))
    print(f"intersection, warm cache: {numba:.2f} s on Numba, {numpy:.2f} s on NumPy, ratio {numba / numpy:.2f}")


def roofline():
    """Against the best that NumPy's BLAS and memory copy reach on this machine, in the same run."""
    from threadpoolctl import threadpool_limits

    nx, nu = 30, 14
    nz = nx + nu
    # With symmetry used: P F, F'P F, the factorisation, both substitutions and the update of P.
    flops = 2 * nx**2 * nz + nx * nz**2 + nu**3 / 3 + 2 * nu**2 * nx + nu * nx**2
    traffic = 8 * (2 * nx * nz + 3 * nx**2 + nu**2 + 3 * nu * nx)  # A, B twice; Q, M, R once; P and K out and in

    def solver(scenarios, horizon, backend):
        tree, _, data, x0 = springs_lqr(nx, scenarios, horizon)
        return tree.n_nodes, partial(ti.LQRSolver(tree, nx, nu, backend).solve, data, x0)

    square, (n, solve) = np.ones((600, 600)), solver(1, 24, "numba:threads=1")
    with threadpool_limits(1):
        peak, ours = np.array([2 * 600**3, n * flops]) / in_turn([lambda: square @ square, solve]) / 1e9
    print(f"nx 30 in cache, one thread: {ours:.1f} of {peak:.1f} GFLOP/s, {ours / peak:.0%}")

    blocks, (n, solve) = np.ones((2, 2, 25_000_000)), solver(512, 40, "numba:threads=2")
    with ThreadPoolExecutor(2) as both:
        times = in_turn([lambda: list(both.map(lambda pair: np.copyto(*pair), blocks)), solve])
    peak, ours = np.array([blocks.nbytes, n * traffic]) / times / 1e9
    print(f"nx 30 from memory, two threads: {ours:.1f} of {peak:.1f} GB/s, {ours / peak:.0%}")


def memory():
    """Over a long closed loop."""
    springs, rng = example("springs"), np.random.default_rng(0)
    controller = ti.Controller(ti.Solver(springs.make_problem(), "numba"))
    episode, x = springs.episode(controller.solver.problem.tree, 1, seed=0), springs.X0
    for step in range(1, 10_001):
        x = episode.plant(x, controller.step(x, **episode.arguments(x, step)), step) + 0.02 * rng.normal(size=8)
        if step in (1_000, 10_000):
            print(f"peak memory after {step:,} steps: {_peak_megabytes():.1f} MB")


if __name__ == "__main__":
    run_chosen(memory, scaling, million, startup, roofline)
