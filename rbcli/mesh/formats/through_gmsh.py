"""Have Gmsh read or mesh a file, in a process of its own, because it can print, exit or crash."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from importlib import import_module
from math import isclose, prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

from rbcli.errors import InputError
from rbcli.mesh.drawing import Entity
from rbcli.mesh.formats import msh
from rbcli.mesh.formats.raw import Alias, Meshing, RawMesh, unit_doubt
from rbcli.mesh.gmsh_session import GmshUnavailable, check_node_count, running_gmsh
from rbcli.mesh.guides import Guide, Sizing


@dataclass
class Findings:
    """What a job has to say besides the mesh.

    `unit` is the metres that the file says a unit of its points is. `names` are for groups, by
    dimension and number: Gmsh itself would give a name to only one of a part's copies.
    `places` has a point of each group.
    """

    notices: list[str] = field(default_factory=list)
    unit: float = 1
    names: list[tuple[int, int, str]] = field(default_factory=list)
    aliases: list[Alias] = field(default_factory=list)
    places: list[tuple[int, int, list[float]]] = field(default_factory=list)


Job: TypeAlias = Callable[[Any, str, Meshing], Findings]  # of gmsh and the file; it leaves a mesh


def through_gmsh(job: Job, path: Path, meshing: Meshing, remedy: str) -> RawMesh:
    """The mesh that `job`, a module's function, leaves in Gmsh. `remedy` is for Gmsh's errors."""
    if meshing.size is not None and not 0 < meshing.size < float("inf"):
        raise InputError(f"The mesh size is {meshing.size}.", "Give a positive `size`.")
    with TemporaryDirectory() as folder:
        meshed, report = Path(folder, "mesh.msh"), Path(folder, "report.json")
        request = [job.__module__, job.__name__, str(path.absolute()), meshing, remedy, folder]
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__, json.dumps(request)],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            check=False,
        )
        if not report.exists():
            raise InputError(
                f"Gmsh ended (exit code {child.returncode}) before it gave a mesh.", remedy
            )
        outcome = json.loads(report.read_text())
        if "error" in outcome:
            raise (GmshUnavailable if outcome["is_unavailable"] else InputError)(*outcome["error"])
        mesh, findings = msh.read(meshed), Findings(**outcome)
    names = {(dimension, number): name for dimension, number, name in findings.names}
    for block in mesh.blocks:
        block.groups = {
            (names.get((block.kind.dimension, number or 0), name), number): rows
            for (name, number), rows in block.groups.items()
        }
    mesh.aliases = [  # JSON has turned their tuples into lists
        Alias(name, [(label[0], label[1]) for label in labels], is_former)
        for name, labels, is_former in findings.aliases
    ]
    mesh.places = {(dimension, number): point for dimension, number, point in findings.places}
    mesh.notices += findings.notices
    mesh.doubts += unit_doubt(findings.unit)
    return mesh


def check_size(gmsh: Any, dimension: int, size: float, unit: float) -> None:
    """Refuse a size, in the model's units, that gives too many nodes."""
    box = gmsh.model.getBoundingBox(-1, -1)
    lengths = sorted(high - low for low, high in zip(box[:3], box[3:], strict=True))
    nodes = prod(length / size + 1 for length in lengths[-dimension:])
    extent = " x ".join(f"{length * unit:.4g}" for length in lengths[-dimension:])
    check_node_count(
        nodes, f"Use a mesh size larger than {size * unit:g}, or check `unit`: it is {extent} m."
    )


def fragment(
    gmsh: Any, entities: list[Entity], meshing: Meshing, unit: float, keeps_faces: bool = False
) -> dict[Entity, list[Entity]]:
    """Cut OpenCASCADE's entities where they meet, so that they share faces. Returns the pieces.

    When Gmsh replaces a solid, it also renumbers the faces that did not change, and loses track of
    them. With `keeps_faces`, the old entities stay until the new ones hold those faces.
    """
    if len(entities) < 2:
        return {entity: [entity] for entity in entities}
    if meshing.merge is True:
        largest = max(map(abs, gmsh.model.getBoundingBox(-1, -1)))
        gmsh.option.setNumber("Geometry.ToleranceBoolean", 1e-6 * largest)
    elif meshing.merge:
        gmsh.option.setNumber("Geometry.ToleranceBoolean", meshing.merge / unit)
    occ = gmsh.model.occ
    before = [occ.getMass(*entity) for entity in entities]
    removes = not keeps_faces
    pieces = occ.fragment(entities[:1], entities[1:], removeObject=removes, removeTool=removes)[1]
    if keeps_faces:
        new = {piece for own in pieces for piece in own}
        occ.remove([entity for entity in entities if entity not in new], recursive=True)
    occ.synchronize()
    # On faulty shapes OpenCASCADE can lose material without a word.
    for (dimension, tag), measure, own in zip(entities, before, pieces, strict=True):
        after = sum(occ.getMass(*piece) for piece in own)
        is_checked = dimension == entities[0][0] or (keeps_faces and dimension > 0)
        if is_checked and not isclose(after, measure, rel_tol=0.1):
            raise InputError(
                f"Joining the shapes changed the measure of number {tag} from "
                f"{measure * unit**dimension:.4g} to {after * unit**dimension:.4g}.",
                "Repair it in a CAD program, or give `merge` a smaller distance.",
            )
    return dict(zip(entities, pieces, strict=True))


def set_groups(gmsh: Any, groups: list[tuple[Entity, str, list[Entity]]]) -> None:
    """Replace the physical groups by these, each a dimension and number, a name and members."""
    gmsh.model.removePhysicalGroups()
    for (dimension, number), name, members in groups:
        gmsh.model.addPhysicalGroup(dimension, sorted({tag for _, tag in members}), number, name)


def _run(module: str, name: str, path: str, settings: list[Any], remedy: str, folder: str) -> None:
    sizing = Sizing(*(meshing := Meshing(*settings)).sizing)  # JSON has turned tuples into lists
    meshing = meshing._replace(sizing=sizing._replace(guides=[Guide(*g) for g in sizing.guides]))
    try:
        with running_gmsh(remedy) as (gmsh, _):
            outcome = asdict(getattr(import_module(module), name)(gmsh, path, meshing))
            if meshing.order == 2:
                gmsh.model.mesh.setOrder(2)
            gmsh.option.setNumber("Mesh.MshFileVersion", 4.1)
            gmsh.option.setNumber("Mesh.Binary", 1)
            gmsh.write(str(Path(folder, "mesh.msh")))
    except InputError as error:
        is_unavailable = isinstance(error, GmshUnavailable)
        outcome = {"error": [error.cause, error.remedy], "is_unavailable": is_unavailable}
    Path(folder, "report.json").write_text(json.dumps(outcome))


if __name__ == "__main__":
    _run(*json.loads(sys.argv[1]))
