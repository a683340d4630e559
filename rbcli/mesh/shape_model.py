"""A box and shapes as an OpenCASCADE model, cut into pieces that no outline crosses."""

from collections import Counter
from collections.abc import Sequence
from math import pi
from typing import Any

import numpy as np

from rbcli.arrays import AnyArray
from rbcli.errors import InputError
from rbcli.mesh.drawing import Drawing, Entity
from rbcli.mesh.guides import Sizing
from rbcli.mesh.simplex import Group, Mesh
from rbcli.problem.shapes import Shape

SIDES = {
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}
_ELEMENT_TYPES = {1: 1, 2: 2, 3: 4}  # Gmsh's line, triangle and tetrahedron


def misplaced(shape: Shape, position: int, where: str | None = None) -> InputError:
    """The error for a shape that has no effect. By default it lies outside the domain."""
    label = repr(shape.name) if shape.name else position
    if shape.imprint:
        return InputError(
            f"The imprint {label}, a {shape.kind}, touches no face or solid.",
            "Move it so that it overlaps the part. Its coordinates are in metres, whatever the "
            "unit of a file.",
        )
    return InputError(
        f"Shape {label}, a {shape.kind}, lies wholly {where or 'outside the domain'}.",
        "Check its position and its units, or remove it.",
    )


def check_dimensions(shapes: Sequence[Shape], dimension: int) -> None:
    for shape in (shape for shape in shapes if shape.dimension != dimension):
        raise InputError(
            f"A {shape.kind} is a shape in {shape.dimension}D, and the mesh is {dimension}D.",
            "Use disk, rectangle and polygon in 2D, and ball, cuboid and cylinder in 3D.",
        )


def faces_of(gmsh: Any, solid: Entity) -> set[Entity]:
    return {
        (dimension, abs(tag)) for dimension, tag in gmsh.model.getBoundary([solid], False, False)
    }


def imprinted_faces(faces: set[Entity], sides: Counter[Entity]) -> set[Entity]:
    """Of the `faces` in an imprint, the outer ones. `sides` counts the solids at each."""
    return {face for face in faces if sides[face] == 1}


