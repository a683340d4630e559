"""Record one step of BDF2 as a program, whose inputs include the past."""

from typing import Any

import numpy as np

from rbcli.bounds.parabolic import RunningSums
from rbcli.kernel.tape import Program
from rbcli.kernel.traced import Traced
from rbcli.online import readings
from rbcli.online.bundle import Bundle
from rbcli.online.compiled.tracing import Unserved, recording
from rbcli.online.fixed_step import FixedStepSimulation
from rbcli.outputs.output import Outputs
from rbcli.system.expansion import Weights
from rbcli.system.history import History
from rbcli.system.steppers.bdf2 import StepState


def program(bundle: Bundle) -> Program:
    """The inputs are the parameters, the step's length and number, and a memory of zeros at first.

    The results are those of `enum result` in model.c.in, then the new memory.
    """
    with recording(bundle) as traced:
        return _record(traced)


def _record(bundle: Bundle) -> Program:
    model, end = bundle.model, bundle.model.expansion.require_interval().end
    names = [parameter.name for parameter in model.expansion.own_parameters]
    liftings = len(model.system.lifting)
    width = liftings + model.system.size
    inputs = Traced.inputs(len(names) + 2 + len(RunningSums._fields) + 2 * width)
    dt, n, *sums = inputs.T[len(names) : -2 * width]
    past = [inputs[:, -2 * width : -width], inputs[:, -width:]]

    simulation = FixedStepSimulation(model, inputs.named(names), History(), dt)
    simulation.state = StepState(
        n - 1, [u[:, :liftings] for u in past], [u[:, liftings:] for u in past]
    )
    simulation.estimator.sums = RunningSums(*sums)
    estimate, rate = simulation.advance(np.where(abs(n * dt - end) <= 1e-6 * dt, end, n * dt))
    outputs = readings.read(model, estimate.state, estimate.certificate, rate)
    with_initial_outputs(bundle, outputs, estimate.state.weights, n == 0)

    u, estimator = estimate.state.coefficients_with_lifting, simulation.estimator
    return inputs.program(
        *(simulation.steady.inside & (dt > 0), np.isfinite(u).all(axis=1), estimate.holds),
        *(0 * n, estimator.error_bound, *outputs.bounds.values(), *outputs.values.values()),
        *(*estimator.sums, u, past[0]),
    )


def with_initial_outputs(bundle: Bundle, outputs: Outputs, weights: Weights, at_start: Any) -> None:
    """Where the time is `at_start`, replace the outputs by those of the initial state."""
    if initial := bundle.model.expansion.initial_rise:
        if not (start := readings.read_separated(bundle, initial, weights)):
            raise Unserved(
                "its initial state is no sum of products f(x, y, z) * g(parameters), so the "
                "outputs at time 0 take a pass over the mesh"
            )
        for mine, theirs in ((outputs.values, start.values), (outputs.bounds, start.bounds)):
            mine |= {name: np.where(at_start, theirs[name], mine[name]) for name in mine}
