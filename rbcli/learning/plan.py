"""What a recipe hands to the training loop."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from rbcli.arrays import Array
from rbcli.learning.networks import Trainable
from rbcli.solvers.solver import Solver


@dataclass
class Samples:
    """What the branch reads and what the loss reads, one row a sample."""

    inputs: list[Array]
    targets: list[Array]

    def __len__(self) -> int:
        return len(self.targets[0])


class LearningRateSchedule(Protocol):
    """Sets the learning rate and says when to stop. `state` is plain data, for checkpoints."""

    state: dict[str, Any]

    def rate(self, position: float) -> float:
        """Return the learning rate after `position` epochs."""

    def is_settled(self, epoch: int) -> bool:
        """Whether the weights after this epoch are worth polishing."""

    def review(self, epoch: int, losses: list[float], last: int) -> str | None:
        """Return a reason to stop, if any. `last` is the last epoch that the limits allow."""


class Optimiser(Protocol):
    """What the loop uses of a torch optimiser."""

    param_groups: list[dict[str, Any]]
    state: defaultdict[Tensor, Any]

    def step(self) -> object: ...


def backpropagate(
    module: Trainable,
    optimiser: Optimiser,
    loss: nn.Module,
    inputs: list[Tensor],
    targets: list[Tensor],
) -> Tensor:
    """Return the loss of a batch, and take one step unless that loss is not finite."""
    output = module(*inputs)
    value, gradient = loss(output.detach().to(targets[0].dtype), *targets)
    if value.isfinite():
        module.zero_grad()
        output.backward((gradient / len(output)).float())
        optimiser.step()
    return value


@dataclass
class Plan:
    """A recipe's choices. `unit` turns the loss into the problem's own units.

    Steps are in single precision, with the loss in `precision`; validation is in double. `polish`
    may improve a double-precision copy of the weights, which training then does not go on from.
    Its last argument is the `time.perf_counter()` by which it must return.
    `solver` is the truth's, where the recipe uses it: its work is part of the model's cost.
    `renewed` gives an epoch's training samples, if the recipe draws new ones as it goes.
    """

    module: Trainable
    loss: nn.Module
    training: Samples
    validation: Samples
    optimiser: Callable[[Iterable[Tensor]], Optimiser]
    schedule: LearningRateSchedule
    batch_size: int
    epochs: int
    precision: torch.dtype = torch.float32
    unit: float = 1.0
    polish: Callable[[Any, Any, list[Tensor], list[Tensor], float], None] | None = None
    descend: Callable[[Trainable, Any, Any, list[Tensor], list[Tensor]], Tensor] = backpropagate
    solver: Solver | None = None
    renewed: Callable[[int], Samples] | None = None
