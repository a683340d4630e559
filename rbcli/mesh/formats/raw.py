"""A mesh as its file holds it, and the helpers that several formats share."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rbcli.arrays import AnyArray, Indices
from rbcli.errors import InputError
from rbcli.mesh.guides import Sizing
from rbcli.problem.mesh_table import UNITS

Label: TypeAlias = tuple[str | None, int | None]  # a group's name and number
Merge: TypeAlias = bool | float | None  # as the key: a float is a distance in metres

EXPORT_AGAIN = "Export the mesh again, and check that the whole file was copied."
USE_SUPPORTED_CELLS = "Mesh with triangles, quadrilaterals, tetrahedra, hexahedra or wedges."
_LISTED = 20


class Key(Enum):
    """The keys of a problem file that answer what a mesh file leaves open."""

    UNIT = auto()
    MERGE = auto()
    THICKNESS = auto()
    AXISYMMETRIC = auto()


class Meshing(NamedTuple):
    """The settings for meshing a geometry: `size` in metres, and its `unit` in metres.

    `imprints` holds shapes as dictionaries, because these settings are sent to another process.
    """

    size: float | None = None
    unit: float | None = None
    merge: Merge = None
    order: int = 1
    sizing: Sizing = Sizing()
    imprints: Sequence[dict[str, Any]] = ()


class CellKind(NamedTuple):
    name: str
    dimension: int
    corners: int


VERTEX = CellKind("vertex", 0, 1)
LINE = CellKind("line", 1, 2)
TRIANGLE = CellKind("triangle", 2, 3)
QUAD = CellKind("quadrilateral", 2, 4)
TETRA = CellKind("tetrahedron", 3, 4)
PYRAMID = CellKind("pyramid", 3, 5)
WEDGE = CellKind("wedge", 3, 6)
HEXA = CellKind("hexahedron", 3, 8)

# The edges, as pairs of corners, in the order in which a format lists a cell's mid-nodes.
VTK_EDGES = {  # also those of Abaqus, MED, Medit and XDMF
    TRIANGLE: "01 12 20",
    QUAD: "01 12 23 30",
    TETRA: "01 12 20 03 13 23",
    PYRAMID: "01 12 23 30 04 14 24 34",
    WEDGE: "01 12 20 34 45 53 03 14 25",
    HEXA: "01 12 23 30 45 56 67 74 04 15 26 37",
}
PATRAN_EDGES = VTK_EDGES | {  # those of Exodus, Nastran and I-DEAS: the top comes last
    WEDGE: "01 12 20 03 14 25 34 45 53",
    HEXA: "01 12 23 30 04 15 26 37 45 56 67 74",
}
GMSH_EDGES = VTK_EDGES | {
    TETRA: "01 12 20 03 23 13",
    PYRAMID: "01 03 04 12 14 23 24 34",
    WEDGE: "01 02 03 12 14 25 34 35 45",
    HEXA: "01 03 04 12 15 23 26 37 45 47 56 67",
}


class Alias(NamedTuple):
    """A further name for the union of some groups.

    A former name is one that an earlier version gave, and that problem files may still use.
    """

    name: str
    labels: list[Label]
    is_former: bool


@dataclass
class Block:
    """Elements of one kind. `nodes` indexes the points, corners first; `groups` indexes rows.

    An element that lacks one of its mid-nodes repeats its first corner in that place.
    """

    kind: CellKind
    nodes: Indices
    groups: dict[Label, AnyArray] = field(default_factory=dict)

    @property
    def corners(self) -> AnyArray:
        return self.nodes[:, : self.kind.corners]


@dataclass
class RawMesh:
    """`fields` holds each name's nodal values, one array for each step of a series.

    `doubts` are notices that a key of the problem file settles. `ties` are sets of nodes in which
    the file wants coincident ones joined. `unit` is the metres in one unit of the points, where
    the reader has settled that. `edge_order` is the format's order of mid-nodes. `places` has a
    point on each face and in each solid of a CAD file, by its group's dimension and number.
    """

    points: AnyArray
    blocks: list[Block]
    node_sets: dict[Label, AnyArray] = field(default_factory=dict)
    fields: dict[str, list[AnyArray]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    points_move: bool = False
    doubts: list[tuple[Key, str]] = field(default_factory=list)
    ties: list[Indices] = field(default_factory=list)
    unit: float | None = None
    is_geometry: bool = False
    edge_order: dict[CellKind, str] = field(default_factory=VTK_EDGES.copy)
    aliases: list[Alias] = field(default_factory=list)
    places: dict[tuple[int, int], list[float]] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return max((block.kind.dimension for block in self.blocks if len(block.nodes)), default=0)

    def blocks_of(self, dimension: int) -> list[Block]:
        return [b for b in self.blocks if b.kind.dimension == dimension and len(b.nodes)]

    def corner_nodes(self) -> AnyArray:
        """The nodes, ascending, that are a corner of a cell."""
        used = np.zeros(len(self.points), dtype=bool)
        for block in self.blocks_of(self.dimension):
            used[block.corners] = True
        return np.flatnonzero(used)


class Numbering:
    """Turns a file's own numbers, which may have gaps and any order, into positions."""

    def __init__(self, numbers: Indices, what: str) -> None:
        self.what = what
        self.order = np.argsort(numbers, kind="stable")
        self.sorted = numbers[self.order]
        steps = np.diff(self.sorted)
        if (steps == 0).any():
            raise InputError(
                f"The number {self.sorted[np.argmin(steps)]} is given to two {what}s.",
                f"Renumber the {what}s and export the mesh again.",
            )
        self.is_gapless = len(numbers) > 0 and bool((steps == 1).all())

    def __call__(self, numbers: Indices) -> AnyArray:
        if self.is_gapless:
            ranks = numbers - self.sorted[0]
            known = (ranks >= 0) & (ranks < len(self.sorted))
        else:
            ranks = np.searchsorted(self.sorted, numbers)
            known = np.isin(numbers, self.sorted)
        if not known.all():
            raise InputError(
                f"The {self.what} {numbers[~known][0]} is used but not defined.", EXPORT_AGAIN
            )
        return self.order[ranks]


