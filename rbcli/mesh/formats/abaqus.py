"""Abaqus input files. Element types are known by their family, so that all variants are read."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.mesh.formats import raw
from rbcli.mesh.formats.abaqus_assembly import placed, single_instance
from rbcli.mesh.formats.abaqus_cards import Card, read_cards
from rbcli.mesh.formats.abaqus_sets import Sets
from rbcli.mesh.formats.raw import Block, Kind, Numbering, RawMesh

_SOLIDS = {4: raw.TETRA, 10: raw.TETRA, 5: raw.PYRAMID, 6: raw.WEDGE, 15: raw.WEDGE}
_SOLIDS |= dict.fromkeys((8, 20, 27), raw.HEXA)
_SHEETS = {3: raw.TRIANGLE, 6: raw.TRIANGLE, 4: raw.QUAD, 8: raw.QUAD, 9: raw.QUAD}
_FAMILIES = [  # the number that each pattern captures is the count of nodes
    (r"(?:D?C|DCC|AC|EMC|Q|QE?C)3D(\d+)", _SOLIDS),
    (r"(?:CPS|CPEG?|(?:DC|DCC|AC|EMC)2D|(?:C|CG|DC|DCC|AC)AX|D?S|STRI|S?F?M3D|R3D)(\d)", _SHEETS),
    (r"(?:T[23]D|DCC?1D|R2D|RB[23]D)(\d)", {2: raw.LINE, 3: raw.LINE}),
]
_FACES = {  # the corners of S1, S2, ..., counted from 1 as in the Abaqus manual
    raw.TRIANGLE: ["12", "23", "31"],
    raw.QUAD: ["12", "23", "34", "41"],
    raw.TETRA: ["123", "142", "243", "341"],
    raw.PYRAMID: ["1234", "152", "253", "354", "451"],
    raw.WEDGE: ["123", "465", "1452", "2563", "3641"],
    raw.HEXA: ["1234", "5876", "1562", "2673", "3784", "4851"],
}
_FACE_KINDS = {2: raw.LINE, 3: raw.TRIANGLE, 4: raw.QUAD}
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system")
_SURFACE_SCAFFOLD = re.compile(r"(.*\.)?_.*_S\d")  # the sets that CAE builds a surface from
_CONSTRAINTS = ("tie", "mpc", "equation", "contact pair")


def read(path: Path) -> RawMesh:
    cards, placement = single_instance(read_cards(path)[0])
    model = _Model()
    for card in cards:
        model.add(card)
    mesh = model.mesh()
    if placement:
        mesh.points = placed(mesh.points, placement)
    return mesh


def companions(path: Path) -> list[Path]:
    return read_cards(path)[1]


class _Model:
    def __init__(self) -> None:
        self.nodes: list[Array] = []  # rows of number, x, y, z
        self.elements: list[tuple[Kind, Array]] = []  # rows of number and nodes
        self.node_sets, self.element_sets = Sets(), Sets()
        self.surfaces: list[Card] = []
        self.faces: list[tuple[str, int, Array]] = []  # a surface's name, a side, its elements
        self.instance, self.faces_of_part = "", 0
        self.notices: list[str] = []

    def add(self, card: Card) -> None:
        keyword, options = card.keyword, card.options
        is_polar = keyword == "node" and options.get("system", "r").lower() != "r"
        if is_polar or (keyword in _GENERATORS and (card.lines or keyword != "system")):
            raise InputError(
                f"*{keyword.upper()} computes nodes or elements, which is not supported.",
                "Import the file into Abaqus/CAE and write it again, to list them all.",
            )
        if keyword == "node" and card.lines:
            rows = [[*line.lower().replace("d", "e").split(","), "", ""][:4] for line in card.lines]
            self.nodes.append(np.array([[float(x.strip() or 0) for x in row] for row in rows]))
            self.node_sets.add(options.get("nset"), self.nodes[-1][:, 0].astype(np.int64))
        elif keyword == "element" and card.lines:
            self._add_elements(card)
        elif keyword == "nset" and "elset" in options:
            chosen = self.element_sets.resolve([options["elset"]])
            for _, table in self.elements:
                self.node_sets.add(options["nset"], table[np.isin(table[:, 0], chosen), 1:].ravel())
        elif keyword == "nset":
            self.node_sets.add_card(card)
        elif keyword == "elset":
            self.element_sets.add_card(card)
        elif keyword == "end instance":
            self._resolve_surfaces()
            self.instance, self.faces_of_part = options["name"], len(self.faces)
            self.node_sets.end_instance(self.instance)
            self.element_sets.end_instance(self.instance)
        elif keyword == "surface" and options.get("type", "element").lower() == "element":
            self.surfaces.append(card)
        elif keyword == "surface" and options["type"].lower() == "node":
            members = self.node_sets.resolve([row[0] for row in card.rows()])
            self.node_sets.add(options["name"], members)
        elif keyword in _CONSTRAINTS:
            self.notices.append(f"*{keyword.upper()} is ignored: only shared nodes join cells.")

    def mesh(self) -> RawMesh:
        if not self.nodes or not self.elements:
            raise InputError("The file has no *NODE or no *ELEMENT data.", raw.EXPORT_AGAIN)
        nodes = np.concatenate(self.nodes)
        position = Numbering(nodes[:, 0].astype(np.int64), "node")
        blocks = [Block(kind, position(table[:, 1:])) for kind, table in self.elements]
        numbers = [table[:, 0] for _, table in self.elements]
        for name, members in self.element_sets.items():
            for block, own in zip(blocks, numbers, strict=True):
                if not _SURFACE_SCAFFOLD.fullmatch(name):
                    block.groups[name, None] = np.flatnonzero(np.isin(own, members))
        self._resolve_surfaces()
        faces = list(self._face_blocks(blocks, numbers))
        mesh = RawMesh(nodes[:, 1:], blocks + faces, notices=self.notices)
        for name, members in self.node_sets.items():  # a generated range may span gaps
            mesh.node_sets[name, None] = np.flatnonzero(np.isin(nodes[:, 0], members))
        return mesh

    def _add_elements(self, card: Card) -> None:
        name = card.options["type"].upper()
        kind, width = _element_type(name)
        if "AX" in name:
            self.notices.append(
                f"{name} elements are axisymmetric, and are read as a plane mesh. For the "
                "axisymmetric equation, multiply every coefficient, source and flux by x."
            )
        if kind is None:
            self.notices.append(f"Elements of type {name} are ignored.")
            self.element_sets.add(card.options.get("elset"), np.empty(0, np.int64))
            return
        flat = np.fromstring(" ".join(card.lines).replace(",", " "), dtype=np.int64, sep=" ")
        if len(flat) % (width + 1):
            raise EOFError(f"a {name} element does not have {width} nodes")
        self.elements.append((kind, flat.reshape(-1, width + 1)))
        self.element_sets.add(card.options.get("elset"), flat[:: width + 1])

    def _resolve_surfaces(self) -> None:
        for card in self.surfaces:
            name, by_side = card.options["name"], defaultdict(list)
            for row in card.rows():
                by_side[row[1].upper() if len(row) > 1 else ""].append(row[0])
            for side, items in by_side.items():
                if re.fullmatch(r"[SE][1-6]", side):
                    self.faces.append((name, int(side[1]) - 1, self.element_sets.resolve(items)))
                else:
                    self.notices.append(f"Surface {name}: only faces given as S1 to S6 are read.")
        self.surfaces = []

    def _face_blocks(self, blocks: list[Block], numbers: list[Array]) -> Iterator[Block]:
        in_assembly = {name.lower() for name, _, _ in self.faces[self.faces_of_part :]}
        for index, (name, side, members) in enumerate(self.faces):
            if index < self.faces_of_part and name.lower() in in_assembly:
                name = f"{self.instance}.{name}"
            for block, own in zip(blocks, numbers, strict=True):
                if block.kind in _FACES and len(chosen := block.nodes[np.isin(own, members)]):
                    corners = [int(digit) - 1 for digit in _FACES[block.kind][side]]
                    rows = np.arange(len(chosen))
                    yield Block(_FACE_KINDS[len(corners)], chosen[:, corners], {(name, None): rows})


def _element_type(name: str) -> tuple[Kind | None, int]:
    """The kind and the count of nodes. Beams, springs and the like have no kind."""
    for pattern, kinds in _FAMILIES:
        if (match := re.match(pattern, name)) and int(match[1]) in kinds:
            return kinds[int(match[1])], int(match[1])
    if re.match(r"B[23]\d|PIPE|MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN[23]D|D?GAP|DCOUP", name):
        return None, 0
    raise InputError(
        f"The element type {name} is not supported.",
        "Use continuum elements, such as DC2D3, CPE4, DC3D4 or C3D8.",
    )
