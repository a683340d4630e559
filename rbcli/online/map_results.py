"""The temperatures on the power maps: each tile's mean, and each map's hottest place."""

from dataclasses import dataclass, replace

import numpy as np

from rbcli.arrays import AnyArray, Array, Indices, Mask
from rbcli.bounds.certificate import Certificate
from rbcli.bounds.state import State
from rbcli.caching import cached_property
from rbcli.online.bundle import Bundle
from rbcli.outputs.output import ROUNDING
from rbcli.outputs.tiles import TileReadings
from rbcli.parameters.power_maps import PowerMap, tile_ranges
from rbcli.parameters.variables import batches

Hottest = dict[str, dict[str, AnyArray]]  # by map, then by "value", "bound", "point" and "tile"
_NUMBERS = 2e6  # nodal values in memory at a time


def hottest_name(map_name: str) -> str:
    """The name under which `converge` keeps the mesh's error of a map's hottest place."""
    return f"the hottest place of {map_name}"


@dataclass
class MapResults:
    """Reduced solutions with the `watts` that they answer. The tiles are read when asked for.

    The first axis of each array counts the queries. In time, the second counts the rows. `errors`
    bounds each solution's error in the energy norm, and `sharper` may bound the tiles' means more
    closely. `initial` (queries, nodes) is a field that takes the place of the first row in time.
    """

    bundle: Bundle
    watts: Array
    liftings: Array
    coefficients: Array
    offsets: Array
    errors: Array
    sharper: Array | None = None
    initial: Array | None = None

    @classmethod
    def empty(cls, bundle: Bundle, count: int, times: int) -> "MapResults":
        """Make room for `count` queries in time. A row that is never kept has no values."""
        system, tiles = bundle.model.system, bundle.model.expansion.tile_count
        widths: list[list[int]] = [[tiles], [len(system.lifting)], [system.size], [], [], [tiles]]
        watts, liftings, coefficients, offsets, errors, sharper = (
            np.full((count, times, *width), np.nan) for width in widths
        )
        return cls(bundle, watts, liftings, coefficients, offsets, errors, sharper)

    def of_query(self, row: int) -> "MapResults":
        """A view of one query in time, through which its rows are kept."""
        arrays = {name: own for name, own in vars(self).items() if isinstance(own, np.ndarray)}
        return replace(self, **{name: own[row] for name, own in arrays.items()})

    def keep(
        self, rows: slice, state: State, certificate: Certificate, sharper: Array | None
    ) -> None:
        weights, tiles = state.weights, self._tiles
        self.watts[rows], self.offsets[rows] = weights.load[:, -len(tiles.norms) :], weights.offset
        self.liftings[rows], self.coefficients[rows] = weights.dirichlet, state.coefficients
        self.errors[rows] = certificate.bound
        if sharper is not None and self.sharper is not None:
            self.sharper[rows] = sharper + certificate.storage[:, None] * tiles.norms

    def withdraw(self, queries: Mask) -> None:
        """Take away the bounds of queries in time that are not certified."""
        self.errors[queries] = np.asarray(self.sharper)[queries] = np.inf

    def without_bounds(self) -> "MapResults":
        return replace(self, errors=np.full(self.errors.shape, np.inf), sharper=None)

    @property
    def _tiles(self) -> TileReadings:
        tiles = self.bundle.model.functionals.tiles
        assert tiles
        return tiles

    @cached_property
    def means(self) -> Array:
        means = self._tiles.means(self.liftings, self.coefficients, self.offsets)
        if self.initial is not None and (full := self.bundle.full()):
            means[:, 0] = self.initial @ full.loads[-means.shape[-1] :].T + self.offsets[:, :1]
        return means

    @cached_property
    def bounds(self) -> Array:
        return self._tiles.bounds(self.means, self.errors, self.sharper)

    @cached_property
    def hottest(self) -> Hottest:
        """For each map, the hottest node of its face or region."""
        maps, tiles, places = self.bundle.model.expansion.power_maps, self._tiles, Hottest()
        geometry, shape = self.bundle.geometry(), self.offsets.shape
        assert geometry
        each = zip(maps, tile_ranges(maps), tiles.nodes(), tiles.embedding_constants, strict=True)
        for power_map, own, nodes, constant in each:
            value, node = self._greatest(nodes)
            points, means = geometry.points[node], self.means[..., own].reshape(node.size, -1)
            tile = _nearest_tiles(power_map, points.reshape(node.size, -1), means)
            places[power_map.name] = {
                "value": value,
                "bound": np.fmin(constant * self.errors + ROUNDING * np.abs(value), np.inf),
                "point": points,
                "tile": np.array(power_map.names)[tile].reshape(shape),
            }
        return places

    def _greatest(self, nodes: Indices) -> tuple[Array, Indices]:
        """Each solution's greatest value at these nodes, and the node that has it."""
        sampler, shape = self.bundle.basis()[:, nodes], self.offsets.shape
        u = np.concatenate([self.liftings, self.coefficients], axis=-1).reshape(-1, len(sampler))
        value, place = np.empty(shape), np.empty(shape, int)
        for rows in batches(len(u), _NUMBERS / len(nodes)):
            nodal = u[rows] @ sampler
            value.flat[rows], place.flat[rows] = nodal.max(axis=1), nodal.argmax(axis=1)
        if self.initial is not None:
            nodal = self.initial[:, nodes]
            value[:, 0], place[:, 0] = nodal.max(axis=1), nodal.argmax(axis=1)
        return value + self.offsets, nodes[place]


def _nearest_tiles(power_map: PowerMap, points: Array, means: Array) -> Indices:
    """The tile in which each point lies. On an edge, it is the hotter of the tiles that meet."""
    low, high, tiles = power_map.rectangles[:, :2], power_map.rectangles[:, 2:], []
    for rows in batches(len(points), _NUMBERS / power_map.size):
        own = points[rows, None, :2]
        gaps = np.maximum(low - own, own - high).clip(0).max(axis=2)
        is_near = gaps <= gaps.min(axis=1, keepdims=True) + 1e-6 * power_map.sides.min()
        tiles.append(np.where(is_near, means[rows], -np.inf).argmax(axis=1))
    return np.concatenate(tiles)
