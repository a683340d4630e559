"""The mesh that a [mesh] table describes: read from a file, or generated."""

from collections.abc import Sequence
from math import ceil, isfinite
from pathlib import Path

import numpy as np

from rbcli.errors import InputError
from rbcli.mesh.generate import mesh_shapes, structured_box
from rbcli.mesh.gmsh_session import GmshUnavailable
from rbcli.mesh.graded_grid import add_layer_faces, mesh_cuboids
from rbcli.mesh.guides import DEFAULT_CELLS, Guide
from rbcli.mesh.pinches import pinch_notices
from rbcli.mesh.read import GEOMETRY_SUFFIXES, read_mesh
from rbcli.mesh.rounds import bend_rounds
from rbcli.mesh.simplex import Mesh
from rbcli.problem.layers import stacked
from rbcli.problem.mesh_table import MeshTable
from rbcli.problem.model import Problem
from rbcli.progress import Reporter


def mesh_of(problem: Problem, folder: Path, size: float | None, reporter: Reporter) -> Mesh:
    """Make a problem's mesh. Where the problem asks for guides, a first mesh shows their places."""
    table = problem.document.mesh
    assert table
    has_thickness = any(part.thickness for part in (problem.equation, *problem.regions))
    mesh = make_mesh(table, folder, size, reporter, has_thickness)
    if table.can_be_guided and (guides := guides_of(problem, mesh)):
        mesh = make_mesh(table, folder, size, reporter, has_thickness, guides)
    return mesh


def guides_of(problem: Problem, mesh: Mesh) -> list[Guide]:
    """Return the lines and the cell sizes that a problem wants, given a first mesh of its part."""
    return []


def make_mesh(
    table: MeshTable,
    folder: Path,
    size: float | None,
    reporter: Reporter,
    has_thickness: bool = False,
    guides: Sequence[Guide] = (),
) -> Mesh:
    """Read or generate the mesh. With `has_thickness`, a file's thickness needs no notice."""
    if size is not None and not (isfinite(size) and size > 0):
        raise InputError(f"--size: {size} is not a length.", "Give a positive number.")
    if table.file and (size or table.size) and not table.file.lower().endswith(GEOMETRY_SUFFIXES):
        raise InputError(
            "mesh.file: a finished mesh has no size to set.", "Refine it in its own tool."
        )
    try:
        if table.file:
            path = folder / table.file
            return read_mesh(path, reporter.notice, size or table.size, table, has_thickness)
        if table.nodes and table.box:
            lengths = [abs(high - low) for low, high in zip(*table.box, strict=False)]
            nodes = [ceil(min(x / size, 1e12) - 1e-9) + 1 for x in lengths] if size else table.nodes
            return structured_box(*table.box, nodes)
        if table.layers:
            mesh = _mesh_layers(table, size or table.size, guides)
        else:
            mesh = mesh_shapes(table.box, size or table.size or 0.0, table.shapes)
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


def _mesh_layers(table: MeshTable, size: float | None, guides: Sequence[Guide]) -> Mesh:
    layers = stacked(table.layers)
    shapes, extent = table.shapes + layers, np.ptp([layer.bounds for layer in layers], (0, 1))
    size = size or float(np.linalg.norm(extent)) / DEFAULT_CELLS
    if all(shape.cuboid for shape in shapes):
        mesh = mesh_cuboids(size, shapes, guides)
    else:
        mesh = mesh_shapes(None, size, shapes)
    add_layer_faces(mesh, layers)
    return mesh
