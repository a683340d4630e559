"""Gmsh scripts."""

import os
import re
from pathlib import Path
from typing import Any

from rbcli.errors import InputError
from rbcli.mesh.formats.imprints import Groups, drawing_of, imprint
from rbcli.mesh.formats.raw import Meshing, RawMesh, decode_name
from rbcli.mesh.formats.through_gmsh import Findings, check_size, fragment, set_groups, through_gmsh

_REFERENCE = re.compile(rb'\b(?:Include|Merge|ShapeFromFile)\s*\(?\s*"([^"\n]+)"')


def read(path: Path, meshing: Meshing) -> RawMesh:
    remedy = "Open the script in Gmsh and mend it there. It must have no `Exit` command."
    mesh = through_gmsh(run_script, path, meshing, remedy)
    mesh.is_geometry = True
    return mesh


def companions(path: Path) -> list[Path]:
    """The files that the script, or one that it includes, names in plain quotes."""
    files = [path]
    for script in files:
        if script.suffix.lower() == ".geo" or script == path:
            for name in _REFERENCE.findall(script.read_bytes()):
                other = Path(os.path.normpath(script.parent / decode_name(name)))
                if other.is_file() and other not in files:
                    files.append(other)
    return files[1:]


def run_script(gmsh: Any, script: str, meshing: Meshing) -> Findings:
    gmsh.open(script)
    get, put = gmsh.option.getNumber, gmsh.option.setNumber
    dimension, unit = gmsh.model.getDimension(), meshing.unit or 1
    if dimension < 2:
        raise InputError("The script makes no surface or volume.", "Add a `Plane Surface`.")
    factor = get("Mesh.MeshSizeFactor")  # Gmsh applies it after the limits
    if meshing.size:
        for limit in ("Mesh.MeshSizeMin", "Mesh.MeshSizeMax"):
            put(limit, min(get(limit), meshing.size / unit / factor))
    # A script that meshes by itself may also refine or reorder, which must not be undone.
    if meshing.size or meshing.imprints or not len(gmsh.model.mesh.getElementTypes(dimension)):
        if meshing.merge and len(gmsh.model.occ.getEntities(dimension)) > 1:
            _join_shapes(gmsh, dimension, meshing, unit)
        if meshing.imprints:
            _imprint(gmsh, dimension, meshing, unit)
        check_size(gmsh, dimension, get("Mesh.MeshSizeMax") * factor, unit)
        gmsh.model.mesh.generate(dimension)
    # As in Gmsh, physical groups choose the domain, unless they are all boundaries.
    if not gmsh.model.getPhysicalGroups(dimension):
        put("Mesh.SaveAll", 1)
    # OpenCASCADE converts STEP and IGES to millimetres, unless the script asks for another unit.
    suffixes = {file.suffix.lower() for file in companions(Path(script))}
    if suffixes & {".step", ".stp", ".iges", ".igs"}:
        target = gmsh.option.getString("Geometry.OCCTargetUnit").upper()
        unit = {"M": 1, "CM": 1e-2, "UM": 1e-6, "INCH": 0.0254}.get(target, 1e-3)
        return Findings(unit=unit / get("Geometry.OCCScaling") / get("Mesh.ScalingFactor"))
    return Findings()


def _join_shapes(gmsh: Any, dimension: int, meshing: Meshing, unit: float) -> None:
    """BooleanFragments on the shapes that will be saved, with each group following its pieces."""
    model, known = gmsh.model, set(gmsh.model.occ.getEntities())
    groups = _groups(model)
    shapes = {entity for members in groups.values() for entity in members}
    if gmsh.option.getNumber("Mesh.SaveAll") or not model.getPhysicalGroups(dimension):
        shapes.update(model.getEntities(dimension))
    pieces = fragment(gmsh, sorted(shapes & known, reverse=True), meshing, unit)
    for group, members in groups.items():
        groups[group] = [piece for own in members for piece in pieces.get(own, [own])]
    set_groups(gmsh, [(group, model.getPhysicalName(*group), own) for group, own in groups.items()])


def _groups(model: Any) -> Groups:
    return {
        group: [(group[0], int(tag)) for tag in model.getEntitiesForPhysicalGroup(*group)]
        for group in model.getPhysicalGroups()
    }


def _imprint(gmsh: Any, dimension: int, meshing: Meshing, unit: float) -> None:
    """Split the script's shapes by the imprints, which also joins shapes that touch."""
    model = gmsh.model
    if set(model.getEntities(dimension)) - set(model.occ.getEntities(dimension)):
        raise InputError(
            "An imprint needs OpenCASCADE shapes, and the script uses Gmsh's built-in kernel.",
            'Start the script with SetFactory("OpenCASCADE");',
        )
    model.mesh.clear()
    groups = _groups(model)
    if not model.getPhysicalGroups(dimension):  # or else an imprint's group would be the domain
        groups[dimension, 1] = model.getEntities(dimension)
    names = {group: model.getPhysicalName(*group) for group in groups}
    drawing = drawing_of(gmsh, unit)
    imprint(drawing, meshing, groups, names)
    set_groups(gmsh, [(group, names[group], members) for group, members in groups.items()])
    drawing.add_sizes(
        drawing.boxes(meshing.sizing.guides), gmsh.option.getNumber("Mesh.MeshSizeMax")
    )
