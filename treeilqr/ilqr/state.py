"""What the driver carries from step to step."""

from typing import NamedTuple

from treeilqr.backend import Direction, Evaluation, Point, Relaxation, Residuals
from treeilqr.backend.kernels import Array, Scalar

RUNNING = -1
"""The status of a solve that has not ended."""


class Start(NamedTuple):
    point: Point
    """Its duals are the first estimates of the multipliers."""
    penalty: Scalar
    smoothing: Scalar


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
    n_inequalities: Scalar
    """Each counts with its node's share."""
    last_shift: Scalar
    """The violation at the last update."""
    stalls: Scalar
    """How often the inner loop has got stuck at a feasible point."""


class Progress(NamedTuple):
    """The Newton steps' part."""

    iterations: Scalar
    step: Scalar
    decrease: Scalar
    """Of the merit, as the last direction predicted it for a full step."""
    gain: Scalar
    """The merit's decrease since the last outer update."""
    repair: Scalar
    """The part of the eigenvalues' deficit that the last step needed added: 0 for none, 1 for all."""
    blocked: Scalar
    merit_penalty: Scalar
    damping: Scalar
    best_residual: Scalar
    """Since the last outer update. Infinite until the first step after it."""
    idle_steps: Scalar
    """Steps in a row that lowered neither the merit nor the residual."""
    failure: Scalar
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
