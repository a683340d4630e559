"""A branch for a model that applies its operator through the quadrature points.

The loss is the energy, as for affine blocks, so training needs no label. A field with many
parameters leaves a fixed set of samples too sparse, so new ones are drawn every few epochs.
"""

from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor, nn

from rbcli.arrays import Array
from rbcli.learning import design
from rbcli.learning.default import Cycles
from rbcli.learning.networks import Linear, to_array
from rbcli.learning.plan import Plan, Samples
from rbcli.learning.soap import Soap
from rbcli.online.batch import Batch, assembled
from rbcli.online.branch import LinearBranch, Perceptron, unit_inputs
from rbcli.online.reduced import Surrogate
from rbcli.parameters.variables import Columns, Variable, batches, draw, stream, take
from rbcli.problem.settings import TrainSettings
from rbcli.system.expansion import Weights
from rbcli.system.quadrature_blocks import QuadratureBlocks
from rbcli.system.reduced import norms
from rbcli.system.solve import solve
from rbcli.system.system import System

_FEW_TERMS = 4  # loads and liftings, up to which the branch has N outputs for each
_BATCH, _STEPS_AN_EPOCH = 128, 100
_EPOCHS_A_DRAW = 2
_HELD_NUMBERS = 4e7  # of the fields of one draw
_WORK = 3e9  # samples times quadrature points, in the whole of a default training
_VALIDATED = 500
_GAIN = 0.25  # the root mean square of the network's inputs


