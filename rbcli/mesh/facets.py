"""The facets of a mesh read from a file: their checks, and the groups that the file implies."""

from collections import defaultdict
from collections.abc import Callable
from itertools import combinations

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.mesh.formats.raw import Kind, Label, RawMesh
from rbcli.mesh.simplex import Group, cell_facets
from rbcli.mesh.split import FACES, has_distinct_nodes, split_faces


def row_keys(rows: Array) -> Array:
    """An integer for each row of node numbers, equal for equal rows. These sort much faster."""
    base = int(rows.max(initial=0)) + 1
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def rows_in(rows: Array, table: Array) -> Array:
    """Whether each row occurs in the table."""
    is_near = np.zeros(max(rows.max(initial=0), table.max(initial=0)) + 1, dtype=bool)
    is_near[rows] = True
    keys = row_keys(np.concatenate([rows, table[is_near[table].all(axis=1)]]))
    return np.isin(keys[: len(rows)], keys[len(rows) :])


def checked_facets(
    points: Array, cells: Array, notice: Callable[[str], None]
) -> tuple[Array, Array]:
    """All facets, and the exterior ones, of positively oriented cells that must not overlap."""
    facets = cell_facets(np.sort(cells, axis=1))
    _, first, inverse, counts = np.unique(
        row_keys(facets), return_index=True, return_inverse=True, return_counts=True
    )
    facets = facets[first]

    def place(nodes: Array) -> str:
        return "(" + ", ".join(f"{x:.6g}" for x in points[nodes].mean(axis=0)) + ")"

    if counts.max() > 2:
        raise InputError(
            f"Cells overlap: {counts.max()} share the facet at {place(facets[counts.argmax()])}.",
            "Remove the duplicate surfaces or volumes (in Gmsh: BooleanFragments), and remesh.",
        )
    # Cells on opposite sides of a facet give it opposite orientations.
    corners = range(cells.shape[1])
    swaps = np.sum([cells[:, i] > cells[:, j] for i, j in combinations(corners, 2)], axis=0)
    orientations = np.concatenate([1 - 2 * ((swaps + corner) % 2) for corner in corners])
    if (folded := np.abs(np.bincount(inverse, orientations)) == 2).any():
        notice(
            f"Cells fold over each other at {folded.sum()} facets, such as the one at "
            f"{place(facets[folded.argmax()])}. The solution will be wrong there: remesh that part."
        )
    exterior = facets[counts == 1]
    outer = np.unique(exterior)
    spots = np.round((points[outer] - points[outer[0]]) / np.ptp(points[outer], axis=0), 10)
    _, first, counts = np.unique(spots, axis=0, return_index=True, return_counts=True)
    if counts.max() > 1:
        notice(
            f"Separate nodes coincide at {(counts > 1).sum()} places, such as "
            f"{place(outer[first[[counts.argmax()]]])}. Nothing flows across such a seam: "
            "unless it is a crack, merge the nodes and export the mesh again."
        )
    return facets, exterior


def facet_groups(
    raw: RawMesh,
    elements: dict[Kind, Array],
    facets: Array,
    exterior: Array,
    notice: Callable[[str], None],
) -> dict[Label, Array]:
    """The groups of facet elements, and then those of node sets, in the file's node numbers."""
    parts = defaultdict(list)
    for block in raw.blocks_of(raw.dimension - 1):
        for label, rows in block.groups.items():
            parts[label].append(block.corners[rows])
    groups = {}
    for label, faces in parts.items():
        members = _simplices(faces, raw.dimension)
        if not (present := rows_in(members, facets)).all():
            notice(
                f"Group {Group(*label, members).label}: {(~present).sum()} of {len(members)} "
                "facets are no face of any cell, and are left out."
            )
        groups[label] = members[present]
    names = {name for name, _ in groups}
    for label, nodes in raw.node_sets.items():
        if label[0] not in names and len(nodes):
            inside = np.zeros(len(raw.points), dtype=bool)
            inside[nodes] = True
            groups[label], missed = _spanned_facets(inside, elements, exterior)
            if not len(groups[label]):
                notice(f"Node set {label[0]} spans no facet, so it cannot be a boundary.")
            elif missed:
                notice(f"Node set {label[0]}: as a boundary it leaves out {missed} of its nodes.")
    return groups


def _simplices(faces: list[Array], dimension: int) -> Array:
    pieces = np.concatenate([split_faces(part).reshape(-1, dimension) for part in faces])
    pieces = np.sort(pieces[has_distinct_nodes(pieces)], axis=1)
    return pieces[np.unique(row_keys(pieces), return_index=True)[1]]


def _spanned_facets(
    inside: Array, elements: dict[Kind, Array], exterior: Array
) -> tuple[Array, int]:
    """The facets that a node set stands for, and how many of its corner nodes they miss.

    Interior facets count only for a set that is an interface. In any other, they are chords
    across a corner or the inside of a region.
    """
    faces, corners, fills_cell = [], [], False
    for kind, cells in elements.items():
        cells = cells[inside[cells].any(axis=1)]
        corners.append(cells[inside[cells]])
        fills_cell |= bool(inside[cells].all(axis=1).any())
        faces += [cells[inside[cells[:, face]].all(axis=1)][:, face] for face in FACES[kind]]
    spanned = _simplices(faces, exterior.shape[1])
    outer = spanned[rows_in(spanned, exterior)]
    count = len(np.unique(np.concatenate(corners)))
    chosen = outer if fills_cell or len(np.unique(outer)) == count else spanned
    return chosen, count - len(np.unique(chosen))
