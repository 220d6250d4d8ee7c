"""`nox` runs the everyday checks. `nox --list` shows the rest."""

import os
import shutil
import subprocess
from pathlib import Path

import nox

nox.options.sessions = ["lint", "types", "tests(numpy)", "tests(numba)", "tests(strict)"]
nox.options.reuse_venv = "yes"
# Compiling every module of every package would be most of each install.
os.environ.setdefault("PIP_COMPILE", "0")

EXTRAS = {"numpy": "test", "numba": "test,numba,dask", "strict": "test", "jax": "test,jax"}
# Test processes already fill the cores, and a BLAS pool in each would only spin.
ONE_BLAS_THREAD = {"OPENBLAS_NUM_THREADS": "1"}


def pytest(session, *arguments):
    session.run("pytest", "-q", "-n", "auto", "--dist", "worksteal", *arguments, *session.posargs, env=ONE_BLAS_THREAD)


def has_gpu():
    return shutil.which("nvidia-smi") and b"GPU" in subprocess.run(["nvidia-smi", "-L"], capture_output=True).stdout


@nox.session
def lint(session):
    """Style, and the direction of imports."""
    session.install("-e", ".", "ruff", "import-linter")
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")
    session.run("lint-imports")


@nox.session
def types(session):
    """mypy on the source."""
    session.install("-e", ".[plot]", "mypy")
    session.run("mypy")


@nox.session
@nox.parametrize("backend", [nox.param(name, id=name) for name in EXTRAS])
def tests(session, backend):
    """The tests, on one backend. `strict` is array-api-strict. `-- -m slow` runs those that are left out."""
    session.install("-e", f".[{EXTRAS[backend]}]")
    pytest(session, "--backend", backend, "-m", "not slow")


@nox.session
@nox.parametrize("backend", [nox.param(name, id=name) for name in ("numba", "jax", "numpy")])
def reference(session, backend):
    """Every reference start with both methods, and 100 closed-loop runs of each driving example."""
    session.install("-e", f".[{EXTRAS[backend]}]")
    pytest(session, "--backend", backend, "--all-starts", "-k", "starts_converge or safely")


@nox.session(reuse_venv=False)
def install(session):
    """The main job, away from the checkout, from a wheel and from a git URL."""
    folder = Path(session.create_tmp()).resolve()
    session.run("pip", "wheel", "-q", "--no-deps", "-w", folder, ".")
    (wheel,) = folder.glob("*.whl")
    # A repository of the working tree as it is, committed or not.
    git = (
        "git",
        f"--git-dir={folder / 'repository'}",
        "--work-tree=.",
        "-c",
        "user.name=nox",
        "-c",
        "user.email=nox@localhost",
    )
    session.run("git", "init", "-q", "--bare", folder / "repository", external=True)
    session.run(*git, "add", "-A", external=True)
    session.run(*git, "commit", "-q", "--allow-empty", "-m", "Snapshot", external=True)
    for source in (wheel.as_uri(), f"git+{(folder / 'repository').as_uri()}"):
        session.install(f"treeilqr[numba,plot] @ {source}")
        with session.chdir(folder):
            session.run("treeilqr", "run", "intersection", "--backend", "numba", "--plot", "plan.png")
        (folder / "plan.png").unlink()
        session.run("pip", "uninstall", "-qy", "treeilqr")


def main_job_and_tests(session):
    """They share the user's compile cache with every other Python, as they would on the user's machine."""
    picture = Path(session.create_tmp()).resolve() / "plan.png"
    session.run("python", "--version")
    session.run("treeilqr", "run", "intersection", "--backend", "numba", "--plot", picture)
    # The other files test the method and the code that it generates, which are the same on every Python.
    names = "arguments conformance controller docs numba parallel registry statuses tracing tree"
    pytest(session, "--backend", "numba", "-k", "not vectors", *(f"tests/test_{name}.py" for name in names.split()))


@nox.session
def oldest(session):
    """The main job and the Numba tests, with the oldest dependencies that pyproject.toml allows."""
    project = nox.project.load_toml("pyproject.toml")["project"]
    extras = [project["optional-dependencies"][name] for name in ("numba", "plot", "dask", "test")]
    floors = [
        need.replace(">=", "==") for needs in (project["dependencies"], *extras) for need in needs if ">=" in need
    ]
    session.install("-e", f".[{EXTRAS['numba']}]", *floors)
    main_job_and_tests(session)


