"""What takes a do-mpc controller's place in the user's loop."""

import itertools
import time
from typing import Any

import casadi as ca
import numpy as np

from treeilqr import checks
from treeilqr.backend import Backend
from treeilqr.dompc import reading
from treeilqr.dompc.guesses import first_guess, look_around
from treeilqr.dompc.history import History, Recorder
from treeilqr.dompc.reading import vector
from treeilqr.dompc.translation import Translation
from treeilqr.mpc.controller import Controller
from treeilqr.options import Options
from treeilqr.solver import Solver

_STEPS_PER_LOOK = 5


def from_do_mpc(mpc: Any, backend: str | Backend = "auto", options: Options | None = None) -> Any:
    """A controller that solves the problem of `mpc`, a `do_mpc.controller.MPC` after `setup()`, and is used like it.

    Its `controller` is treeilqr's. `mpc` itself is left as it is. docs/do-mpc.md has the details.
    """
    reading.refuse_edits(mpc, reading.read(mpc))
    made = reading.separate(mpc, reading.stand_in_class(_StandIn, mpc, _StandIn.note_new_bounds))
    made.prepare(backend, options)
    return made


class _StandIn:
    """It comes before do-mpc's own class, which keeps `x0`, `t0`, `bounds`, `data` and the rest."""

    x0: Any
    u0: Any
    z0: Any
    t0: Any

    def prepare(self: Any, backend: str | Backend, options: Options | None) -> None:
        self._translation = Translation(reading.read(self))
        self.controller = Controller(Solver(self._translation.problem(), backend, options=options))
        self._recorder, self._history = Recorder(self._translation, self.controller.solver.backend), History()
        self._has_new_bounds, self._steps = False, itertools.count()
        self._last: Any = None
        self._guess: Any = None
        if self.flags["set_initial_guess"]:
            self.set_initial_guess()

    def note_new_bounds(self) -> None:
        self._has_new_bounds = True

    def set_initial_guess(self: Any) -> None:
        """The next step starts afresh, from `x0` and `u0` held along the horizon."""
        translation, u = self._translation, vector(self.u0)
        self._guess = translation.start(vector(self.x0), u, vector(self.z0)), np.pad(u, (0, translation.n_slacks))
        self.flags["set_initial_guess"], self._last = True, None
        self.controller.reset()

    def make_step(self: Any, x0: Any) -> np.ndarray:
        """The input for the measured state `x0`, as a column."""
        began, settings, time_now = time.perf_counter(), self.settings, self.t0
        if self._has_new_bounds:
            self.prepare(self.controller.solver.backend, self.controller.solver.options)
        translation, recorder = self._translation, self._recorder
        x = checks.state_vector("x0", checks.real_array("x0", getattr(x0, "master", x0)), translation.nx)
        tvp, p = vector(self.tvp_fun(time_now)), vector(self.p_fun(time_now))
        before, z = vector(self.u0), vector(self.z0) if translation.nz else x[:0]
        params = translation.params(tvp, p, z)

        arguments: dict[str, Any] = {"params": {"values": params[:, None]}}
        if self._last is None or (before != self._last[0]).any():
            arguments |= {"u_prev": np.pad(before, (0, translation.n_slacks))}
        start = translation.start(x, before, z)
        if self._last is None:
            held = self._guess or (start, arguments["u_prev"])
            arguments["guess"] = first_guess(self.controller.solver, start, held, arguments)
        u = self.controller.step(start, **arguments)
        if next(self._steps) % _STEPS_PER_LOOK == 0:
            arguments |= {"u_prev": np.pad(before, (0, translation.n_slacks)), "guess": None}
            if better := look_around(self.controller, start, arguments):
                u = self.controller.step(start, **arguments | {"guess": better})
        u = u[: translation.nu]
        solution = self.controller.solution.to_numpy()
        self._last, self._guess = (u.copy(), solution, params), None

        intervals = recorder.intervals(solution.x, solution.u, params, settings.store_full_solution)
        z_now, aux = recorder.first(intervals)
        seconds, (*_, n_tvp, n_p) = time.perf_counter() - began, translation.source.sizes
        self.solver_stats = {
            "success": solution.converged
            or (self.controller.solver.options.real_time and not self.controller.fell_back),
            "return_status": str(solution.status),
            "iter_count": solution.iterations,
            "t_wall_total": seconds,
        }
        rows = {"_x": x, "_u": u, "_z": z_now, "_tvp": tvp[:n_tvp], "_p": p[:n_p], "_time": time_now, "_aux": aux}
        rows["opt_p_num"] = np.concatenate([x, tvp, p, before])
        if settings.store_full_solution:
            rows["_opt_x_num"], rows["_opt_aux_num"] = recorder.whole(solution.x, solution.u, intervals)
        if settings.store_lagr_multiplier:
            rows["_lam_g_num"] = np.nan
        rows |= {name: self.solver_stats.get(name, np.nan) for name in settings.store_solver_stats}
        self._history.append(self.data, rows)

        self.t0 = time_now + settings.t_step
        self.x0.master, self.u0.master = ca.DM(x.tolist()), ca.DM(u.tolist())
        if translation.nz and np.isfinite(z_now).all():
            self.z0.master = ca.DM(z_now.tolist())
        return u[:, None]

    @property
    def opt_x_num_unscaled(self: Any) -> Any:
        if self._last is None:
            return self.opt_x(0)
        _, solution, params = self._last
        intervals = self._recorder.intervals(solution.x, solution.u, params, is_whole=True)
        return self.opt_x(self._recorder.whole(solution.x, solution.u, intervals)[0])

    @property
    def opt_x_num(self: Any) -> Any:
        return self.opt_x(self.opt_x_num_unscaled.master / self.opt_x_scaling.master)
