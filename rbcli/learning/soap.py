"""SOAP (Vyas et al., 2024): Adam in the eigenbases of each weight matrix's gradient covariances."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.95, 0.99
_REFRESH = 20  # steps between eigendecompositions
_LONGEST = 1024  # a longer side is left unrotated


def _eigenbasis(covariance: Tensor) -> Tensor:
    scaled = covariance.double() / covariance.trace().double().clamp_min(1e-300)
    return torch.linalg.eigh(scaled)[1].to(covariance.dtype).contiguous()


def _rotated(matrix: Tensor, state: dict[str, Tensor], back: bool = False) -> Tensor:
    if "left" in state:
        matrix = (state["left"] if back else state["left"].T) @ matrix
    if "right" in state:
        matrix = matrix @ (state["right"].T if back else state["right"])
    return matrix


class Soap:
    """Every parameter is a matrix. Both moments are kept in the rotated frame.

    It is no `torch.optim.Optimizer`, since making one imports torch's compiler, in over a second.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        self.param_groups: list[dict[str, Any]] = [{"params": list(parameters), "lr": lr}]
        self.state: defaultdict[Tensor, Any] = defaultdict(dict)

    @torch.no_grad()
    def step(self) -> None:
        group = self.param_groups[0]
        for weights in group["params"]:
            gradient, state = weights.grad, self.state[weights]
            if not state:
                state["step"] = torch.zeros(())
                state["mean"] = torch.zeros_like(weights)
                state["square"] = torch.zeros_like(weights)
            step = int(state["step"].add_(1))
            self._follow(gradient, state, refresh=step % _REFRESH == 1)
            gradient = _rotated(gradient, state)
            state["mean"].lerp_(gradient, 1 - _MOMENTUM)
            state["square"].lerp_(gradient * gradient, 1 - _MEMORY)
            update = _rotated(state["mean"] / state["square"].sqrt().add_(1e-12), state, back=True)
            correction = (1 - _MEMORY**step) ** 0.5 / (1 - _MOMENTUM**step)
            weights.sub_(update, alpha=group["lr"] * correction)

    @staticmethod
    def _follow(gradient: Tensor, state: dict[str, Tensor], refresh: bool) -> None:
        """Update the covariances, and with `refresh` turn the frame to them."""
        mean = _rotated(state["mean"], state, back=True) if refresh else None
        for side, rows in (("left", gradient), ("right", gradient.T)):
            if len(rows) <= _LONGEST:
                key = f"{side}_covariance"
                if key not in state:
                    state[key] = rows.new_zeros(len(rows), len(rows))
                state[key].addmm_(rows, rows.T, beta=_MEMORY, alpha=1 - _MEMORY)
                if refresh:
                    state[side] = _eigenbasis(state[key])
        if mean is not None:
            state["mean"] = _rotated(mean, state)
