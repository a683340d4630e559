"""STEP, IGES and BREP, meshed by Gmsh so that solids that touch conform."""

import re
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rbcli.errors import InputError
from rbcli.mesh.drawing import Entity
from rbcli.mesh.formats.cad_names import WORDS, body_names, label_name, step_bodies
from rbcli.mesh.formats.cad_sewing import EXPORT_SOLIDS, is_flat, loose_faces, sew
from rbcli.mesh.formats.cad_units import iges_unit, step_unit
from rbcli.mesh.formats.imprints import drawing_of, imprint
from rbcli.mesh.formats.raw import Meshing, RawMesh
from rbcli.mesh.formats.through_gmsh import (
    Findings,
    check_size,
    fragment,
    set_groups,
    through_gmsh,
)
from rbcli.mesh.guides import default_size
from rbcli.mesh.positions import place
from rbcli.problem.mesh_table import CAD_FORMATS as FORMATS

_DECLARED_UNIT = {"step": step_unit, "iges": iges_unit}
_BREP_END = re.compile(rb"\*\s+[-+ie]1 \d+[\s\d]*\Z")  # the outermost shape, and its location
_LEAST_SHARE = 0.01  # of the size, below which curvature makes no cell


def read(path: Path, meshing: Meshing) -> RawMesh:
    unit = meshing.unit or 1.0
    if path.suffix.lower() == ".brep" and not _BREP_END.search(path.read_bytes()[-200:]):
        raise InputError(  # OpenCASCADE would wait for the rest without end
            "The file is cut short, or is not BREP in text form.", "Export it again, or as STEP."
        )
    if declared_unit := _DECLARED_UNIT.get(FORMATS[path.suffix.lower()]):
        # OpenCASCADE turns the declared unit into millimetres, which a given unit must undo.
        unit = 1e-3 * (meshing.unit / declared_unit(path.read_bytes()) if meshing.unit else 1)
    remedy = "Check the solids in a CAD program and export them as STEP, or try another `size`."
    mesh = through_gmsh(mesh_solids, path, meshing._replace(unit=unit), remedy)
    mesh.unit, mesh.is_geometry = unit, True
    return mesh


def mesh_solids(gmsh: Any, path: str, meshing: Meshing) -> Findings:
    model, unit, notices = gmsh.model, meshing.unit or 1, []
    file_format = FORMATS[Path(path).suffix.lower()]
    load = partial(model.occ.importShapes, path, False, file_format)
    load()
    model.occ.synchronize()
    if model.getDimension() < 2:
        raise InputError("The file has no solid or face.", "Export the bodies, not a sketch.")
    if is_sewn := model.getDimension() == 2 and not is_flat(gmsh):
        sew(gmsh, load)
    dimension = model.getDimension()

    def middle(entity: Entity) -> str:
        return place(np.round(model.occ.getCenterOfMass(*entity), 9) * unit)

    if sheets := [face for face in loose_faces(gmsh) if dimension == 3]:
        notices.append(
            f"Faces that bound no solid are left out: {len(sheets)}, such as at "
            f"{middle(sheets[0])}. If they are a shell that conducts, thicken it into a solid."
        )
        model.occ.remove(sheets, recursive=True)
        model.occ.synchronize()
    bodies = model.getEntities(dimension)
    has_records = file_format == "step" and not is_sewn
    names, aliases = body_names(
        {body: label_name(gmsh, body, body[1]) for body in bodies},
        step_bodies(gmsh, Path(path), bodies, notices) if has_records else {},
        notices,
    )
    pieces = {body: [body] for body in bodies}
    if meshing.merge is not False:
        pieces = fragment(gmsh, bodies, meshing, unit)
    for piece, count in Counter(piece for own in pieces.values() for piece in own).items():
        if count > 1:
            owners = [names[body] for body, own in pieces.items() if piece in own]
            if is_sewn and [piece] in pieces.values():
                raise InputError(
                    f"The faces around {middle(piece)} may be a cavity or a body in another.",
                    EXPORT_SOLIDS,
                )
            notices.append(
                f"{' and '.join(owners)} overlap around {middle(piece)}. What they share is "
                "meshed once and is in both groups, where the later [region] wins."
            )
    groups = dict(pieces)
    for number, face in enumerate(model.getEntities(dimension - 1), 1):  # cutting leaves gaps
        groups[face[0], number], names[face[0], number] = [face], label_name(gmsh, face, number)
    box, drawing = np.reshape(model.getBoundingBox(-1, -1), (2, 3)), drawing_of(gmsh, unit)
    if dimension == 2 and np.ptp(box[:, 2]) > 1e-5 * np.ptp(box, axis=0).max():
        # The guides are in the coordinates of the mesh, which is laid into the plane later.
        meshing = meshing._replace(sizing=meshing.sizing._replace(guides=()))
    imprint(drawing, meshing, groups, names)
    set_groups(gmsh, [(group, "", members) for group, members in groups.items()])

    size = meshing.size
    if size is None:
        size = default_size(box * unit)
        notices.append(f"No `size` is given in [mesh], so the cells are at most {size:g} m.")
    check_size(gmsh, dimension, size / unit, unit)
    gmsh.option.setNumber("Mesh.SaveAll", 0)
    drawing.generate(size, meshing.sizing._replace(least_share=_LEAST_SHARE))
    for piece in model.getEntities(dimension):
        if not len(model.mesh.getElementTypes(*piece)):
            raise InputError(
                f"Gmsh could not mesh the {WORDS[dimension]} around {middle(piece)}.",
                "Try a smaller `size`, or repair it in a CAD program.",
            )
    return Findings(
        notices,
        names=[(*group, name) for group, name in names.items()],
        aliases=aliases,
        places=[
            (kind, number, _point_of(gmsh, own[0])) for (kind, number), own in groups.items() if own
        ],
    )


def _point_of(gmsh: Any, entity: Entity) -> list[float]:
    """A point well within a meshed face or solid: the middle of its least slender large element."""
    (dimension, tag), mesh = entity, gmsh.model.mesh
    kind = mesh.getElementType(("Line", "Triangle", "Tetrahedron")[dimension - 1], 1)
    if not len(elements := mesh.getElementsByType(kind, tag)[0]):
        return []
    sizes = mesh.getElementQualities(elements, "innerRadius" if dimension > 1 else "volume")
    corners = mesh.getElement(elements[np.argmax(sizes)])[1]
    middle = np.mean([mesh.getNode(corner)[0] for corner in corners], axis=0)
    if dimension < 3 and gmsh.model.getType(*entity) not in ("Plane", "Line"):
        middle = gmsh.model.getClosestPoint(*entity, middle)[0]
    return np.ravel(middle).tolist()
