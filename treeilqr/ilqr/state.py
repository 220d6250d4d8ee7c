"""What the driver carries from step to step."""

import math
from typing import NamedTuple

from treeilqr.backend import Direction, Evaluation, Point, Relaxation, Residuals
from treeilqr.backend.kernels import Array, Scalar

RUNNING, RESTARTING = -1, -2
"""The statuses of a solve that has not ended."""


class Start(NamedTuple):
    point: Point
    """Its duals are the first estimates of the multipliers."""
    penalty: Scalar
    smoothing: Scalar
    n_nodes: Scalar
    n_inequalities: Scalar
    """Both are counted by share."""


class Targets(NamedTuple):
    """The outer loop's part. `penalty` and `inner` are in units of `cost_scale`."""

    penalty: Scalar
    """`ρ`."""
    inner: Scalar
    """`ω`: the KKT residual that ends the inner loop."""
    feasibility: Scalar
    """`η`: the violation above which the penalty grows."""
    cost_scale: Scalar
    """`σ`, or 0 until the first linearisation has measured it."""
    n_nodes: Scalar
    n_inequalities: Scalar
    last_shift: Scalar = math.inf
    """The violation at the last update."""
    stalls: Scalar = 0
    """How often the inner loop has got stuck at a feasible point."""


class Progress(NamedTuple):
    """The Newton steps' part."""

    iterations: Scalar = 0
    step: Scalar = 0.0
    decrease: Scalar = 0.0
    """Of the merit, as the last direction predicted it for a full step."""
    gain: Scalar = 0.0
    """The merit's decrease since the last outer update."""
    repair: Scalar = 0.0
    """The part of the eigenvalues' deficit that the last step needed added: 0 for none, 1 for all."""
    blocked: Scalar = 0.0
    merit_penalty: Scalar = 0.0
    damping: Scalar = 0.0
    best_residual: Scalar = math.inf
    """Since the last outer update. Infinite until the first step after it."""
    idle_steps: Scalar = 0
    """Steps in a row that lowered neither the merit nor the residual."""
    failure: Scalar = 0
    """The status to end with if steps keep failing."""


class Policy(NamedTuple):
    """The last tree LQR that was solved."""

    direction: Direction
    gains: Array


class Report(NamedTuple):
    """The last linearisation's findings. They belong to the current point once the loop is done."""

    evaluation: Evaluation
    defects: Array
    residuals: Residuals
    kkt_residual: Scalar
    penalty: Scalar
    smoothing: Scalar
    damping: Scalar
    """The three that it was made with."""


class State(NamedTuple):
    status: Scalar
    point: Point
    relaxation: Relaxation
    targets: Targets
    progress: Progress
    policy: Policy
    report: Report
    may_restart: Scalar
    limit: Scalar
    """On the iterations. A deadline lowers it."""


class Ending(NamedTuple):
    """What a solution needs of the last state."""

    status: Scalar
    iterations: Scalar
    point: Point
    policy: Policy
    evaluation: Evaluation
    defects: Array
    kkt_residual: Scalar
    penalty: Scalar
    smoothing: Scalar
    """Both in units of `cost_scale`, for a warm start."""
    step_to_nan: Scalar
    """How much further along the policy's direction the model stopped being finite, or 0."""
