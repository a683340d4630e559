"""Case II data: loads and boundary values as vectors, from formulas or from nodal fields."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rbcli.arrays import Array, Indices, Sparse
from rbcli.errors import InputError
from rbcli.expressions.polynomial import difference
from rbcli.expressions.tree import ONE, ZERO, Expr, multiply
from rbcli.fem.assembly import sampler
from rbcli.fem.elements import LINEAR, Element
from rbcli.fem.operators import OPERATORS, FieldKind
from rbcli.fem.pullback import quadrature_weights
from rbcli.fem.quadrature_operator import QuadratureOperator
from rbcli.parameters.variables import Columns, batches, describe, take

Given = Mapping[str, Expr | Array]  # by key: a formula, or nodal values (1 or queries, nodes)


@dataclass
class Datum:
    """A load or a Dirichlet value, under its key in the problem file.

    It lives on `simplices` (simplices, nodes), which are cells, facets or single nodes. `formula`
    is for u less its offset, and is None where the problem file gives representative fields. New
    data still have to lose `shift`. The integrand is the datum times `weight`. A power is one
    number, and `shares` (1, dofs) is the load that it multiplies.

    `mixture` has a weight for each component of u. The datum acts on that weighted sum, unless its
    `kind` acts on the whole vector. Older files store no kind, since theirs all multiply values.
    """

    key: str
    simplices: Indices
    formula: Expr | None
    shift: Expr = ZERO
    weight: Expr = ONE
    shares: Sparse | None = None
    element: Element = LINEAR
    kind: FieldKind | None = None
    mixture: list[float] = field(default_factory=lambda: [1.0])

    @property
    def can_be_given(self) -> bool:
        """False for loads from the offset or from a thermal strain, which act elsewhere too."""
        return " " not in self.key.rpartition(".")[2] and self.kind is not FieldKind.DIVERGENCE

    @property
    def is_dirichlet(self) -> bool:
        return bool(self.simplices.shape[1] == 1 and self.shares is None)


class DatumAssembler:
    """Turns one datum into load vectors or into boundary values."""

    def __init__(self, datum: Datum, points: Array, mapping: list[Expr]) -> None:
        self.datum, self.mapping, self.points = datum, mapping, points
        is_nodal = datum.simplices.shape[1] == 1
        self.kind = datum.kind or (FieldKind.NODAL if is_nodal else FieldKind.DENSITY)
        self.rule = OPERATORS[self.kind].rule(datum.element, datum.simplices.shape[1])

    @cached_property
    def quadrature(self) -> QuadratureOperator:
        datum, operator, count = self.datum, OPERATORS[self.kind], len(self.datum.mixture)
        vertices, matrix = self.points[datum.simplices], datum.shares
        if matrix is None:
            samples: Any = operator.samples(
                vertices, datum.element, self.rule.points, bool(self.mapping)
            )
            samples = samples if operator.acts_on_vectors else np.kron(samples, datum.mixture)
            dofs = datum.simplices[:, :, None] * count + np.arange(count)
            matrix = sampler(samples, dofs.reshape(len(vertices), -1), count * len(self.points))
        weights = quadrature_weights(vertices, datum.element, self.rule).ravel()
        return QuadratureOperator(self.kind, vertices, matrix, weights, None, datum.element)

    def vectors(self, given: Expr | Array, values: Columns, count: int) -> Array:
        """The vectors (count, dofs) of a formula, or of nodal values."""
        if given is ZERO:  # as the default source is, whose quadrature would cover the whole mesh
            return np.zeros((count, len(self.points) * len(self.datum.mixture)))
        result = np.empty((count, self.quadrature.sampler.shape[1]))
        for rows in batches(count, 200_000 / max(1, self.datum.simplices.size)):
            mine = given if isinstance(given, Expr) or len(given) == 1 else given[rows]
            fields = self._fields(mine, take(values, rows), rows.stop - rows.start)
            result[rows] = self.quadrature.vectors(fields)
        bad = ~np.isfinite(result).all(axis=1)
        if bad.any():
            raise InputError(
                f"{self.datum.key} is not finite at {describe(values, int(bad.argmax()))}.",
                "Look for a division by zero, or a root or logarithm of a negative number.",
            )
        return result

    def _fields(self, given: Expr | Array, values: Columns, count: int) -> Array:
        datum = self.datum
        if datum.shares is not None and (not isinstance(given, Expr) or given.is_spatial):
            raise InputError(f"{datum.key} is a total.", "Give one value, with no x, y or z.")
        formula = multiply(given, datum.weight) if isinstance(given, Expr) else datum.weight
        fields = self.quadrature.fields([formula], self.mapping, values, count)
        if isinstance(given, Expr):
            return fields
        at_points = datum.element.values(self.rule.points) @ given[:, datum.simplices.T]
        return self.quadrature.pointwise(fields) * at_points.reshape(len(given), 1, -1)


class DataAssembler:
    """All the data of a problem. Its loads never include the lifting of the Dirichlet values."""

    def __init__(self, data: list[Datum], points: Array, mapping: list[Expr]) -> None:
        self.parts = [DatumAssembler(datum, points, mapping) for datum in data]
        self.dofs = len(points) * max((len(datum.mixture) for datum in data), default=1)

    def each(self, dirichlet: bool, given: Given, values: Columns, count: int) -> dict[str, Array]:
        """The vectors (count, dofs) of each load, or of each Dirichlet value."""
        vectors: dict[str, Array] = {}
        for part in self.parts:
            key, shift = part.datum.key, part.datum.shift
            source = given.get(key, part.datum.formula)
            if part.datum.is_dirichlet != dirichlet or source is None:
                continue
            if key in given and isinstance(source, Expr) and shift is not ZERO:
                source = difference(source, shift)
            vectors[key] = vectors.get(key, 0) + part.vectors(source, values, count)
            if not isinstance(source, Expr) and shift is not ZERO:
                vectors[key] -= part.vectors(shift, values, count)
        return vectors

    def total(self, dirichlet: bool, given: Given, values: Columns, count: int) -> Array:
        zero = np.zeros((count, self.dofs))
        return sum(self.each(dirichlet, given, values, count).values(), zero)
