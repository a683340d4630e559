"""The new vectors of the greedy over histories: the leading modes of the errors of some runs."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from rbcli.arrays import Array
from rbcli.online.implicit_scheme import ReducedDynamics
from rbcli.parameters.variables import Columns, row_count
from rbcli.reduction.bases.pod import pod
from rbcli.reduction.model import ModelBuilder
from rbcli.system.expansion import Weights
from rbcli.system.reduced import norms
from rbcli.system.sparse import SparseBlocks
from rbcli.system.steppers.implicit import ImplicitStepper
from rbcli.system.steppers.stepper import Stopped
from rbcli.system.system import System
from rbcli.truth.system import LiftedSystem


@dataclass
class TrialRun:
    """The reduced model's answer to one history, with a row for the end of each step.

    `error` is its bound beside its `size`, in the norm of the mass matrix. Of that, the share
    `removable` is the trunk's. `loss` is how much larger the outputs' bounds are beside their rise.
    `factors` are those of the residual's functionals, scaled to their shares of the bound, and
    `rates` are their time scales. Both begin with a row for each step, and go on with the jumps.
    `room` is the residual that would cause an error as large as the solution.
    """

    dynamics: ReducedDynamics
    weights: Weights
    u: Array
    error: float
    removable: float
    loss: float
    factors: Array
    rates: Array
    room: float


def coarse_tolerance(dynamics: ReducedDynamics) -> float:
    """Return the tolerance of a run's steps. The residual at their ends is the trunk's alone."""
    return 2e-4 if dynamics.model.symmetric else 3e-3


def corrections(
    builder: ModelBuilder,
    finished: ModelBuilder,
    runs: list[TrialRun],
    aims: list[float],
    room: int,
) -> tuple[Array, int]:
    """Return at most `room` vectors of unknowns, and the number of solves that they took.

    The `runs` are those of the `finished` model, and should meet their `aims`. A flow carries an
    error far from its residual, so there the full model is stepped through the worst history.
    """
    trunk, inner_product = builder.primal.trunk.rows, builder.lifted.solver.inner_product
    before = builder.lifted.solver.back_substitutions

    def beyond_trunk(rows: Array) -> Array:
        return rows - (rows @ inner_product) @ trunk.T @ trunk

    if builder.lifted.space.symmetric:
        errors, tolerance, most = [], 0.02, 8 + len(trunk) // 4
        for responses, sizes in _responses(finished, runs, aims, most):
            new = beyond_trunk(responses)
            errors.append(new * (sizes / norms(new, inner_product).clip(1e-300))[:, None])
        chunks: Iterator[Array] = iter(errors)
    else:
        worst = max(zip(runs, aims, strict=True), key=lambda pair: pair[0].error / pair[1])[0]
        chunks = map(beyond_trunk, _snapshots(builder.lifted, worst))
        tolerance, most = 1e-3, 24 + len(trunk) // 2
    if (first := next(chunks, None)) is None:
        return trunk[:0], 0
    count = max(len(run.u) for run in runs)
    limit = min(room, most)
    vectors, _ = pod(chain([first], chunks), count, inner_product, tolerance, limit, False)
    return vectors, builder.lifted.solver.back_substitutions - before


def _responses(
    finished: ModelBuilder, runs: list[TrialRun], aims: list[float], most: int
) -> Iterator[tuple[Array, Array]]:
    """Yield the responses to the residuals' leading modes, with those modes' sizes.

    The residuals are sorted by the decades of their steps' rates. Each mode takes one steady solve
    at its rate, so the full model is never stepped.
    """
    factors = np.vstack([run.factors / aim for run, aim in zip(runs, aims, strict=True)])
    factors = np.nan_to_num(factors)
    coordinates = factors @ finished.primal.residual.representers
    owners = [(run, row % len(run.u)) for run in runs for row in range(len(run.rates))]
    decades, sizes = np.log10(np.concatenate([r.rates for r in runs])).round(), norms(coordinates)
    least = max(0.2, 0.01 * np.linalg.norm(sizes))
    for decade in np.unique(decades):
        rows = np.flatnonzero(decades == decade)
        mixtures, singular, _ = np.linalg.svd(coordinates[rows], full_matrices=False)
        if count := min(most, int((singular > least).sum())):
            run, step = owners[rows[sizes[rows].argmax()]]
            theta = run.weights.operator[[step]] + 10**decade * run.dynamics.mass.operator
            loads = _on_mesh(finished, mixtures[:, :count].T @ factors[rows])
            yield finished.lifted.sparse.inverse(theta)(loads, None), singular[:count]


def _on_mesh(finished: ModelBuilder, factors: Array) -> Array:
    """Return the residuals, on the unknowns, that have these factors of their functionals."""
    lifted, basis = finished.lifted, finished.primal.basis()
    of_loads, of_images = np.hsplit(factors, [len(lifted.loads)])
    by_block = of_images.reshape(len(factors), len(basis), -1).transpose(2, 0, 1)
    images = map(lifted.sparse.apply_lifting, np.eye(len(by_block))[:, None], by_block @ basis)
    return sum(images, of_loads @ lifted.loads)


def _snapshots(lifted: LiftedSystem, run: TrialRun) -> Iterator[Array]:
    """Yield the unknowns of the affine system after each of its steps through a run's history."""
    expansion, dynamics, space = lifted.system.expansion, run.dynamics, lifted.space
    blocks = SparseBlocks(space, lifted.solver, lifted.system.operator, keep=8)
    mass = expansion.mass_weights(dynamics.mass.values)
    size, schedule = dynamics.size(run.u), dynamics.schedule

    def systems(values: Columns) -> list[System]:
        system = replace(
            lifted.at(expansion.weights(values, row_count(values)), mass), blocks=blocks
        )
        return [system[row : row + 1] for row in range(len(system.rhs))]

    stepper = ImplicitStepper(schedule, systems, lambda u: size, coarse_tolerance(dynamics), False)
    stepper.ladder = schedule.end
    with suppress(Stopped):
        for steps in stepper.march():
            u = steps.coefficients.sum(axis=1)
            lifting = expansion.weights(schedule.values_at(steps.times[1:]), len(u)).dirichlet
            lifting = lifting @ lifted.liftings
            yield np.diff(steps.times)[:, None] ** 0.5 * space.coordinates(u - lifting)
