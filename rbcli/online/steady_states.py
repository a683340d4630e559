"""What a caller should know about the steady states of a nonlinear model's answers."""

from dataclasses import dataclass

import numpy as np

from rbcli.arrays import AnyArray, Array, Indices
from rbcli.online.batch import Batch, BatchResult, assembled
from rbcli.online.reduced import Surrogate
from rbcli.parameters.variables import Columns, batches, describe, take
from rbcli.system.expansion import Weights
from rbcli.system.failures import Failure, failures, may_have_other_states, runs_away
from rbcli.system.solve import solve
from rbcli.system.stability import CLOSE_TO_RUNAWAY, amplification

# Indexed by a Failure, or by -1 for none.
_FAILURE_NAMES = np.array([*(each.name.lower().replace("_", " ") for each in Failure), None])


@dataclass
class SteadyStates:
    """`failures` and `amplification` are as in Answer."""

    failures: AnyArray
    amplification: Array
    notices: list[str]


@np.errstate(all="ignore")
def examine(surrogate: Surrogate, values: Columns, result: BatchResult) -> SteadyStates:
    """Find why queries have no answer, and which answers need care."""
    model, failed = surrogate.model, np.isnan(result.coefficients[:, 0])
    terms, count, notices = model.nonlinear, len(failed), []
    assert terms
    causes, gains, has_others = np.full(count, -1), np.ones(count), np.zeros(count, bool)
    for rows in batches(count, surrogate.batch_size) if failed.any() or terms.may_run_away else ():
        weights = model.expansion.weights(take(values, rows), len(failed[rows]))
        system, x = (
            model.at(assembled(surrogate, Batch(weights)).weights),
            result.coefficients[rows],
        )
        if failed[rows].any():
            causes[rows][failed[rows]] = failures(system[failed[rows]])
        gains[rows], has_others[rows] = amplification(system, x), may_have_other_states(system, x)

    result.withdraw(failed)
    for column in (gains, *result.outputs.values.values()):
        column[failed] = np.nan
    for cause in np.unique(causes[failed]):
        chosen = causes == cause
        error = Failure(cause).error(terms, take(values, [int(chosen.argmax())]))
        extent = f"{chosen.sum()} of {count} answers have no value. The first: " * (count > 1)
        notices.append(f"{extent}{error.cause} {error.remedy}")
    if (gains > CLOSE_TO_RUNAWAY).any():
        row = int(np.nanargmax(gains))
        notices.append(
            f"At {describe(values, row)} the part is close to losing its stability: feedback "
            f"multiplies a small disturbance {gains[row]:.0f} times, and so it does any error in "
            "the problem's data."
        )
    if (has_others := has_others & ~failed).any():
        notices.append(
            f"Other steady states may exist, as at {describe(values, int(has_others.argmax()))}. "
            "The answer is the stable state that the part reaches from cold; a part that starts "
            "hot may not return to it."
        )
    return SteadyStates(_FAILURE_NAMES[causes], gains, notices)


@np.errstate(all="ignore")
def clear_of_runaway(surrogate: Surrogate, weights: Weights) -> Indices:
    """Return the queries that are neither past runaway nor close to it.

    A model is trained and tested on these. If there are none, the stable queries are returned.
    """
    if not surrogate.model.nonlinear:
        return np.arange(len(weights))
    gains = np.empty(len(weights))
    for rows in batches(len(weights), surrogate.batch_size):
        system = surrogate.model.at(assembled(surrogate, Batch(weights[rows])).weights)
        x = solve(system)
        gain = np.where(np.isnan(x[:, 0]), 1, amplification(system, x))
        gains[rows] = np.where(runs_away(system, x), np.inf, gain)
    is_clear = gains <= CLOSE_TO_RUNAWAY
    return np.flatnonzero(is_clear if is_clear.any() else gains < np.inf)
