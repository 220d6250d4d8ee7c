"""`--backend` picks what the `backend` fixture runs on. Tests without that fixture run with `--backend numpy`."""

import os

import hypothesis
import pytest

from cuda_emulator import stand_in
from strict_backend import StrictBackend
from treeilqr.backend import load_backend

os.environ.setdefault("MPLBACKEND", "agg")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--backend", action="append", help="a config string, strict or emulator; may be repeated")
    parser.addoption("--all-starts", action="store_true", help="solve every reference start, not a sample")


def chosen(config):
    return config.getoption("--backend") or ["numpy", "numba"]


def pytest_generate_tests(metafunc):
    if "backend" in metafunc.fixturenames:
        metafunc.parametrize("backend", chosen(metafunc.config), indirect=True, scope="session")


def pytest_collection_modifyitems(config, items):
    names = {name.partition(":")[0] for name in chosen(config)}

    def is_wanted(item):
        own = {item.callspec.params["backend"].partition(":")[0]} if "backend" in item.fixturenames else None
        only = item.get_closest_marker("only")
        return (own or names) & set(only.args) if only else own or "numpy" in names

    config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
    items[:] = filter(is_wanted, items)


@pytest.fixture(scope="session")
def backend(request):
    if request.param == "emulator":
        return stand_in.backend()
    return StrictBackend() if request.param == "strict" else load_backend(request.param)
