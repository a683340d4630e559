"""Place the tiles of a problem's power maps on its mesh, and make the mesh follow them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError, naming
from rbcli.files.floorplans import ROUNDING, read_floorplan, refuse_overlaps
from rbcli.mesh.generate import grid_points, structured_box
from rbcli.mesh.guides import Guide
from rbcli.mesh.select import Selections, members_of, select
from rbcli.mesh.simplex import Mesh
from rbcli.parameters.power_maps import PowerMap
from rbcli.problem.model import Problem
from rbcli.problem.power_map import PowerMapTable, check_tile_count
from rbcli.progress import Notice

_CELLS_ACROSS = {1: 3, 2: 1}  # a tile's shorter side, by the order of the elements
_SIZED_BLOCKS = 64  # the smallest blocks of a floorplan each get a cell size of their own
_NEAR = (
    1e-6  # of a box's side: a tile's edge this near to a plane of nodes gets no plane of its own
)


def place_power_maps(
    problem: Problem, mesh: Mesh, selections: Selections, folder: Path, notice: Notice
) -> list[PowerMap]:
    """Return the problem's power maps, with their rectangles in the mesh's coordinates."""
    maps, is_transient = [], bool(problem.interval)
    for name, table in problem.document.power_map.items():
        extent = _extent(problem, mesh, selections, name)[:, :2]
        with naming(f"power_map.{name}"):
            if table.tiles:
                maps.append(_grid(name, table, extent))
            else:
                maps.append(_floorplan(name, table, extent, folder, is_transient, notice))
    check_tile_count(sum(power_map.size for power_map in maps), is_transient)
    return maps


def _extent(problem: Problem, mesh: Mesh, selections: Selections, name: str) -> Array:
    """The least and the greatest corner of the face or region that a map heats."""
    key, place = f"power_map.{name}.on", problem.document.power_map[name].on
    members = members_of(problem, mesh, selections, key, place)
    points = mesh.points[mesh.cells[members] if members.ndim == 1 else members]
    if not points.size:
        raise InputError(f"{key}: {place} has no faces.", "Name a face or a region.")
    return np.array([points.min(axis=(0, 1)), points.max(axis=(0, 1))])


def _grid(name: str, table: PowerMapTable, extent: Array) -> PowerMap:
    assert table.tiles
    sides = extent[1] - extent[0]
    for axis, count, side in zip("xy", table.tiles, sides, strict=True):
        if count > 1 and side <= 1e-9 * sides.max():
            raise InputError(
                f"{table.on} has no extent along {axis}, so it cannot have {count} tiles there.",
                f"Tiles are rectangles in x and y. Give 1 tile along {axis}, or turn the part.",
            )
    x, y = (np.linspace(extent[0, i], extent[1, i], table.tiles[i] + 1) for i in (0, 1))
    corners = [*np.meshgrid(x[:-1], y[:-1]), *np.meshgrid(x[1:], y[1:])]
    rectangles = np.stack(corners, axis=-1).reshape(-1, 4)
    return PowerMap(name, rectangles, table.tiles[::-1], table.range[0], table.range[1])


def _floorplan(
    name: str, table: PowerMapTable, extent: Array, folder: Path, is_transient: bool, notice: Notice
) -> PowerMap:
    """Without an `origin`, the floorplan lies where it says, or else at the place's corner."""
    floorplan = read_floorplan(path := folder / str(table.floorplan))
    check_tile_count(len(floorplan.names), is_transient)
    refuse_overlaps(path, floorplan)
    if floorplan.has_materials:
        notice(
            f"power_map.{name}: the specific heats and resistivities in {path.name} are not used. "
            "The materials are those of the problem's regions."
        )
    origins = [table.origin] if table.origin else [(0.0, 0.0), tuple(extent[0])]
    placed = {origin: floorplan.rectangles + np.tile(origin, 2) for origin in origins}
    outside = {origin: _outside(rectangles, extent) for origin, rectangles in placed.items()}
    fitting = [origin for origin in placed if not outside[origin]]
    if not fitting:
        block = outside[origins[-1]][0]
        raise InputError(
            f"the block {floorplan.names[block]} ({_spans(placed[origins[-1]][block])}) does not "
            f"lie on {table.on} ({_spans(extent.ravel())}).",
            "A floorplan is in metres. origin = [x, y] says where its point (0, 0) lies.",
        )
    rectangles = placed[fitting[0]]
    fills = np.ptp(rectangles.reshape(-1, 2), axis=0) >= (1 - ROUNDING) * (extent[1] - extent[0])
    if len(placed) > 1 and not fills.all():
        notice(
            f"power_map.{name}: the floorplan covers only a part of {table.on}, and its point "
            "(0, 0) is put at ({:g}, {:g}). origin = [x, y] puts it elsewhere.".format(*fitting[0])
        )
    low, high = table.range
    return PowerMap(name, rectangles, [len(rectangles)], low, high, floorplan.names)


def _outside(rectangles: Array, extent: Array) -> list[int]:
    """The blocks that reach beyond the `extent` by more than a floorplan's rounding."""
    low, high = rectangles[:, :2], rectangles[:, 2:]
    beyond = np.maximum(extent[0] - low, high - extent[1])
    return np.flatnonzero((beyond > ROUNDING * (high - low)).any(axis=1)).tolist()


def _spans(rectangle: Array) -> str:
    left, bottom, right, top = rectangle
    return f"x from {left:g} to {right:g}, y from {bottom:g} to {top:g}"


def tile_guides(problem: Problem, mesh: Mesh, folder: Path) -> list[Guide]:
    """Return guides that put the cells' faces on the tiles' edges, and resolve a single tile."""
    if not problem.document.power_map:
        return []
    mesh, selections = select(problem, mesh)
    guides = []
    for power_map in place_power_maps(problem, mesh, selections, folder, lambda text: None):
        heights = _extent(problem, mesh, selections, power_map.name)[:, 2:]
        corners = power_map.rectangles.reshape(-1, 2, 2)
        sizes = power_map.sides.min(axis=1) / _CELLS_ACROSS[problem.order]
        whole = np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])
        lines = [_distinct(corners[..., axis], power_map.sides[:, axis]) for axis in (0, 1)]
        own = np.argsort(sizes)[: _SIZED_BLOCKS if power_map.blocks else 0]
        rest = np.delete(sizes, own).min(initial=np.inf)
        for box, size, along in [(whole, rest, lines), *((corners[i], sizes[i], []) for i in own)]:
            low, high = np.hstack([box, heights]).tolist()
            guides.append(Guide(low, high, size, along))
    return guides


def _distinct(ends: Array, sides: Array) -> list[float]:
    """The tiles' edges along one axis. Those that differ by a floorplan's rounding count as one."""
    lines = np.unique(ends)
    return lines[np.r_[True, np.diff(lines) > ROUNDING * sides.min()]].tolist()


def box_along_lines(mesh: Mesh, guides: Sequence[Guide]) -> Mesh:
    """Return a structured box that has the planes of nodes of `mesh`, and the guides' lines too."""
    axes = []
    for axis, coordinates in enumerate(mesh.points.T):
        planes = np.unique(coordinates)
        for line in (line for g in guides for own in g.lines[axis : axis + 1] for line in own):
            if np.abs(planes - line).min() > _NEAR * np.ptp(planes):
                planes = np.sort(np.append(planes, np.clip(line, planes[0], planes[-1])))
        axes.append(np.unique(planes))
    box = structured_box([a[0] for a in axes], [a[-1] for a in axes], [len(a) for a in axes])
    box.points = grid_points(axes)[0]
    return box
