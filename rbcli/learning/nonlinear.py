"""A branch for a nonlinear problem, trained on its reduced residual with no label."""

from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor, nn

from rbcli.learning import design
from rbcli.learning.default import Cycles
from rbcli.learning.networks import Linear, to_array
from rbcli.learning.plan import Plan, Samples
from rbcli.learning.soap import Soap
from rbcli.online.branch import LinearBranch
from rbcli.online.reduced import ReducedModel, Surrogate
from rbcli.online.steady_states import clear_of_runaway
from rbcli.parameters.variables import stream
from rbcli.problem.settings import TrainSettings
from rbcli.reduction.samples import Sampler
from rbcli.store.codec import Lazy
from rbcli.system.expansion import Weights
from rbcli.system.reduced import norms
from rbcli.system.solve import newton_step
from rbcli.system.system import System

_VALIDATED = 500


class NewtonResidual(nn.Module):
    """The loss |J^-1 r|^2 relative to the answer's size, with J the Jacobian at the answer.

    An exponential or a fourth power makes r itself span many decades. With J held fixed, the
    gradient is -2 J^-1 r. A target is a sample's row in `system`.
    """

    def __init__(self, system: System, scale: float) -> None:
        super().__init__()
        self.system, self.scale = system, scale

    def __deepcopy__(self, _: object) -> "NewtonResidual":
        return self

    @np.errstate(all="ignore")
    def forward(self, output: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        system, scale = self.system[to_array(rows).astype(int)], self.scale
        c = to_array(output).astype(float)
        step = system.jacobian(c)(system.residual(c), None)
        # Past the solution an exponential shortens the step, so a large c must not excuse it.
        sizes = (norms(c).clip(max=scale) + 0.03 * scale)[:, None]
        step = np.where(np.isfinite(step), step, -c) / sizes
        step /= np.maximum(1, norms(step))[:, None]  # far off, only its direction counts
        return output.new_tensor(np.mean(norms(step) ** 2)), output.new_tensor(-2 * step / sizes)


def plan(
    model: ReducedModel, sampler: Sampler, trunk_error: float, settings: TrainSettings
) -> Plan:
    """Plan the training. A wide range is an input on both the linear and the logarithmic scale."""
    assert model.nonlinear
    parameters, batch_size = model.expansion.parameters, settings.batch_size or 128
    inputs = parameters + [replace(p, log=not p.log) for p in parameters if p.high > 30 * p.low > 0]
    count = settings.samples or 100 * min(batch_size, 2048)
    rng = stream(settings.seed, "branch samples")
    parts = sampler.draw(count, rng), sampler.draw(2 * _VALIDATED, rng)[-_VALIDATED:]
    weights = Weights.joined([part.weights(model.expansion) for part in parts])
    if model.nonlinear.may_run_away:
        without_mesh = Surrogate(model, None, Lazy.of(np.zeros((0, 0))))
        kept = clear_of_runaway(sampler.surrogate or without_mesh, weights)
        weights, count = weights[kept], min(int(np.searchsorted(kept, count)), len(kept) - 1)
    system = model.at(weights)
    few = system[-64:]
    with np.errstate(all="ignore"):  # one damped step says how large the answers are
        guess = model.nonlinear.first_guess(few)
        sizes = norms(newton_step(few, guess, few.residual(guess))[0])
    scale = float(np.median(np.nan_to_num(sizes))) or 1.0
    width, depth = (48, 4) if len(parameters) <= 3 else (96, 3)
    network = design.network(len(inputs), model.system.size, width, depth, settings)
    network.layers[-1][-1] = model.nonlinear.start / scale
    branch = LinearBranch(network, inputs, np.zeros(0), np.array([scale]))
    features = branch.features(weights.values, weights, system.rhs)
    rows = np.arange(len(weights), dtype=float)
    training, validation = (
        Samples([feature[part] for feature in features], [rows[part]])
        for part in (slice(count), slice(count, None))
    )
    rate = settings.learning_rate or 1e-2
    return Plan(
        Linear(branch),
        NewtonResidual(system, scale),
        training,
        validation,
        partial(Soap, lr=rate),
        Cycles(rate, trunk_error),
        batch_size,
        settings.epochs or 70,
    )