@nox.session
def current(session):
    """The main job and the Numba tests, on the Python that runs nox."""
    session.install("-e", f".[{EXTRAS['numba']}]")
    main_job_and_tests(session)


@nox.session
def trust(session):
    """10,000 random problems in random units, judged from outside. It fails if one is falsely converged."""
    session.install("-e", ".[numba]")
    session.run("python", "tests/trust.py", *session.posargs, env=ONE_BLAS_THREAD)


@nox.session
def plugins(session):
    """Third-party backends: the PyTorch plugin, and the one in the docs."""
    session.install("-e", ".[test]", "torch==2.13.0")
    session.install("plugins/treeilqr-torch")
    pytest(
        session,
        "--backend",
        "torch",
        "tests/test_conformance.py",
        "tests/test_docs.py",
        "tests/test_statuses.py",
        "tests/test_gradients.py",
    )


@nox.session
def cuda(session):
    """The CUDA kernels with no GPU: compiled by NVRTC, and run under an emulator. It needs g++."""
    session.install("-e", ".[test,cuda13]", "nvidia-cuda-nvrtc>=13,<14")
    chosen = "test_cuda or test_conformance or test_lqr or on_every_backend or forks"
    pytest(session, "--backend", "emulator", "-k", chosen)


@nox.session
def docs(session):
    """The manual as a site, in build/site."""
    session.install("-e", ".", "mkdocs>=1.6,<2", "mkdocstrings-python")
    session.run("mkdocs", "build", "--strict")


@nox.session
def cortex(session):
    """An exported controller on a Cortex-M7, under QEMU."""
    if not (shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm")):
        session.skip("it needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm")
    session.install("-e", ".")
    session.run("python", "tests/cortex_m7/check.py")


@nox.session
def arm(session):
    """The Numba kernels for AArch64, under QEMU."""
    if not shutil.which("qemu-aarch64-static"):
        session.skip("it needs Debian's qemu-user-static")
    session.run("tests/arm.sh", session.create_tmp(), external=True)


@nox.session
def gpu(session):
    """The tests and the benchmarks of CuPy and JAX on a real device."""
    if not has_gpu():
        session.skip("nvidia-smi shows no GPU")
    session.install("-e", ".[test,cuda13,jax]", "cupy-cuda13x[ctk]", "jax[cuda13]", "asv")
    session.env["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    session.run("pytest", "-q", "--backend", "cupy", "--backend", "jax:device=gpu")
    run_asv(session, "--bench", "cupy|jax")


@nox.session
def benchmarks(session):
    """asv, on every backend that can run here. Arguments go to `asv run`, as in `-- --bench Scenarios`."""
    session.install("-e", ".[numba,jax]", "asv")
    run_asv(session, *session.posargs)


def run_asv(session, *arguments):
    commit = session.run("git", "rev-parse", "HEAD", external=True, silent=True).strip()
    session.run("asv", "machine", "--yes")
    options = "--python=same", "--set-commit-hash", commit, "--show-stderr"
    session.run("asv", "run", *options, *arguments, env={"ASV_PYTHONPATH": str(Path.cwd())})


@nox.session
def compare(session):
    """Side by side with acados, HPIPM, IPOPT, fatrop and do-mpc, and then the limits of the Numba backend."""
    peers = str(Path(session.create_tmp()).resolve())
    session.install("-e", ".[numba,jax,plot]", "do-mpc", "threadpoolctl")
    session.install("--no-deps", "--upgrade", "--target", peers, "comma-deps-acados")
    session.run("python", "-m", "benchmarks.compare", *session.posargs, env={"HPIPM_DIR": peers})
    if not session.posargs:
        session.run("python", "-m", "benchmarks.real_time", env={"HPIPM_DIR": peers})
        session.run("python", "-m", "benchmarks.exported", env={"HPIPM_DIR": peers})
        session.run("python", "-m", "benchmarks.imported", env=ONE_BLAS_THREAD)
        session.run("python", "-m", "benchmarks.structure")
        session.run("python", "-m", "benchmarks.uncertainty", env=ONE_BLAS_THREAD)
        session.run("python", "-m", "benchmarks.risk")
        session.run("python", "-m", "benchmarks.limits")
        session.run("python", "-m", "benchmarks.caution")
        session.run("python", "-m", "benchmarks.figures", env={"HPIPM_DIR": peers})
