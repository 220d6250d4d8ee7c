import pytest

import treeilqr as ti
from processes import python
from treeilqr.backend import load_backend


def test_the_exports_are_these():
    """Each is a promise. Adding one is a decision, and removing one breaks a program."""
    assert " ".join(ti.__all__) == (
        "BackendError Controller Episode LQRData LQRSolution LQRSolver Options Problem Run Solution Solver Status "
        "Tree cvar euler export free from_do_mpc plot radau rk4 root simulate simulate_many soft table"
    )
    assert all(hasattr(ti, name) for name in ti.__all__)


def test_importing_loads_no_backend_library():
    heavy = "{'numba', 'llvmlite', 'jax', 'cupy', 'torch', 'matplotlib', 'dask'}"
    assert python("-c", f"import sys, treeilqr; print({heavy} & set(sys.modules))")[1] == "set()\n"


def test_config_strings(monkeypatch):
    backend = load_backend(" NumPy: dtype = Float32 ")
    assert (backend.name, backend.dtype) == ("numpy", "float32")
    monkeypatch.setenv("TREEILQR_BACKEND", "numpy:dtype=float32")
    assert load_backend("auto").dtype == "float32"
    assert load_backend("numpy").dtype == "float64"


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("fortran", "not installed. Choose from auto, .*numpy"),
        ("numpy:threads=2", "takes the keys dtype; got threads"),
        ("numpy:dtype", "must look like"),
        ("numpy:dtype=int8", "dtype must be one of"),
    ],
)
def test_bad_config_strings_are_refused(config, message):
    with pytest.raises(ti.BackendError, match=message):
        load_backend(config)


def test_faulty_plugins_get_their_remedies_and_leave_the_others_working(tmp_path):
    packages = {
        "one": "twin = plugins:Fine\nbroken = nowhere:Backend\nfuture = plugins:Future\nplain = plugins:Plain",
        "two": "twin = plugins:Fine\nfine = plugins:Fine",
    }
    for name, entries in packages.items():
        (folder := tmp_path / f"{name}-1.dist-info").mkdir()
        (folder / "METADATA").write_text(f"Name: {name}\nVersion: 1\n")
        (folder / "entry_points.txt").write_text(f"[treeilqr.backends]\n{entries}\n")
    (tmp_path / "plugins.py").write_text(
        "from treeilqr.backend import NumpyBackend as Fine\n"
        "class Future(Fine): contract_version = 99\nclass Plain: pass"
    )
    (tmp_path / "numba.py").write_text("raise ModuleNotFoundError('No module named numba', name='numba')")
    report = dict(
        line.split(maxsplit=1) for line in python("-m", "treeilqr", "backends", PYTHONPATH=tmp_path)[1].splitlines()
    )
    assert report["numpy"] == report["fine"] == "ready"
    assert "more than one package: one, two. Uninstall" in report["twin"]
    assert "Reinstall or uninstall the package one" in report["broken"]
    assert "contract_version 99" in report["future"]
    assert "not a subclass" in report["plain"]
    assert 'pip install "treeilqr[numba]"' in report["numba"]
    auto = "from treeilqr.backend import load_backend; print(load_backend().name)"
    assert python("-c", auto, PYTHONPATH=tmp_path, TREEILQR_BACKEND="")[1] == "numpy\n"
