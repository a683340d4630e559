"""The reduced model, and what answers queries with it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any, Self

from rbcli.arrays import Array
from rbcli.bounds.coercive import CoerciveEstimator
from rbcli.bounds.estimator import ErrorEstimator
from rbcli.bounds.full_order import FullSystem
from rbcli.bounds.mass_norms import MassNorms
from rbcli.bounds.monotone import MonotoneEstimator
from rbcli.online.branch import Branch
from rbcli.online.functionals import Functionals
from rbcli.store.codec import Lazy
from rbcli.system.expansion import Expansion, Role, Weights
from rbcli.system.point_terms import PointNonlinearTerms, PointTerm
from rbcli.system.quadrature_blocks import QuadratureBlocks
from rbcli.system.reduced import ReducedBlocks
from rbcli.system.system import System


@dataclass
class ReducedModel:
    """Everything that an ordinary query needs, except the branch. No part has the mesh's size."""

    expansion: Expansion
    system: ReducedBlocks
    estimator: CoerciveEstimator
    functionals: Functionals
    nonlinear: PointNonlinearTerms | None = None
    mass_norms: MassNorms | None = field(default=None, kw_only=True)

    @cached_property
    def latest_query(self) -> dict[object, Any]:
        """The latest query in time, by its values at the start, as exact_scheme.py keeps it."""
        return {}

    @property
    def symmetric(self) -> bool:
        return self.estimator.coercivity.symmetric

    @property
    def point_terms(self) -> list[PointTerm]:
        """The nonlinear terms, of which a linear model has none."""
        return self.nonlinear.terms if self.nonlinear else []

    @property
    def error_estimator(self) -> ErrorEstimator:
        """The estimator of a steady answer's error."""
        terms = self.nonlinear
        return MonotoneEstimator(self.estimator, terms, self.at) if terms else self.estimator

    def at(self, weights: Weights, mass: Weights | None = None) -> System:
        """Return the reduced system of a batch of queries. In time, `mass` has the weights of M."""
        return System(
            self.system,
            weights.operator,
            self.system.rhs(weights),
            weights.dirichlet,
            weights.values,
            None if mass is None else mass.operator,
            self.nonlinear,
        )

    @property
    def batch_size(self) -> int:
        """The number of queries in a batch whose largest array takes a few megabytes."""
        pivots = sum(term.size for term in self.expansion.interpolated)
        return max(128, min(8192, 250_000 // (len(self.estimator.slack) + 4 * pivots)))


@dataclass
class Surrogate:
    """A reduced model with its branch, if it has one, and its parts of the mesh's size.

    `basis` (liftings + N, dofs) and `full` are read only for fields and for passes over the mesh.
    """

    model: ReducedModel
    branch: Branch | None
    basis: Lazy[Array]
    full: Lazy[FullSystem | None] = field(default_factory=lambda: Lazy.of(None), kw_only=True)

    @cached_property
    def abridged(self) -> Self:
        """This model with truncated residual data, which bounds network predictions cheaply."""
        if not (self.branch and self.branch.norms):
            return self
        (primal, *rest), model = self.branch.norms, self.model
        duals = model.functionals.duals and [
            dual and replace(dual, residual=dual.residual.cut_to(short))
            for dual, short in zip_longest(model.functionals.duals, rest)
        ]
        functionals = replace(model.functionals, duals=duals)
        model = replace(model, estimator=model.estimator.cut_to(primal), functionals=functionals)
        return replace(self, model=model)

    @property
    def prefers_network(self) -> bool:
        """Whether the network answers by default.

        Where the part can run away, only the Galerkin solution shows that an answer is right.
        """
        return not (self.model.nonlinear and self.model.nonlinear.may_run_away)

    @cached_property
    def quadrature_blocks(self) -> QuadratureBlocks | None:
        """The blocks that apply the true operator, if some of the model's own are placeholders."""
        expansion, own = self.model.expansion, self.model.system
        if Role.OPERATOR not in expansion.placeholders or not (full := self.full()):
            return None
        terms = [term for term in full.terms(Role.OPERATOR) if term.has_placeholder]
        affine = own.operator, own.load, own.lifting
        return QuadratureBlocks(*affine, terms, expansion.mapping, self.basis())

    def at(self, weights: Weights) -> System:
        """Return the steady reduced system of a batch of queries, with no placeholder in it."""
        if blocks := self.quadrature_blocks:
            return replace(self.model, system=blocks).at(blocks.with_fields(weights))
        return self.model.at(weights)

    @property
    def pass_size(self) -> int:
        """The number of queries in a batch that takes a pass over the mesh."""
        return max(1, 100_000 // self.basis().shape[1])

    @property
    def batch_size(self) -> int:
        return self.pass_size if self.model.expansion.assembles else self.model.batch_size

    @property
    def can_prove(self) -> bool:
        """Whether it has the true terms, to check the interpolated ones against."""
        return (full := self.full()) is not None and full.sampled is not None
