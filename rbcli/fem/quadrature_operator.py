"""A term of the finite element problem, in a form that needs no finite element library."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rbcli.arrays import Array, Sparse
from rbcli.expressions.tree import Expr
from rbcli.fem.elements import LINEAR, Element
from rbcli.fem.operators import FieldKind, pull_back
from rbcli.parameters.variables import Columns


@dataclass
class QuadratureOperator:
    """The operator B^T w F B, or the vector B^T w F, of a field F on `vertices`.

    `sampler` is B, (m x points, dofs): it gives a function (m = 1) or the m components of its
    gradient at the quadrature points. `weights` is w, (points,), and is not negative. With
    a `test` (1, dofs), the vector is the operator applied to that.
    """

    kind: FieldKind
    vertices: Array
    sampler: Sparse
    weights: Array
    test: Sparse | None = None
    element: Element = LINEAR

    def fields(
        self, entries: Sequence[Expr], mapping: Sequence[Expr], values: Columns, count: int
    ) -> Array:
        """Return the exact field (count, components, simplices), without interpolation."""
        return pull_back(self.kind, entries, self.vertices, mapping, values, count, self.element)

    def pointwise(self, fields: Array) -> Array:
        """Reshape fields to (count, 1 or m or m x m, points)."""
        return fields.reshape(len(fields), -1, len(self.weights))

    def vectors(self, fields: Array) -> Array:
        """Return the loads or the Dirichlet values (count, dofs) of the fields."""
        if self.test is not None:
            return self.apply(fields, self.test.toarray())
        return (self.pointwise(fields) * self.weights).reshape(len(fields), -1) @ self.sampler

    def matrix(self, field: Array) -> Sparse:
        """The operator of one field."""
        from scipy.sparse import bmat, diags

        entries, size = self.pointwise(field[None])[0], self.sampler.shape[0] // len(self.weights)
        if len(entries) == 1:
            scaled = self.sampler.tocsr(copy=True)
            scaled.data *= np.tile(entries[0] * self.weights, size).repeat(np.diff(scaled.indptr))
            return (self.sampler.T @ scaled).tocsr()
        rows = (entries * self.weights).reshape(size, size, -1)
        return self.sampler.T @ bmat([[*map(diags, row)] for row in rows]) @ self.sampler

    def apply(self, fields: Array, u: Array) -> Array:
        """The operator of each query's field on its row of u, (count, dofs)."""
        # The queries are the last axis here, which is how SciPy's sparse products take them.
        field = np.multiply(
            np.moveaxis(self.pointwise(fields), 0, 2), self.weights[:, None], order="C"
        )
        sampled = (self.sampler @ u.T).reshape(-1, len(self.weights), len(u))
        if len(field) == 1:
            flux = field * sampled
        else:
            matrices = field.reshape(-1, len(sampled), *field.shape[1:])
            flux = np.einsum("ijp...,jp...->ip...", matrices, sampled)
        return (self.sampler.T @ flux.reshape(-1, flux.shape[2])).T

    def astype(self, precision: type) -> Self:
        """Return the operator with its numbers in another precision."""
        sampler = self.sampler.astype(precision)
        sampler.eliminate_zeros()
        return replace(self, sampler=sampler, weights=self.weights.astype(precision))
