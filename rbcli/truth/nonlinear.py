"""Split the form terms that depend on u into a linear part, which gives the norm, and the rest."""

from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.sparse import vstack

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.expressions.derivative import derivative
from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.interval import enclose
from rbcli.expressions.jumps import switches
from rbcli.expressions.polynomial import expand
from rbcli.expressions.tree import (
    COORDINATES,
    ZERO,
    Expr,
    add,
    apply,
    multiply,
    negate,
    number,
    substitute,
    subtract,
    symbol,
)
from rbcli.fem.operators import FieldKind
from rbcli.fem.point_geometry import PointGeometry
from rbcli.fem.pullback import at_places, move
from rbcli.problem.forms import EXCHANGE, SUPPLY
from rbcli.system.expansion import Role
from rbcli.system.mesh_terms import MeshNonlinearTerms
from rbcli.system.nonlinearity import MeshTerm, PointwiseNonlinearity, U
from rbcli.truth.assembler import Assembler, Spread
from rbcli.truth.embedding import NodalEmbedding
from rbcli.truth.form_terms import FieldTerm, FormTerm, steady_exchanges
from rbcli.truth.layout import Layout
from rbcli.truth.offset import ambient_of, level_of, partner


@dataclass
class _Remainder:
    """A term in u: `formula` is g on the left of the equation, and `linear` its part in A(k)."""

    form_term: FormTerm
    formula: Expr
    linear: Expr = ZERO


