"""A PyTorch backend for treeilqr, which uses only the public contract."""

import contextlib
from collections.abc import Iterator
from typing import Any

import array_api_compat.torch
import numpy as np
import torch

from treeilqr.backend import Backend


class TorchBackend(Backend):
    contract_version = 1
    xp = array_api_compat.torch

    def __init__(self, device: str = "cpu", dtype: str = "float64") -> None:
        super().__init__(dtype)
        self.device = torch.empty(0, device=device).device
        self.on_accelerator = self.device.type != "cpu"

    def asarray(self, array: Any) -> torch.Tensor:
        # A tensor cannot share an array that is read-only or has negative strides.
        return super().asarray(np.array(array) if isinstance(array, np.ndarray) else array.detach())

    def to_numpy(self, array: Any) -> np.ndarray:
        return array.numpy(force=True) if self.owns(array) else np.asarray(array)

    def owns(self, value: Any) -> bool:
        return isinstance(value, torch.Tensor)

    def solve(self, matrix: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
        return torch.linalg.solve_ex(matrix, right).result

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        with torch.no_grad(), super().context():
            yield
