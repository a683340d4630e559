"""Locate the point of an output, or the cells through which it moves with the parameters."""

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.errors import InputError
from rbcli.expressions.evaluate import compiled
from rbcli.expressions.tree import Expr
from rbcli.fem.locate import Locator, search
from rbcli.fem.pullback import move
from rbcli.mesh.simplex import twin_facets
from rbcli.parameters.variables import Columns, Variable, at_sample, cover, stream, take
from rbcli.problem.outputs import OutputSpec
from rbcli.truth.spaces import FunctionSpace

_LANDMARKS = 200


def locate(
    key: str, point: list[Expr], space: FunctionSpace, mapping: list[Expr], values: Columns
) -> tuple[int, Array]:
    """The cell and the barycentric coordinates of the point, at one sample."""
    mesh = space.mesh
    if len(point) != mesh.dimension:
        raise InputError(f"{key}: the mesh is {mesh.dimension}D.", "Give one value for each axis.")
    target = compiled(*point).columns(values, 1)[0]
    cell, weights = search(move(space.points, mapping, values, 1)[0][space.grid.cells], target)
    if np.isnan(weights[0]):
        when = at_sample(values, 0)
        raise InputError(
            f"{key}: {target.tolist()} lies outside the mesh{when}.",
            "Move it inside. An output's coordinates are physical, and may depend on parameters.",
        )
    return cell, weights


def moving_parameters(
    output: OutputSpec, mapping: list[Expr], known: list[Variable]
) -> list[Variable]:
    return [p for p in known if any(p.name in f.names for f in (*output.point, *mapping))]


def rides(
    output: OutputSpec, space: FunctionSpace, mapping: list[Expr], used: list[Variable]
) -> bool:
    """Whether the point is where the map takes one place of the mesh, throughout the ranges."""
    values = cover(used, 2000, stream(0, "landmarks"))
    cell, weights = locate(output.key, output.point, space, mapping, take(values, [0]))
    vertices = move(space.points[space.grid.cells[cell]], mapping, values, 2000)
    gaps = space.shape.values(weights[None])[0] @ vertices - compiled(*output.point).columns(
        values, 2000
    )
    return bool(np.abs(gaps).max() <= 1e-9 * np.ptp(vertices, axis=1).max())


def build_locator(
    output: OutputSpec, space: FunctionSpace, mapping: list[Expr], used: list[Variable]
) -> Locator:
    from scipy.spatial import KDTree  # slow to import, and only a moving point needs it

    mesh, values = space.mesh, cover(used, _LANDMARKS, stream(0, "landmarks"))
    located = [
        locate(output.key, output.point, space, mapping, take(values, [i]))
        for i in range(_LANDMARKS)
    ]
    vertices = mesh.points[mesh.cells]
    starts = np.array([cell for cell, _ in located])
    visited = np.array([weights @ vertices[cell] for cell, weights in located])
    # Keep every cell near the visited places, with room for the gaps between them.
    tree = KDTree(visited)
    gap = tree.query(visited, k=4)[0][:, -1].max()
    extent = np.linalg.norm(np.ptp(vertices, axis=1), axis=1)
    kept = np.flatnonzero(tree.query(vertices.mean(axis=1))[0] <= gap + 1.5 * extent)
    nodes, cells = np.unique(space.grid.cells[kept], return_inverse=True)
    cells = cells.reshape(len(kept), -1)
    landmarks = np.column_stack([p.to_unit(values[p.name]) for p in used])
    return Locator(
        output.point,
        nodes,
        space.points[nodes],
        cells,
        _neighbours(mesh.cells[kept]),
        used,
        landmarks,
        np.searchsorted(kept, starts),
        space.shape,
    )


def _neighbours(cells: Indices) -> Indices:
    twins = twin_facets(cells)[1]
    across = np.where(twins < 0, -1, twins % len(cells))
    return across.reshape(-1, len(cells)).T.copy()
