"""The cells of each region, and the facets of each boundary and contact."""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from rbcli.arrays import AnyArray, Indices
from rbcli.errors import InputError
from rbcli.expressions.parse import suggestion
from rbcli.mesh.at_points import with_groups_at
from rbcli.mesh.contacts import open_seam, shared_facets, split
from rbcli.mesh.positions import place
from rbcli.mesh.rows import rows_in
from rbcli.mesh.selector import named
from rbcli.mesh.simplex import Mesh
from rbcli.mesh.thin import ThinSelector, with_table
from rbcli.problem.model import Problem
from rbcli.problem.parts import Part
from rbcli.system.expansion import Role


@dataclass
class Selections:
    """The parts of the mesh that a problem's tables select, in the problem file's order.

    Regions have cell indices, boundaries have rows of nodes, and contacts have nodes (facets, 2
    sides, corners). `velocities` (dimension, nodes) are read from files.
    """

    regions: list[Indices]
    boundaries: list[Indices]
    contacts: list[Indices] = field(default_factory=list)
    velocities: dict[str, AnyArray] = field(default_factory=dict)


def select(problem: Problem, mesh: Mesh) -> tuple[Mesh, Selections]:
    """Return the mesh, cut along its contacts and with groups for thin supports, and selections."""
    selector = ThinSelector(mesh := with_groups_at(problem, mesh))
    selections = Selections([selector.members(part, on_cells=True) for part in problem.regions], [])
    if problem.contacts:
        shared = [_contact(problem, mesh, selections, part) for part in problem.contacts]
        _refuse_overlap(problem.contacts, [facets for facets, _ in shared])
        mesh, selections.contacts = split(mesh, shared)
        cut = np.sort(np.vstack(selections.contacts).reshape(-1, mesh.dimension))
        selector = ThinSelector(mesh, cut)
    for part in problem.boundaries:
        only_holds = {problem.forms[inner].role for inner in part.values} == {Role.DIRICHLET}
        facets = selector.members(part, on_cells=False, may_be_thin=only_holds)
        thin = selector.lines_and_points(part, facets)
        if thin.is_empty and not len(facets):
            raise selector.nothing_selected(part, "facet of the boundary, and no node on it")
        selections.boundaries.append(facets)
        mesh = with_table(mesh, part, thin)
    return mesh, selections


def members_of(
    problem: Problem, mesh: Mesh, selections: Selections, key: str, name: str, preferred: str = ""
) -> AnyArray:
    """The cell indices or the facets of a table, else of a mesh group, that `key` names.

    A shape is both a region and a boundary. `preferred` says which is meant; without it, a shape
    that has no table is its region.
    """
    parts = (problem.equation, *problem.regions, *problem.boundaries)
    members = (np.arange(len(mesh.cells)), *selections.regions, *selections.boundaries)
    matches = {p.key: m for p, m in zip(parts, members, strict=True) if name in (p.name, p.key)}
    is_declared = bool(matches)
    for kind, groups in (("region", mesh.cell_groups), ("boundary", mesh.facet_groups)):
        label = name.removeprefix(f"{kind}.")
        if (not is_declared or kind == preferred) and len(own := named(label, groups)):
            matches.setdefault(f"{kind}.{label}", own)
    if not (preferred or is_declared or name.isdigit()):
        preferred = "region"
    if not matches:
        names = [part.name for part in parts]
        names += [g.name or str(g.number) for g in (*mesh.cell_groups, *mesh.facet_groups)]
        raise InputError(
            f"{key}: unknown region or boundary '{name}'.",
            f"{suggestion(name, dict.fromkeys(names), 'regions and boundaries')} "
            f"Declare it with [region.{name}] or [boundary.{name}].",
        )
    if f"{preferred}.{name}" in matches:
        return matches[f"{preferred}.{name}"]
    if len(matches) > 1:
        raise InputError(f"{key}: '{name}' is ambiguous.", f"Write one of {[*matches]}.")
    return next(iter(matches.values()))


def source_members(mesh: Mesh, part: Part) -> AnyArray:
    """The nodes (m,), or else the lines (m, 2), of a source's groups."""
    lines = mesh.facet_groups if mesh.dimension == 2 else mesh.line_groups
    for groups in (mesh.point_groups, lines):
        members = [named(wanted, groups) for wanted in part.groups]
        if all(map(len, members)):
            return np.unique(np.concatenate(members), axis=0)
    labels = [group.label for group in (*mesh.point_groups, *lines)]
    wanted = ", ".join(map(repr, part.groups))
    raise InputError(
        f"{part.key}.group: the mesh has no group of points, or of lines, for {wanted}.",
        f"{suggestion(str(part.groups[0]), labels, 'groups')} Or give point = [x, y].",
    )


def _contact(
    problem: Problem, mesh: Mesh, known: Selections, part: Part
) -> tuple[AnyArray, AnyArray]:
    key = f"{part.key}.between"
    regions = Selections(known.regions, [np.zeros((0, 0), int)] * len(problem.boundaries))
    names = [str(name) for name in part.groups]
    sides = [members_of(problem, mesh, regions, key, name, "region") for name in names]
    for name in (name for name, side in zip(names, sides, strict=True) if side.ndim > 1):
        raise InputError(f"{key}: {name} is a boundary.", "Name the two regions that meet there.")
    # Cells in both belong to the later region, as for its keys, unless none would be left.
    order = [region.name for region in problem.regions]
    ranks = [order.index(name) if name in order else -1 for name in names]
    under, over = sides if ranks[0] <= ranks[1] else sides[::-1]
    over = under if np.isin(under, over).all() else over
    own = [side if side is over else np.setdiff1d(side, over) for side in sides]
    facets, cells = shared_facets(mesh.cells, *own)
    table, fault = problem.document.mesh, "" if len(facets) else "share no face of the mesh"
    may_be_open = table and table.file and table.merge is not False
    if not fault and may_be_open and len(seam := open_seam(mesh, np.union1d(*sides))):
        fault = f"also touch without sharing nodes, such as at {place(seam[0])}"
    if fault:
        raise InputError(
            f"{key}: {part.groups[0]} and {part.groups[1]} {fault}.",
            "A contact needs a mesh that conforms. If the parts' nodes coincide, set mesh.merge = "
            "true. Otherwise mesh them together: give the STEP file as mesh.file, or use "
            "BooleanFragments in Gmsh, or shared topology in your own tool.",
        )
    return facets, cells


def _refuse_overlap(contacts: list[Part], facets: list[Indices]) -> None:
    for one, other in combinations(range(len(contacts)), 2):
        if rows_in(facets[one], facets[other]).any():
            raise InputError(
                f"{contacts[other].key}: some of its faces are also in {contacts[one].key}.",
                "Give each face one contact; resistances in series are 1 / (1/a + 1/b).",
            )
