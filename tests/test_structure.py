"""What import-linter cannot see: which names a module takes from another."""

import ast
import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
OF_LIBRARIES = {"_replace", "_fields", "_field_defaults", "_make", "_getframe", "_implementation", "_dispose"}
OF_THE_CONTRACT = {"_flatten", "_unflatten"}


def syntax_of(*folders):
    paths = [path for folder in folders for path in (ROOT / folder).glob("**/*.py")]
    assert paths
    return {path.relative_to(ROOT): list(ast.walk(ast.parse(path.read_text(encoding="utf-8")))) for path in paths}


@pytest.mark.parametrize("folder", ["backends", "plugins/treeilqr-torch/treeilqr_torch"])
def test_plugins_import_only_what_is_exported(folder):
    for path, nodes in syntax_of(folder).items():
        for node in nodes:
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "treeilqr":
                assert node.module in ("treeilqr.backend", "treeilqr.codegen"), path
                assert {name.name for name in node.names} <= set(importlib.import_module(node.module).__all__), path


def test_no_module_reaches_into_anothers_private_names():
    for path, nodes in syntax_of("treeilqr", "backends").items():
        if path.parts[-2:] == ("dompc", "reading.py"):  # it reads do-mpc's
            continue
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        of_self = {node.attr for node in attributes if getattr(node.value, "id", "") in ("self", "cls")}
        used = {node.attr for node in attributes}
        used |= {name.name for node in nodes if isinstance(node, ast.ImportFrom) for name in node.names}
        private = {name for name in used if name.startswith("_") and not name.endswith("__")}
        assert private - of_self <= OF_LIBRARIES | OF_THE_CONTRACT, path
