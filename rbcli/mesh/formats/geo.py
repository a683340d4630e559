"""Gmsh scripts. One runs in a process of its own, because it can print, exit or crash."""

import json
import os
import re
import subprocess
import sys
from math import isfinite, prod
from pathlib import Path
from tempfile import TemporaryDirectory

from rbcli.errors import InputError
from rbcli.mesh.formats import msh
from rbcli.mesh.formats.raw import RawMesh, decode_name
from rbcli.mesh.gmsh_session import GmshUnavailable, check_node_count, running_gmsh

_REFERENCE = re.compile(rb'\b(?:Include|Merge|ShapeFromFile)\s*\(?\s*"([^"\n]+)"')
_OPEN_IN_GMSH = "Open the script in Gmsh and mend it there."


def read(path: Path, size: float | None = None) -> RawMesh:
    if size is not None and not (isfinite(size) and size > 0):
        raise InputError(f"The mesh size is {size}.", "Give a positive `size`.")
    with TemporaryDirectory() as folder:
        meshed, failure = Path(folder, "mesh.msh"), Path(folder, "failure.json")
        arguments = [str(path.absolute()), str(size or 0), str(meshed), str(failure)]
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__, *arguments],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            check=False,
        )
        if failure.exists():
            is_unavailable, cause, remedy = json.loads(failure.read_text())
            raise (GmshUnavailable if is_unavailable else InputError)(cause, remedy)
        if child.returncode or not meshed.exists():
            raise InputError(
                f"Gmsh ended (exit code {child.returncode}) before it gave a mesh.",
                f"Remove any `Exit` command. Otherwise: {_OPEN_IN_GMSH}",
            )
        return msh.read(meshed)


def companions(path: Path) -> list[Path]:
    """The files that the script, or one that it includes, names in plain quotes."""
    found = [path]
    for script in found:
        if script.suffix.lower() == ".geo" or script == path:
            for name in _REFERENCE.findall(script.read_bytes()):
                other = Path(os.path.normpath(script.parent / decode_name(name)))
                if other.is_file() and other not in found:
                    found.append(other)
    return found[1:]


def _run_script(script: str, size: float, meshed: str) -> None:
    with running_gmsh(_OPEN_IN_GMSH) as (gmsh, _):
        gmsh.open(script)
        get, put = gmsh.option.getNumber, gmsh.option.setNumber
        dimension = gmsh.model.getDimension()
        if dimension < 2:
            raise InputError("The script makes no surface or volume.", "Add a `Plane Surface`.")
        factor = get("Mesh.MeshSizeFactor")  # Gmsh applies it after the limits
        if size:
            for limit in ("Mesh.MeshSizeMin", "Mesh.MeshSizeMax"):
                put(limit, min(get(limit), size / factor))
        # A script that meshes by itself may also refine or reorder, which must not be undone.
        if size or not len(gmsh.model.mesh.getElementTypes(dimension)):
            box = gmsh.model.getBoundingBox(-1, -1)
            lengths = sorted(high - low for low, high in zip(box[:3], box[3:], strict=True))
            largest = get("Mesh.MeshSizeMax") * factor
            nodes = prod(length / largest + 1 for length in lengths[-dimension:])
            check_node_count(nodes, f"Use a mesh size larger than {largest:g}.")
            gmsh.model.mesh.generate(dimension)
        # As in Gmsh, physical groups choose the domain, unless they are all boundaries.
        if not gmsh.model.getPhysicalGroups(dimension):
            put("Mesh.SaveAll", 1)
        put("Mesh.MshFileVersion", 4.1)
        put("Mesh.Binary", 1)
        gmsh.write(meshed)


if __name__ == "__main__":
    try:
        _run_script(sys.argv[1], float(sys.argv[2]), sys.argv[3])
    except InputError as error:
        report = [isinstance(error, GmshUnavailable), error.cause, error.remedy]
        Path(sys.argv[4]).write_text(json.dumps(report))
