"""`calibrate`: the parameters that explain measurements, by least squares."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from rbcli.arrays import AnyArray, Array
from rbcli.errors import InputError
from rbcli.online.model import Model
from rbcli.parameters.variables import Columns
from rbcli.studies.least_squares import Fit, LeastSquares
from rbcli.studies.measurements import Measurements
from rbcli.studies.noise import given_noise, separate_noise, serial_widening
from rbcli.studies.precision import Precision
from rbcli.studies.space import check_count, mesh_notices, single, spread_starts

_NORMAL = stats.norm.ppf(0.975)
_NOT_CONVERGED = (
    "The fit did not converge, so the values may be far from the best, and the standard errors do "
    "not hold. Try more --starts, narrower ranges, or fewer parameters at once."
)
_CORRELATED = (
    "The misfit follows a pattern in time, so it is not noise alone, and the standard errors are "
    "widened {:.1f} times. Check the model, and when each input really changed: it ramps from row "
    "to row, unless you give --hold or a --history with the times of its jumps."
)


@dataclass
class Calibration:
    """The fitted parameters. A standard error is inf where the data do not determine it.

    `model_errors` is how far the errors of the outputs, the mesh and the time step can move each
    value, to first order. `intervals` cover 95 %, with the noise and those errors together.
    `misfit` is the root mean square of `measured` less `predicted`. Unless the fit has
    `converged`, `shortfall` says so, and the intervals are the whole ranges.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    intervals: dict[str, list[float]]
    correlations: dict[str, dict[str, float]]
    model_errors: dict[str, float]
    misfit: float
    noise: dict[str, float]
    degrees_of_freedom: int
    undetermined: list[str]
    at_range_end: list[str]
    notices: list[str]
    measured: Columns = field(repr=False, compare=False)
    predicted: Columns = field(repr=False, compare=False)
    times: Array | None = field(repr=False, compare=False)
    converged: bool = True
    shortfall: str | None = None


def calibrate(
    model: Model,
    measured: Mapping[str, Any],
    fit: str | Sequence[str],
    *,
    fixed: Mapping[str, float] | None = None,
    noise: float | Mapping[str, float] | None = None,
    history: Mapping[str, Any] | None = None,
    step: float | None = None,
    hold: bool = False,
    starts: int = 4,
    seed: int = 0,
) -> Calibration:
    """Fit to `measured`, which has a column for each measured output and each known parameter.

    `noise` is the measurements' standard deviation, or one for each output. Without it, the noise
    is estimated from the misfit: one value for all, unless the outputs clearly differ. With [time],
    the column "time" says when each row was measured; `history`, `step` and `hold` are those of
    `Model.predict`. A measured value of NaN is a gap, and is left out.
    """
    check_count("starts", starts, 1, 64)
    names = [fit] if isinstance(fit, str) else fit
    data = Measurements.of(model, measured, names, fixed or {}, history, step, hold)
    space, target = data.space, data.flat(data.measured)[0]
    owners = data.owners
    sigma = given_noise(1 if noise is None else noise, [*data.measured])[owners]
    problem = LeastSquares(space, data.predicted, target, sigma)
    best, *others = _fits(problem, starts, seed)
    separate = separate_noise(problem, best, owners) if noise is None else None
    if separate:
        problem, best, of_outputs = separate
        others = [problem.solve(other.point) for other in others]
    point, sigma, is_pooled = best.point, problem.sigma, noise is None and not separate
    (predicted,), (margins,), notices = data.with_margins(point[None])
    slopes = problem.jacobian(point)
    balance = np.ones(len(target))
    if not is_pooled:
        balance = np.sqrt(np.bincount(owners, (slopes**2).sum(axis=1))).clip(1)[owners]
    precision = Precision.of(slopes, np.abs(predicted / sigma), balance, space.names)
    freedom = len(target) - precision.rank
    variance, widening, quantile = 1.0, 1.0, _NORMAL
    if separate:
        quantile = stats.t.ppf(0.975, precision.freedom(of_outputs))
        notices.append("The outputs' misfits differ too much for one noise, so each has its own.")
    elif is_pooled:
        variance = best.squares / freedom if freedom else np.nan
        quantile = stats.t.ppf(0.975, freedom)
    if data.times is not None:
        beyond_model = np.abs(predicted - target) > np.fmax(margins, 1e-6 * np.abs(target))
        widening = serial_widening(beyond_model * (predicted - target) / sigma, owners)
        notices += [_CORRELATED.format(widening)] * (widening > 1)
    errors, stretch = precision.errors(variance * widening**2), space.stretch(point)
    shifts = precision.shifts(margins / sigma)
    widths = _half_widths(quantile * errors, shifts)
    ends = space.values(np.nan_to_num(point + np.outer([-1, 1], widths)).clip(0, 1))
    unknown = ~np.isfinite(widths) | (not best.converged)

    def named(column: AnyArray) -> dict[str, Any]:
        return dict(zip(space.names, column.tolist(), strict=True))

    noises = sigma[np.unique(owners, return_index=True)[1]] * np.sqrt(variance)
    result = Calibration(
        single(space.values(point[None])),
        named(errors * stretch),
        {
            v.name: [v.low, v.high] if unknown[i] else ends[v.name].tolist()
            for i, v in enumerate(space.free)
        },
        dict(zip(space.names, map(named, precision.correlations), strict=True)),
        named(shifts * stretch),
        float(np.sqrt(np.mean((predicted - target) ** 2))),
        dict(zip(data.measured, noises.tolist(), strict=True)),
        freedom,
        [name for name, lost in named(precision.undetermined).items() if lost],
        space.at_ends(point),
        [*data.notices, *notices, *mesh_notices(model), *precision.notices(errors)],
        data.measured,
        data.by_output(predicted),
        data.times,
        best.converged,
        None if best.converged else _NOT_CONVERGED,
    )
    result.notices += _doubts(result, None if noise is None else best.squares)
    # What the model's own error could add to the squares does not set two fits apart either.
    alike = best.squares + 4 * np.nan_to_num(variance)
    alike += np.sum((margins / sigma) ** 2, where=margins < np.inf)
    for other in others:
        if other.squares <= alike and (abs(other.point - point) > np.fmax(4 * errors, 0.02)).any():
            values = single(space.values(other.point[None]))
            text = ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
            if not result.undetermined:
                result.notices.append(f"{text} fits the data about as well.")
            break
    return result


