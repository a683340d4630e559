"""Find what lies between the quadrature points: a narrow source, or a thin layer.

Samples alone would miss it as the assembly does. Interval arithmetic shows in which simplices a
formula can do more than its samples say, and those are bisected until the samples see it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from rbcli.arrays import Array
from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.interval import enclose
from rbcli.expressions.jumps import parts, switches
from rbcli.expressions.series import Mode
from rbcli.expressions.tree import COORDINATES, Expr, apply, number, replaced
from rbcli.fem.elements import quadrature
from rbcli.fem.pullback import measures
from rbcli.parameters.variables import Columns, batches, take

_ROUNDS = 36
_BISECTED = 300  # simplices of each sample in each round
_NEGLIGIBLE = 1e-4  # of the integral, in one simplex


@dataclass
class Integrals:
    """The integral of one formula at each sample, by the mesh's quadrature and after bisection.

    `places` is where the two differ most, and `gaps` (samples, simplices) holds the differences.
    """

    on_mesh: Array
    refined: Array
    places: Array
    gaps: Array

    @property
    def errors(self) -> Array:
        with np.errstate(all="ignore"):
            shares = np.abs(self.on_mesh - self.refined) / np.maximum(self.on_mesh, self.refined)
        return np.where(np.isfinite(shares), shares, 0)


def integrals(
    formula: Expr, vertices: Array, values: Columns, seen: Callable[[Array], Array] | None = None
) -> Integrals:
    """The integral of |formula| over `vertices` (samples, simplices, corners, dimension).

    `seen` gives each simplex's mean as the assembly has it, from the values at its points.
    """
    # The modes of a random field hide nothing between the points, and are costly to evaluate.
    # A small constant stands in for each, since 0 could leave a division by zero.
    modes = {part: number(1e-3) for part in parts(formula) if isinstance(part.op, Mode)}
    formula, (count, size) = (
        apply("abs", replaced(formula, modes) if modes else formula),
        vertices.shape[:2],
    )
    simplices, owners = vertices.reshape(-1, *vertices.shape[2:]), np.arange(count * size)
    volumes, refined = measures(simplices), np.zeros(count * size)
    for step in range(_ROUNDS):
        sample = owners // size
        looks = [
            _look(formula, simplices[rows], take(values, sample[rows]))
            for rows in batches(len(owners), 20_000)
        ]
        inside, doubt = (np.concatenate(part, axis=-1) for part in zip(*looks, strict=True))
        amounts, doubt = inside.mean(axis=0) * volumes, doubt * volumes
        if step == 0:
            on_mesh = (seen(inside) * volumes if seen else amounts).reshape(count, size)
        refined += np.bincount(owners, amounts, len(refined))
        totals = refined.reshape(count, size).sum(axis=1)
        chosen = np.flatnonzero(doubt > _NEGLIGIBLE * totals[sample])
        chosen = chosen[np.lexsort((-volumes[chosen], -doubt[chosen], sample[chosen]))]
        rank = np.arange(len(chosen)) - np.searchsorted(sample[chosen], sample[chosen])
        chosen = chosen[rank < _BISECTED]
        if not len(chosen) or step == _ROUNDS - 1:
            break
        refined -= np.bincount(owners[chosen], amounts[chosen], len(refined))
        simplices = _bisected(simplices[chosen])
        owners, volumes = np.tile(owners[chosen], 2), np.tile(volumes[chosen] / 2, 2)
    gaps = np.abs(refined.reshape(count, size) - on_mesh)
    places = vertices[np.arange(count), gaps.argmax(axis=1)]
    return Integrals(on_mesh.sum(axis=1), totals, places, gaps)


def _look(formula: Expr, simplices: Array, values: Columns) -> tuple[Array, Array]:
    """The values (points, simplices) at the quadrature points, and the doubt about their mean."""
    corners = np.ascontiguousarray(simplices.T)
    box = {name: (column, column) for name, column in values.items()}
    box |= {
        name: (x.min(axis=0), x.max(axis=0)) for name, x in zip(COORDINATES, corners, strict=False)
    }

    def sampled(expression: Expr, points: Array) -> Array:
        places = dict(zip(COORDINATES, points, strict=False))
        return np.broadcast_to(evaluate(expression, values | places), corners.shape[1:])

    rule = quadrature(simplices.shape[1]) @ corners
    inside, outside = sampled(formula, rule), sampled(formula, corners)
    low, high = enclose(formula, box)
    with np.errstate(all="ignore"):
        hidden = np.fmax(high - low - 3 * np.ptp(np.vstack([inside, outside]), axis=0), 0)
        doubt = hidden + np.abs(outside.mean(axis=0) - inside.mean(axis=0))
        # Across a jump, the corners and the quadrature points can agree by chance.
        for switch in switches(formula, set(COORDINATES)):
            doubt = np.fmax(
                doubt, np.ptp(inside, axis=0) * (np.ptp(sampled(switch, rule), axis=0) > 0)
            )
    return inside, np.where(np.isfinite(doubt), doubt, inside.mean(axis=0))


def _bisected(simplices: Array) -> Array:
    """Halve each simplex across its longest edge. All first halves come before the second."""
    edges, rows = np.array([*combinations(range(simplices.shape[1]), 2)]), np.arange(len(simplices))
    lengths = np.linalg.norm(simplices[:, edges[:, 0]] - simplices[:, edges[:, 1]], axis=2)
    one, other = edges[lengths.argmax(axis=1)].T
    halves = np.stack([simplices, simplices])
    halves[0, rows, one] = halves[1, rows, other] = (
        simplices[rows, one] + simplices[rows, other]
    ) / 2
    return halves.reshape(-1, *simplices.shape[1:])
