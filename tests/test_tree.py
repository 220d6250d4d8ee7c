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


@given(st.integers(0, 10**6))
def test_paths_drawn_from_a_tree_give_it_back(seed):
    """Though later branchings may dwarf earlier ones, and quantities have any units."""
    rng = np.random.default_rng(seed)
    counts = {int(stage): int(rng.integers(2, 4)) for stage in rng.choice(7, 3, replace=False)}
    tree = ti.Tree.scenarios(7, {stage: rng.dirichlet([3] * count) for stage, count in counts.items()})
    values = rng.normal(size=(tree.n_nodes, 2)) * 10.0 ** rng.uniform(-1, 1, 8)[tree.stage, None] * [1e-4, 1e4]
    members = np.repeat(tree.leaves, 2)
    found, means = ti.Tree.from_paths([values[tree.path(leaf)] for leaf in members], counts, 7 * tree.weight[members])
    np.testing.assert_array_equal(found.parents, tree.parents)
    np.testing.assert_allclose(found.probabilities, tree.probabilities)
    np.testing.assert_array_equal(means, values)


def test_an_ensemble_keeps_its_mean_and_falls_into_its_clusters():
    rng = np.random.default_rng(0)
    trends = np.repeat([-1, 0, 2], [10, 30, 60])
    paths = trends[:, None] * np.arange(6) + rng.normal(0, 0.1, (100, 6))
    tree, values = ti.Tree.from_paths(paths, {0: 3, 3: 2})
    assert (len(tree.leaves), values.shape) == (6, (tree.n_nodes,))
    np.testing.assert_allclose(tree.probabilities[1:4], [0.1, 0.3, 0.6])
    np.testing.assert_allclose(np.bincount(tree.stage, tree.weight * values), paths.mean(axis=0))
    assert len(ti.Tree.from_paths(np.ones((5, 4)), {1: 3})[0].leaves) == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([[1, 2, 3], [1, 2]], {0: 2}), "ragged"),
        (([[1, 2], [1, np.nan]], {0: 2}), "member 1 is not at stage 1"),
        (([1, 2, 3], {0: 2}), "members, horizon"),
        ((np.eye(3), {2: 2}), "stages run from 0"),
        ((np.eye(3), {0: 2}, [1, 2]), "weights"),
        ((np.eye(3), {0: 2}, [1, -2, 3]), "weights"),
    ],
)
def test_bad_paths_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        ti.Tree.from_paths(*arguments)
