import re
import subprocess
from pathlib import Path

import matplotlib.pyplot as pyplot
import pytest

from processes import python

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return "\n".join(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.only("numba")
@pytest.mark.filterwarnings("ignore::UserWarning:do_mpc", "ignore::FutureWarning:casadi", "ignore:::do_mpc")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    """A page's own assertions check its results."""
    monkeypatch.chdir(tmp_path)
    exec(blocks(page, "python"), {})
    pyplot.close("all")
    if program := blocks(page, "c"):
        (tmp_path / "main.c").write_text(program)
        subprocess.run(["sh", "-ec", blocks(page, "sh").replace(" && ", "\n")], check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.only("torch")
def test_the_plugin_of_the_docs_installs_and_conforms(tmp_path):
    page = ROOT / "docs" / "plugins.md"
    (project := tmp_path / "project").mkdir()
    (project / "pyproject.toml").write_text(blocks(page, "toml"))
    (project / "treeilqr_tiny.py").write_text(blocks(page, "python"))
    python("-m", "pip", "install", "--no-deps", "--target", tmp_path / "site", project)
    for name in ("tiny", "tuned"):
        assert "FAIL" not in python("-m", "treeilqr.testing", name, PYTHONPATH=tmp_path / "site")[1]


@pytest.mark.only("torch")
def test_the_torch_plugin_takes_and_returns_tensors():
    import torch

    import treeilqr as ti
    from small_problems import cart, solve

    x0, target = torch.tensor([2.0, 0.0], requires_grad=True), torch.ones(15)
    solution = ti.Solver(ti.Problem(**cart()), "torch").solve(x0, params={"target": target})
    torch.testing.assert_close(solution.u, torch.from_numpy(solve(cart(), "numpy", params={"target": 1}).u))
