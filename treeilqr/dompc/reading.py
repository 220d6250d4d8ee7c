"""The only file that knows do-mpc's private attributes. It is tested with do-mpc 5.1.2."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

Range = tuple[np.ndarray, np.ndarray]

_OWN_VALUES = "_x0", "_u0", "_z0", "_x_lb", "_x_ub", "_u_lb", "_u_ub", "_z_lb", "_z_ub", "_lb_opt_x", "_ub_opt_x"


class Source(NamedTuple):
    """A controller's problem, in the user's units. The functions take `(x, u, z, tvp, p)`, unless stated."""

    settings: Any
    is_discrete: bool
    n_combinations: int
    sizes: tuple[int, ...]
    """Of those five."""
    system: Callable[..., Any]
    """The right-hand side, and then the algebraic residuals."""
    lterm: Any
    mterm: Any
    """`(x, tvp, p)`."""
    rterm: Any
    """`(x, u, scaled u before, z, tvp, p)`, or `None` if `rterm_factors` serve."""
    rterm_factors: np.ndarray
    u_scaling: np.ndarray
    aux: Any
    nl_cons: Any
    """It takes the slacks too."""
    nl_cons_limits: np.ndarray
    nl_cons_rows: dict[str, list[int]]
    slack_of_row: np.ndarray
    """-1 for a hard one."""
    slack_prices: np.ndarray
    slack_limits: np.ndarray
    x_bounds: Range
    u_bounds: Range
    z_bounds: Range
    terminal_bounds: Range

    @property
    def n_points(self) -> int:
        """That do-mpc keeps for each interval."""
        return 0 if self.is_discrete else (self.settings.collocation_deg + 1) * self.settings.collocation_ni

    @property
    def widths(self) -> np.ndarray:
        """The number of nodes at each stage."""
        return self.n_combinations ** np.minimum(np.arange(self.settings.n_horizon + 1), self.settings.n_robust)


def vector(value: Any) -> np.ndarray:
    """Of one of do-mpc's structures, or of a CasADi matrix."""
    return np.array(getattr(value, "master", value).elements())


def read(mpc: Any) -> Source:
    if not (hasattr(mpc, "rterm_factor") and hasattr(mpc, "make_step")):
        raise TypeError(f"from_do_mpc takes a do_mpc.controller.MPC, got {mpc!r:.80}")
    if not mpc.flags["setup"]:
        raise ValueError("from_do_mpc needs a controller that is set up: call mpc.setup() first")
    model = mpc.model
    if model.integer:
        raise ValueError(f"treeilqr cannot solve for the integer inputs {', '.join(model.integer)}. Keep do-mpc here.")
    p_scaling, no_noise, slacks = mpc._p_scaling.cat, ca.DM.zeros(model.n_w), ca.MX.sym("eps", mpc.n_eps)
    sizes = model.n_x, model.n_u, model.n_z, model.n_tvp, model.n_p
    x, u, z, tvp, p = given = [ca.MX.sym("a", size) for size in sizes]
    sides = [function(x, u, z, tvp, p * p_scaling, no_noise) for function in (model._rhs_fun, model._alg_fun)]
    slack_of_row = np.full(mpc._nl_cons.size, -1)
    for name in (slack["slack_name"] for slack in mpc.slack_vars_list[1:]):
        slack_of_row[mpc._nl_cons.f[name]] = mpc._eps.f[name]
    lower_and_upper = [
        (vector(getattr(mpc, f"_{name}_lb")), vector(getattr(mpc, f"_{name}_ub")))
        for name in ("x", "u", "z", "x_terminal")
    ]
    source = Source._make([
        mpc.settings, model.model_type == "discrete", mpc.n_combinations, sizes,
        ca.Function("system", given, [ca.vertcat(*sides)]), mpc.lterm_fun, mpc.mterm_fun,
        mpc.rterm_fun if mpc.flags["rterm_fun"] else None, vector(mpc.rterm_factor), vector(mpc._u_scaling),
        model._aux_expression_fun, mpc._nl_cons_fun, vector(mpc._nl_cons_ub),
        {each["expr_name"]: mpc._nl_cons.f[each["expr_name"]] for each in mpc.nl_cons_list[1:]}, slack_of_row,
        vector(ca.Function("prices", [slacks], [ca.jacobian(mpc.epsterm_fun(slacks), slacks)])(0)),
        vector(mpc._eps_ub), *lower_and_upper,
    ])  # fmt: skip
    for name in ("open_loop", "nl_cons_single_slack", "nl_cons_check_colloc_points"):
        is_used = name == "open_loop" or (mpc.n_eps if name == "nl_cons_single_slack" else len(slack_of_row))
        if getattr(mpc.settings, name) and is_used and source.widths[-1] > 1:
            raise ValueError(
                f"{name} ties scenarios together in a way that no tree can. Turn it off, or set n_robust=0."
            )
    return source


