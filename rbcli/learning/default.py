"""The default recipe: a branch that is linear in the data, trained until the trunk limits it."""

from functools import partial
from typing import Any

import numpy as np

from rbcli.learning import design
from rbcli.learning.head import solve_head
from rbcli.learning.losses import NormalResidual, ReducedResidual
from rbcli.learning.networks import Inverse, Linear, Trainable
from rbcli.learning.plan import Plan, Samples
from rbcli.learning.soap import Soap
from rbcli.online.branch import InverseBranch, LinearBranch
from rbcli.online.reduced import ReducedModel
from rbcli.parameters.variables import reference_of, stream, take
from rbcli.problem.settings import TrainSettings
from rbcli.reduction.samples import Queries, Sampler
from rbcli.system.reduced import norms

_STEPS_AN_EPOCH = 100
_FIRST_CYCLE = 10  # epochs
_NEAR_TRUNK = 0.5  # a residual this far below the trunk's adds about a tenth to the bound
_PRECISION = 1e-6  # the least relative residual that single-precision steps are asked for
_PROGRESS = 0.8  # a cycle has stalled unless it multiplies the residual by less


class Cycles:
    """Cycles of doubling length, in each of which the rate warms up, holds, then falls to zero.

    The loss is low only at a cycle's end, so the last cycle is shortened to fit the limits.
    """

    def __init__(self, peak: float, trunk_residual: float, first: int = _FIRST_CYCLE) -> None:
        self.peak, self.trunk_residual, self.first = peak, trunk_residual, first
        self.state: dict[str, Any] = {"start": 0, "end": 0, "length": 0, "before": np.inf}

    def rate(self, position: float) -> float:
        start, end = self.state["start"], self.state["end"]
        return self.peak * min(2 * (position - start), 1, (end - position) / (0.8 * (end - start)))

    def is_settled(self, epoch: int) -> bool:
        return bool(epoch) and epoch == self.state["end"]

    def review(self, epoch: int, losses: list[float], last: int) -> str | None:
        state, residual = self.state, min(losses) ** 0.5
        if epoch == state["end"]:
            if residual <= _NEAR_TRUNK * self.trunk_residual:
                return "trunk"
            if residual <= _PRECISION:
                return "precision"
            if epoch >= last:
                return None
            is_whole = state["end"] - state["start"] == state["length"]
            if (
                is_whole
                and state["length"] > 2 * _FIRST_CYCLE
                and residual > _PROGRESS * state["before"]
            ):
                return "stalled"
            length = 2 * state["length"] or self.first
            state.update(start=epoch, length=length, before=residual)
        state["end"] = max(epoch + 1, min(state["start"] + state["length"], last))
        return None


def plan(
    model: ReducedModel, sampler: Sampler, trunk_residual: float, settings: TrainSettings
) -> Plan:
    """Plan the training. `trunk_residual` is RB-Galerkin's mean relative residual."""
    is_linear = design.kind_of(model, settings) == "linear"
    dimension = len(model.expansion.operator_parameters)
    batch_size, cycles = (512, 4) if is_linear and dimension > 3 else (128, 5)
    batch_size = settings.batch_size or batch_size
    count = settings.samples or _STEPS_AN_EPOCH * min(batch_size, 2048)
    rng, (first, second) = stream(settings.seed, "branch samples"), sampler.split(0.1)
    split = first.draw(count, rng), second.draw(2000, rng)[-1000:]  # validate without the corners
    sample = split[1].weights(model.expansion)
    branch: LinearBranch | InverseBranch
    module: Trainable
    if is_linear:
        module = Linear(branch := design.linear(model, sample, settings))
    else:
        module = Inverse(branch := design.inverse(model, sample, settings))
    spans = np.abs(sample.operator).max(axis=0)
    spans[spans == 0] = 1  # single precision has a narrow range: keep every weight near 1
    training, validation = (_samples(model, branch, queries) for queries in split)
    for samples in (training, validation):
        samples.targets[0] = samples.targets[0] / spans
    blocks = model.system.operator * spans[:, None, None]
    loss = ReducedResidual(blocks)
    if not model.symmetric:
        reference = model.expansion.weights(reference_of(model.expansion.parameters), 1)
        inverse = np.linalg.inv(model.system.matrix(reference.operator[0]))
        loss, trunk_residual = NormalResidual(inverse @ blocks), 0
        for samples in (training, validation):
            theta, rhs = samples.targets[0], samples.targets[1] @ inverse.T
            sizes = norms(rhs)[:, None].clip(1e-6 * norms(rhs).max() + 1e-300)
            samples.targets = [theta / sizes, rhs / sizes]
    rate = settings.learning_rate or 1e-2
    return Plan(
        module,
        loss,
        training,
        validation,
        partial(Soap, lr=rate),
        Cycles(rate, trunk_residual),
        batch_size,
        settings.epochs or _FIRST_CYCLE * (2**cycles - 1),
        polish=solve_head if is_linear else None,
    )


def _samples(
    model: ReducedModel, branch: LinearBranch | InverseBranch, queries: Queries
) -> Samples:
    """Scale each sample's data to size 1, so that all relative errors count alike."""
    weights = queries.weights(model.expansion)
    rhs = model.system.rhs(weights)
    sizes = norms(rhs)
    if isinstance(branch, LinearBranch):  # its terms may cancel in F_rb, but its errors do not
        amounts = branch.features(queries.values, weights, rhs)[1]
        sizes = norms(amounts) * (weights.operator @ branch.stiffness)
    rows = np.flatnonzero(sizes > 1e-12 * sizes.max()) if sizes.any() else np.arange(len(sizes))
    sizes = np.where(sizes > 0, sizes, 1)[rows, None]
    weights, rhs = weights[rows], rhs[rows] / sizes
    weights.load, weights.dirichlet = weights.load / sizes, weights.dirichlet / sizes
    return Samples(
        branch.features(take(queries.values, rows), weights, rhs), [weights.operator, rhs]
    )
