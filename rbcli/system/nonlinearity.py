"""Terms that depend on u, evaluated point by point. Here u stands for u less its offset."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from rbcli.arrays import Array, Mask, Rows, Sparse
from rbcli.expressions.evaluate import compiled
from rbcli.expressions.interval import enclose
from rbcli.expressions.jumps import switches
from rbcli.expressions.tree import COORDINATES, ZERO, Expr
from rbcli.fem.point_geometry import PointGeometry
from rbcli.parameters.variables import Columns

U = "u__"
_UNMOVED = 1.0  # the factor of a term that no map moves


@dataclass
class PointwiseNonlinearity:
    """The term g(u) v of a weak form, or g(u) grad u . grad v if it `conducts`.

    It is evaluated at `points` (P, axes). `formula` is g and `slope` is dg/du. A(k) already holds
    the part `linear` u v, or `linear` grad u . grad v. `is_monotone` says that g neither falls nor
    jumps, for any u and anywhere in the parameter ranges. A conductivity `limits_heat` if it may
    fall faster than 1/u, so that no temperature drives more than a certain flow through the part.

    Under a map, the formulas take the moved points, and the term is pulled back to the mesh as
    given. Both come from its `geometry`.
    """

    key: str
    formula: Expr
    slope: Expr
    linear: Expr
    conducts: bool
    is_monotone: bool
    points: Array
    geometry: PointGeometry | None = None
    limits_heat: bool = False

    @property
    def may_feed_back(self) -> bool:
        """Whether the term may give more heat, or lose less, as u rises above absolute zero."""
        return not (self.is_monotone or self.conducts or self.key.endswith(".radiation"))

    def at(self, rows: Rows) -> "PointwiseNonlinearity":
        """Return the same term at some of its points."""
        geometry = self.geometry.at(rows) if self.geometry else None
        return replace(self, points=self.points[rows], geometry=geometry)

    def _names(self, values: Columns) -> Columns:
        spread = {name: column[:, None] for name, column in values.items()}
        axes = list(self.points.T[:, None])
        if self.geometry and (self.formula.is_spatial or self.linear.is_spatial):
            axes = self.geometry.coordinates(values)
        return spread | dict(zip(COORDINATES, axes, strict=False))

    def factors(self, values: Columns) -> list[Any]:
        """Return what the pull-back multiplies the term by, or each of its derivatives of u."""
        return self.geometry.factors(values) if self.geometry else [_UNMOVED]

    def field(self, values: Columns, u: Array, *gradient: Array) -> Array:
        """Return what the term adds to A(k) u at each point, (queries, P)."""
        g, linear = compiled(self.formula, self.linear)(self._names(values) | {U: u})
        factors = self.factors(values)
        if self.conducts:
            return (g - linear) * _pulled_back(factors, gradient)
        return _pulled_back(factors, [g - linear * u])

    def slopes(self, values: Columns, u: Array, *gradient: Array) -> list[Array]:
        """Return the field's derivative by each of its arguments."""
        names, factors = self._names(values) | {U: u}, self.factors(values)
        g, slope, linear = compiled(self.formula, self.slope, self.linear)(names)
        slope = np.where(np.isfinite(slope), slope, 0)  # that of |u|^(1/4) u is 0 * inf at u = 0
        if self.conducts:
            excess = g - linear + 0 * u
            return [
                slope * _pulled_back(factors, gradient),
                *(excess * factor for factor in factors),
            ]
        return [_pulled_back(factors, [slope - linear + 0 * u])]

    def value(self, values: Columns, u: Array) -> Array:
        """Return g at each point."""
        return compiled(self.formula)(self._names(values) | {U: u})[0] + 0 * u

    def enclosure(self, formula: Expr, values: Columns, low: Array, high: Array) -> list[Array]:
        """Return the least and the greatest value of a formula while u is between two limits."""
        box = {name: (value, value) for name, value in self._names(values).items()}
        return [end + 0 * low for end in enclose(formula, box | {U: (low, high)})]

    def greatest_conductance(self, values: Columns, low: Array, high: Array) -> Array:
        """Return an upper limit of dg/du, or of a conductivity g, while u is between two limits."""
        return self.enclosure(self.formula if self.conducts else self.slope, values, low, high)[1]

    def feedback(self, values: Columns, slope: Array) -> Array:
        """Return the heat that the term adds for each degree, given its field's slope by u."""
        if not self.may_feed_back:
            return 0 * slope
        linear = _pulled_back(self.factors(values), [self.linear_part(values)])
        return np.maximum(-(slope + linear), 0)

    def linearised(
        self,
        values: Columns,
        u: Array,
        radius: Array,
        damping: Array,
        base: Array,
        *gradient: Array,
    ) -> tuple[Array, list[Array]]:
        """Linearise the field at u. Return that field at `base` and `gradient`, and its slopes.

        The slope is the greatest within `radius` of u, raised by `damping` times the sum of the
        feedback and the linear part. A conductivity is held at its value at u.
        """
        field, slopes = self.field(values, u, *gradient), self.slopes(values, u, *gradient)
        if self.conducts:
            return field, [0 * u, *slopes[1:]]
        factors, linear = self.factors(values), self.linear_part(values)
        greatest = self.greatest_conductance(values, u - radius[:, None], u + radius[:, None])
        slope = _pulled_back(factors, [greatest - linear])
        slope = np.where(np.isfinite(slope), slope, slopes[0])
        added = self.feedback(values, slope) + _pulled_back(factors, [linear])
        slope = slope + damping[:, None] * added
        return field + slope * (base - u), [slope]

    def linear_part(self, values: Columns) -> Array:
        return compiled(self.linear)(self._names(values))[0] + np.zeros((1, len(self.points)))

    def monotonicity_constant(self, values: Columns, u: Array, margin: Array) -> tuple[Mask, Array]:
        """Examine the term for all values within each query's `margin` of u.

        Return whether g is monotone there, and the least ratio of the whole term to its linear
        part, which is capped at 1.
        """
        yes = np.ones(len(margin), bool)
        if self.is_monotone and self.linear is ZERO:
            return yes, 1.0 * yes
        ends = u - margin[:, None], u + margin[:, None]
        least = self.enclosure(self.formula if self.conducts else self.slope, values, *ends)[0]
        holds = ~yes if self.conducts else least.min(axis=1) >= 0
        for switch in switches(self.formula, {U}):  # the slope says nothing of a jump
            low, high = self.enclosure(switch, values, *ends)
            holds = holds & (low == high).all(axis=1)
        if self.linear is ZERO:
            return holds, 1.0 * yes
        linear = self.linear_part(values)
        return holds, np.where(linear > 0, least / linear, 1).min(axis=1, initial=1)


