"""What a caller should know about a batch of answers."""

import numpy as np

from rbcli.online.batch import BatchResult
from rbcli.online.bundle import Bundle
from rbcli.parameters.variables import Columns, describe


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
    answered = ~np.isnan(result.coefficients[:, 0]) | (not model.nonlinear)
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
