"""The responses of a reduced model to each of its loads, at fixed parameters of the operator.

A Galerkin solution and its residual are linear in the loads. So once the responses are known, a
query takes a few products with fixed matrices, and no factorisation. That pays where a model has
many loads, as it has with a power map.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.coercive import CoerciveEstimator
from rbcli.bounds.residual import Residual
from rbcli.online.reduced import ReducedModel
from rbcli.parameters.variables import Columns, take
from rbcli.system.reduced import ReducedBlocks, norms

_ROUNDING = 1e-14  # of the terms that a response is summed from
_WORTHWHILE = 32  # queries, which take about as long to solve one by one as the responses do
_NEGLIGIBLE = 1e-5  # of the largest singular value of the residuals: smaller ones are only bounded


class Responses(NamedTuple):
    """One row for each load, and then for each block's product with each lifting.

    Those are the first functionals of a `Residual`. `solutions` holds the Galerkin coefficients for
    each of them, and `residuals` the coordinates of its residual in an orthonormal basis. `lost`
    is what rounding may add to the norm of each. `inverse` is that of the reduced operator.
    """

    inverse: Array
    solutions: Array
    residuals: Array
    lost: Array


def responses(system: ReducedBlocks, residual: Residual, theta: Array) -> Responses:
    """Solve for every load with the operator whose weights (blocks,) are `theta`."""
    loads = np.vstack([system.load, system.lifting.reshape(-1, system.size)])
    inverse = np.linalg.inv(system.matrix(theta)).T
    of_loads, of_trunk = np.split(residual.representers, [len(loads)])
    of_trunk = of_trunk.reshape(system.size, len(theta), -1)
    solutions = loads @ inverse
    sizes = np.abs(loads) @ (np.abs(inverse) @ (norms(of_trunk) @ np.abs(theta)))
    residuals = of_loads - solutions @ (theta @ of_trunk)
    return Responses(inverse, solutions, residuals, _ROUNDING * sizes)


@dataclass
class _InvertedBlocks(ReducedBlocks):
    """Blocks that are asked to solve with one operator only, whose inverse they hold."""

    inverted: Array = field(kw_only=True)

    def solve(self, theta: Array, rhs: Array) -> Array:
        return rhs @ self.inverted


@dataclass
class _SuperposedEstimator(CoerciveEstimator):
    """An estimator for the Galerkin solutions with one operator, from the loads' own residuals."""

    of_loads: Residual = field(kw_only=True)

    def norm(self, factors: Array) -> Array:
        return self.of_loads.norm(factors[:, : len(self.of_loads.representers)])


def at_operator(model: ReducedModel, theta: Array) -> ReducedModel:
    """Return a faster model that is valid only for Galerkin solutions with the weights `theta`."""
    inverse, _, residuals, lost = responses(model.system, model.estimator, theta)
    sizes = norms(residuals)
    scaled = residuals / np.where(sizes > 0, sizes, 1)[:, None]
    squares, directions = np.linalg.eigh(scaled.T @ scaled)
    directions = directions[:, squares >= _NEGLIGIBLE**2 * squares.max(initial=0)]
    kept = residuals @ directions
    lost += norms(residuals - kept @ directions.T)
    return replace(
        model,
        system=_InvertedBlocks(**_fields(model.system), inverted=inverse),
        estimator=_SuperposedEstimator(
            **_fields(model.estimator), of_loads=Residual(kept, 0 * lost, lost=lost)
        ),
    )


class Superposer:
    """Decides when the responses repay their cost, and keeps those of the latest operator."""

    def __init__(self, model: ReducedModel) -> None:
        self._model, self._parameters = model, model.expansion.operator_parameters
        self._serves = bool(model.expansion.power_maps) and not model.expansion.needs_mesh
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


def _fields(record: ReducedBlocks | CoerciveEstimator) -> dict:
    return {name: getattr(record, name) for name in record.__dataclass_fields__}
