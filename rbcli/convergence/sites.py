"""The floors of the outputs that are read at single sites: extremes, and stresses at points."""

from itertools import product

import numpy as np
from scipy.linalg import qr
from scipy.spatial import KDTree

from rbcli.arrays import Array, Indices
from rbcli.convergence.level import Level
from rbcli.fem.elements import edges
from rbcli.outputs.output import Sample, signed_sizes
from rbcli.parameters.variables import Columns, batches, stream

_NEARBY_SHARE = 0.7  # of the richer space's change at and beside a site
_AROUND_POINT = 1.3  # times the root mean square of the changes around a point
_MIXTURES = 1000  # of two typical loads, for which the extreme's site is kept
_DIVISIONS = 6  # of an edge, where a quadratic function is searched between its nodes


class ExtremeSites:
    """The sites of one extreme in the richer space."""

    def __init__(self, rich: Level, index: int) -> None:
        functional, self.space = rich.truth.output_functionals[index], rich.truth.functions
        self.sign, self.simplices = functional.output.sign, functional.site_simplices
        self.neighbours = _nearest(functional.places, functional.places)[:, 1:]

    def with_floor(self, readings: Array, changes: Array, typical: Array) -> tuple[Array, Array]:
        """The richer space's `readings` and their floor, given their `changes` from the mesh's.

        A site's floor is the change there and at the neighbour that changes most. The extreme of u
        can lie between the nodes, so the leading cells gain sites inside them.
        """
        sizes = _squares(changes, typical)
        worst = self.neighbours[np.arange(len(sizes)), sizes[self.neighbours].argmax(axis=1)]
        floor = _NEARBY_SHARE * np.hstack([changes, changes[:, :, worst]])
        if self.simplices is None:
            return readings, floor
        gaps = _gaps(readings, None, self.sign, typical)[self.simplices]
        order = np.lexsort((gaps.mean(axis=1), gaps.min(axis=1)))
        chosen = self.simplices[order[: 8 * min(len(typical), 50)]]
        corners = self.space.shape.corners(chosen.shape[1])
        lattice = [
            p for p in product(range(_DIVISIONS + 1), repeat=corners) if sum(p) == _DIVISIONS
        ]
        shapes = self.space.shape.values(np.array(lattice) / _DIVISIONS)
        inside = (readings[:, :, chosen] @ shapes.T).reshape(*readings.shape[:2], -1)
        nearest = chosen[:, shapes.argmax(axis=1)].ravel()
        # Between those sites, a parabola rises by its own sag divided by the divisions squared.
        nodal = readings[:, 0, chosen]
        sags = nodal[:, :, corners:] - nodal[:, :, edges(corners)].mean(axis=3)
        largest = _squares(sags.reshape(len(sags), 1, -1), typical).reshape(sags.shape[1:])
        sags = sags[:, np.arange(len(chosen)), largest.argmax(axis=1)]
        between = (3 * sags / _DIVISIONS**2).repeat(len(lattice), axis=1)[:, None]
        floors = np.pad(floor, [(0, 0), (0, 1), (0, 0)]), np.hstack([floor[:, :, nearest], between])
        return np.dstack([readings, inside]), np.dstack(floors)


class SitesNearPoint:
    """The richer space's sites around the point of an output that has `surroundings`."""

    def __init__(self, rich: Level, index: int) -> None:
        functional = rich.truth.output_functionals[index]
        assert functional.surroundings
        self.field = functional.surroundings.output
        self.sites = _nearest(functional.surroundings.places, functional.places[:1])[0]

    def floor(self, values: Columns, start: Array, u: Array) -> Array:
        """The floor, from the changes at all those sites between the functions `start` and `u`.

        One site would not do: under some loads its change vanishes along with the point's own.
        """
        at = Sample(values, np.zeros(len(u)))
        before, after = (self.field.readings(at, own) for own in (start, u))
        changes = (after - before)[:, :, self.sites].swapaxes(1, 2)
        return changes.reshape(len(u), -1, 1) * _AROUND_POINT / np.sqrt(len(self.sites))


def _nearest(sites: Array, places: Array) -> Indices:
    """For each place, about as many of the nearest sites as a node has neighbours."""
    count = min(len(sites), 6 * sites.shape[1] - 5)
    return KDTree(sites).query(places, [*range(1, count + 1)])[1]


def _squares(changes: Array, typical: Array) -> Array:
    """Each site's squared change, summed over the typical loads."""
    triangle = qr(typical, mode="r")[0][: len(changes)]
    return (np.tensordot(triangle, changes, 1) ** 2).sum(axis=(0, 1))


def leading_sites(
    readings: Array, floor: Array | None, sign: int, typical: Array, count: int
) -> Indices:
    """The `count` sites that come nearest to the extreme under some typical loads."""
    if readings.shape[2] <= count:
        return np.arange(readings.shape[2])
    ranked = np.argsort(_gaps(readings, floor, sign, typical), kind="stable")[: 5 * count]
    # Between the typical loads, the extreme passes through further sites. Those come first.
    rng, is_extreme = stream(0, "mixtures"), np.zeros(len(ranked), bool)
    for _ in range(_MIXTURES // 100):
        (one, other), share = (
            typical[rng.integers(len(typical), size=(2, 100))],
            rng.random((100, 1)),
        )
        mixed = np.tensordot(share * one + (1 - share) * other, readings[:, :, ranked], 1)
        is_extreme[signed_sizes(mixed, sign).argmax(axis=1)] = True
    return ranked[np.argsort(~is_extreme, kind="stable")[:count]]


def _gaps(readings: Array, floor: Array | None, sign: int, typical: Array) -> Array:
    """Each site's least distance from the extreme, with or without its floor, on [0, 1]."""
    gaps = np.ones(readings.shape[2])
    for rows in batches(len(typical), 2e6 / readings[0].size):
        candidates = [signed_sizes(np.tensordot(typical[rows], readings, 1), sign)]
        if floor is not None:
            margins = np.linalg.norm(np.tensordot(typical[rows], floor, 1), axis=1)
            candidates.append(candidates[0] + margins)
        for sizes in (sizes for sizes in np.vstack(candidates) if np.ptp(sizes) > 0):
            gaps = np.minimum(gaps, (sizes.max() - sizes) / np.ptp(sizes))
    return gaps
