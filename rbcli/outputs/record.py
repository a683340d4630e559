"""The stored description of an output. The output classes are made from it."""

from dataclasses import dataclass, field

from rbcli.arrays import Array
from rbcli.expressions.evaluate import compiled
from rbcli.expressions.tree import ZERO, Expr
from rbcli.fem.locate import Locator
from rbcli.fem.quadrature_operator import QuadratureOperator
from rbcli.parameters.power_maps import POWERS
from rbcli.parameters.variables import Columns, batches, take
from rbcli.store.codec import Lazy
from rbcli.system.expansion import Weights
from rbcli.system.point_terms import PointTerm


@dataclass
class Supply:
    """The part of a flow that does not depend on u.

    It is the formula `affine`, plus the integrals of the `densities`, which have no closed form.
    Each density is integrated by its quadrature operator, for every query. `of_tiles` is what one
    watt in each tile of the power maps adds.
    """

    affine: Expr = ZERO
    densities: list[Expr] = field(default_factory=list)
    quadratures: list[QuadratureOperator] = field(default_factory=list)
    of_tiles: Array | None = None

    def evaluate(self, mapping: list[Expr], values: Columns, count: int) -> Array:
        watts = (values := dict(values)).pop(POWERS, None)
        total = compiled(self.affine).columns(values, count)[:, 0]
        if watts is not None and self.of_tiles is not None:
            total = total + (watts @ self.of_tiles[:, None])[:, 0]
        for density, quadrature in zip(self.densities, self.quadratures, strict=True):
            for rows in batches(count, 200_000 / len(quadrature.weights)):
                fields = quadrature.fields([density], mapping, take(values, rows), len(total[rows]))
                total[rows] += quadrature.vectors(fields)[:, 0]
        return total


@dataclass
class NonlinearFlow:
    """What the nonlinear terms add to a flow in a reduced model. See outputs/nonlinear_flow.py.

    Each term's `test` (P, 1) weighs its field by chi, and its `embedding_constant` is the L2 norm
    of w = chi - z. `on_mesh` weighs the true fields by w. A change of norm 1 in u changes a term's
    share by at most its `sensitivity` times its slope. Where the terms act, |v| is at most
    `embedding_constant` |v|_V.

    `loads` holds each load's value on z, and `images` (liftings + N, Q) each block's on the basis
    and z. `gram` is the Gram matrix in V' of the flow's functionals and of each a_q(., z).
    """

    terms: list[PointTerm]
    on_mesh: Lazy[list[Array]]
    sensitivity: Array
    embedding_constant: float
    loads: Array
    images: Array
    gram: Array


@dataclass
class OutputRecord:
    """What a model stores about one output.

    A linear output is a weighted sum of the model's functionals `start` to `stop`. Their factors
    are the output weights from `first_weight` on. With a `locator`, they are instead the values at
    its nodes, and their factors are the shape functions at the point. A `mean` is divided by l(1),
    the measure of its region. Its EIM errors are `interpolants` columns from `interpolant` on.

    An extremum (`peak` is 1 for the greatest value and -1 for the least), a stress and a `formula`
    have no functionals. A flow in which terms in u count has a `nonlinear` part.
    """

    name: str
    start: int = 0
    stop: int = 0
    first_weight: int = 0
    mean: bool = False
    interpolant: int | None = None
    locator: Locator | None = None
    interpolants: int = 1
    supply: Supply | None = None
    peak: int = 0
    formula: Expr | None = None
    nonlinear: NonlinearFlow | None = None

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def eim_columns(self) -> range:
        first = self.interpolant
        return range(0) if first is None else range(first, first + self.interpolants)

    @property
    def is_linear(self) -> bool:
        return self.stop > self.start

    def factors(self, weights: Weights) -> Array:
        """The factors (queries, functionals) of the output's functionals."""
        return weights.output[:, self.first_weight :][:, : self.stop - self.start]
