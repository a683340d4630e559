"""What power maps add to the study of the mesh's error: their hottest places and their tiles."""

from copy import copy

import numpy as np
from scipy.spatial import KDTree

from rbcli.arrays import Array, Indices
from rbcli.convergence.level import Level
from rbcli.convergence.outlines import Outlines
from rbcli.online.map_results import hottest_name
from rbcli.parameters.power_maps import PowerMap, tile_ranges
from rbcli.problem.model import Problem
from rbcli.problem.outputs import OutputKind, OutputSpec

_ROUNDS = 12  # of halving the cells that are too large for their tiles
_OWN_SHARE, _NEIGHBOURS_SHARE, _NEIGHBOURS = 0.25, 0.5, 8


def with_hottest_places(problem: Problem) -> Problem:
    """Return the problem with one more output for each power map: the greatest u on its place."""
    if not problem.power_maps:
        return problem
    other = copy(problem)
    other.outputs = problem.outputs + [
        OutputSpec(hottest_name(name), OutputKind.MAX, table.on)
        for name, table in problem.document.power_map.items()
    ]
    return other


def coarse_cells(level: Level) -> Indices:
    """The cells so much larger than their tiles that the richer space misses a hot tile too."""
    if not level.problem.power_maps:
        return np.zeros(0, int)
    return np.unique(np.concatenate([tiles.coarse_cells for tiles in level.truth.layout.tiles]))


def resolve_tiles(outlines: Outlines) -> None:
    """Halve the `coarse_cells`, as far as there is room."""
    for _ in range(_ROUNDS):
        is_full = len(outlines.level.mesh.cells) > outlines.most_cells
        if is_full or not len(cells := coarse_cells(outlines.level)):
            break
        outlines.refine(cells)


def tile_floors(maps: list[PowerMap], changes: Array) -> Array:
    """Return the floors of the tiles' errors, from the richer space's `changes` (..., tiles).

    The neighbours count too, since a tile's own change may happen to vanish.
    """
    sizes = np.abs(changes)
    floors = _OWN_SHARE * sizes
    for power_map, tiles in zip(maps, tile_ranges(maps), strict=True):
        centres = power_map.rectangles.reshape(-1, 2, 2).mean(axis=1)
        count = min(_NEIGHBOURS, power_map.size - 1)
        for others in KDTree(centres).query(centres, [*range(1, count + 2)])[1].T[1:]:
            floors[..., tiles] += _NEIGHBOURS_SHARE / count * sizes[..., tiles.start + others]
    return floors


def tile_means(level: Level, u: Array) -> Array:
    """The tiles' means as readings (rows of u, 1, tiles). They lack the offset."""
    return (level.truth.tile_loads @ u.T).T[:, None]
