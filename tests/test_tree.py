import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import treeilqr as ti


def test_scenarios_are_numbered_stage_by_stage():
    tree = ti.Tree.scenarios(3, {0: [0.7, 0.3], 2: 2})
    assert tree.parents.tolist() == [-1, 0, 0, 1, 2, 3, 3, 4, 4]
    assert tree.branch.tolist() == [0, 0, 1, 0, 1, 0, 1, 0, 1]
    assert tree.leaves.tolist() == [5, 6, 7, 8]
    np.testing.assert_allclose(tree.weight, [1, 0.7, 0.3, 0.7, 0.3, 0.35, 0.35, 0.15, 0.15])


@given(st.lists(st.floats(0, 0.999), max_size=40))
def test_paths_agree_with_stages_and_weights(draws):
    tree = ti.Tree([-1, *(int(draw * node) for node, draw in enumerate(draws, start=1))])
    assert tree.weight[tree.leaves].sum() == pytest.approx(1)
    for node in range(tree.n_nodes):
        path = tree.path(node)
        assert len(path) == tree.stage[node] + 1
        assert tree.weight[node] == pytest.approx(tree.probabilities[path].prod())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ti.Tree([-1, 2, 1]), "no cycle"),
        (lambda: ti.Tree([0, 0]), "must be -1"),
        (lambda: ti.Tree([-1, 0, 0], [1, 0.5, 0.6]), "node 0 must sum to 1, got 1.1"),
        (lambda: ti.Tree([-1, 0, 0], [1, -0.5, 1.5]), r"lie in \[0, 1\]"),
        (lambda: ti.Tree.scenarios(5, {2: [0.5, 0.4]}), "sum to 1"),
        (lambda: ti.Tree.scenarios(5, {5: 2}), "stages run from 0"),
        (lambda: ti.Tree.scenarios(40, dict.fromkeys(range(40), 3)), "limit of 10,000,000"),
        (lambda: ti.Tree.chain(100, max_nodes=50), "raise max_nodes"),
    ],
)
def test_mistakes_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
