"""The dual norm of a residual, from data that do not have the size of the mesh."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from rbcli.arrays import Array
from rbcli.system.expansion import Role, Weights
from rbcli.system.reduced import dots, norms, outer

UNDERFLOW = 1e-150  # a residual below this is lost when it is squared


@dataclass
class EimShare:
    """How one interpolant's field error e enters the bound.

    `gram` is the norm |u|_B on the term's own cells, over liftings and trunk; |v|_B is at most
    `embedding_constant` |v|_V, and |1|_B is `unit`.
    """

    role: Role
    embedding_constant: float
    gram: Array
    unit: float = 0.0


@dataclass
class Abridged:
    """Representers in another orthonormal basis, cut short. `lost` is the norm that each lacks."""

    representers: Array
    lost: Array


def multipliers(weights: Weights, u: Array) -> Array:
    """Return the factor (queries, functionals) of each functional in the residual of u."""
    return np.concatenate([weights.load, outer(u, -weights.operator)], axis=1)


@dataclass
class Residual:
    """The residual in an orthonormal basis (Buhr, Engwer, Ohlberger and Rave, 2014).

    It is a sum of functionals: the loads, then A_q z for each lifting and trunk vector z and each
    block q. Row i of `representers` (functionals, rank) expands the Riesz representer of functional
    i, so the dual norm is a Euclidean norm and loses no digits. `slack` is what each row may miss
    through rounding, inexact solves and dropped directions. An answer u is given by its
    coefficients (queries, liftings + N).

    Where the greedy stopped its solves early, `remainder` is the part of `slack` that they left.
    That part limits only the norm, whereas the rest is an uncertainty of the functionals too.
    """

    representers: Array
    slack: Array
    eim: list[EimShare] = field(default_factory=list, kw_only=True)
    lost: Array | None = field(default=None, kw_only=True)
    remainder: Array | None = field(default=None, kw_only=True)

    def cut_to(self, short: Abridged | None) -> Self:
        return replace(self, representers=short.representers, lost=short.lost) if short else self

    @cached_property
    def panels(self) -> list[tuple[int, Array]]:
        """The representers in groups of columns, without most zeros of that triangular matrix."""
        matrix = self.representers
        if not matrix.size:
            return [(0, matrix)]
        first_rows = (matrix != 0).argmax(axis=0)
        return [
            (start := first_rows[part].min(), np.ascontiguousarray(matrix[start:, part]))
            for part in np.array_split(np.arange(matrix.shape[1]), matrix.shape[1] // 80 or 1)
        ]

    def norm(self, factors: Array) -> Array:
        """Return part (1) of the Certificate from the `multipliers`."""
        square = np.zeros(len(factors))
        for start, panel in self.panels:
            part = factors[:, start:] @ panel
            square += dots(part, part)
        return np.sqrt(square) + (0 if self.lost is None else np.abs(factors) @ self.lost)

    def rounding(self, weights: Weights, u: Array) -> Array:
        """Return the sum of |multiplier| times slack, which is all that `norm` may miss."""
        return self._weighted(self.slack, weights, u)

    def slack_parts(self, weights: Weights, u: Array) -> tuple[Array | float, Array]:
        """Split `rounding` into the remainder's share, which belongs to part (1), and part (2)."""
        if self.remainder is None:
            return 0.0, self.rounding(weights, u)
        rest = self.slack - self.remainder
        return self._weighted(self.remainder, weights, u), self._weighted(rest, weights, u)

    def _weighted(self, sizes: Array, weights: Weights, u: Array) -> Array:
        loads, theta = weights.load.shape[1], np.abs(weights.operator)
        images = sizes[loads:].reshape(-1, theta.shape[1])
        total = np.abs(weights.load) @ sizes[:loads] + dots(np.abs(u) @ images, theta)
        return total + UNDERFLOW * (total > 0)

    def operator_error(self, weights: Weights, u: Array, beyond: Array | float = 0) -> Array:
        """Part (3): |(A - A_I) u|' <= e C |u|_B, with C the embedding constant.

        `beyond` is the norm of any part of u that is not given.
        """
        total = np.zeros(len(u))
        for share, error in self._shares(Role.OPERATOR, weights):
            total += (
                error
                * share.embedding_constant
                * (norms(u, share.gram) + share.embedding_constant * beyond)
            )
        return total

    def load_error(self, weights: Weights) -> Array:
        """Part (3): |F - F_I|' <= e C."""
        return self._sum(Role.LOAD, weights, 1)

    def spectral_error(self, weights: Weights) -> Array:
        """Part (4): |(a - a_I)(v, v)| <= e C^2 |v|^2."""
        return self._sum(Role.OPERATOR, weights, 2)

    def boundary_error(self, weights: Weights) -> Array:
        """Part (6): the largest error e of the interpolated Dirichlet values."""
        return self._sum(Role.DIRICHLET, weights, 0)

    def _shares(self, role: Role, weights: Weights) -> list[tuple[EimShare, Array]]:
        pairs = zip(self.eim, weights.eim_errors.T, strict=True)
        return [(share, error) for share, error in pairs if share.role is role]

    def _sum(self, role: Role, weights: Weights, power: int) -> Array:
        terms = (
            error * share.embedding_constant**power for share, error in self._shares(role, weights)
        )
        return sum(terms, np.zeros(len(weights)))
