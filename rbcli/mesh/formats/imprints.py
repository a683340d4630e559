"""Split the solids and faces of a geometry file where imprints and guides overlap them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from rbcli.mesh.drawing import Drawing, Entity
from rbcli.mesh.formats.raw import Meshing
from rbcli.mesh.formats.through_gmsh import fragment
from rbcli.mesh.shape_model import check_dimensions, faces_of, imprinted_faces, misplaced
from rbcli.problem.shapes import Shape

Groups = dict[Entity, list[Entity]]  # the members, by the dimension and the number of the group


def drawing_of(gmsh: Any, unit: float) -> Drawing:
    """The drawing of a file's model. A 2D model may lie at any height."""
    dimension, height = gmsh.model.getDimension(), np.mean(gmsh.model.getBoundingBox(-1, -1)[2::3])
    return Drawing(gmsh, dimension, np.array([0, 0, -height * unit * (dimension == 2)]), unit)


def imprint(drawing: Drawing, meshing: Meshing, groups: Groups, names: dict[Entity, str]) -> None:
    """Split the model. The `groups` follow their pieces, and each named imprint adds its own."""
    gmsh, dimension = drawing.gmsh, drawing.dimension
    shapes, guides = [Shape(**shape) for shape in meshing.imprints], meshing.sizing.guides
    if not shapes and not any(guide.is_round or any(map(len, guide.lines)) for guide in guides):
        return
    check_dimensions(shapes, dimension)
    solids, members = gmsh.model.getEntities(dimension), _union(groups.values())
    pieces: Groups = {}
    inside, covered = ([set[Entity]() for _ in shapes] for _ in range(2))
    # Solids that are meant to be apart are split one by one, which does not join them.
    for own in [solids] if meshing.merge is not False else [[solid] for solid in solids]:
        faces = _union(faces_of(gmsh, solid) for solid in own)
        tools = [*map(drawing.shape, shapes), *drawing.cuts(guides)]
        lower = sorted(faces | {member for member in members if member[0] < dimension - 1})
        split = fragment(gmsh, [*own, *lower[::-1], *tools], meshing, drawing.scale, True)
        kept = _union(split[solid] for solid in own)
        sides = Counter(face for solid in kept for face in faces_of(gmsh, solid))
        for tool, cells, facets in zip(tools, inside, covered, strict=False):
            cells |= kept.intersection(split[tool])
            facets |= imprinted_faces(_union(faces_of(gmsh, each) for each in split[tool]), sides)
        spare = _union(split.pop(tool) for tool in tools) - kept
        gmsh.model.occ.remove(sorted(each for each in spare if each[0] == dimension), True)
        gmsh.model.occ.synchronize()
        pieces |= split
    for group, own in groups.items():
        groups[group] = sorted(_union(pieces.get(member, [member]) for member in own))
    named = defaultdict[tuple[int, str], set[Entity]](set)
    for position, (shape, cells, facets) in enumerate(zip(shapes, inside, covered, strict=True), 1):
        if not (cells or facets):
            raise misplaced(shape, position)
        for entity in cells | facets if shape.name else []:
            named[entity[0], str(shape.name)].add(entity)
    for (own_dimension, name), entities in sorted(named.items()):
        number = 1 + max((group[1] for group in groups if group[0] == own_dimension), default=0)
        groups[own_dimension, number], names[own_dimension, number] = sorted(entities), name


def _union(lists: Iterable[Sequence[Entity] | set[Entity]]) -> set[Entity]:
    return set().union(*lists)
