"""What branching buys at the intersection, against one plan that must suit both manoeuvres.

python -m benchmarks.caution
"""

import dataclasses

import numpy as np

import treeilqr as ti
from treeilqr.examples import intersection

STEPS, SEEDS = 50, 100


def cautious(episode, tree):
    """Every node of both branches keeps clear of both forecasts, so the two branches coincide."""
    paths = [tree.path(leaf)[tree.stage] for leaf in tree.leaves]

    def arguments(x, step):
        keywords = episode.arguments(x, step)
        return keywords | {"params": {"other": np.stack([keywords["params"]["other"][path] for path in paths], axis=1)}}

    return dataclasses.replace(episode, arguments=arguments)


def _cost(run):
    return sum(intersection.stage_cost(x, u, None) for x, u in zip(run.x, run.u, strict=False))


def mean_costs(seeds=SEEDS):
    """Of the branching controller and of the cautious one."""
    branching, single = (ti.Solver(intersection.make_problem(forecasts=count)) for count in (1, 2))
    tree = branching.problem.tree
    episodes = [intersection.episode(tree, STEPS, seed) for seed in range(seeds)]
    campaigns = ti.simulate_many(branching, episodes), ti.simulate_many(single, [cautious(e, tree) for e in episodes])
    return [np.mean([_cost(run) for run in runs]) for runs in campaigns]


if __name__ == "__main__":
    print("mean closed-loop cost: {:.2f} with branching, {:.2f} with one plan for both".format(*mean_costs()))