def _pulled_back(factors: list[Any], parts: Sequence[Array]) -> Array:
    """Return the sum of the parts times their factors. A factor of 1 costs nothing."""
    pairs = zip(factors, parts, strict=True)
    return reduce(np.add, (part if factor is _UNMOVED else part * factor for factor, part in pairs))


@dataclass
class MeshTerm:
    """One nonlinear term at every quadrature point, with N(u) = `test`^T (`weights` field).

    `values` (P, dofs) gives u at the points. For a conductivity, each point is listed once for each
    axis, and `gradients` gives the derivative along that axis.
    """

    nonlinearity: PointwiseNonlinearity
    values: Sparse
    gradients: Sparse | None
    weights: Array

    @property
    def test(self) -> Sparse:
        return self.values if self.gradients is None else self.gradients

    @property
    def gram(self) -> Sparse:
        """The matrix of the L2 norm, at the term's points, of what the field is tested with."""
        return (self.test.T.multiply(self.weights) @ self.test).tocsr()

    @cached_property
    def trials(self) -> list[Sparse]:
        """The matrices that give each argument of the field: u, then any derivatives.

        A map mixes the derivatives, so each point then needs those along all axes.
        """
        if self.gradients is None:
            return [self.values]
        if not self.nonlinearity.geometry:
            return [self.values, self.gradients]
        by_axis = np.arange(len(self.weights)).reshape(self.nonlinearity.points.shape[1], -1)
        return [self.values, *(self.gradients[np.tile(rows, len(by_axis))] for rows in by_axis)]

    def sample(self, u: Array) -> list[Array]:
        """Return the field's arguments at the points, for u (queries, dofs)."""
        return [(trial @ u.T).T for trial in self.trials]

    def vectors(self, fields: Array) -> Array:
        return (fields * self.weights) @ self.test