def refuse_edits(mpc: Any, source: Source) -> None:
    """What was changed between `prepare_nlp` and `create_nlp` shows only in the finished programme."""
    (nx, nu, nz, n_tvp, n_p), settings, widths = source.sizes, source.settings, source.widths
    n_checks = source.n_points if settings.nl_cons_check_colloc_points else 1
    per_edge = source.n_points * (nx + nz) + nz * source.is_discrete + nx + n_checks * len(source.slack_of_row)
    twin = separate(mpc, type(mpc))
    twin._update_bounds()

    rng = np.random.default_rng(0)
    x, u, z, tvp, p, slacks = (rng.uniform(0.5, 1, size) for size in (nx, nu, nz, n_tvp, n_p, mpc.n_eps))
    x, u, z = (
        part * vector(scaling) for part, scaling in ((x, mpc._x_scaling), (u, mpc._u_scaling), (z, mpc._z_scaling))
    )
    counts = widths[-1] * np.array(
        [(len(widths)) * (1 + source.n_points), settings.n_horizon * max(source.n_points, 1)]
    )
    plan = np.concatenate([np.tile(x, counts[0]), np.tile(z, counts[1]), np.tile(u, len(mpc.opt_x.f["_u"]) // nu)])
    plan = np.append(plan, np.resize(slacks, mpc.n_opt_x - len(plan))) / vector(mpc.opt_x_scaling)
    given = np.concatenate([x, np.tile(tvp, len(widths)), np.tile(p, source.n_combinations), u])
    rterm = source.rterm(x, u, u / source.u_scaling, z, tvp, p) if source.rterm else 0
    objective = settings.n_horizon * (source.lterm(x, u, z, tvp, p) + rterm) + source.mterm(x, tvp, p)
    objective += widths[1:].sum() * source.slack_prices @ slacks
    actual = float(mpc.S.get_function("nlp_f")(plan, given))

    is_kept = np.ones(mpc.n_opt_x, bool)  # terminal bounds may have been set since
    is_kept[mpc.opt_x.f["_x", -1]] = False
    findings = {
        "nlp_cons": mpc.n_opt_lagr != nx + widths[1:].sum() * per_edge,
        "nlp_obj": abs(actual - float(objective)) > 1e-9 * abs(actual),
        "lb_opt_x": (vector(twin._lb_opt_x) != vector(mpc._lb_opt_x))[is_kept].any(),
        "ub_opt_x": (vector(twin._ub_opt_x) != vector(mpc._ub_opt_x))[is_kept].any(),
    }
    if edited := [name for name, is_edited in findings.items() if is_edited]:
        raise ValueError(
            f"{' and '.join(edited)} were edited by hand, which from_do_mpc cannot follow. Say the same with "
            "set_objective, set_nl_cons and bounds, or write a treeilqr.Problem."
        )


def separate(mpc: Any, kind: type) -> Any:
    """A controller of this class that shares `mpc`'s model and functions, but nothing that a step changes."""
    twin, copies = object.__new__(kind), {}  # type: ignore[var-annotated]
    vars(twin).update(vars(mpc), data=copy.copy(mpc.data), flags=dict(mpc.flags))
    for name in (*_OWN_VALUES, "_x_terminal_lb", "_x_terminal_ub"):
        value = getattr(mpc, name)  # the terminal bounds may be the very same objects as the others
        setattr(twin, name, copies.setdefault(id(value), value.struct(ca.DM(value.master))))
    return twin


def stand_in_class(mixin: type, mpc: Any, on_new_bounds: Callable[[Any], None]) -> type:
    """A subclass, since do-mpc's `save_results` goes by the class. In a notebook `mpc` may be a stand-in already."""
    if isinstance(mpc, mixin):
        return type(mpc)
    return type("MPC", (mixin, type(mpc)), {"_update_bounds": on_new_bounds})