@dataclass
class Split:
    """A problem's linear `form_terms`, and the `remainders` that depend on u.

    `level` is the temperature at which a conductivity enters A(k), and `anchors` are the
    temperatures of the Dirichlet boundaries and the ambients.
    Without a Dirichlet boundary, `exchanges` hold the slopes of the other terms at the uniform
    temperature that balances the loads, `start`: radiation alone must make A(k) definite.
    """

    layout: Layout
    form_terms: list[FormTerm]
    remainders: list[_Remainder] = field(default_factory=list)
    exchanges: list[FormTerm] = field(default_factory=list)
    level: float = 0.0
    start: float | None = None
    anchors: list[Expr] = field(default_factory=list)

    @classmethod
    def of(cls, layout: Layout, form_terms: list[FormTerm]) -> "Split":
        split, problem = cls(layout, []), layout.problem
        if not any(U in entry.names for form_term in form_terms for entry in form_term.written):
            return cls(layout, form_terms)
        _refuse(form_terms, {"[data] or representative fields": problem.has_data})
        split.anchors = _anchors(layout, form_terms)
        levels = [np.max(evaluate(anchor, layout.reference)) for anchor in split.anchors]
        split.level = float(np.mean(levels + _initial_levels(layout) or 0))
        for form_term in form_terms:
            written = form_term.written[0] if form_term.written else ZERO
            if U not in written.names:
                split.form_terms.append(form_term)
                continue
            if form_term.kind == FieldKind.DIFFUSION:
                linear = substitute(written, {U: number(split.level)})
                in_operator = multiply(linear, form_term.weight)
                split.remainders.append(_Remainder(form_term, form_term.entries[0], in_operator))
            else:
                terms = written.args if written.op == "+" else [written]
                linear = add(*(term for term in terms if U not in term.names))
                varying = add(*(term for term in terms if U in term.names))
                split.remainders += [
                    _Remainder(part, multiply(negate(varying), part.weight))
                    for part in _densities(layout, form_term)
                ]
            split.form_terms.append(replace(form_term, written=[linear]))
        # From a given initial state, the capacity makes the norm definite, and no slope is needed.
        has_start = problem.interval and problem.interval.initial
        if not (has_start or any(form_term.role is Role.DIRICHLET for form_term in form_terms)):
            split.start = split._balance()
            for rest in (
                rest for rest in split.remainders if rest.form_term.kind != FieldKind.DIFFUSION
            ):
                size = rest.form_term.at_entries([rest.form_term.weight], layout.reference)
                slope = split._total(rest, derivative(rest.formula, U), split.start) / size
                # The bound scales alpha by an exchange's share, which needs a semi-definite rest.
                if slope > 0 and problem.is_symmetric:
                    exchange = replace(rest.form_term, form=EXCHANGE)
                    split.exchanges.append(replace(exchange, written=[number(slope)]))
                    rest.linear = split.exchanges[-1].entries[0]
        return split

    def _total(self, rest: _Remainder, formula: Expr, u: float) -> float:
        return rest.form_term.at_entries([formula], self.layout.reference | {U: np.array([u])})

    def _balance(self) -> float:
        """Return the uniform u that balances the loads at the reference, or else `level`."""
        reference = self.layout.reference
        supply = sum(p.at(reference).sum() for p in self.form_terms if p.role is Role.LOAD)
        cooling = sum(p.at(reference).sum() for p in steady_exchanges(self.form_terms))
        sinks = [rest for rest in self.remainders if rest.form_term.kind != FieldKind.DIFFUSION]

        def excess(u: float) -> float:
            return float(supply - cooling * u - sum(self._total(r, r.formula, u) for r in sinks))

        sign = np.sign(excess(self.level))
        for distance in sign * np.geomspace(1e-3, 1e6, 40) if sign else ():
            if sign * excess(self.level + distance) < 0:
                from scipy.optimize import brentq  # slow to import

                return float(brentq(excess, *sorted([self.level, self.level + distance])))
        return self.level

    def check(self, terms: list[FieldTerm], is_pure_neumann: bool) -> None:
        obstacles = {
            "nothing that holds u": is_pure_neumann,
            "an interpolated Dirichlet value": any(
                term.form_term.role is Role.DIRICHLET and not term.is_affine for term in terms
            ),
        }
        _refuse([rest.form_term for rest in self.remainders], obstacles)
        for rest in self.remainders if self.layout.problem.interval else ():
            moving = switches(rest.formula, rest.formula.variables)
            if any(U in each.names or (each.is_spatial and each.variables) for each in moving):
                raise InputError(
                    f"{rest.form_term.key}: with [time], a term in u must not jump as u changes, "
                    "or at a place that moves.",
                    "Write a kink with min, max or interp, and give a thermostat a narrow band, "
                    "as in q * (1 - tanh((u - 60) / 0.5)) / 2.",
                )

    def nonlinearity(self, form_terms: list[FormTerm], offset: Expr) -> MeshNonlinearTerms:
        """Return the terms N for u less `offset`. `form_terms` are all that make up A(k)."""
        terms, layout = [self._term(rest, offset) for rest in self.remainders], self.layout
        zeros = [zero for zero, _ in layout.problem.radiating.values()]
        cold = reduce(partial(apply, "min"), self.anchors) if self.anchors else ZERO
        dofs = np.unique(np.concatenate([np.zeros(0, int), *(t.values.indices for t in terms)]))
        start = None if self.start is None else add(number(self.start), negate(offset))
        return MeshNonlinearTerms(
            terms,
            add(offset, number(min(zeros))) if zeros else None,
            start,
            NodalEmbedding(dofs, form_terms, layout.reference, layout.space.shape.overshoot),
            subtract(cold, offset),
        )

    def _term(self, rest: _Remainder, offset: Expr) -> MeshTerm:
        assembler, conducts = rest.form_term.assembler, rest.form_term.kind == FieldKind.DIFFUSION
        if assembler.space.order == 1:  # whose stiffness has one point, for the mean of these
            assembler = Assembler(assembler.space, assembler.subdomain, FieldKind.DENSITY)
        quadrature = assembler.quadrature(gradients=False)
        values, weights, gradients = quadrature.sampler, quadrature.weights, None
        axes = assembler.points.shape[1] if conducts else 1
        if conducts:
            gradients = assembler.quadrature(gradients=True).sampler
            values, weights = vstack([values] * axes, format="csr"), np.tile(weights, axes)
        formula = substitute(rest.formula, {U: add(symbol(U), offset)})
        slope, points = derivative(formula, U), values @ self.layout.space.points
        box = {p.name: (p.low, p.high) for p in self.layout.problem.parameters}
        geometry = None
        if mapping := rest.form_term.mapping:
            vertices, element = assembler.vertices, assembler.space.shape
            shape = axes, len(assembler.rule.points), len(vertices)
            axis, point, simplex = np.indices(shape).reshape(3, -1)
            geometry = PointGeometry(
                rest.form_term.kind, mapping, element, vertices, simplex, point, axis
            )
            box |= _moved_box(geometry, box)
        else:
            box |= _box_around(points)
        rises = bool(enclose(slope, box | {U: (-1e30, 1e30)})[0] >= 0)
        is_monotone = rises and not (conducts or any(switches(formula, {U})))
        nonlinearity = PointwiseNonlinearity(
            rest.form_term.key, formula, slope, rest.linear, conducts, is_monotone, points, geometry
        )
        nonlinearity.limits_heat = conducts and _limits_heat(formula, box)
        return MeshTerm(nonlinearity, values, gradients, weights)


