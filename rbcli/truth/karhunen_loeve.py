"""The Karhunen-Loeve modes of a Gaussian random field on a mesh.

The modes are the leading eigenfunctions of the covariance operator, each times the root of its
eigenvalue. They are sought among the sums of the covariance kernel centred at a few hundred points.
This is the Rayleigh-Ritz method in the kernel's own Hilbert space, so the truncated field never has
more variance than the whole one, and no matrix has the square of the mesh's size.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import eigh

from rbcli.arrays import Array
from rbcli.errors import InputError, naming
from rbcli.expressions.series import KernelSeries, correlations
from rbcli.expressions.tree import COORDINATES, Expr, symbol
from rbcli.fem.elements import LINEAR
from rbcli.fem.pullback import point_measures
from rbcli.mesh.simplex import Mesh
from rbcli.parameters.variables import batches
from rbcli.problem.model import Problem
from rbcli.problem.random_fields import RandomFieldTable

_POINTS = 20_000  # at most, in the integrals over the domain
_CENTRES_A_MODE, _FEWEST_CENTRES, _MOST_CENTRES = 12, 400, 2500
_SPACING = 0.7  # of the centres at most, in correlation lengths, as far as their number allows
_RANK = 1e-11  # eigenvalues of the centres' covariance below this share of the largest are dropped
_TILT = np.array([3.0, 4.0, 5.0])  # of a function without symmetry, which fixes the modes' signs


def random_fields(
    problem: Problem, mesh: Mesh, notice: Callable[[str], None]
) -> tuple[dict[str, Expr], dict[str, dict[str, Any]]]:
    """Return the formula of each random field, and the figures that `rbdo mesh` reports of it."""
    formulas, figures = {}, {}
    axes = tuple(map(symbol, COORDINATES[: mesh.dimension]))
    for name, table in problem.document.random_field.items():
        with naming(f"random_field.{name}"):
            series, shares = karhunen_loeve(table, mesh)
        formulas[name] = table.formula(name, [Expr(mode, axes) for mode in series.modes])
        kept = min(float(shares.sum()), 1.0)
        figures[name] = {"modes": table.modes, "variance_kept": kept}
        text = f"The {table.modes} modes of {name} keep {np.floor(1000 * kept) / 10:g} % of its"
        advice = " More modes would keep more of its fine detail." if kept < 0.9 else ""
        if idle := int((shares == 0).sum()):
            advice = f" The last {idle} have no variance above rounding, and so no effect."
        notice(f"{text} variance.{advice}")
    return formulas, figures


def karhunen_loeve(table: RandomFieldTable, mesh: Mesh) -> tuple[KernelSeries, Array]:
    """Return the modes, and the share of the field's variance that each of them carries."""
    if len(table.length) not in (1, mesh.dimension):
        raise InputError(
            f"length has {len(table.length)} numbers, and the mesh is {mesh.dimension}D.",
            "Give one number, or one for each axis.",
        )
    if len(mesh.cells) < table.modes:
        raise InputError(
            f"{len(mesh.cells)} cells cannot resolve {table.modes} modes.",
            "Use a finer mesh or fewer modes.",
        )
    lengths, vertices = np.resize(table.length, mesh.dimension), mesh.points[mesh.cells]
    points = LINEAR.rule(vertices.shape[1]).points @ vertices / lengths
    weights = point_measures(vertices, LINEAR).T.ravel()
    points, weights = _thinned(points.reshape(len(weights), -1), weights / weights.sum(), _POINTS)
    resolving = len(_merged(points, weights, _SPACING)[0])
    count = min(max(_CENTRES_A_MODE * table.modes, resolving, _FEWEST_CENTRES), _MOST_CENTRES)
    centres = _thinned(points, weights, count)[0]

    # The kernels times `whitening` are orthonormal in the kernel's Hilbert space.
    variances, directions = eigh(correlations(table.covariance, centres, centres), driver="evd")
    is_kept = variances > _RANK * variances[-1]
    whitening = directions[:, is_kept] / np.sqrt(variances[is_kept])
    gram, moments = np.zeros((is_kept.sum(),) * 2), np.zeros(is_kept.sum())
    corner = np.exp(
        -((points - points.min(axis=0)) / np.ptp(points, axis=0)) @ _TILT[: len(lengths)]
    )
    for rows in batches(len(points), 2000):
        basis = correlations(table.covariance, points[rows], centres) @ whitening
        moments += (weights * corner)[rows] @ basis
        basis *= np.sqrt(weights[rows, None])
        gram += basis.T @ basis
    found = min(table.modes, len(gram))
    shares, vectors = eigh(gram, subset_by_index=(len(gram) - found, len(gram) - 1))
    vectors = vectors * np.where(moments @ vectors < 0, -1, 1)  # positive towards the first corner
    missing = 0, table.modes - found
    amounts = np.pad(table.std * whitening @ vectors[:, ::-1], [(0, 0), missing])
    series = KernelSeries(table.covariance, lengths, centres, amounts)
    return series, np.pad(shares[::-1].clip(0), missing)


def _merged(points: Array, weights: Array, size: float) -> tuple[Array, Array]:
    """Merge the weighted points in each box of a grid, whose boxes have about this `size`."""
    low, extent = points.min(axis=0), np.ptp(points, axis=0)
    counts = np.ceil(extent / size).clip(1, 1e6).astype(int)
    boxes = np.minimum(((points - low) / extent * counts).astype(int), counts - 1)
    owners = np.unique(np.ravel_multi_index(tuple(boxes.T), counts), return_inverse=True)[1]
    totals = np.bincount(owners, weights).astype(float)
    means = [np.bincount(owners, weights * axis) / totals for axis in points.T]
    return np.column_stack(means), totals


def _thinned(points: Array, weights: Array, most: int) -> tuple[Array, Array]:
    """Return a quadrature rule for the same domain with nearly `most` points, and no more."""
    if len(points) <= most:
        return points, weights
    size = np.ptp(points, axis=0).max() / most  # too small, so the boxes only have to grow
    size = max(size, (np.ptp(points, axis=0).prod() / most) ** (1 / points.shape[1]) / 8)
    while len((merged := _merged(points, weights, size))[0]) > most:
        size *= max(1.03, (len(merged[0]) / most) ** (1 / 3))
    return merged
