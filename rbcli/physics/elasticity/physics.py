"""Lay an elastic problem out on its mesh: materials, pressures, and supports of any dimension."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.errors import InputError
from rbcli.expressions.tree import COORDINATES, ONE, ZERO, Expr, apply
from rbcli.mesh.contacts import holders
from rbcli.mesh.select import Selections
from rbcli.mesh.simplex import Mesh
from rbcli.mesh.thin import Thin
from rbcli.parameters.variables import reference_of
from rbcli.physics.elasticity import rigid_motions
from rbcli.physics.elasticity.coercivity import korn_constant, least_stiffness
from rbcli.physics.elasticity.face_geometry import FaceGeometry
from rbcli.physics.elasticity.problem import (
    BULK,
    MATERIAL,
    SHEAR,
    SWELLING,
    TOTALS,
    ElasticProblem,
    MomentSpec,
)
from rbcli.physics.elasticity.recovery import StressRecovery
from rbcli.physics.elasticity.sliding import Sliding
from rbcli.physics.elasticity.stress import Material
from rbcli.physics.elasticity.stress_sites import StressFunctional
from rbcli.problem.forms import SUPPLY
from rbcli.problem.outputs import OutputSpec
from rbcli.problem.parts import Part
from rbcli.solvers.solver import Solver
from rbcli.solvers.ties import Ties
from rbcli.solvers.unknowns import Unknowns
from rbcli.system.expansion import Role
from rbcli.truth.assembler import Assembler
from rbcli.truth.depth import Subdomain
from rbcli.truth.diagnostics.checks import check_form_terms, check_separable_dirichlet
from rbcli.truth.form_terms import FieldTerm, FormTerm
from rbcli.truth.outputs import FUNCTIONALS, OutputFunctional
from rbcli.truth.physics import Physics


@dataclass
class _Substance:
    """The cells in which the same tables give each key of MATERIAL."""

    subdomain: Subdomain
    keys: list[str]
    values: list[Expr]


class Elasticity(Physics):
    """Linear elasticity on a mesh."""

    problem_type = ElasticProblem
    problem: ElasticProblem
    _korn = 0.0  # Korn's constant, once it is known

    def __init__(self, problem: ElasticProblem, mesh: Mesh, selections: Selections) -> None:
        if mesh.dimension == 3 and problem.plane:
            raise InputError("equation.plane: the mesh is 3D.", "Remove the key.")
        if mesh.dimension < problem.components:
            raise InputError(
                "equation.plane is missing, which a 2D mesh needs.",
                'Set it to "stress" for a thin plate or "strain" for a long body; or set '
                "axisymmetric = true in [mesh].",
            )
        super().__init__(problem, mesh, selections)

    def form_terms(self) -> list[FormTerm]:
        terms = super().form_terms()
        for part, inner in product(self.problem.boundaries, ("pressure", "slide")):
            facets = self.conditions[part.key] if inner in part.values else self.mesh.cells[:0, 1:]
            if len(holders(self.mesh.cells, facets)[0]) > len(facets):
                remedy = "Select outer faces only. A force inside the body is a traction."
                cause = "some of its faces are inside the body"
                raise InputError(f"{part.key}.{inner}: {cause}.", remedy)
        for own in self._substances:
            try:
                moduli = self.problem.moduli(*own.values)
            except InputError:  # a ratio of 0.5 divides by zero
                self._check_materials()
                raise
            entries = (moduli.shear, moduli.bulk, moduli.material.swelling)
            for key, form, entry in zip(own.keys, (SHEAR, BULK, SWELLING), entries, strict=True):
                if entry is not ZERO:
                    terms += self.weighted(key, form, own.subdomain, [entry])
        return terms

    def output(self, spec: OutputSpec, form_terms: list[FormTerm]) -> OutputFunctional:
        build = StressFunctional if spec.stress else FUNCTIONALS[spec.kind]
        return build(spec, self, form_terms)

    def _check_materials(self) -> None:
        """Check each key of the materials by itself, so that a refusal can name the key."""
        for own in self._substances:
            for inner, key, value in zip(MATERIAL, own.keys, own.values, strict=True):
                form = self.problem.forms[inner]
                assembler = Assembler(self.space, own.subdomain, form.kind)
                check_form_terms(
                    [FormTerm(key, form, assembler, [value], self.mapping * value.is_spatial)],
                    self.problem.parameters,
                )

    def check_values(self, terms: list[FieldTerm]) -> None:
        remedy = "Write it so; under a [map], without x, y and z."
        check_separable_dirichlet(terms, "in elasticity", remedy)
        self._check_materials()

    def check_held(self, form_terms: list[FormTerm]) -> None:
        rigid_motions.check_held(self, form_terms, self._sliding)

    def ties(self) -> Ties | None:
        return self._sliding.ties() if self._sliding else None

    def virtual_motions(self, spec: OutputSpec, facets: Indices) -> list[tuple[Expr, Array]]:
        """A reaction's moment is its work in a rotation, e x (x - centre)."""
        if not isinstance(spec, MomentSpec):
            return super().virtual_motions(spec, facets)
        if not len(facets) + len(thin := self.thin_nodes(spec.over)):
            return []
        face, motions = FaceGeometry(self, spec.key, facets, thin), dict[Expr, Array]()
        i, j = (spec.component + 1) % 3, (spec.component + 2) % 3
        for axis, component, sign in ((i, j, 1), (j, i, -1)):
            arms = face.arms(axis, spec.about[axis] if spec.about else None)
            for factor, shape in zip(*arms, strict=True):
                if factor.is_number:
                    factor, shape = ONE, factor.value * shape
                motion = motions.setdefault(factor, np.zeros(self.space.points.shape))
                motion[face.nodes, component] += sign * shape
        return [(factor, motion) for factor, motion in motions.items() if motion.any()]

    def held_part(self, shares: Array, facets: Indices, motion: Array) -> Array:
        part = super().held_part(shares, facets, motion)
        if sliding := self._sliding:
            nodes = sliding.nodes
            part[nodes] = sliding.held_part(shares[nodes], facets, motion[nodes])
        return part

    @cached_property
    def _sliding(self) -> Sliding | None:
        held, moved = np.zeros((2, *self.space.points.shape), bool)
        tables = {}
        for part, inner, subdomain in self._boundaries():
            if (form := self.problem.forms[inner]).role is Role.DIRICHLET:
                held[subdomain.simplices, form.component] = True
                moved[subdomain.simplices, form.component] = part.values[inner] != [ZERO]
            elif inner == "slide" and len(subdomain.simplices):
                tables[part.key] = subdomain.simplices
        return Sliding(self, tables, held, moved) if tables else None

    def null_space(self, points: Array) -> Array:
        return rigid_motions.motions(points)

    def notices(self, form_terms: list[FormTerm]) -> Iterator[str]:
        if self.space.order == 1:
            yield "mesh.order = 1: linear elements are far too stiff in bending. Remove the key."

    def describe(self, form_terms: list[FormTerm], summary: dict[str, Any]) -> None:
        """Each table's `force` is the resultant of its loads, at the reference parameters."""
        values = reference_of(self.problem.parameters + self.problem.data)
        size = self.space.components
        loads = [term for term in form_terms if term.role == Role.LOAD and term.form != SWELLING]
        vectors = [(term.key, term.at(values).reshape(-1, size)) for term in loads if term.written]

        def force(prefix: str) -> list[float]:
            own = np.vstack([np.zeros(size), *(v for key, v in vectors if key.startswith(prefix))])
            total = own.sum(axis=0) * ([0, 1] if self.space.is_ring else 1)
            return np.where(np.abs(total) > 1e-9 * np.abs(own).sum(), total, 0).tolist()

        summary["force"] = force("")
        for kind, rows in (("region", summary["regions"]), ("boundary", summary["boundaries"])):
            for name, row in rows.items():
                row["force"] = force(f"{kind}.{name}.")

    def coercivity_floor(
        self, terms: list[FieldTerm], space: Unknowns
    ) -> tuple[float, Expr] | None:
        if not any(formula.variables for formula in self.mapping):
            return None
        return least_stiffness(terms, self.problem.parameters, space)

    def gradient_constant(
        self, form_terms: list[FormTerm], space: Unknowns, solver: Solver | None = None
    ) -> float:
        self._korn = self._korn or korn_constant(form_terms, self.reference, space, solver)
        return self._korn

    def _terms_of(self, part: Part, inner: str, subdomain: Subdomain) -> list[FormTerm]:
        if inner in (*MATERIAL, "slide"):
            return []
        name, _, axis = inner.partition(".")
        if name not in TOTALS or subdomain.cells is not None or not len(subdomain.simplices):
            return super()._terms_of(part, inner, subdomain)
        key, entries = f"{part.key}.{inner}", part.values[inner]
        assert isinstance(entries, list)
        face = FaceGeometry(self, key, subdomain.simplices, Thin().points)
        if name == "force":
            tractions = {COORDINATES.index(axis): apply("/", ONE, face.area)}
        else:
            is_idle = entries == [ZERO] and not self.problem.has_data
            tractions = (
                {} if is_idle else dict(enumerate(face.unit_moment(COORDINATES.index(axis))))
            )
        return [
            term
            for component, traction in tractions.items()
            if traction is not ZERO
            for term in self.weighted(
                key, replace(SUPPLY, component=component), subdomain, entries, traction
            )
        ]

    @cached_property
    def _substances(self) -> list[_Substance]:
        given, owners = list[tuple[str, Expr]](), np.full((len(self.mesh.cells), len(MATERIAL)), -1)
        for part, inner, subdomain in (each for each in self._regions() if each[1] in MATERIAL):
            entries = part.values[inner]
            assert isinstance(entries, list)
            self.check_axes(f"{part.key}.{inner}", entries)
            owners[subdomain.cells, MATERIAL.index(inner)] = len(given)
            given.append((f"{part.key}.{inner}", entries[0]))
        for inner, own in zip(MATERIAL, owners.T, strict=True):
            self.check_given(
                inner, own >= 0, "Give young, Young's modulus, and poisson, Poisson's ratio."
            )
        kinds, kind = np.unique(owners, axis=0, return_inverse=True)
        substances = []
        for index, row in enumerate(kinds):
            cells = np.flatnonzero(kind.ravel() == index)
            keys, values = map(list, zip(*(given[i] for i in row), strict=True))
            substances.append(_Substance(Subdomain(self.mesh.cells[cells], cells), keys, values))
        return substances

    @cached_property
    def recovery(self) -> StressRecovery:
        """The materials of the cells. Stresses are averaged only within one material."""
        materials, owner = list[Material](), np.zeros(len(self.mesh.cells), int)
        for own in self._substances:
            for subdomain, depth in self.depth.split(own.subdomain):
                material = replace(self.problem.moduli(*own.values).material, depth=depth)
                materials += [material] * (material not in materials)
                owner[subdomain.cells] = materials.index(material)
        return StressRecovery(materials, owner, self.problem.plane == "stress", self.space.shape)
