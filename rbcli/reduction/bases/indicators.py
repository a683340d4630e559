"""What a greedy makes small: the field's bound, the outputs' bounds, or a dual's residual."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.residual import multipliers
from rbcli.online.batch import Batch, BatchResult, QueryOptions, assembled, solve
from rbcli.online.reduced import Surrogate
from rbcli.online.steady_states import clear_of_runaway
from rbcli.parameters.variables import batches
from rbcli.reduction.reducer import Reducer
from rbcli.system.expansion import Weights
from rbcli.system.reduced import norms


@dataclass
class ErrorIndicators:
    """The `error` of each sample that the tolerance applies to; inf where there is no bound.

    Of that error, the share `removable` is the residual's, which a new vector can remove, and
    `rounded` is rounding's. `gain` is the removable part, and is finite even if the error is not.
    """

    error: Array
    gain: Array
    removable: Array
    rounded: Array

    @classmethod
    def joined(cls, parts: list["ErrorIndicators"]) -> "ErrorIndicators":
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


IndicatorFunction = Callable[[Weights], ErrorIndicators]


def bound_indicator(surrogate: Surrogate, outputs: bool, absolute: bool) -> IndicatorFunction:
    """Return the function that gives RB-Galerkin's bound of the field or of its worst output."""

    def one_batch(weights: Weights) -> ErrorIndicators:
        result = solve(surrogate, Batch(weights), QueryOptions(network=False, outputs=outputs))
        return indicators_of(result, outputs, absolute)

    return _batched(one_batch, surrogate.batch_size)


@np.errstate(all="ignore")
def indicators_of(result: BatchResult, outputs: bool, absolute: bool) -> ErrorIndicators:
    certified = np.isfinite(result.bound)
    total = np.where(certified, result.bound * result.alpha, result.residual + result.rounding)
    removable, rounded = result.residual / total, result.rounding / total
    error = result.bound if absolute else result.relative
    gain = np.where(certified, result.residual / result.alpha, result.residual)
    gain = gain if absolute else gain / np.maximum(result.size, 1e-12 * gain)
    if outputs:
        scales = result.outputs.scales
        # With no load the answer is exact, and its bounds hold only the rounding of the offset.
        is_exact = result.relative == 0
        errors = [
            bound if absolute else np.where(is_exact | (bound == 0), 0, bound / scales[name])
            for name, bound in result.outputs.bounds.items()
        ]
        error = np.where(certified, np.fmax.reduce(errors, initial=0), np.inf)
        gain = np.where(np.isfinite(error), error * removable, gain)
    return ErrorIndicators(error, gain, removable, rounded)


def residual_indicator(reducer: Reducer) -> IndicatorFunction:
    """Return the function that gives |r|' / |F|', by which a dual shrinks its output's bound."""
    system, residual = reducer.system, reducer.residual

    @np.errstate(all="ignore")
    def one_batch(weights: Weights) -> ErrorIndicators:
        z = system.solve(weights.operator, system.rhs(weights))
        left, rounding = residual.norm(multipliers(weights, z)), residual.rounding(weights, z)
        load = norms(weights.load @ residual.representers[: len(system.load)])
        gain = np.where(load > 0, left / load, 0)
        return ErrorIndicators(gain, gain, left / (left + rounding), rounding / (left + rounding))

    return _batched(one_batch, max(64, 250_000 // len(residual.slack)))


def relative_residuals(surrogate: Surrogate, weights: Weights) -> Array:
    """Return RB-Galerkin's residual relative to the reduced load, which training can aim at."""
    ratios, weights = [], weights[clear_of_runaway(surrogate, weights)]
    for rows in batches(len(weights), surrogate.batch_size):
        batch = assembled(surrogate, Batch(weights[rows]))
        solved = solve(surrogate, batch, QueryOptions(network=False, outputs=False))
        loads = norms(surrogate.at(batch.weights).rhs)
        loads = solved.size if surrogate.model.nonlinear else loads
        ratios.append(np.fmin(solved.residual / np.maximum(loads, 1e-300), 1))
    return np.concatenate(ratios or [np.ones(1)])


def _batched(indicator: IndicatorFunction, size: int) -> IndicatorFunction:
    return lambda weights: ErrorIndicators.joined(
        [indicator(weights[rows]) for rows in batches(len(weights), size)]
    )
