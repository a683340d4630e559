"""The greedy's view of parameter ranges that reach past runaway: only the stable part counts."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.distance import cdist

from rbcli.arrays import Array, Mask
from rbcli.errors import RunawayError
from rbcli.online.batch import Batch, BatchResult, QueryOptions, assembled, solve
from rbcli.online.error_regression import unit_sites
from rbcli.online.reduced import Surrogate
from rbcli.parameters.variables import Columns, batches, row_count
from rbcli.reduction.bases.indicators import ErrorIndicators, IndicatorFunction, indicators_of
from rbcli.reduction.bases.search import WorstCaseSearch
from rbcli.reduction.reducer import Reducer
from rbcli.system.expansion import Weights
from rbcli.system.failures import runs_away
from rbcli.system.stability import CLOSE_TO_RUNAWAY, amplification
from rbcli.system.system import System
from rbcli.truth.system import LiftedSystem

_DRAWN, _CHECKED, _MODE_STEPS = 300, 3, 3


def key_of(values: Columns) -> list[bytes]:
    """Return a key for each query's parameters."""
    columns = [np.zeros(row_count(values)), *(values[name] for name in sorted(values))]
    return [row.tobytes() for row in np.column_stack(columns)]


@dataclass
class StableRange:
    """Knows the samples at which a truth solve has run away, and gives them no error."""

    lifted: LiftedSystem
    _excluded: set[bytes] = field(default_factory=set)

    def exclude(self, error: RunawayError) -> None:
        """Leave out the sample of a truth solve. No sample can run away twice."""
        (key,) = key_of(error.parameters)
        if key in self._excluded:
            raise error
        self._excluded.add(key)

    def is_excluded(self, weights: Weights) -> Mask:
        if not self._excluded:
            return np.zeros(len(weights), bool)
        return np.resize([key in self._excluded for key in key_of(weights.values)], len(weights))

    def runs_away(self, system: System, weights: Weights, x: Array) -> Mask:
        """Whether each query runs away, by a truth solve or by the reduced solutions x."""
        result = self.is_excluded(weights)
        result[~result] = runs_away(system[~result], x[~result]) if not result.all() else False
        return result

    @np.errstate(all="ignore")
    def indicators(self, system: System, result: BatchResult, is_past: Mask) -> ErrorIndicators:
        """Return the errors that the tolerance applies to. No trunk meets it at runaway itself."""
        own, gain = indicators_of(result, False, False), amplification(system, result.coefficients)
        is_close = (gain > CLOSE_TO_RUNAWAY) & (gain < np.inf)
        allowance = np.where(is_close, CLOSE_TO_RUNAWAY / gain, 1)
        error = np.where(is_close, allowance * result.bound / result.size, own.error)
        own.error, own.gain = (np.where(is_past, 0, part) for part in (error, allowance * own.gain))
        return own

    def _answer(self, surrogate: Surrogate, weights: Weights) -> tuple[System, BatchResult, Mask]:
        batch = assembled(surrogate, Batch(weights))
        system = surrogate.model.at(batch.weights)
        result = solve(surrogate, batch, QueryOptions(network=False, outputs=False))
        return system, result, self.runs_away(system, weights, result.coefficients)

    def indicator(self, surrogate: Surrogate) -> IndicatorFunction:
        """Return the function that gives the `indicators` of a finished model."""
        return lambda weights: ErrorIndicators.joined(
            [
                self.indicators(*self._answer(surrogate, weights[rows]))
                for rows in batches(len(weights), surrogate.batch_size)
            ]
        )

    def add_disturbances(self, reducer: Reducer, weights: Weights) -> None:
        """Give the trunk the least stable mode of one sample, whose solution is zero.

        A part with no load is steady as it is, and no snapshot shows whether that state is stable.
        Each step of inverse iteration adds one vector.
        """
        system, terms = self.lifted.at(weights), self.lifted.system.nonlinear
        inverse = system.jacobian(np.zeros(system.rhs.shape))
        fields = [np.ones((1, len(term.weights))) for term in terms.terms]
        for _ in range(_MODE_STEPS):
            x = inverse(terms.tested(system, fields), None)
            reducer.extend(x)
            u = self.lifted.space.extend(x / np.abs(x).max())
            fields = [term.sample(u)[0] for term in terms.terms]

    def wrongly_refused(
        self, surrogate: Surrogate, search: WorstCaseSearch, reducer: Reducer
    ) -> Weights | None:
        """Check the model's limit of stability by truth solves just beyond it.

        Return the queries that are clearly stable after all. Their solutions join the trunk.
        """
        if not self.lifted.system.nonlinear.may_run_away:
            return None
        weights = search.draw(_DRAWN).weights(search.expansion)
        is_past = self._answer(surrogate, weights)[2]
        past = np.flatnonzero(is_past & ~self.is_excluded(weights))
        sites = unit_sites(search.expansion.parameters, weights.values, len(weights))
        distances = cdist(sites[past], sites[~is_past]).min(axis=1, initial=np.inf)
        refused = []
        for row in past[np.unique(distances, return_index=True)[1][:_CHECKED]]:
            try:
                x = self.lifted.solve(weights[[row]])
            except RunawayError:
                continue
            if amplification(self.lifted.at(weights[[row]]), x[None])[0] < CLOSE_TO_RUNAWAY:
                reducer.extend(x)
                refused.append(row)
        return weights[refused] if refused else None