class QuadratureResidual(nn.Module):
    """The loss of ReducedResidual, with the operator applied by `blocks`, in NumPy.

    A typical sample has a load and an answer of size 1. The rare ones that are far larger count
    by their relative error, so that the tails of a log-normal field do not rule the steps.
    """

    def __init__(self, blocks: QuadratureBlocks) -> None:
        super().__init__()
        self.blocks = {torch.float64: blocks, torch.float32: blocks.in_single_precision()}

    def __deepcopy__(self, _: object) -> "QuadratureResidual":
        return self

    def forward(self, output: Tensor, theta: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
        image = self.blocks[theta.dtype].apply(theta.cpu().numpy(), to_array(output))
        excess = torch.from_numpy(image).to(rhs) - rhs
        load, answer = (own.norm(dim=1, keepdim=True).clamp_min(1) for own in (rhs, output))
        return (excess / load).square().sum(1).mean(), 2 * excess / (load * answer)


class ScaledLinear(Linear):
    """A Linear branch whose network trains on the inputs (x - `centres`) `gains`."""

    centres: Tensor
    gains: Tensor

    def __init__(self, start: LinearBranch, centres: Array, gains: Array) -> None:
        super().__init__(start)
        self.register_buffer("centres", torch.tensor(centres))
        self.register_buffer("gains", torch.tensor(gains))

    def hidden(self, x: Tensor) -> Tensor:
        return super().hidden((x - self.centres) * self.gains)

    def perceptron(self) -> Perceptron:
        network = super().perceptron()
        first = network.layers[0]
        first[:-1] *= to_array(self.gains)[:, None]
        first[-1] -= to_array(self.centres) @ first[:-1]
        return network


def plan(surrogate: Surrogate, trunk_residual: float, settings: TrainSettings) -> Plan:
    """Plan the training, as one cycle whose length follows from the parameters and the mesh."""
    blocks, parameters = surrogate.quadrature_blocks, surrogate.model.expansion.parameters
    assert blocks
    few = min(64, 8 * surrogate.pass_size)
    pilot = draw(parameters, few, stream(settings.seed, "branch scales"))
    weights, system = _system(surrogate, pilot, few)
    branch, points = _branch(surrogate, weights, system, settings), system.operator.shape[1]
    most = max(64, int(_HELD_NUMBERS / points))
    batch_size = settings.batch_size or min(_BATCH, max(32, most // 50))
    count = settings.samples or min(_STEPS_AN_EPOCH * batch_size, most)

    def samples(purpose: str, count: int) -> Samples:
        values = draw(parameters, count, stream(settings.seed, purpose))
        return _samples(surrogate, branch, values, count)

    kept = lru_cache(maxsize=1)(samples)

    def of_epoch(epoch: int) -> Samples:
        return kept(f"branch samples {0 if settings.samples else epoch // _EPOCHS_A_DRAW}", count)

    steps = min(
        np.interp(len(branch.parameters), [2, 16, 64], [1500, 5000, 7000]),
        _WORK / points / batch_size,
    )
    epochs = settings.epochs or max(4, round(max(steps, 500) * batch_size / count))
    rate = settings.learning_rate or 5e-3
    return Plan(
        ScaledLinear(branch, *_input_scales(surrogate, branch.parameters, weights)),
        QuadratureResidual(blocks),
        of_epoch(0),
        samples("branch validation", min(_VALIDATED, max(32, most // 8))),
        partial(Soap, lr=rate),
        Cycles(rate, trunk_residual, epochs),
        batch_size,
        epochs,
        renewed=of_epoch,
    )


def _system(surrogate: Surrogate, values: Columns, count: int) -> tuple[Weights, System]:
    weights = surrogate.model.expansion.weights(values, count)
    if surrogate.model.expansion.assembled:
        weights = assembled(surrogate, Batch(weights)).weights
    return weights, surrogate.at(weights)


def _branch(
    surrogate: Surrogate, weights: Weights, system: System, settings: TrainSettings
) -> LinearBranch:
    """Return the untrained branch. It is linear in the loads and liftings if they are few."""
    expansion, own = surrogate.model.expansion, surrogate.model.system
    stiffness, parameters = own.operator[:, 0, 0], expansion.operator_parameters
    level = weights.operator @ stiffness

    def typical(rhs: Array) -> float:
        return float(np.median(norms(rhs) / np.abs(level)))

    if expansion.assembled or not 0 < len(own.load) + len(own.lifting) <= _FEW_TERMS:
        scales, stiffness = [typical(system.rhs)], stiffness[:0]
        parameters = expansion.parameters
    else:
        units = (np.tile(unit, (len(weights), 1)) for unit in np.eye(len(own.lifting)))
        lifted = (typical(system.blocks.apply_lifting(system.operator, unit)) for unit in units)
        scales = [*norms(own.load), *lifted]
    width = int(np.interp(len(parameters), [4, 16], [96, 192]))
    network = design.network(len(parameters), len(scales) * own.size, width, 3, settings)
    return LinearBranch(network, parameters, stiffness, np.array(scales))


def _input_scales(
    surrogate: Surrogate, parameters: list[Variable], weights: Weights
) -> tuple[Array, Array]:
    """Return the centre and the gain of each input of the network.

    A parameter that changes the system little starts as a faint input. Raised to the size of the
    leading modes, the faint ones would be noise that the network has to unlearn.
    """
    ends, effects = [], []
    for parameter in parameters:
        typical = {parameter.name: parameter.quantiles(np.array([0.16, 0.84]))}
        ends.append(unit_inputs([parameter], typical, 2)[:, 0])
        system = _system(surrogate, take(weights.values, [0, 0]) | typical, 2)[1]
        first, second = system.residual(solve(system[:1]).repeat(2, axis=0))
        effects.append(np.linalg.norm(first - second))
    shares = (np.array(effects) / max(*effects, 1e-300)).clip(1e-3, 1)
    shares *= _GAIN * np.sqrt(len(shares)) / np.linalg.norm(shares)
    return np.mean(ends, axis=1), 2 * shares / np.ptp(ends, axis=1).clip(1e-6)


def _samples(surrogate: Surrogate, branch: LinearBranch, values: Columns, count: int) -> Samples:
    """Scale each sample's system to size 1, so that all relative errors count alike."""
    stiffness, parts = surrogate.model.system.operator[:, 0, 0], []
    for rows in batches(count, surrogate.pass_size / 2):
        weights, system = _system(surrogate, take(values, rows), rows.stop - rows.start)
        x, amounts = branch.features(weights.values, weights, system.rhs)
        level, size = (weights.operator @ stiffness)[:, None], norms(amounts).clip(1e-300)[:, None]
        theta = np.multiply(system.operator, 1 / level, dtype=np.float32, casting="unsafe")
        parts.append([x, amounts / size, theta, system.rhs / (level * size)])
    x, amounts, theta, rhs = map(np.concatenate, zip(*parts, strict=True))
    return Samples([x, amounts], [theta, rhs])
