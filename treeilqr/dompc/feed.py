"""From the numbers of one of do-mpc's steps to the arguments of ours."""

from collections.abc import Sequence
from typing import Any

import numpy as np


class Feed:
    """All the numbers lie in one array, so that a single gather gives the state and every node's parameters.

    Attributes:
        numbers: do-mpc's `opt_p_num`, and then the guess of `z`.
        x, tvp, p, u_before, z: the parts of that.
    """

    def __init__(
        self, sizes: Sequence[int], constants: np.ndarray, of_start: np.ndarray, of_params: np.ndarray, n_inputs: int
    ) -> None:
        """`of_start` and `of_params` are places among the numbers, and the `constants` that follow them."""
        self._pool = np.concatenate([np.zeros(sum(sizes)), constants])
        self.numbers = self._pool[: sum(sizes)]
        self.x, self.tvp, self.p, self.u_before, self.z = np.split(self.numbers, np.cumsum(sizes[:-1]))
        self._places, self._n_inputs = np.append(of_start, of_params), n_inputs
        self._gathered = np.empty(len(self._places))
        self._start, self.params = (
            self._gathered[: len(of_start)],
            self._gathered[len(of_start) :].reshape(of_params.shape),
        )
        self._arguments = {"params": {"values": self.params[:, None]}}

    def gathered(self) -> tuple[np.ndarray, dict[str, Any]]:
        """The state and the keywords of a solve. Like `params`, they last until the next call."""
        self._pool.take(self._places, out=self._gathered, mode="clip")  # the default mode works on a copy
        return self._start, self._arguments

    def params_of(self, numbers: np.ndarray) -> np.ndarray:
        """Of earlier steps, from a row of their `numbers` each."""
        pools = np.tile(self._pool, (len(numbers), 1))
        pools[:, : len(self.numbers)] = numbers
        return pools.take(self._places[len(self._start) :].reshape(self.params.shape), axis=1)

    def u_prev(self) -> np.ndarray:
        return np.pad(self.u_before, (0, self._n_inputs - len(self.u_before)))
