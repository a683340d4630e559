"""The nonlinear terms of a reduced system, which are evaluated at a few points of the mesh."""

from dataclasses import dataclass, replace
from dataclasses import fields as fields_of
from functools import cached_property
from typing import ClassVar, Self, cast

import numpy as np

from rbcli.arrays import Array
from rbcli.expressions.tree import Expr
from rbcli.system.expansion import ErrorRecord
from rbcli.system.nonlinearity import PointwiseNonlinearity
from rbcli.system.reduced import ReducedBlocks, solve_each
from rbcli.system.system import Inverse, NonlinearTerms, System


@dataclass
class PointTerm:
    """One nonlinear term at P points. Its share of N(u) is its field there times `test` (P, N).

    `values` (liftings + N, P) gives u at the points, and `gradients` gives the derivatives that a
    conductivity multiplies; under a map, those along all axes stand side by side. `weights`,
    `at_probes` and `errors` are as in Interpolant. An error e of the field changes the residual's
    norm by at most e times `embedding_constant`.
    """

    nonlinearity: PointwiseNonlinearity
    values: Array
    gradients: Array | None
    test: Array
    weights: Array
    at_probes: Array
    errors: ErrorRecord
    embedding_constant: float

    @cached_property
    def trials(self) -> list[Array]:
        """The matrices that give each argument of the field: u, then any derivatives."""
        if self.gradients is None:
            return [self.values]
        return [self.values, *np.hsplit(self.gradients, self.gradients.size // self.values.size)]

    def sample(self, u: Array) -> list[Array]:
        """Return the field's arguments at the points."""
        return [u @ trial for trial in self.trials]

    def interpolate(self, field: Array) -> tuple[Array, Array]:
        """Return the amount of each of EIM's basis fields, and the estimated error of their sum."""
        size = len(self.weights)
        amounts = field[:, :size] @ self.weights
        missed = np.abs(field[:, size:] - amounts @ self.at_probes).max(axis=1, initial=0)
        return amounts, self.errors.estimate(np.abs(field).max(axis=1), missed)


@dataclass
class PointNonlinearTerms(NonlinearTerms):
    """All nonlinear terms of a reduced system. Newton's method starts from the unknowns `start`.

    Wherever a term acts, |v| <= `embedding_constant` |v|_V. For the error bound, the interpolated
    terms count as the last loads of the system. `coldest` (liftings + N, nodes) gives u at the
    nodes where the part may be coldest, if the temperature scale is known.
    """

    terms: list[PointTerm]
    start: Array
    embedding_constant: float
    cold: Expr | None = None
    to_kelvin: Expr | None = None
    coldest: Array | None = None

    step_lengths: ClassVar[tuple[float, ...]] = (2.5, 0.3, 0.02)
    sufficient_decrease: ClassVar[float] = 0.1
    must_descend: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self._tangent: tuple[ReducedBlocks, ReducedBlocks] | None = None

    def tangent(self, blocks: ReducedBlocks) -> ReducedBlocks:
        """Return the Jacobian's blocks: those of A, then one for each slope at each point."""
        if not (cached := self._tangent) or cached[0] is not blocks:
            further = [
                term.test[:, :, None] * trial[-blocks.size :].T[:, None]
                for term in self.terms
                for trial in term.trials
            ]
            operator = np.concatenate([blocks.operator, *further])
            cached = self._tangent = blocks, replace(blocks, operator=operator)
        return cached[1]

    def first_guess(self, system: System) -> Array:
        return 0 * system.rhs + self.start

    def tested(self, system: System, fields: list[Array]) -> Array:
        parts = [field @ term.test for field, term in zip(fields, self.terms, strict=True)]
        return sum(parts[1:], parts[0])

    def inverse_with(
        self, system: System, slopes: list[list[Array]], transposed: bool = False
    ) -> Inverse:
        weights = np.concatenate([system.operator, *(s for own in slopes for s in own)], axis=1)
        return self.tangent(cast(ReducedBlocks, system.blocks)).inverse(weights, transposed)

    def at_nodes(self, u: Array) -> Array:
        return u @ (self.terms[0].values if self.coldest is None else self.coldest)


class DenseJacobianTerms(PointNonlinearTerms):
    """The same terms with each Jacobian formed by itself, for few queries or for many points."""

    @classmethod
    def of(cls, terms: PointNonlinearTerms) -> Self:
        return cls(*(getattr(terms, field.name) for field in fields_of(terms)))

    def matrices(self, system: System, slopes: list[list[Array]]) -> Array:
        """Return the Jacobians (queries, N, N) for these `slopes` of the terms."""
        blocks = cast(ReducedBlocks, system.blocks)
        matrices, size = blocks.matrices(system.operator), blocks.size
        for term, own in zip(self.terms, slopes, strict=True):
            for slope, trial in zip(own, term.trials, strict=True):
                for matrix, row in zip(matrices, slope, strict=True):
                    matrix += ((trial[-size:] * row) @ term.test).T
        return matrices

    def inverse_with(
        self, system: System, slopes: list[list[Array]], transposed: bool = False
    ) -> Inverse:
        matrices = self.matrices(system, slopes)
        return lambda rhs, guess: solve_each(matrices.mT if transposed else matrices, rhs)
