"""The residual loss is quadratic in a linear branch's last layer, so it can be solved for."""

import torch
from torch import Tensor

from rbcli.learning.losses import ReducedResidual
from rbcli.learning.networks import Linear

_SAMPLES, _STEPS = 20_000, 30


def solve_head(
    module: Linear, loss: ReducedResidual, inputs: list[Tensor], targets: list[Tensor]
) -> None:
    """Conjugate gradients on whitened features, whose condition is then that of A_rb alone."""
    x, amounts, theta, rhs = (tensor[:_SAMPLES] for tensor in (*inputs, *targets))
    hidden = torch.nn.functional.pad(module.hidden(x), (0, 1), value=1.0)
    features = (hidden[:, :, None] * amounts[:, None, :]).flatten(1)
    if len(features) < 10 * features.shape[1]:
        return
    white, singular, rotation = torch.linalg.svd(features, full_matrices=False)
    kept = singular > 1e-9 * singular[0]
    white = white[:, kept]
    residual = white.T @ (rhs - loss.apply_operator(theta, module(x, amounts)))
    change, direction, size = torch.zeros_like(residual), residual, residual.square().sum()
    for _ in range(_STEPS):
        if not size > 0:
            break
        image = white.T @ loss.apply_operator(theta, white @ direction)
        step = size / (direction * image).sum()
        change, residual = change + step * direction, residual - step * image
        size, previous = residual.square().sum(), size
        direction = residual + size / previous * direction
    head = module.layers[-1]
    head += ((rotation[kept].T / singular[kept]) @ change).view_as(head)
