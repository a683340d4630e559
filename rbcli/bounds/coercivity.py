"""A lower bound of the coercivity constant, at a cost that does not depend on the mesh.

The operator is a sum of groups of blocks, and X = sum_g X_g is that sum at the reference. Each
group is positive semi-definite and gives m_g X_g <= A_g(k). With m the smallest m_g, and any set S
of groups whose share of X is at least lambda_S,

    alpha(k) >= m + (min_{g in S} m_g - m) lambda_S.

A single semi-definite block has m_g = theta / theta*, which is the min-theta bound. Indefinite
blocks are grouped, and bounded around anchors.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rbcli.arrays import Array, Indices, Mask
from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.tree import Expr
from rbcli.parameters.variables import batches
from rbcli.system.expansion import Weights

_TERMS = 240  # of the radii at a time, which then stay in the cache


@dataclass
class AnchoredGroup:
    """Blocks that are bounded beside their sum S_j at each of some anchor parameters.

    Anchor j rewrites the blocks as S_j and other combinations of them, with the new weights
    y = theta @ `frames[:, j]`. Beside S_j, combination i has its spectrum within `middles[j, i]`
    +- `radii[j, i]`, so the group lies between y . middles[j] -+ |y| . radii[j] times S_j; and S_j
    lies within `spans[j]` times X_g. `floor` is an m_g for all of the parameter ranges, or -inf.
    """

    blocks: Indices
    frames: Array
    middles: Array
    radii: Array
    spans: Array
    floor: float = -np.inf

    @cached_property
    def _tables(self) -> tuple[Array, list[Array]]:
        """The frames times the middles, and for a few anchors at a time, times the radii."""
        scaled = self.frames * self.radii
        parts = batches(len(self.spans), max(1, _TERMS / self.radii.shape[1]))
        radii = [scaled[:, anchors].reshape(len(scaled), -1) for anchors in parts]
        return np.vecdot(self.frames, self.middles), radii

    def around_anchors(self, weights: Array) -> tuple[Array, Array]:
        """The centre and radius (queries, anchors) of the spectrum beside each anchor's sum."""
        (middles, radii), shape = self._tables, (len(weights), -1, self.radii.shape[1])
        parts = [np.abs(weights @ part).reshape(shape).sum(axis=2) for part in radii]
        return weights @ middles, np.hstack(parts)

    def limits(self, theta: Array, inside: Mask) -> tuple[Array, Array]:
        """The best lower and upper multiple of X_g that any anchor gives."""
        floor = np.where(inside, self.floor, -np.inf)
        if not len(self.spans):
            return floor, np.full(len(theta), np.inf)
        centre, radius = self.around_anchors(theta[:, self.blocks])
        low, high = self.spans.T
        lower = (centre - radius) * np.where(centre >= radius, low, high)
        upper = np.maximum(centre + radius, 1e-300) * high
        return np.maximum(lower.max(axis=1), floor), upper.min(axis=1)


@dataclass
class Coercivity:
    """Groups are counted as `singles`, then `anchored`; `subsets` (sets, groups) marks each S.

    `singles` are semi-definite blocks, with `references` their theta*, which is not 0. `idle`
    blocks are semi-definite, of sign `idle_signs`, and absent at the reference. Where blocks could
    only be shown to be semi-definite up to `defects[q]` X, that much is taken off; and the share
    `margin`, by which rounding may have changed X itself. Of an operator that is not `symmetric`,
    all this is about the symmetric part.

    `estimate` is a formula in the parameters for the coercivity constant of the true operator, as
    opposed to the interpolated one. It comes from samples, and holds within the ranges.
    """

    singles: Indices
    references: Array
    idle: Indices
    idle_signs: Indices
    anchored: list[AnchoredGroup]
    subsets: Mask = field(default_factory=lambda: np.zeros((0, 0), bool))
    shares: Array = field(default_factory=lambda: np.zeros(0))
    defects: Array | None = None
    margin: float = 0.0
    symmetric: bool = True
    estimate: Expr | None = None

    def raised(self, alpha: Array, weights: Weights) -> Array:
        """Return `alpha`, or the `estimate` where there is one and it is greater."""
        if self.estimate is None:
            return alpha
        estimate = (1 - self.margin) * evaluate(self.estimate, weights.values)
        return np.where(weights.inside, np.maximum(alpha, estimate), alpha)

    def group_limits(self, theta: Array, inside: Mask) -> tuple[Array, Array]:
        """Lower and upper multiples (queries, groups) of X_g."""
        lower = upper = theta.take(self.singles, axis=1) / self.references
        if self.anchored:
            lows, highs = zip(
                *(group.limits(theta, inside) for group in self.anchored), strict=True
            )
            lower, upper = np.column_stack([lower, *lows]), np.column_stack([upper, *highs])
        return lower, upper

    def lower_bound(self, theta: Array, inside: Mask) -> Array:
        """alpha_LB for each query. A value that is not positive certifies nothing."""
        return self.combined(theta, self.group_limits(theta, inside)[0])

    def combined(self, theta: Array, lower: Array) -> Array:
        """alpha_LB from the groups' m_g."""
        bound = least = lower.min(axis=1)
        for subset, share in zip(self.subsets, self.shares, strict=True):
            bound = np.maximum(bound, (1 - share) * least + share * lower[:, subset].min(axis=1))
        bound = bound if self.symmetric else np.where(least >= 0, bound, 0)
        if len(self.idle):
            bound = np.where((theta[:, self.idle] * self.idle_signs >= 0).all(axis=1), bound, 0)
        bound = bound if self.defects is None else bound - np.abs(theta) @ self.defects
        return np.minimum(bound, (1 - self.margin) * bound) if self.margin < 1 else 0 * bound

    def continuity(self, theta: Array, upper: Array) -> Array:
        """A bound of the continuity constant from the groups' upper multiples, or inf."""
        constant = np.where(theta[:, self.idle].any(axis=1), np.inf, upper.max(axis=1))
        return constant if self.symmetric else constant + np.inf
