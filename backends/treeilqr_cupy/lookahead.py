"""Launch all that the driver is likely to ask for next, so that the host waits for the device only once."""

from typing import Any

from treeilqr.backend import Direction, Instance, Linearisation, LQRData, LQRResult, Merit, Point, Relaxation, Slopes
from treeilqr_cupy import node_kernels, riccati

_N_STEPS = 10


class Lookahead:
    """Both kinds of kernel for one solve. A linearisation or a repair also solves the LQR and tries every step.

    The driver's next calls are answered from the record. If it stops or updates its multipliers instead, the
    extra work is lost, which costs less than three more waits in every iteration.
    """

    def __init__(self, backend: Any, nodes: node_kernels.CudaNodeKernels, lqr: riccati.CudaRiccati) -> None:
        self._backend, self._nodes, self._lqr = backend, nodes, lqr
        self.advance = nodes.advance

    def linearise(self, instance: Instance, point: Point, relaxation: Relaxation, damping: Any) -> Linearisation:
        self._at = instance, point, relaxation
        data, evaluation, totals = self._nodes.launch_linearise(*self._at, damping)
        return node_kernels.linearisation(data, evaluation, self._look_ahead(data, totals))

    def repair(self, instance: Instance, lqr: LQRData, floor: float, part: float) -> LQRData:
        self._look_ahead(self._nodes.repair(instance, lqr, floor, part))
        return lqr

    def solve(self, data: LQRData, x0: Any) -> LQRResult:
        return self._result

    def slopes(self, instance: Instance, lqr: LQRData, direction: Direction) -> Slopes:
        return self._slopes

    def trial(
        self, instance: Instance, point: Point, relaxation: Relaxation, direction: Direction, step: float
    ) -> Merit:
        return self._merits.get(step) or self._nodes.trial(instance, point, relaxation, direction, step)

    def _look_ahead(self, data: LQRData, *more: Any) -> list[float]:
        """Gives the totals `more`, which ride along in the record."""
        arrays, flags = self._lqr.launch(data, data.c[0, :])  # the root has no defect, and does not move
        direction = Direction(*arrays[:3])
        slopes = self._nodes.launch_slopes(self._at[0], data, direction)
        merits = self._nodes.launch_trials(*self._at, direction, 1.0, _N_STEPS)
        record = self._backend.to_numpy(self._backend.xp.concat([flags, slopes, merits, *more])).tolist()
        self._result, self._slopes = riccati.result(arrays, record[:2]), Slopes(*record[2:5])
        self._merits = {0.5**k: Merit(*record[5 + 3 * k : 8 + 3 * k]) for k in range(_N_STEPS)}
        return record[5 + 3 * _N_STEPS :]
