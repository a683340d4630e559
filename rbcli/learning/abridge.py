"""Shorter data for the norm of a network's residual, which is far above the rounding level.

Most of the residual's functionals have small multipliers, and need only their first coordinates in
a well-ordered basis. What a row loses is added to the norm, so the bound stays true for any query.
"""

from dataclasses import replace

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.residual import Abridged, multipliers
from rbcli.kernel.tape import WIDE
from rbcli.online.branch import Branch
from rbcli.online.reduced import ReducedModel
from rbcli.system.expansion import Weights

_SHARE = 0.02  # that the norm may grow by, on average over the samples
_ROTATION = 1e-13  # of a row's norm: the rounding of turning it
FEWEST = 150_000  # entries, below which the norm is no large part of a query
_MOST_WORK = 1e10  # of the factorisation: a few seconds


def with_abridged_norms(branch: Branch, model: ReducedModel, weights: Weights) -> Branch:
    """Return the branch with truncated residual data, fitted to the sample `weights`."""
    if model.nonlinear or model.expansion.assembles:
        return branch
    c = branch(weights.values, weights, model.system.rhs(weights))
    u = np.hstack([weights.dirichlet, c])
    truncated = [abridged(model.estimator.representers, multipliers(weights, u))]
    for output, dual in zip(model.functionals.outputs, model.functionals.duals or (), strict=False):
        truncated.append(None)
        if dual and not output.locator and dual.residual.representers.size > FEWEST:
            load = output.factors(weights)
            z = dual.system.solve(weights.operator, load @ dual.system.load)
            factors = multipliers(replace(weights, load=load), z)
            truncated[-1] = abridged(dual.residual.representers, factors)
    return replace(branch, norms=truncated if any(truncated) else [])


def abridged(matrix: Array, factors: Array) -> Abridged | None:
    """Truncate for multipliers like `factors`. Return None unless that saves a third."""
    entries = np.count_nonzero(matrix)
    if entries < FEWEST or matrix.size * matrix.shape[1] > _MOST_WORK:
        return None
    from scipy.linalg import qr

    sizes = np.linalg.norm(factors @ matrix, axis=1)
    if not (sizes > 0).all():
        return None
    scales = (np.abs(factors) / sizes[:, None]).mean(axis=0)
    turned = matrix @ qr((scales[:, None] * matrix).T, pivoting=True)[0]
    lengths = np.append(np.arange(0, turned.shape[1], WIDE), turned.shape[1])
    squares = np.pad(turned, [(0, 0), (0, 1)]) ** 2
    tails = np.sqrt(np.cumsum(squares[:, ::-1], axis=1)[:, ::-1][:, lengths])
    for price in np.geomspace(1e3, 1e12, 90):  # in entries, of the whole norm
        choice = (lengths + price * scales[:, None] * tails).argmin(axis=1)
        lost = tails[np.arange(len(tails)), choice] + _ROTATION * tails[:, 0]
        if scales @ lost <= _SHARE:
            kept = lengths[choice]
            rows = np.where(np.arange(kept.max()) < kept[:, None], turned[:, : kept.max()], 0)
            return Abridged(rows, lost) if kept.sum() < 2 / 3 * entries else None
    return None
