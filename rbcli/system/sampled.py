"""A term that is evaluated on the whole mesh for each query, in place of its interpolant."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from rbcli.arrays import Array, Indices
from rbcli.expressions.tree import Expr
from rbcli.fem.quadrature_operator import QuadratureOperator
from rbcli.parameters.variables import Columns
from rbcli.system.expansion import Role, Weights


@dataclass
class Sampled:
    """A true term, which replaces the `blocks` of its role. An assembled load replaces none.

    An operator term knows the `reference` parameters, at which it is part of the norm. If it
    `has_placeholder`, its blocks do not approximate it, and the solves too take the true term.
    """

    role: Role
    blocks: Indices
    entries: list[Expr]
    quadrature: QuadratureOperator
    reference: Columns = field(default_factory=dict)
    has_placeholder: bool = False

    def fields(self, mapping: list[Expr], weights: Weights) -> Array:
        return self.quadrature.fields(self.entries, mapping, weights.values, len(weights))

    def vectors(self, mapping: list[Expr], weights: Weights) -> Array:
        """Return the vectors (queries, dofs) of a load, a Dirichlet value or an output."""
        return self.quadrature.vectors(self.fields(mapping, weights))

    def base(self, mapping: list[Expr]) -> Array:
        """The field (components, points) at the reference, where the terms sum to X."""
        fields = self.quadrature.fields(self.entries, mapping, self.reference, 1)
        return self.quadrature.pointwise(fields)[0]


def without_blocks(theta: Array, terms: Iterable[Sampled]) -> Array:
    """Return the operator's weights with 0 for the blocks that the true `terms` replace."""
    theta = theta.copy()
    for term in terms:
        theta[:, term.blocks] = 0
    return theta
