"""Read a mesh file of any supported format."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rbcli.errors import InputError, naming
from rbcli.mesh.build import build_mesh
from rbcli.mesh.formats import abaqus, geo, med, medit, msh, vtk, xdmf
from rbcli.mesh.formats.raw import EXPORT_AGAIN, RawMesh
from rbcli.mesh.simplex import Mesh

_READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".msh": msh.read,
    ".geo": geo.read,
    ".inp": abaqus.read,
    ".med": med.read,
    ".mesh": medit.read,
    ".meshb": vtk.read,
    ".vtk": vtk.read,
    ".vtu": vtk.read,
    ".xdmf": xdmf.read,
    ".xmf": xdmf.read,
}
_COMPANIONS = {
    ".geo": geo.companions,
    ".inp": abaqus.companions,
    ".xdmf": xdmf.companions,
    ".xmf": xdmf.companions,
}
MESH_SUFFIXES = tuple(_READERS)


def read_mesh(path: Path, notice: Callable[[str], None], size: float | None = None) -> Mesh:
    """The file's mesh as simplices, with its groups. `size` caps the elements of a .geo script."""
    raw = read_raw(path, size)
    if size is not None and path.suffix.lower() != ".geo":
        raw.notices.append("The mesh size is ignored, because this file is meshed already.")
    with naming(path):
        mesh = build_mesh(raw, raw.notices.append)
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


def read_raw(path: Path, size: float | None = None) -> RawMesh:
    suffix = path.suffix.lower()
    with reading(path):
        if suffix not in _READERS:
            raise InputError(
                f"The mesh format {suffix or 'of this file'} is not known.",
                f"Export the mesh as one of {', '.join(MESH_SUFFIXES)}.",
            )
        raw = geo.read(path, size) if suffix == ".geo" else _READERS[suffix](path)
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
