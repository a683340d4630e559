"""Blocks for an operator that has no short affine expansion, such as that of a random field.

Such a term is B^T w F B, with its field F at every quadrature point. That is linear in F, so the
values of F are further weights: they follow those of the affine blocks, in the order of the terms.
The term's own affine block is only a placeholder, and gets the weight 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rbcli.arrays import Array
from rbcli.expressions.tree import Expr
from rbcli.system.expansion import Weights
from rbcli.system.reduced import ReducedBlocks
from rbcli.system.sampled import Sampled, without_blocks
from rbcli.system.sparse import SparseBlocks


@dataclass
class QuadratureBlocks(ReducedBlocks):
    """Reduced blocks that apply the `terms` through their quadrature points.

    `basis` (liftings + N, dofs) holds the liftings, then the trunk.
    """

    terms: list[Sampled]
    mapping: list[Expr]
    basis: Array

    def with_fields(self, weights: Weights) -> Weights:
        """Return the weights of these blocks, given those of the affine ones."""
        fields = (t.fields(self.mapping, weights).reshape(len(weights), -1) for t in self.terms)
        theta = np.hstack([without_blocks(weights.operator, self.terms), *fields])
        return replace(weights, operator=theta)

    @cached_property
    def _ends(self) -> list[int]:
        sizes = (term.base(self.mapping).size for term in self.terms[:-1])
        return np.cumsum([len(self.operator), *sizes]).tolist()

    @property
    def _trunk(self) -> Array:
        return self.basis[len(self.lifting) :]

    def _tested(self, fields: list[Array], u: Array) -> Array:
        """Apply the terms to the rows of u, and test the result with the trunk."""
        first, *rest = (t.quadrature.apply(f, u) for t, f in zip(self.terms, fields, strict=True))
        return sum(rest, first) @ self._trunk.T

    def apply(self, theta: Array, x: Array) -> Array:
        affine, *fields = np.hsplit(theta, self._ends)
        return super().apply(affine, x) + self._tested(fields, (self._trunk.T @ x.T).T)

    def apply_lifting(self, theta: Array, lifting: Array) -> Array:
        (affine, *fields), u = np.hsplit(theta, self._ends), lifting @ self.basis[: -self.size]
        return super().apply_lifting(affine, lifting) + self._tested(fields, u)

    def matrices(self, theta: Array) -> Array:
        affine, *fields = np.hsplit(theta, self._ends)
        matrices, columns = super().matrices(affine), np.ascontiguousarray(self._trunk.T)
        for matrix, *own in zip(matrices, *fields, strict=True):
            first, *rest = (t.quadrature.matrix(f) for t, f in zip(self.terms, own, strict=True))
            matrix += self._trunk @ (sum(rest, first) @ columns)
        return matrices

    def in_single_precision(self) -> "QuadratureBlocks":
        """Return a copy that applies single-precision weights about twice as fast."""
        single: type = np.float32
        terms = [replace(term, quadrature=term.quadrature.astype(single)) for term in self.terms]
        return replace(
            self,
            operator=self.operator.astype(single),
            terms=terms,
            basis=self.basis.astype(single),
        )


def assembled_blocks(
    affine: SparseBlocks, terms: list[Sampled], mapping: list[Expr], weights: Weights
) -> tuple[SparseBlocks, Array]:
    """Return the blocks on the mesh and their weights, with the `terms` assembled for one query."""
    (theta,) = without_blocks(weights.operator, terms)
    matrices = [affine.matrices[q] for q in np.flatnonzero(theta)]
    matrices += [term.quadrature.matrix(term.fields(mapping, weights)[0]) for term in terms]
    blocks = SparseBlocks(affine.space, affine.solver, matrices)
    return blocks, np.append(theta[theta != 0], np.ones(len(terms)))[None]
