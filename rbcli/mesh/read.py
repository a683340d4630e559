"""Read a mesh file of any supported format."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from rbcli.errors import InputError, naming
from rbcli.mesh.build import build_mesh
from rbcli.mesh.formats import (
    abaqus,
    cad,
    dolfin,
    exodus,
    geo,
    med,
    medit,
    msh,
    nastran,
    nastran_cards,
    unv,
    vtk_legacy,
    vtu,
    xdmf,
)
from rbcli.mesh.formats.raw import EXPORT_AGAIN, Key, Meshing, RawMesh
from rbcli.mesh.guides import Sizing
from rbcli.mesh.positions import padded, plane_axes
from rbcli.mesh.simplex import Mesh
from rbcli.problem.mesh_table import CAD_FORMATS, UNITS, MeshTable

_MESHERS: dict[str, Callable[[Path, Meshing], RawMesh]] = {
    ".geo": geo.read,
    **dict.fromkeys(CAD_FORMATS, cad.read),
}
_READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".msh": msh.read,
    ".inp": abaqus.read,
    ".med": med.read,
    ".mesh": medit.read,
    ".meshb": medit.read_binary,
    ".vtk": vtk_legacy.read,
    ".vtu": vtu.read,
    ".unv": unv.read,
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read),
    **dict.fromkeys((".xml", ".gz"), dolfin.read),
    **dict.fromkeys((".bdf", ".nas"), nastran.read),
    **dict.fromkeys((".exo", ".e", ".ex2", ".g"), exodus.read),
}
_COMPANIONS = {
    ".geo": geo.companions,
    ".inp": abaqus.companions,
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.companions),
    **dict.fromkeys((".xml", ".gz"), dolfin.companions),
    **dict.fromkeys((".bdf", ".nas"), nastran_cards.included_files),
}
GEOMETRY_SUFFIXES = tuple(_MESHERS)
MESH_SUFFIXES = (*_READERS, *_MESHERS)
KNOWN_FORMATS = ", ".join(MESH_SUFFIXES).replace(".gz", ".xml.gz")


def read_mesh(
    path: Path,
    notice: Callable[[str], None],
    size: float | None = None,
    table: MeshTable | None = None,
    has_thickness: bool = False,
    sizing: Sizing | None = None,
    places: dict[tuple[int, int], list[float]] | None = None,
) -> Mesh:
    """The file's mesh as simplices in metres, with its groups. `size` caps a geometry's cells.

    Groups have their former names too if there is a `table`, as only a problem file can use them.
    `places` receives a point of each face and solid of a CAD file, as in `RawMesh`.
    """
    has_former_names = table is not None
    table = table or MeshTable(file=str(path))
    unit = UNITS[table.unit] if table.unit else None
    imprints = [shape.model_dump() for shape in table.shapes if table.file]
    raw = read_raw(
        path, Meshing(size, unit, table.merge, table.order, sizing or Sizing(), imprints)
    )
    if size is not None and not raw.is_geometry:
        raw.notices.append("The mesh size is ignored, because this file is meshed already.")
    if scale := raw.unit or unit:
        raw.points = raw.points.astype(float) * scale
    is_settled = {
        Key.UNIT: unit is not None,
        Key.MERGE: table.merge is not None,
        Key.THICKNESS: has_thickness,
        Key.AXISYMMETRIC: "axisymmetric" in table.model_fields_set,
    }
    raw.notices += [text for key, text in raw.doubts if not is_settled[key]]
    raw.aliases = [alias for alias in raw.aliases if has_former_names or not alias.is_former]
    with naming(path):
        mesh = build_mesh(raw, raw.notices.append, table.merge, table.order)
    if places is not None and raw.places:
        axes = plane_axes(padded(raw.points)) if mesh.dimension == 2 else np.eye(3)
        digits = 6 - int(np.log10(np.ptp(mesh.points, axis=0).max()) // 1 + 1)
        for group, point in raw.places.items():
            places[group] = (
                (np.round(axes @ point * (scale or 1), digits) + 0.0).tolist() if point else []
            )
    for text in dict.fromkeys(raw.notices):
        notice(f"{path.name}: {text}")
    return mesh


def companion_files(path: Path) -> list[Path]:
    """The other files that the mesh depends on. A file that cannot be read has none."""
    find = _COMPANIONS.get(path.suffix.lower())
    try:
        with reading(path):
            return find(path) if find else []
    except InputError:
        return []  # read_mesh reports the cause


def read_raw(path: Path, meshing: Meshing | None = None) -> RawMesh:
    suffix = path.suffix.lower()
    with reading(path):
        if suffix not in MESH_SUFFIXES:
            raise InputError(
                f"The mesh format {suffix or 'of this file'} is not known.",
                f"Export the mesh as one of {KNOWN_FORMATS}.",
            )
        if suffix in _MESHERS:
            raw = _MESHERS[suffix](path, meshing or Meshing())
        else:
            raw = _READERS[suffix](path)
        if raw.points.ndim != 2 or raw.points.shape[1] > 3:
            raise ValueError("its points do not have two or three coordinates")
        for block in raw.blocks:
            if block.nodes.shape[1] < block.kind.corners:
                raise ValueError(f"a {block.kind.name} has too few nodes")
            if ((block.nodes < 0) | (block.nodes >= len(raw.points))).any():
                raise ValueError("an element uses a node that is not defined")
    return raw


@contextmanager
def reading(path: Path, remedy: str = EXPORT_AGAIN) -> Iterator[None]:
    """Turn whatever a missing or damaged file raises into an InputError that names the file."""
    try:
        if not path.is_file():
            cause = "This is a folder." if path.is_dir() else "There is no such file."
            raise InputError(
                cause, "Check the path; in a problem file it is relative to that file."
            )
        with path.open("rb") as file:
            head = file.read(64)
        if not head:
            raise InputError("The file is empty.", remedy)
        if head.startswith(b"version https://git-lfs"):
            raise InputError("This is a Git LFS pointer, not the file.", "Run `git lfs pull`.")
        yield
    except InputError as error:
        raise type(error)(f"{path}: {error.cause}", error.remedy) from error
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}.", "Make the file readable.") from error
    except MemoryError as error:
        raise InputError(
            f"{path}: The file is damaged, or too large for memory.", remedy
        ) from error
    except (
        OSError,
        EOFError,
        ValueError,
        LookupError,
        TypeError,
        ArithmeticError,
        RuntimeError,  # h5py's, for a damaged file
    ) as error:
        detail = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path}: The file is damaged or cut short: {detail}.", remedy) from error
