"""What the driver carries from step to step."""

import math
from typing import NamedTuple

from treeilqr.backend import Direction, Evaluation, Point, Relaxation, Residuals
from treeilqr.backend.kernels import Array, Scalar

RUNNING, RESTARTING, GUARDING, CONFIRMING, NUDGING = range(-1, -6, -1)
"""The statuses of a solve that has not ended."""


class Start(NamedTuple):
    point: Point
    """Its duals are the first estimates of the multipliers."""
    penalty: Scalar
    smoothing: Scalar
    n_nodes: Scalar
    n_inequalities: Scalar
    """Both are counted by share."""
    spent: Scalar
    """The count of iterations begins here."""
    seconds: Scalar
    """Until the deadline."""
    negligible: Scalar
    """For `NodeKernels.linearise`."""


class Targets(NamedTuple):
    """The outer loop's part."""

    penalty: Scalar
    """`ρ`."""
    inner: Scalar
    """`ω`: the KKT residual that ends the inner loop."""
    feasibility: Scalar
    """`η`: the violation above which the penalty grows."""
    accuracy: Scalar
    """The least that `η` can be: `tol`, until the audit asks for more."""
    n_nodes: Scalar
    n_inequalities: Scalar
    last_shift: Scalar = math.inf
    """The violation at the last update."""
    futile_rises: Scalar = 0
    """How often the penalty has risen since an update last removed most of the violation."""
    stalls: Scalar = 0
    """How often the inner loop has got stuck at a feasible point."""
    refinements: Scalar = 0
    """How often the audit has asked for more."""


class Progress(NamedTuple):
    """The Newton steps' part."""

    iterations: Scalar = 0
    step: Scalar = 0.0
    decrease: Scalar = 0.0
    """Of the merit, as the last direction predicted it for a full step."""
    gain: Scalar = 0.0
    """The merit's decrease since the last outer update."""
    steps: Scalar = 0
    short_steps: Scalar = 0
    """Both since the last outer update."""
    repair: Scalar = 0.0
    """The part of the eigenvalues' deficit that the last step needed added: 0 for none, 1 for all."""
    blocked: Scalar = 0.0
    """The shortest step of the last search at which the model was not finite, if `is_blocked`."""
    merit_penalty: Scalar = 0.0
    damping: Scalar = 0.0
    best_residual: Scalar = math.inf
    """Since the last outer update."""
    idle_steps: Scalar = 0
    """Steps in a row that lowered neither the merit nor the residual."""
    failure: Scalar = 0
    """The status to end with if steps keep failing."""

    @property
    def is_repaired(self) -> Scalar:
        return self.repair > 0

    @property
    def is_blocked(self) -> Scalar:
        return self.blocked > 0

    def afresh(self) -> "Progress":
        """For a point or a relaxation of which the earlier steps say nothing."""
        return self._replace(steps=0, best_residual=math.inf, idle_steps=0)


class Policy(NamedTuple):
    """The last tree LQR that was solved."""

    direction: Direction
    gains: Array


class Report(NamedTuple):
    """The last linearisation's findings. They belong to the current point once the loop is done."""

    evaluation: Evaluation
    defects: Array
    residuals: Residuals
    lagrangian: Scalar
    kkt_residual: Scalar
    penalty: Scalar
    smoothing: Scalar
    damping: Scalar
    """The three that it was made with."""


class State(NamedTuple):
    status: Scalar
    point: Point
    relaxation: Relaxation
    caps: Array
    """The instance's, unless a restart has made the states keep to their bounds."""
    kink_duals: Array
    targets: Targets
    progress: Progress
    policy: Policy
    report: Report
    limit: Scalar
    """On the iterations."""
    may_restart: Scalar
    negligible: Scalar
    is_late: Scalar = False
    is_guarded: Scalar = False
    """Whether the iterates keep to the model's domain and to the hard bounds of the states."""
    confirmed_at: Scalar = math.inf
    """The Lagrangian when a plan last passed the audit, but its tree LQR promised more."""
    nudged_at: Scalar = math.inf
    """The Lagrangian of the last plan that was nudged."""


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
    """Both are for a warm start."""
    width: Scalar
    step_to_nan: Scalar
    """How much further along the policy's direction the model stopped being finite, or 0."""
