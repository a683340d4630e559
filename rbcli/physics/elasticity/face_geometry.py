"""The area, the centroid and the second moments of a face, as formulas in the parameters.

A total force or moment becomes a traction through them, and a reaction's moment is taken about the
centroid. A [map] or a thickness can make them depend on the parameters. Each coordinate of the
moved nodes is then written as a sum of terms f(parameters) g(node), where f is that coordinate at
one chosen node. The same is done for the quadrature weights. This is interpolation at pivots, as in
EIM, but it is carried on until only rounding is left.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from rbcli.arrays import Array, Indices
from rbcli.errors import InputError
from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.tree import (
    COORDINATES,
    ONE,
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
from rbcli.fem.pullback import move, point_measures
from rbcli.parameters.variables import cover, stream
from rbcli.truth.depth import Subdomain
from rbcli.truth.layout import Layout

_SAMPLES, _MOST_TERMS = 200, 40
_ROUNDING = 1e-12
_TWO = number(2)


class Separated(NamedTuple):
    """Values at some places: the sum of the `factors` times the rows of `shapes`."""

    factors: list[Expr]
    shapes: Array

    def applied(self, amounts: Array, scales: Array) -> Expr:
        """The sum of the factors times some `amounts`, without those that are only rounding."""
        amounts = np.where(np.abs(amounts) > _ROUNDING * scales, amounts, 0)
        return add(*map(multiply, map(number, amounts), self.factors))

    @property
    def scales(self) -> Array:
        return np.abs(self.shapes).max(axis=1, initial=0)


class FaceGeometry:
    """Some facets, and the further nodes of lines and points. Errors name the `key`."""

    def __init__(self, layout: Layout, key: str, facets: Indices, more: Indices) -> None:
        self.layout, self.key, self.space = layout, key, layout.space
        self.terms = layout.measures(Subdomain(facets)) if len(facets) else []
        self.nodes = np.union1d(layout.space.nodes(facets), more)
        names = frozenset().union(*(f.variables for f in layout.mapping + layout.depth.formulas))
        used = [parameter for parameter in layout.problem.parameters if parameter.name in names]
        self.count = _SAMPLES if used else 1
        self.samples = cover(used, self.count, stream(0, "faces"))
        moved = move(self.space.points[self.nodes], layout.mapping, self.samples, self.count)
        self.axes = [
            self._expanded(own, partial(self._coordinate, axis))
            for axis, own in enumerate(np.moveaxis(moved, 2, 0))
        ]

    def _coordinate(self, axis: int, node: int) -> Expr:
        point = dict(
            zip(COORDINATES, map(number, self.space.points[self.nodes[node]]), strict=False)
        )
        return substitute(self.layout.mapping[axis], point)

    def _expanded(self, table: Array, formula_at: Callable[[int], Expr]) -> Separated:
        """Expand a table (samples, places). `formula_at` gives one place's column as a formula."""
        if np.abs(table - table[0]).max() <= _ROUNDING * np.abs(table).max():
            return Separated([ONE], table[:1])
        scaled = table / np.abs(table).max(axis=1, keepdims=True).clip(1e-300)
        triangle, order = qr(scaled, mode="r", pivoting=True)
        rank = (np.abs(triangle.diagonal()) > _ROUNDING * abs(triangle[0, 0])).sum()
        if rank > _MOST_TERMS:
            raise self._too_uneven()
        shapes = np.empty((rank, table.shape[1]))
        shapes[:, order] = solve_triangular(triangle[:rank, :rank], triangle[:rank])
        return Separated([formula_at(int(place)) for place in order[:rank]], shapes)

    def _too_uneven(self) -> InputError:
        return InputError(
            f"{self.key}: the parameters change the shape of this face too unevenly for a total.",
            "Write the load as a traction, or use a [map] that stretches the face evenly.",
        )

    @cached_property
    def _local(self) -> Indices:
        """The nodes of each facet, as positions in `nodes`."""
        return self.nodes.searchsorted(np.vstack([term.assembler.nodes for term in self.terms]))

    @cached_property
    def _weights(self) -> Separated:
        """The true area that each quadrature point stands for, facet by facet."""
        if not self.terms:  # the nodes of lines and points count alike
            return Separated([ONE], np.ones((1, len(self.nodes))))
        tables = [
            term.field(term.entries, self.samples, self.count)
            * point_measures(term.assembler.vertices, self.space.shape)
            for term in self.terms
        ]
        table = np.concatenate(tables, axis=2).swapaxes(1, 2).reshape(self.count, -1)
        if not table[0].sum() > 1e-12 * np.ptp(self.space.points) ** 2 * self.space.is_ring:
            raise InputError(f"{self.key}: the face has no area.", "Select a face off the axis.")
        return self._expanded(table, lambda point: self._weight_at(point, table[0, point]))

    def _weight_at(self, point: int, first: float) -> Expr:
        """The formula of a quadrature point's weight, which is `first` at the first sample."""
        places, element = self.terms[0].assembler.rule.points, self.space.shape
        facet, place = divmod(point, len(places))
        depths = [term.weight for term in self.terms for _ in term.assembler.nodes]

        def combined(shares: Array) -> list[Expr]:
            return [
                a.applied(a.shapes[:, self._local[facet]] @ shares, a.scales) for a in self.axes
            ]

        one, *other = map(combined, element.slopes(places)[:, place])
        minors = [
            subtract(multiply(one[i], two[j]), multiply(one[j], two[i]))
            for two in other
            for i, j in combinations(range(3), 2)
        ]
        size = apply("sqrt", add(*(apply("^", entry, _TWO) for entry in minors or one)))
        position = dict(zip(COORDINATES, combined(element.values(places)[place]), strict=False))
        formula = multiply(size, substitute(depths[facet], position))
        return multiply(number(first / np.ravel(evaluate(formula, self.samples))[0]), formula)

    def _at_points(self, shapes: Array) -> Array:
        """Interpolate rows of nodal values to the quadrature points."""
        if not self.terms:
            return shapes
        values = self.space.shape.values(self.terms[0].assembler.rule.points)
        return (shapes[:, self._local] @ values.T).reshape(len(shapes), -1)

    @cached_property
    def area(self) -> Expr:
        return self._weights.applied(self._weights.shapes.sum(axis=1), np.zeros(1))

    def _mean(self, values: Array, scale: float) -> Expr:
        """The mean over the face of fixed `values` at the quadrature points."""
        weights = self._weights
        sums = np.abs(weights.shapes).sum(axis=1)
        if len(sums) == 1:  # the face stretches evenly
            mean = weights.shapes @ values / weights.shapes.sum()
            return Separated([ONE], values).applied(mean, np.array(scale))
        return apply("/", weights.applied(weights.shapes @ values, scale * sums), self.area)

    @cached_property
    def _centred(self) -> list[tuple[Separated, Expr, Expr]]:
        """Each coordinate about a point on the face, that point, and the way to the centroid."""
        shares, centred = np.abs(self._weights.shapes).sum(axis=0), []
        for axis in self.axes:
            middles = self._at_points(axis.shapes) @ shares / shares.sum()
            shapes = axis.shapes - middles[:, None]
            shapes[np.abs(shapes).max(axis=1) < 10 * _ROUNDING * axis.scales] = 0
            own = Separated(axis.factors, shapes)
            means = map(self._mean, self._at_points(shapes), own.scales)
            offset = add(*map(multiply, own.factors, means))
            centred.append((own, axis.applied(middles, axis.scales), offset))
        return centred

    def arms(self, axis: int, about: Expr | None) -> Separated:
        """One coordinate of the `nodes`, measured from the centroid or from `about`."""
        own, middle, offset = self._centred[axis]
        rest = negate(offset) if about is None else subtract(middle, about)
        return Separated([*own.factors, rest], np.vstack([own.shapes, np.ones(len(self.nodes))]))

    def _covariance(self, i: int, j: int) -> Expr:
        (one, _, first), (other, _, second) = self._centred[i], self._centred[j]
        each = (
            zip(a.factors, self._at_points(a.shapes), a.scales, strict=True) for a in (one, other)
        )
        terms = [
            multiply(f, g, self._mean(u * v, s * t)) for (f, u, s), (g, v, t) in product(*each)
        ]
        return subtract(add(*terms), multiply(first, second))

    def unit_moment(self, axis: int) -> list[Expr]:
        """The traction w x (x - centroid) that has no force, and the moment 1 about this axis."""
        _ = self.area  # Its errors have their own messages.
        try:
            return self._unit_moment(axis)
        except InputError as error:  # the formula is too long
            raise self._too_uneven() from error

    def _unit_moment(self, axis: int) -> list[Expr]:
        """The vector w solves J w = e / area, where J is the face's mean of |r|^2 I - r r^T."""
        size = len(self.axes)
        arms = [
            subtract(symbol(name), add(middle, offset))
            for name, (_, middle, offset) in zip(COORDINATES, self._centred, strict=False)
        ]
        squares = [self._covariance(i, i) for i in range(size)]
        if size == 2:
            turn = apply("/", ONE, multiply(self.area, add(*squares)))
            return [negate(multiply(turn, arms[1])), multiply(turn, arms[0])]

        def inertia(i: int, j: int) -> Expr:
            return (
                add(*squares[:i], *squares[i + 1 :]) if i == j else negate(self._covariance(i, j))
            )

        rows = [[inertia(min(i, j), max(i, j)) for j in range(3)] for i in range(3)]
        if all(entry is ZERO for j, entry in enumerate(rows[axis]) if j != axis):
            column = [ONE if j == axis else ZERO for j in range(3)]
        else:
            column = _cross(rows[(axis + 1) % 3], rows[(axis + 2) % 3])  # of the adjugate
        scale = multiply(self.area, add(*map(multiply, rows[axis], column)))
        return _cross([apply("/", entry, scale) for entry in column], arms)


def _cross(a: list[Expr], b: list[Expr]) -> list[Expr]:
    return [
        subtract(multiply(a[i], b[j]), multiply(a[j], b[i])) for i, j in ((1, 2), (2, 0), (0, 1))
    ]