@np.errstate(all="ignore")
def _limits_heat(conductivity: Expr, box: dict[str, Any]) -> bool:
    """Whether a conductivity stays positive, but may fall faster than 1/u, as u grows."""
    hot, hotter = (enclose(conductivity, box | {U: (u, u)})[0] * u for u in (1e6, 1e12))
    return bool(0 <= hotter <= 0.9 * hot)


def _densities(layout: Layout, load: FormTerm) -> list[FormTerm]:
    """Return a load as densities. Each part of a `power` follows the temperature where it enters.

    A power keeps its total under a map, so its density is that of the mesh as given.
    """
    if not isinstance(load.assembler, Spread):
        return [load]
    if load.assembler.over is None:
        raise InputError(
            f"{load.key}: the power of a point or line source cannot depend on u, which is not "
            "finite there.",
            "Give the power to a small region, or to a small part of a boundary.",
        )
    reference = {name: number(float(value[0])) for name, value in layout.reference.items()}
    parts = [
        replace(
            part,
            key=load.key,
            written=load.written,
            mapping=[],
            weight=substitute(part.weight, reference),
        )
        for part in layout.weighted(load.key, SUPPLY, load.assembler.over, [])
    ]
    volume = sum(part.at_entries([part.weight], layout.reference) for part in parts)
    return [replace(part, weight=multiply(part.weight, number(1 / volume))) for part in parts]


def _initial_levels(layout: Layout) -> list[float]:
    """Return the mean of the initial state at the reference parameters, if one is given."""
    if not ((interval := layout.problem.interval) and interval.initial):
        return []
    places = move(layout.mesh.points, layout.mapping, layout.reference, 1)
    return [float(at_places(interval.initial, places, layout.reference).mean())]


def _box_around(points: Array) -> dict[str, Any]:
    return dict(zip(COORDINATES, zip(points.min(0), points.max(0), strict=True), strict=False))


def _moved_box(geometry: PointGeometry, ranges: dict[str, Any]) -> dict[str, Any]:
    """Return a box that holds the moved points for all parameters in their `ranges`."""
    given = ranges | _box_around(geometry.vertices.reshape(-1, len(geometry.mapping)))
    low, high = np.array([enclose(axis, given) for axis in geometry.mapping], float).T
    bulge = (geometry.element.overshoot - 1) * np.nan_to_num(high - low) / 2  # between the nodes
    return _box_around(np.array([low - bulge, high + bulge]))


def _refuse(form_terms: list[FormTerm], obstacles: dict[str, Any]) -> None:
    keys = [
        form_term.key
        for form_term in form_terms
        if any(U in entry.names for entry in form_term.written)
    ]
    for what in (what for what, present in obstacles.items() if present and keys):
        raise InputError(
            f"{keys[0]}: a nonlinear term cannot be used with {what}.",
            "Linearise it, as a convection or a reaction, or leave the other out.",
        )


def _anchors(layout: Layout, form_terms: list[FormTerm]) -> list[Expr]:
    """Return the level of each Dirichlet value and of each ambient."""
    problem = layout.problem
    data = [(p, expand(p.written[0])) for p in form_terms if p.role is Role.DIRICHLET and p.written]
    for form_term in form_terms:
        if (
            form_term.is_exchange
            and (load := partner(form_term, form_terms))
            and load.form.coefficient
        ):
            data.append((form_term, ambient_of(form_term, load)))
        if (key := form_term.key.removesuffix(".radiation")) != form_term.key:
            data.append((form_term, expand(problem.radiating[key][1])))
    return [
        level_of(form_term, datum, problem.parameters, problem.data) for form_term, datum in data
    ]
