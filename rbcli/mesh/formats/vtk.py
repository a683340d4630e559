"""VTU, legacy VTK and binary Medit, decoded by meshio, whose silent losses are caught here."""

import io
import re
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.mesh.formats import raw
from rbcli.mesh.formats.raw import Block, RawMesh
from rbcli.mesh.formats.tags import add_groups

_KINDS = {
    "vertex": raw.VERTEX,
    "line": raw.LINE,
    "curve": raw.LINE,
    "triangle": raw.TRIANGLE,
    "quad": raw.QUAD,
    "quadrilateral": raw.QUAD,
    "tetra": raw.TETRA,
    "tetrahedron": raw.TETRA,
    "pyramid": raw.PYRAMID,
    "wedge": raw.WEDGE,
    "hexahedron": raw.HEXA,
}


def read(path: Path) -> RawMesh:
    import meshio

    suffix = path.suffix.lower()
    if suffix == ".vtu" and len(re.findall(rb"<Piece\s", path.read_bytes())) > 1:
        raise InputError(  # meshio would keep the cells of the last one only
            "The file holds the mesh in several pieces.",
            "Join them with ParaView's Clean to Grid filter, and save the result.",
        )
    # meshio.read exits the process on a bad file; the reader of each format raises instead.
    reader = {".vtu": meshio.vtu, ".vtk": meshio.vtk, ".meshb": meshio.medit}[suffix]
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
        try:
            found = reader.read(str(path))
        except (OSError, MemoryError):
            raise
        except Exception as error:  # it lets through whatever its decoders raise
            raise ValueError(str(error) or "it is not a complete unstructured grid") from error
    if "cannot handle" in printed.getvalue():
        raise InputError(
            "Some cells are of a type that cannot be read, such as voxels or triangle strips.",
            "Apply ParaView's Tetrahedralize filter, and save the result.",
        )
    blocks = [_block(cells.type, cells.data) for cells in found.cells]
    if suffix == ".vtk":
        _check_complete(path.read_bytes(), sum(len(block.nodes) for block in blocks))
    fields = {name: [values] for name, values in found.point_data.items()}
    return RawMesh(found.points, blocks, fields=fields, notices=add_groups(blocks, found.cell_data))


def _check_complete(content: bytes, cells: int) -> None:
    """From a legacy file that ends inside its cell types, meshio returns the cells so far."""
    announced = re.search(rb"^CELL_TYPES +(\d+)", content, re.MULTILINE)
    if announced and int(announced[1]) != cells:
        raise EOFError(f"it announces {int(announced[1])} cells and holds {cells}")


def _block(cell_type: str, nodes: Array) -> Block:
    name = cell_type.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    if name == "pixel":
        return Block(raw.QUAD, nodes[:, [0, 1, 3, 2]].astype(np.int64))
    if name == "polygon":
        name = {3: "triangle", 4: "quad"}.get(nodes.shape[1], name)
    if name not in _KINDS:
        raise InputError(f"Cells of type {name} are not supported.", raw.USE_SUPPORTED_CELLS)
    return Block(_KINDS[name], nodes.astype(np.int64))
