"""The noise of each measured output, as given or as estimated from the misfit."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import linalg, stats

from rbcli.arrays import Array, Indices
from rbcli.errors import InputError
from rbcli.expressions.parse import suggestion
from rbcli.parameters import queries
from rbcli.studies.least_squares import Fit, LeastSquares

_ROUNDING = 1e-9  # No noise is estimated below this share of an output's size.


def given_noise(noise: float | Mapping[str, float], names: list[str]) -> Array:
    """Return one standard deviation for each of the measured outputs."""
    given = noise if isinstance(noise, Mapping) else dict.fromkeys(names, noise)
    for name in given.keys() - set(names):
        raise InputError(f"noise: {name} is not measured.", suggestion(name, names, "columns"))
    for name in (name for name in names if name not in given):
        raise InputError(f"noise: {name} has none.", "Give one for each measured output.")
    sigmas = np.concatenate([queries.numbers("noise", given[name], 1) for name in names])
    if len(sigmas) != len(names) or (sigmas <= 0).any():
        raise InputError(f"The noise is {noise}.", "Give a positive standard deviation.")
    return sigmas


def separate_noise(
    problem: LeastSquares, fit: Fit, owners: Indices
) -> tuple[LeastSquares, Fit, Array] | None:
    """Fit again with a noise for each output, if the misfit rules out that all have the same.

    `problem` has equal weights, and `owners` gives each measurement's output. The result is the
    reweighted problem, its fit, and the degrees of freedom behind each output's noise. The test is
    Bartlett's, at the level 0.001.
    """
    rows = np.bincount(owners)
    floor, outputs = np.zeros(len(rows)), len(rows)
    np.maximum.at(floor, owners, _ROUNDING * np.abs(problem.target))
    if outputs == 1 or rows.min() <= len(fit.point) or fit.squares <= rows @ floor**2:
        return None
    floor = np.where(floor > 0, floor, _ROUNDING * np.sqrt(fit.squares))
    noise, freedom = _variance_components(problem, fit.point, floor, owners)
    statistic = freedom @ np.log(fit.squares / freedom.sum() / noise**2)
    if stats.chi2.sf(statistic, outputs - 1) >= 1e-3:
        return None
    for _ in range(8):
        problem = replace(problem, sigma=noise[owners])
        fit, previous = problem.solve(fit.point), noise
        noise, freedom = _variance_components(problem, fit.point, floor, owners)
        if np.allclose(noise, previous, rtol=0.01, atol=0):
            return problem, fit, freedom
    return problem, replace(fit, converged=False), freedom


def _variance_components(
    problem: LeastSquares, point: Array, floor: Array, owners: Indices
) -> tuple[Array, Array]:
    """Each output's noise and degrees of freedom, by reweighting the problem linearised at `point`.

    An output's degrees of freedom are its rows less their leverage, which the fit has used up.
    """
    residuals, jacobian = problem.residuals(point[None])[0], problem.jacobian(point)
    noise = problem.sigma[np.unique(owners, return_index=True)[1]]
    for _ in range(50):
        weights, previous = problem.sigma / noise[owners], noise
        basis, weighted = linalg.orth(weights[:, None] * jacobian, 1e-10), weights * residuals
        misfit = weighted - basis @ (basis.T @ weighted)
        freedom = np.bincount(owners, 1 - (basis**2).sum(axis=1)).astype(float)
        noise = np.maximum(noise * np.sqrt(np.bincount(owners, misfit**2) / freedom), floor)
        if np.allclose(noise, previous, rtol=1e-3, atol=0):
            break
    return noise, freedom


def serial_widening(residuals: Array, owners: Indices) -> float:
    """Return the factor by which correlation between successive residuals widens standard errors.

    It is that of a first-order autoregression, and 1 if white noise could explain the correlation.
    `owners` numbers the output of each residual.
    """
    is_pair, squares = owners[1:] == owners[:-1], residuals @ residuals
    correlation = (residuals[1:] * residuals[:-1])[is_pair].sum() / squares if squares else 0.0
    if not correlation * np.sqrt(is_pair.sum()) > 3.5:
        return 1.0
    return float(np.sqrt((1 + correlation) / (1 - correlation)))