def corner_pairs(edges: str) -> AnyArray:
    """The edges of a table such as `VTK_EDGES` as an array (edges, 2)."""
    return np.array([[*map(int, pair)] for pair in edges.split()])


def face_block(cells: Indices, corners: list[int], label: Label) -> Block:
    """One face of each of the cells, as a group."""
    kind = {2: LINE, 3: TRIANGLE, 4: QUAD}[len(corners)]
    return Block(kind, cells[:, corners], {label: np.arange(len(cells))})


def rows_by_value(values: AnyArray) -> Iterator[tuple[int, AnyArray]]:
    """Each distinct value, ascending, with the rows that hold it."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(map(int, distinct), np.split(order, starts[1:]), strict=False)


def run_length(flat: AnyArray, start: int, width: int, columns: list[int], limit: int) -> int:
    """How many records of `width` numbers, up to `limit`, match the first one in `columns`.

    It lets a list of records of varying length be read a run at a time, not one by one.
    """
    limit = min(limit, (len(flat) - start) // width)
    if limit < 1:
        raise EOFError("the list of elements ends early")
    window = 16
    while True:
        window = min(4 * window, limit)
        heads = flat[start : start + window * width].reshape(window, width)[:, columns]
        differs = (heads != heads[0]).any(axis=1)
        if differs.any():
            return int(differs.argmax())
        if window == limit:
            return limit


def unit_doubt(metres: float) -> list[tuple[Key, str]]:
    """Return the notice for a file that declares a unit, which only the key `unit` applies."""
    if np.isclose(metres, 1):
        return []
    name = next((name for name, length in UNITS.items() if np.isclose(length, metres)), None)
    mend = f'Set `unit = "{name}"` in [mesh]' if name else "Export it in a unit that `unit` knows"
    text = (
        f"The file's unit is {name or f'{metres:g} m'}, but its coordinates are read as metres. "
        f'{mend}, or `unit = "m"` to keep them.'
    )
    return [(Key.UNIT, text)]


def thickness_doubt(thicknesses: dict[str, float]) -> list[tuple[Key, str]]:
    """Return the notice for a file that gives a thickness to the groups of a 2D mesh."""
    if set(thicknesses.values()) <= {1}:
        return []
    listed = listing(f"{value:g} in {group}" for group, value in thicknesses.items())
    text = (
        f"The file gives section thicknesses ({listed}), which count only if the problem file "
        "repeats them: set `thickness`, in metres, in a [region] for each group."
    )
    return [(Key.THICKNESS, text)]


def axisymmetric_doubt(elements: str) -> tuple[Key, str]:
    text = (
        f"{elements} are axisymmetric, and are read as a plane mesh. Set "
        "`axisymmetric = true` in [mesh], and take any factor x out of the formulas."
    )
    return Key.AXISYMMETRIC, text


def listing(items: Iterable[object]) -> str:
    """List the first few distinct items, for a notice."""
    names = [*dict.fromkeys(map(str, items))]
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more


def tally(names: Iterable[str]) -> str:
    """Each name with the number of times that it occurs, such as "2 RBE2, 1 CONM2"."""
    return listing(f"{count} {name}" for name, count in Counter(names).items())


def included_file(name: str, chain: list[Path]) -> Path:
    """The file that the last of `chain` includes: beside it, or beside one that includes it."""
    for parent in chain[::-1]:
        if (path := parent.parent / name.replace("\\", "/")).is_file():
            if any(map(path.samefile, chain)):
                raise InputError(f"{name} includes itself.", "Remove the line that includes it.")
            return path
    raise InputError(
        f"The included file {name} is missing.",
        f"Put it at {chain[0].parent / name}, or correct its path in {chain[-1].name}.",
    )


def decode_name(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")
