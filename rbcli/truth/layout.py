"""Lay a problem's keys out on its mesh, as form terms."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from rbcli.arrays import Array, Indices, Mask
from rbcli.errors import InputError
from rbcli.expressions.tree import ONE, Expr, multiply
from rbcli.fem.operators import FieldKind
from rbcli.mesh.select import Selections, members_of, source_members
from rbcli.mesh.selector import Selector
from rbcli.mesh.simplex import Mesh, linked
from rbcli.mesh.thin import Thin, in_groups, of_table
from rbcli.parameters.variables import Columns, cover, reference_of, stream, take
from rbcli.problem.forms import Form
from rbcli.problem.model import Problem
from rbcli.problem.outputs import OutputSpec
from rbcli.problem.parts import Part, Stack
from rbcli.solvers.ties import Ties
from rbcli.system.expansion import Role
from rbcli.truth import points
from rbcli.truth.assembler import Assembler, Spread
from rbcli.truth.depth import Depth, Subdomain
from rbcli.truth.form_terms import FormTerm, variables_of
from rbcli.truth.spaces import FunctionSpace
from rbcli.truth.tiles import Tiles


class Layout:
    """The tables of a problem, placed on its mesh.

    `conditions` holds the facets on which each boundary table applies.

    `thin` holds the nodes (m, 1) of the lines and points that a table selects beside its facets,
    with their mid-nodes. Only tables that select some have an entry.
    """

    def __init__(self, problem: Problem, mesh: Mesh, selections: Selections) -> None:
        self.problem, self.mesh, self.selections = problem, mesh, selections
        self.mapping = problem.mapping(mesh.dimension)
        self.space = FunctionSpace(mesh, problem.components, problem.order, problem.is_ring)
        self.reference = reference_of(problem.parameters)
        self.depth = Depth(problem, self.mesh, selections)
        self.conditions, self.thin = self._conditions(), dict[str, Indices]()
        for part, facets in zip(problem.boundaries, selections.boundaries, strict=True):
            if not (thin := of_table(self.mesh, part, facets)).is_empty:
                self.thin[part.key] = self.nodes_on(thin)
        for formula in self.mapping:
            self.check_axes("map", [formula])

    @cached_property
    def tiles(self) -> list[Tiles]:
        """Each power map on the face or region that it heats."""
        tables, tiles = self.problem.document.power_map, []
        for power_map in self.problem.power_maps:
            place = self.subdomain(f"power_map.{power_map.name}.on", tables[power_map.name].on)
            tiles.append(
                Tiles(power_map, place, self.space, self.depth, self.mapping, self.reference)
            )
        return tiles

    def placements(self) -> Iterator[tuple[Part, str, Subdomain]]:
        """Each table, each key within it, and the simplices on which that key applies."""
        return chain(self._regions(), self._boundaries(), self._contacts())

    def form_terms(self) -> list[FormTerm]:
        """The terms of the weak form."""
        placed = [term for placement in self.placements() for term in self._terms_of(*placement)]
        return placed + [self._source(part) for part in self.problem.sources]

    def _terms_of(self, part: Part, inner: str, subdomain: Subdomain) -> list[FormTerm]:
        key, form, value = f"{part.key}.{inner}", self.problem.forms[inner], part.values[inner]
        entries = [] if isinstance(value, Stack) else value
        self.check_axes(key, entries)
        if not len(subdomain.simplices):
            return []
        if form.is_total:
            return [FormTerm(key, form, self.spread(key, subdomain), entries, [])]
        sibling = part.values[str(form.coefficient)] if form.scaled else [ONE]
        assert not isinstance(sibling, Stack)
        return self.weighted(key, form, subdomain, entries, sibling[0])

    def subdomain(self, key: str, name: str, preferred: str = "") -> Subdomain:
        """The table or the mesh group that `key` names.

        A flow or a reaction prefers a "boundary". A table with a condition then stands for the
        faces on which that condition applies, without those that later tables take from it.
        """
        if preferred == "boundary":
            if (part := self.boundary_table(name)) and part.values:
                return Subdomain(self.conditions[part.key])
            group = name.removeprefix("boundary.")
            used = [str(g) for p in self.problem.boundaries if p.where is None for g in p.groups]
            if not part and group in used and Selector(self.mesh).is_thin(group):
                return Subdomain(self.mesh.cells[:0, 1:])
        members = members_of(self.problem, self.mesh, self.selections, key, name, preferred)
        if not len(members):
            raise InputError(f"{key}: {name} has no faces, only lines or points.", "Use point.")
        is_cells = members.ndim == 1
        return Subdomain(self.mesh.cells[members], members) if is_cells else Subdomain(members)

    def virtual_motions(self, spec: OutputSpec, facets: Indices) -> list[tuple[Expr, Array]]:
        """The function that a flow through the facets is tested with, by default one component's 1.

        It is the sum of some factors times nodal values (nodes, components).
        """
        unit = np.zeros((len(self.space.points), self.space.components))
        unit[:, spec.component] = 1
        return [(ONE, unit)]

    def held_part(self, shares: Array, facets: Indices, motion: Array) -> Array:
        """The part of a virtual motion that the facets' supports oppose, given their `shares`."""
        return shares * motion

    def ties(self) -> Ties | None:
        """The dofs that follow from others, if there are any."""
        return None

    def boundary_table(self, name: str) -> Part | None:
        return next((p for p in self.problem.boundaries if name in (p.name, p.key)), None)

    def thin_nodes(self, name: str) -> Indices:
        """The nodes (m, 1) on the lines and points of a boundary table or of a mesh group."""
        if part := self.boundary_table(name):
            return self.thin.get(part.key, Thin().points)
        groups: list[int | str] = [name.removeprefix("boundary.")]
        return self.nodes_on(in_groups(self.mesh, groups, Thin().lines))

    def nodes_on(self, thin: Thin) -> Indices:
        """The distinct nodes (m, 1) on some lines and points, with the mid-nodes."""
        return np.union1d(self.space.nodes(thin.lines), thin.points)[:, None]

    def assembler(self, subdomain: Subdomain, form: Form) -> Assembler:
        return Assembler(self.space, subdomain, form.kind, form.component, bool(self.mapping))

    def weighted(
        self, key: str, form: Form, subdomain: Subdomain, entries: list[Expr], factor: Expr = ONE
    ) -> list[FormTerm]:
        """One form term for each depth on the subdomain."""
        self.check_axes(key, [factor])
        parts = [(subdomain, ONE)] if form.kind == FieldKind.NODAL else self.depth.split(subdomain)
        weighted = [(self.assembler(part, form), multiply(factor, depth)) for part, depth in parts]
        return [FormTerm(key, form, own, entries, self.mapping, weight) for own, weight in weighted]

    def measures(self, subdomain: Subdomain) -> list[FormTerm]:
        """The form terms that integrate over a subdomain's true volume or area."""
        return self.weighted("", self.problem.output_form, subdomain, [ONE])

    def spread(self, key: str, subdomain: Subdomain, values: Columns | None = None) -> Spread:
        """Spread a total evenly over a subdomain, by default at the reference parameters."""
        form_terms, values = self.measures(subdomain), values or self.reference
        vector = np.sum([form_term.at(values) for form_term in form_terms], axis=0)
        if not vector.sum() > 1e-12 * np.ptp(self.mesh.points) ** 2 * self.problem.is_axisymmetric:
            raise InputError(f"{key}: it has no area or volume.", "Select a place off the axis.")
        return Spread(self.space, vector / vector.sum(), subdomain)

    def drift(self, assembler: Spread) -> float:
        """The largest share of a total that an even spread at other parameters would move."""
        assert assembler.over
        names = variables_of(self.measures(assembler.over))
        used = [parameter for parameter in self.problem.parameters if parameter.name in names]
        values = cover(used, 10, stream(0, "drift"))
        others = [
            self.spread("", assembler.over, take(values, [i])) for i in range(10 * bool(used))
        ]
        return max((np.abs(o.shares - assembler.shares).sum() / 2 for o in others), default=0.0)

    def bodies(self, contacts: list[Indices] | None = None) -> tuple[int, Indices]:
        """`Mesh.connected_parts`, where these contacts join parts; by default, all do."""
        count, part_of = self.mesh.connected_parts()
        contacts = self.selections.contacts if contacts is None else contacts
        ends = part_of[np.vstack([np.zeros((0, 2), int), *(c[:, :, 0] for c in contacts)])].T
        body_of = linked(ends[0], ends[1], count)
        return int(body_of.max()) + 1, body_of[part_of]

    def _source(self, part: Part) -> FormTerm:
        ((inner, entries),) = part.values.items()
        assert not isinstance(entries, Stack)
        if part.point:
            place = points.locate(f"{part.key}.point", part.point, self.space, [], {})
            shares = self.space.probe(*place)
        elif (members := source_members(self.mesh, part)).ndim == 1:
            shares = np.bincount(self.space.dofs(members), minlength=self.space.size) * 1.0
        else:  # by length, which is also right for a line on the axis
            shares = (
                Assembler(self.space, Subdomain(members), FieldKind.DENSITY).mass().sum(axis=1).A1
            )
        if self.on_contact(shares):
            raise InputError(f"{part.key}: it lies on a contact.", "Move it into one of the sides.")
        assembler = Spread(self.space, shares / shares.sum())
        return FormTerm(f"{part.key}.{inner}", self.problem.forms[inner], assembler, entries, [])

    def on_contact(self, functional: Array) -> bool:
        """Whether a functional involves only nodes at which u has two values."""
        sides = [
            [self.space.nodes(c[:, side]) for side in (0, 1)] for c in self.selections.contacts
        ]
        opened = [side[one != other] for one, other in sides for side in (one, other)]
        used = np.flatnonzero(np.abs(functional) > 1e-6 * np.abs(functional).max())
        return bool(opened) and bool(np.isin(used, self.space.dofs(np.concatenate(opened))).all())

    def _regions(self) -> Iterator[tuple[Part, str, Subdomain]]:
        """Where regions overlap, the later one wins, key by key. Totals add."""
        parts, count = [self.problem.equation, *self.problem.regions], len(self.mesh.cells)
        members: list[Any] = [slice(None), *self.selections.regions]
        for inner, form in self.problem.forms.items():
            given = [index for index, part in enumerate(parts) if inner in part.values]
            owner = np.full(count if given else 0, -1)
            for index in given:
                owner[members[index]] = index
            for index in given:
                cells = np.arange(count)[members[index] if form.is_total else owner == index]
                yield parts[index], inner, Subdomain(self.mesh.cells[cells], cells)

    def _conditions(self) -> dict[str, Indices]:
        """Where boundaries overlap, the later one wins as a whole."""
        pairs = zip(self.problem.boundaries, self.selections.boundaries, strict=True)
        held = {part.key: facets for part, facets in pairs if part.values}
        if not held:
            return {}
        facets, numbers = np.unique(np.vstack([*held.values()]), axis=0, return_inverse=True)
        owner = np.zeros(len(facets), int)
        tables = np.repeat(np.arange(len(held)), [len(own) for own in held.values()])
        np.maximum.at(owner, numbers.ravel(), tables)
        return {key: facets[owner == index] for index, key in enumerate(held)}

    def _boundaries(self) -> Iterator[tuple[Part, str, Subdomain]]:
        given = [(part, inner) for part in self.problem.boundaries for inner in part.values]
        holds = [self.problem.forms[inner].role == Role.DIRICHLET for _, inner in given]
        owner = np.full((len(self.space.points), self.space.components), -1)
        for index in np.flatnonzero(holds).tolist():
            key, form = given[index][0].key, self.problem.forms[given[index][1]]
            assert isinstance(form.component, int), "a Dirichlet value holds one component"
            owner[self.space.nodes(self.conditions[key]), form.component] = index
            owner[self.thin.get(key, []), form.component] = index
        for index, (part, inner) in enumerate(given):
            nodes = np.nonzero(owner == index)[0][:, None]
            yield part, inner, Subdomain(nodes if holds[index] else self.conditions[part.key])

    def _contacts(self) -> Iterator[tuple[Part, str, Subdomain]]:
        for part, sides in zip(self.problem.contacts, self.selections.contacts, strict=True):
            for inner in part.values:
                yield part, inner, Subdomain(sides[:, 0], across=sides[:, 1])

    def check_given(self, key: str, is_given: Mask, remedy: str) -> None:
        """Refuse a key of the material that some cells lack, and say where those cells are."""
        if is_given.all():
            return
        groups = self.mesh.cell_groups
        places = [f"'{g.name}'" for g in groups if g.name and not is_given[g.members].any()]
        centre = self.mesh.points[self.mesh.cells[is_given.argmin()]].mean(axis=0)
        place = ", ".join(places[:5]) or f"the cell at ({', '.join(f'{x:.4g}' for x in centre)})"
        raise InputError(
            f"equation.{key} is missing, and the regions do not give it everywhere: there is none "
            f"for {place}.",
            remedy,
        )

    def check_axes(self, key: str, entries: list[Expr]) -> None:
        size = self.mesh.dimension
        if size == 2 and any("z" in entry.names for entry in entries):
            raise InputError(f"{key}: unknown name 'z': the mesh is 2D.", "Use x and y.")
        if len(entries) not in (0, 1, size**2):
            raise InputError(
                f"{key}: the mesh is {size}D.",
                f"Give a {size} x {size} matrix, or the {size} entries of its diagonal.",
            )