def _fits(problem: LeastSquares, starts: int, seed: int) -> list[Fit]:
    """Return the local fit from each start, with the best first."""
    points = problem.space.scatter(64, seed).clip(0.01, 0.99)
    sizes = np.linalg.norm(problem.residuals(points), axis=1)
    points, sizes = points[np.isfinite(sizes)], sizes[np.isfinite(sizes)]
    if not len(points):
        raise InputError(
            "A measured output has no value anywhere in the ranges.", "Try it with `rbdo predict`."
        )
    fits = map(problem.solve, spread_starts(points, sizes.argsort(), starts))
    return sorted(fits, key=lambda fit: fit.squares)


@np.errstate(all="ignore")
def _half_widths(of_noise: Array, shifts: Array) -> Array:
    """Widen the noise's 95 % intervals, so that they still cover with a bias of up to `shifts`.

    The biased error's magnitude has a folded normal distribution. A small bias adds almost
    nothing, and one of several standard errors is added in full.
    """
    deviations = of_noise / _NORMAL
    ratios = np.fmin(shifts / deviations, 5)
    return shifts + deviations * (stats.foldnorm.ppf(0.95, ratios) - ratios)


def _doubts(result: Calibration, chi_square: float | None) -> list[str]:
    freedom, notices = result.degrees_of_freedom, []
    for name in (name for name in result.at_range_end if name not in result.undetermined):
        notices.append(
            f"{name} sits on an end of its range, so the best value may lie beyond it, and the "
            "standard errors do not hold. Widen the range, or check the data's units."
        )
    if chi_square is None and not freedom:
        notices.append("No measurement is left over to estimate the noise from: give --noise.")
    if chi_square is not None and freedom and stats.chi2.sf(chi_square, freedom) < 1e-3:
        notices.append(
            f"The misfit is {np.sqrt(chi_square / freedom):.3g} times what the noise explains: the "
            "model or the noise is wrong, and the standard errors are too small."
        )
    for name, shift in result.model_errors.items():
        if not shift < np.inf and name not in result.undetermined:
            notices.append(
                f"The model's own error is unknown, so the interval of {name} is its whole range."
            )
        elif shift > max(result.standard_errors[name], 1e-6 * abs(result.parameters[name])):
            notices.append(
                f"The model's own error can move {name} by {shift:.2g}, which is more than its "
                "standard error. Use a larger trunk or a finer mesh."
            )
    return notices
