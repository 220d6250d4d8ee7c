"""A PyTorch backend for treeilqr, which uses only the public contract."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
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

    def needs_gradient(self, value: Any) -> bool:
        if isinstance(value, dict | list | tuple):
            return any(map(self.needs_gradient, value.values() if isinstance(value, dict) else value))
        return self.owns(value) and value.requires_grad and torch.is_grad_enabled()

    def detached(self, value: Any, name: str = "") -> Any:
        """A solve reads tensors through `to_numpy`, which cuts them off."""
        if name and self.needs_gradient(value):
            raise ValueError(f"a solve has no gradient in {name}. Detach them, or use constraints that read params.")
        return value

    def with_gradient(self, inputs: Any, outputs: Any, saved: Any, pull_back: Callable[[Any, Any], Any]) -> Any:
        return _Attach.apply(outputs, partial(pull_back, saved), *inputs)


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, outputs: Any, pull_back: Callable[[Any], Any], *inputs: torch.Tensor) -> Any:
        context.pull_back, context.homes = pull_back, [(value.device, value.dtype) for value in inputs]
        context.set_materialize_grads(False)
        return tuple(output.clone() for output in outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *slopes: Any) -> Any:
        found = zip(context.pull_back(slopes), context.homes, strict=True)
        return None, None, *(slope.to(*home) for slope, home in found)
