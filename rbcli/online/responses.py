"""The responses of a reduced model to each of its loads, at fixed parameters of the operator.

A Galerkin solution and its residual are linear in the loads. So once the responses are known, a
query takes a few products with fixed matrices, and no factorisation. That pays where a model has
many loads, as it has with a power map.
"""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.certificate import Certificate
from rbcli.bounds.coercive import CoerciveEstimator
from rbcli.bounds.residual import Abridged, Residual, multipliers
from rbcli.bounds.state import State
from rbcli.online.reduced import ReducedModel
from rbcli.parameters.variables import Columns, stream, take
from rbcli.system.reduced import ReducedBlocks, norms

_ROUNDING = 1e-13  # of the terms that a response is summed from
_WORTHWHILE = 32  # queries, which take about as long to solve one by one as the responses do
_FIRST_RANK = 128
_NEGLIGIBLE = 1e-4  # the share of a load's residual that is bounded, and not summed with its sign
_UNNOTICED = 3e-9  # the same, as a share of the load's response


class Responses(NamedTuple):
    """One row for each load, and then for each block's product with each lifting.

    Those are the first functionals of a `Residual`. `solutions` holds the Galerkin coefficients for
    each of them, and `residuals` the coordinates of its residual in an orthonormal basis. `lost`
    is what rounding may add to the norm of each.
    """

    solutions: Array
    residuals: Array
    lost: Array


def responses(system: ReducedBlocks, residual: Residual, theta: Array) -> Responses:
    """Solve for every load with the operator whose weights (blocks,) are `theta`."""
    loads = np.vstack([system.load, system.lifting.reshape(-1, system.size)])
    solutions = np.ascontiguousarray(np.linalg.solve(system.matrix(theta), loads.T).T)
    of_loads, of_trunk = np.split(residual.representers, [len(loads)])
    of_trunk = of_trunk.reshape(system.size, len(theta), -1)
    sizes = np.abs(solutions) @ (norms(of_trunk) @ np.abs(theta))
    return Responses(solutions, of_loads - solutions @ (theta @ of_trunk), _ROUNDING * sizes)


class _SolvedBlocks(ReducedBlocks):
    """Blocks whose loads are already multiplied by the operator's inverse."""

    def solve(self, theta: Array, rhs: Array) -> Array:
        return rhs


@dataclass
class _SuperposedEstimator(CoerciveEstimator):
    """The estimator for solutions of `_SolvedBlocks`, which takes each load's own residual."""

    of_loads: Residual = field(kw_only=True)

    def certify(self, state: State) -> Certificate:
        state = copy(state)
        state.multipliers = multipliers(state.weights, state.weights.dirichlet)
        return super().certify(state)

    def norm(self, factors: Array) -> Array:
        return self.of_loads.norm(factors)

    def _from_load(self, state: State, certificate: Certificate) -> Array:
        """The right-hand side is no longer the load, so it limits nothing."""
        return np.zeros(len(state.rhs))


def at_operator(model: ReducedModel, theta: Array) -> ReducedModel:
    """Return a faster model that is valid only for Galerkin solutions with the weights `theta`."""
    system = model.system
    solutions, residuals, lost = responses(system, model.estimator, theta)
    of_loads, of_liftings = np.split(solutions, [len(system.load)])
    short = _shortened(residuals, _UNNOTICED * norms(solutions))
    residual = Residual(short.representers, 0 * lost, lost=lost + short.lost)
    members = {own.name: getattr(model.estimator, own.name) for own in fields(model.estimator)}
    return replace(
        model,
        system=_SolvedBlocks(system.operator, of_loads, of_liftings.reshape(system.lifting.shape)),
        estimator=_SuperposedEstimator(**members, of_loads=residual),
    )


def _shortened(residuals: Array, noise: Array) -> Abridged:
    """Project the rows on a few random mixtures of them, if that loses little beyond `noise`."""
    sizes, rng, rank = norms(residuals), stream(0, "responses"), _FIRST_RANK
    while 2 * rank < residuals.shape[1]:
        mixtures = rng.standard_normal((rank, len(residuals))) / (sizes + noise).clip(1e-300)
        directions = np.linalg.qr((mixtures @ residuals).T)[0]
        kept = residuals @ directions
        lost = norms(residuals - kept @ directions.T)
        if (lost <= _NEGLIGIBLE * sizes + noise).all():
            return Abridged(kept, lost)
        rank *= 2
    return Abridged(residuals, 0 * sizes)


class Superposer:
    """Decides when the responses repay their cost, and keeps those of the latest operator."""

    def __init__(self, model: ReducedModel) -> None:
        self._model, self._parameters = model, model.expansion.operator_parameters
        self._serves = model.expansion.tile_count > 1 and not model.expansion.needs_mesh
        self._latest: tuple[list[float], int, ReducedModel | None] = [], 0, None

    def model_for(self, values: Columns, count: int) -> ReducedModel | None:
        """Return `at_operator` if the queries share one operator, and enough have asked for it."""
        if not self._serves or any(np.ptp(values[p.name]) for p in self._parameters):
            return None
        key, (latest, asked, model) = [values[p.name][0] for p in self._parameters], self._latest
        asked, model = (asked + count, model) if key == latest else (count, None)
        if model is None and asked >= _WORTHWHILE:
            (theta,) = self._model.expansion.weights(take(values, [0]), 1).operator
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):  # far out of range
                model = at_operator(self._model, theta)
        self._latest = key, asked, model
        return model
