"""What takes a do-mpc controller's place in the user's loop."""

import time
from typing import Any

import casadi as ca
import numpy as np

from treeilqr import checks
from treeilqr.backend import Backend
from treeilqr.dompc import reading
from treeilqr.dompc.deferred import Deferred
from treeilqr.dompc.guesses import Scout
from treeilqr.dompc.history import History, Recorder, Step
from treeilqr.dompc.reading import vector
from treeilqr.dompc.translation import Translation
from treeilqr.mpc.controller import Controller, last_result
from treeilqr.options import Options
from treeilqr.solver import Solver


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

    def prepare(self: Any, backend: str | Backend, options: Options | None) -> None:
        self._translation = translation = Translation(reading.read(self))
        self.controller = Controller(Solver(translation.problem(), backend, options=options))
        self._feed, self._scout = translation.feed(), Scout(self.controller.solver)
        self._recorder = Recorder(translation, self._feed, self.controller.solver)
        self._later_data = Deferred(History(self._recorder).extend, keeps_all=True)
        self._later_x0, self._later_u0, self._later_z0 = (Deferred(_fill, keeps_all=False) for _ in range(3))
        self._has_new_bounds, self._stored_nodes = False, slice(None if self.settings.store_full_solution else 1)
        self._last: Step | None = None
        self._held: Any = None
        if self.flags["set_initial_guess"]:
            self.set_initial_guess()

    def note_new_bounds(self) -> None:
        self._has_new_bounds = True

    def set_initial_guess(self: Any) -> None:
        """The next step starts afresh, from `x0` and `u0` held along the horizon."""
        feed = self._translation.feed()
        feed.x[:], feed.u_before[:], feed.z[:] = vector(self.x0), vector(self.u0), vector(self.z0)
        self._held = feed.gathered()[0], feed.u_prev()
        self.flags["set_initial_guess"], self._last = True, None
        self.controller.reset()

    def make_step(self: Any, x0: Any) -> np.ndarray:
        """The input for the measured state `x0`, as a column."""
        began, time_now = time.perf_counter(), self.t0
        if self._has_new_bounds:
            self.prepare(self.controller.solver.backend, self.controller.solver.options)
        controller, feed = self.controller, self._feed
        u = self._solve(is_going_on=self._read(x0, time_now))
        result, nodes = last_result(controller), self._stored_nodes
        u, numbers = u[: len(feed.u_before)], feed.numbers.copy()
        plan = result.x[nodes].copy(), result.u[nodes].copy()
        if feed.z.size:
            feed.z[:] = self._recorder.first_z(*plan)
            self._later_z0.add(self.z0, feed.z.copy())
        outcome = int(result.code), int(result.iterations), controller.fell_back, time.perf_counter() - began
        self._last = Step._make([time_now, numbers, u, *plan, *outcome])
        self._later_data.add(self.data, self._last)
        self._later_x0.add(self.x0, numbers[: len(feed.x)])
        self._later_u0.add(self.u0, u)
        self.t0 = time_now + self.settings.t_step
        return u[:, None].copy()

    def _read(self: Any, x0: Any, time_now: np.ndarray) -> bool:
        """Fill the feed. Gives whether the input before is the controller's own."""
        feed, last = self._feed, self._last
        if type(x0) is not np.ndarray or x0.dtype.kind != "f" or x0.shape not in ((len(feed.x), 1), feed.x.shape):
            x0 = checks.state_vector("x0", checks.real_array("x0", getattr(x0, "master", x0)), len(feed.x))
        feed.x[:] = x0.ravel()
        if feed.tvp.size:
            feed.tvp[:] = vector(self.tvp_fun(time_now))
        if feed.p.size:
            feed.p[:] = vector(self.p_fun(time_now))
        if feed.z.size and not self._later_z0.is_waiting(self.z0):
            feed.z[:] = vector(self.z0)
        if last and self._later_u0.is_waiting(self.u0):
            feed.u_before[:] = last.input
            return True
        feed.u_before[:] = vector(self.u0)
        return last is not None and np.array_equal(feed.u_before, last.input)

    def _solve(self, is_going_on: bool) -> np.ndarray:
        controller, feed, (start, arguments) = self.controller, self._feed, self._feed.gathered()
        if not is_going_on:
            arguments = arguments | {"u_prev": feed.u_prev()}
        if self._last is None:
            held, self._held = self._held or (start, feed.u_prev()), None
            return controller.step(start, guess=self._scout.first_guess(start, held, arguments), **arguments)
        u = controller.step(start, **arguments)
        if self._scout.is_due(int(last_result(controller).iterations)):
            arguments = arguments | {"u_prev": feed.u_prev()}
            if cheaper := self._scout.cheaper(controller.solution, start, arguments):
                return controller.step(start, guess=cheaper, **arguments)
        return u

    @property
    def solver_stats(self: Any) -> dict[str, Any]:
        return self._recorder.statistics(self._last) if self._last else {}

    @property
    def opt_x_num_unscaled(self: Any) -> Any:
        if self._last is None:
            return self.opt_x(0)
        result = last_result(self.controller)
        return self.opt_x(self._recorder.plan(result.x, result.u, self._last.numbers))

    @property
    def opt_x_num(self: Any) -> Any:
        return self.opt_x(self.opt_x_num_unscaled.master / self.opt_x_scaling.master)


def _fill(structure: Any, values: list[np.ndarray]) -> None:
    structure.master = ca.DM(values[-1].tolist())
