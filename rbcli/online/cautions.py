"""What a caller should know about a batch of answers."""

import numpy as np

from rbcli.arrays import Mask
from rbcli.online.batch import Batch, BatchResult, assembled
from rbcli.online.bundle import Bundle
from rbcli.parameters.variables import Columns, batches, describe, take
from rbcli.system.failures import Failure, failures, may_have_other_states
from rbcli.system.stability import amplification

_CLOSE_TO_RUNAWAY = 10  # the amplification from which a notice says so


def least_alpha(bundle: Bundle) -> float:
    """Return the least alpha for which the model's bounds cover rounding.

    It is above 0 only for a model of format 1 that has no Dirichlet boundary.
    """
    estimator = bundle.model.estimator
    is_held = estimator.coercivity.defects is not None or estimator.boundary_sums[-1]
    return 1e-3 if estimator.grain is None and not is_held and bundle.geometry() else 0


def cautions(
    bundle: Bundle, values: Columns, result: BatchResult, bounds: bool = True
) -> list[str]:
    """Return the notices for a batch, and withdraw those of its `bounds` that do not hold."""
    notices, model = list(bundle.notices), bundle.model
    cause = "the operator has no positive coercivity bound there"
    if model.estimator.grain is None:
        remedy = "build the model again from its problem file"
        if least := least_alpha(bundle):
            result.withdraw(result.alpha < least)
            notices.append(
                "This model is of format 1, whose bounds do not cover rounding where cooling is "
                f"very weak: {remedy}."
            )
        cause += f", or a model of format 1 cannot vouch for it: {remedy}"
    answered = np.ones(len(result.bound), bool)
    if model.nonlinear:
        answered = ~np.isnan(result.coefficients[:, 0])
        notices += _of_steady_states(bundle, values, result, answered)
    if not (result.holds | ~answered).all():
        result.withdraw(~result.holds)
        keys = " or ".join(model.expansion.nonlinear)
        cause = f"{keys} is not shown to be monotone in u there, so the error is only estimated"
    if bounds and not (certified := (result.bound < np.inf) | ~answered).all():
        notices.append(
            f"{len(certified) - certified.sum()} of {len(certified)} answers are not certified, "
            f"first at {describe(values, int(certified.argmin()))}: {cause}."
        )
    for name, column in result.outputs.values.items():
        if (undefined := np.isnan(column) & answered).any():
            notices.append(
                f"{name} has no value at {describe(values, int(undefined.argmax()))}: a point "
                "lies outside the domain there, or a formula is undefined."
            )
    return notices


@np.errstate(all="ignore")
def _of_steady_states(
    bundle: Bundle, values: Columns, result: BatchResult, answered: Mask
) -> list[str]:
    """Say why nonlinear queries have no answer, and which answers need care."""
    model, count, notices = bundle.model, len(answered), []
    assert model.nonlinear
    if answered.all() and not model.nonlinear.may_run_away:
        return []
    causes, (is_close, has_others) = np.full(count, -1), np.zeros((2, count), bool)
    for rows in batches(count, bundle.batch_size):
        weights = model.expansion.weights(take(values, rows), len(answered[rows]))
        system, x = model.at(assembled(bundle, Batch(weights)).weights), result.coefficients[rows]
        if (failed := ~answered[rows]).any():
            causes[rows][failed] = failures(system[failed])
        is_close[rows] = amplification(system, x) > _CLOSE_TO_RUNAWAY
        has_others[rows] = may_have_other_states(system, x)

    result.withdraw(~answered)
    for column in result.outputs.values.values():
        column[~answered] = np.nan
    for cause in np.unique(causes[~answered]):
        chosen = causes == cause
        error = Failure(cause).error(model.nonlinear, take(values, [int(chosen.argmax())]))
        extent = f"{chosen.sum()} of {count} answers have no value. The first: " * (count > 1)
        notices.append(f"{extent}{error.cause} {error.remedy}")
    if (is_close := is_close & answered).any():
        notices.append(
            f"At {describe(values, int(is_close.argmax()))} the part is close to losing its "
            f"stability: feedback multiplies a disturbance more than {_CLOSE_TO_RUNAWAY} times. "
            "The mesh's error is multiplied too, and may exceed its estimate."
        )
    if (has_others := has_others & answered).any():
        notices.append(
            f"Other steady states may exist, as at {describe(values, int(has_others.argmax()))}. "
            "The answer is the stable state that the part reaches from cold; a part that starts "
            "hot may not return to it."
        )
    return notices