class ShapeModel:
    """A Gmsh model of shapes, moved to the origin and scaled to 1: tolerances are absolute."""

    def __init__(
        self, gmsh: Any, bounds: AnyArray, is_box: bool, shapes: list[Shape], sizing: Sizing
    ) -> None:
        self.gmsh, self.sizing = gmsh, sizing
        self.bounds, self.is_box, self.shapes = bounds, is_box, shapes
        self.dimension = bounds.shape[1]
        self.origin = bounds.mean(axis=0)
        self.scale = float(2 ** np.round(np.log2(np.ptp(bounds, axis=0).max())))
        self.drawing = drawing = Drawing(gmsh, self.dimension, self.origin, self.scale)

        solids = [drawing.shape(shape) for shape in shapes]
        if is_box:
            solids.append(drawing.block(bounds))
        # pygmsh's boolean_fragments drops the record of which piece came from which shape.
        tags = solids + drawing.cuts(sizing.guides)
        origins = gmsh.model.occ.fragment(tags[:1], tags[1:])[1] if len(tags) > 1 else [tags]
        gmsh.model.occ.synchronize()
        pieces = [{tag for _, tag in entities} for entities in origins[: len(solids)]]
        everything = set().union(*pieces)
        self.faces = {piece: faces_of(gmsh, (self.dimension, piece)) for piece in everything}

        paired = list(zip(shapes, pieces, strict=False))
        inside = pieces[-1] if is_box else set().union(*(p for s, p in paired if s.is_material))
        self.kept = inside.difference(*(p for s, p in paired if s.hole))
        self.pieces = [own & inside for _, own in paired]
        sides = Counter(face for piece in self.kept for face in self.faces[piece])
        self.outlines = [
            imprinted_faces(set().union(*map(self.faces.__getitem__, own)), sides)
            if shape.imprint
            else self._outline(own & inside) & set(sides)
            for shape, own in paired
        ]
        self._check_pieces()
        unwanted = [(self.dimension, piece) for piece in sorted(everything - self.kept)]
        gmsh.model.removeEntities(unwanted, recursive=True)

    def mesh(self, size: float, estimated_nodes: float) -> Mesh:
        self._generate(size, estimated_nodes)
        tags, coordinates, _ = self.gmsh.model.mesh.getNodes(returnParametricCoord=False)
        blocks = {piece: self._elements(self.dimension, piece) for piece in sorted(self.kept)}
        if not all(len(block) for block in blocks.values()):
            raise InputError("Gmsh left a part of the domain empty.", "Try a smaller `size`.")
        cells = np.concatenate(list(blocks.values()))
        owner = np.repeat(list(blocks), [len(block) for block in blocks.values()])
        used = np.bincount(cells.ravel(), minlength=int(tags.max()) + 1)[tags] > 0
        number = np.full(int(tags.max()) + 1, -1, dtype=np.int64)
        number[tags[used]] = np.arange(used.sum())
        points = coordinates.reshape(-1, 3)[used, : self.dimension] * self.scale + self.origin
        facets = {
            face: np.sort(number[self._elements(*face)], axis=1)
            for face in sorted(set().union(*(self.faces[piece] for piece in self.kept)))
        }

        mesh = Mesh(points, number[cells])
        flipped = mesh.cell_measures() < 0
        mesh.cells[flipped, :2] = mesh.cells[flipped, 1::-1]
        regions: dict[str, set[int]] = {}
        outlines: dict[str, set[Entity]] = {}
        for shape, pieces, outline in zip(self.shapes, self.pieces, self.outlines, strict=True):
            if shape.name is not None:
                outlines.setdefault(shape.name, set()).update(outline)
                if pieces & self.kept:
                    regions.setdefault(shape.name, set()).update(pieces)
        for name, faces in self._snap_to_sides(points, facets).items():
            outlines.setdefault(name, faces)
        for name, pieces in regions.items():
            mesh.cell_groups.append(Group(name, None, np.flatnonzero(np.isin(owner, list(pieces)))))
        for name, faces in outlines.items():
            if faces:
                members = np.concatenate([facets[face] for face in sorted(faces)])
                mesh.facet_groups.append(Group(name, None, members))
        return mesh

    def _generate(self, size: float, estimated_nodes: float) -> None:
        rounds, cells = [shape.rounded for shape in self.shapes], self.sizing.curvature
        has_small_circle = any(2 * pi * r.radius < cells * size for r in rounds if r)
        options = {
            "Algorithm": 6,  # frontal: nearly equilateral triangles
            "Algorithm3D": 10 if estimated_nodes > 5_000 else 1,  # HXT is several times quicker
        }
        if estimated_nodes > 50_000:
            options["Smoothing"] = 0  # costs much and gains little on a fine frontal mesh
        for name, value in options.items():
            self.gmsh.option.setNumber(f"Mesh.{name}", value)
        self.drawing.generate(size, self.sizing._replace(curvature=cells * has_small_circle))

    def _check_pieces(self) -> None:
        if not self.kept:
            raise InputError("The holes cover the whole domain.", "Make them smaller.")
        for position, (shape, pieces) in enumerate(zip(self.shapes, self.pieces, strict=True), 1):
            is_pad = shape.imprint and self.outlines[position - 1]
            if not (is_pad or (pieces if shape.hole else pieces & self.kept)):
                raise misplaced(shape, position, "in a hole" if pieces else None)

    def _snap_to_sides(
        self, points: AnyArray, facets: dict[Entity, AnyArray]
    ) -> dict[str, set[Entity]]:
        """The faces on each side of the box, whose nodes get that side's exact coordinate."""
        sides: dict[str, set[Entity]] = {}
        for axis, names in enumerate(SIDES[self.dimension] if self.is_box else []):
            ends = self.bounds[:, axis]
            tolerance = min(2e-7 * self.scale, 1e-3 * np.ptp(ends))
            for name, end in zip(names, ends, strict=True):
                sides[name] = set()
                for face, nodes in facets.items():
                    if (np.abs(points[nodes, axis] - end) <= tolerance).all():
                        points[nodes, axis] = end
                        sides[name].add(face)
        return sides

    def _outline(self, pieces: set[int]) -> set[Entity]:
        counts = Counter(face for piece in pieces for face in self.faces[piece])
        return {face for face, count in counts.items() if count == 1}

    def _elements(self, dimension: int, entity: int) -> AnyArray:
        _, nodes = self.gmsh.model.mesh.getElementsByType(_ELEMENT_TYPES[dimension], entity)
        return nodes.astype(np.int64).reshape(-1, dimension + 1)
