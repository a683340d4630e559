"""The state at time 0 of a problem on a mesh, and the limits that its temperature must keep."""

from dataclasses import dataclass

import numpy as np

from rbcli.arrays import Array, Sparse
from rbcli.expressions.interval import Interval, enclose
from rbcli.expressions.tree import COORDINATES, Expr
from rbcli.store.codec import Lazy


@dataclass
class InitialPiece:
    """A part of the initial field: `shares` (nodes, points) times a `rise` at those `points`."""

    rise: Expr
    points: Array
    shares: Sparse


@dataclass
class InitialState:
    """An initial temperature that varies in space.

    The nodal field is the sum of the `pieces`. Without any, it is the formula at the nodes.
    `outputs` holds the value of each mean and integral over cells, as a formula of the parameters.
    """

    pieces: Lazy[list[InitialPiece]]
    outputs: dict[str, Expr]


@dataclass
class TemperatureLimits:
    """The maximum principle: only a source can take u beyond the temperatures that drive it.

    `levels` are the initial, boundary and ambient temperatures, and `sources` are the loads. `box`
    (2, axes) holds the part. The limits apply to the `outputs` that are temperatures.
    """

    levels: list[Expr]
    sources: list[Expr]
    box: Array
    outputs: list[str]

    def within(self, ranges: dict[str, Interval]) -> tuple[float, float]:
        """Return the least and the greatest possible u. An unknown name may have any value."""
        names = frozenset().union(*(formula.names for formula in (*self.levels, *self.sources)))
        box = dict.fromkeys(names, (-np.inf, np.inf)) | ranges
        box |= dict(zip(COORDINATES, map(tuple, self.box.T), strict=False))
        levels, sources = (
            np.array([enclose(formula, box) for formula in own], float).reshape(-1, 2)
            for own in (self.levels, self.sources)
        )
        low = levels[:, 0].min(initial=np.inf) if (sources[:, 0] >= 0).all() else -np.inf
        high = levels[:, 1].max(initial=-np.inf) if (sources[:, 1] <= 0).all() else np.inf
        return float(low), float(high)
