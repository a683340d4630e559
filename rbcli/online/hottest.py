"""The hottest place on each power map."""

from typing import Any

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.online.bundle import Bundle
from rbcli.outputs.output import ROUNDING
from rbcli.parameters.power_maps import PowerMap, tile_ranges
from rbcli.parameters.variables import batches

Hottest = dict[str, dict[str, Any]]  # by map, then by "value", "bound", "point" and "tile"
_NUMBERS = 2e6  # nodal values in memory at a time


def hottest_name(map_name: str) -> str:
    """The name under which `converge` keeps the mesh's error of a map's hottest place."""
    return f"the hottest place of {map_name}"


def hottest_places(bundle: Bundle, u: Array, offset: Array, error: Array, means: Array) -> Hottest:
    """Find the hottest node of each map's face or region, for solutions (..., liftings + N).

    `error` bounds each solution's error in the energy norm, and `means` are its tiles' means.
    """
    maps, tiles = bundle.model.expansion.power_maps, bundle.model.functionals.tiles
    geometry, shape, places = bundle.geometry(), u.shape[:-1], Hottest()
    if not (tiles and geometry):
        return places
    u, means = u.reshape(-1, u.shape[-1]), means.reshape(-1, means.shape[-1])
    each = zip(maps, tile_ranges(maps), tiles.nodes(), tiles.embedding_constants, strict=True)
    for power_map, own, nodes, constant in each:
        sampler, value = bundle.basis()[:, nodes], np.empty(len(u))
        point, tile = np.empty((len(u), geometry.points.shape[1])), np.empty(len(u), int)
        for rows in batches(len(u), _NUMBERS / max(len(nodes), power_map.size)):
            nodal = u[rows] @ sampler
            value[rows], point[rows] = nodal.max(axis=1), geometry.points[nodes[nodal.argmax(1)]]
            tile[rows] = _nearest_tile(power_map, point[rows], means[rows, own])
        value = value.reshape(shape) + offset
        places[power_map.name] = {
            "value": value,
            "bound": constant * error + ROUNDING * np.abs(value),
            "point": point.reshape(*shape, -1),
            "tile": np.array(power_map.names)[tile].reshape(shape),
        }
    return places


def _nearest_tile(power_map: PowerMap, points: Array, means: Array) -> Indices:
    """The tile in which each point lies. On an edge, it is the hotter of the tiles that meet."""
    low, high, points = (
        power_map.rectangles[:, :2],
        power_map.rectangles[:, 2:],
        points[:, None, :2],
    )
    gaps = np.maximum(low - points, points - high).clip(0).max(axis=2)
    is_near = gaps <= gaps.min(axis=1, keepdims=True) + 1e-6 * power_map.sides.min()
    return np.where(is_near, means, -np.inf).argmax(axis=1)
