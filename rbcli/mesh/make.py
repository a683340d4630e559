"""The mesh that a [mesh] table describes: read from a file, or generated."""

from collections.abc import Sequence
from functools import partial
from math import ceil, isfinite
from pathlib import Path

import numpy as np

from rbcli.errors import InputError
from rbcli.mesh.generate import mesh_shapes, structured_box
from rbcli.mesh.gmsh_session import GmshUnavailable
from rbcli.mesh.graded_grid import add_layer_faces, mesh_cuboids
from rbcli.mesh.guides import Guide, Sizing, default_size, sized_shapes
from rbcli.mesh.pinches import pinch_notices
from rbcli.mesh.power_maps import box_along_lines, tile_guides
from rbcli.mesh.read import GEOMETRY_SUFFIXES, read_mesh
from rbcli.mesh.rounds import bend_rounds
from rbcli.mesh.simplex import Mesh
from rbcli.mesh.small_places import small_places
from rbcli.problem.layers import stacked
from rbcli.problem.mesh_table import MeshTable
from rbcli.problem.model import Problem
from rbcli.problem.shapes import Shape
from rbcli.progress import SILENT, KeptNotices, Reporter


def mesh_of(
    problem: Problem, folder: Path, size: float | None, reporter: Reporter, order: int | None = None
) -> Mesh:
    """Make a problem's mesh. Where the problem asks for guides, a first mesh shows their places.

    With another `order`, the cells are the same, and only their edges may be curved.
    """
    table = problem.document.mesh
    assert table
    table = table.model_copy(update={"order": order or table.order})
    has_thickness = any(part.thickness for part in (problem.equation, *problem.regions))
    # A file of nodal values fits only the mesh that it was made for, so that gets no default sizes.
    is_free = not (problem.stacks or any(v.file for v in problem.vector_fields.values()))
    make = partial(make_mesh, table, folder, size, has_thickness=has_thickness, is_local=is_free)
    mesh = make(reporter=(said := KeptNotices(SILENT)))
    if table.can_be_guided:
        cell = size or table.size or default_size(mesh.points)
        small = small_places(problem, mesh, cell) if is_free else []
        if guides := tile_guides(problem, mesh, folder) + small:
            return make(reporter=reporter, guides=guides)
    if table.nodes and (guides := tile_guides(problem, mesh, folder)):
        return box_along_lines(mesh, guides)
    for text in said.texts:
        reporter.notice(text)
    return mesh


def make_mesh(
    table: MeshTable,
    folder: Path,
    size: float | None,
    reporter: Reporter,
    has_thickness: bool = False,
    guides: Sequence[Guide] = (),
    is_local: bool = True,
) -> Mesh:
    """Read or generate the mesh. With `has_thickness`, a file's thickness needs no notice."""
    if size is not None and not (isfinite(size) and size > 0):
        raise InputError(f"--size: {size} is not a length.", "Give a positive number.")
    if table.file and (size or table.size) and not table.file.lower().endswith(GEOMETRY_SUFFIXES):
        raise InputError(
            "mesh.file: a finished mesh has no size to set.", "Refine it in its own tool."
        )
    layers = stacked(table.layers)
    sizing = Sizing([*guides, *sized_shapes(table.shapes + layers)], table.curvature, 0, is_local)
    try:
        if table.file:
            path = folder / table.file
            return read_mesh(
                path, reporter.notice, size or table.size, table, has_thickness, sizing
            )
        if table.nodes and table.box:
            lengths = [abs(high - low) for low, high in zip(*table.box, strict=False)]
            nodes = [ceil(min(x / size, 1e12) - 1e-9) + 1 for x in lengths] if size else table.nodes
            return structured_box(*table.box, nodes)
        if table.layers:
            mesh = _mesh_layers(layers, table.shapes, size or table.size, sizing)
        else:
            mesh = mesh_shapes(table.box, size or table.size or 0.0, table.shapes, sizing)
        for text in pinch_notices(mesh.points, mesh.cells, mesh.exterior_facets()):
            reporter.notice(text)
    except GmshUnavailable as error:
        if not table.fallback or size not in (None, table.size):
            raise error.at("mesh") from error
        reporter.notice(
            f"{error.cause} Using the ready-made {table.fallback}, "
            "which does not follow edits of [mesh]."
        )
        mesh = read_mesh(folder / table.fallback, reporter.notice, None, table, has_thickness)
    except InputError as error:
        raise error.at("mesh.file" if table.file else "mesh") from error
    rounds = [shape for shape in table.shapes if shape.rounded]
    if table.order == 2 and rounds:
        bend_rounds(mesh, rounds, reporter.notice)
    return mesh


def _mesh_layers(
    layers: list[Shape], others: list[Shape], size: float | None, sizing: Sizing
) -> Mesh:
    """Mesh layers on a grid, unless a shape beside them does not fit one."""
    shapes, size = others + layers, size or default_size(np.vstack([own.bounds for own in layers]))
    if all(shape.cuboid for shape in shapes):
        mesh = mesh_cuboids(size, shapes, sizing.guides)
    else:
        mesh = mesh_shapes(None, size, shapes, sizing)
    add_layer_faces(mesh, layers)
    return mesh
