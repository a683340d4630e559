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

from rbcli.arrays import Array


@dataclass
class AnchoredGroup:
    """Blocks A_q whose sum is known at anchor weights `anchors` (anchors, blocks).

    Beside the sum S_j at anchor j, block q has its spectrum within `middles[j, q]` +- `radii[j, q]`,
    and S_j beside X_g within `spans[j]`. So weights t anchors[j] + d give a sum between
    t + d . middles[j] -+ |d| . radii[j] times S_j. `floor` is an m_g that holds throughout the
    parameter ranges, or -inf.
    """

    blocks: Array
    anchors: Array
    middles: Array
    radii: Array
    spans: Array
    floor: float = -np.inf

    @cached_property
    def _directions(self) -> tuple[Array, Array]:
        """The anchors as unit vectors and their lengths, with each block scaled by its size."""
        scale = np.abs(self.middles[0]) + self.radii[0]
        lengths = np.linalg.norm(self.anchors * scale, axis=1)
        return (self.anchors * scale**2).T / lengths, lengths

    def near_anchor(self, weights: Array) -> tuple[Array, Array, Array]:
        """The nearest anchor, and the centre and radius of the spectrum beside its sum."""
        directions, lengths = self._directions
        alignment = weights @ directions
        nearest = alignment.argmax(axis=1)
        scale = alignment.max(axis=1) / lengths[nearest]
        step = weights - scale[:, None] * self.anchors[nearest]
        centre = scale + np.einsum("sq,sq->s", step, self.middles[nearest])
        return nearest, centre, np.einsum("sq,sq->s", np.abs(step), self.radii[nearest])

    def limits(self, theta: Array, inside: Array) -> tuple[Array, Array]:
        floor = np.where(inside, self.floor, -np.inf)
        if not len(self.anchors):
            return floor, np.full(len(theta), np.inf)
        nearest, centre, radius = self.near_anchor(theta[:, self.blocks])
        low, high = self.spans[nearest].T
        lower = (centre - radius) * np.where(centre >= radius, low, high)
        return np.maximum(lower, floor), np.maximum(centre + radius, 0) * high


@dataclass
class Coercivity:
    """Groups are counted as `singles`, then `anchored`; `subsets` (sets, groups) marks each S.

    `singles` are semi-definite blocks, with `references` their theta*, which is not 0. `idle`
    blocks are semi-definite, of sign `idle_signs`, and absent at the reference. Where blocks could
    only be shown to be semi-definite up to `defects[q]` X, that much is taken off.
    """

    singles: Array
    references: Array
    idle: Array
    idle_signs: Array
    anchored: list[AnchoredGroup]
    subsets: Array = field(default_factory=lambda: np.zeros((0, 0), bool))
    shares: Array = field(default_factory=lambda: np.zeros(0))
    defects: Array | None = None

    def group_limits(self, theta: Array, inside: Array) -> tuple[Array, Array]:
        """Lower and upper multiples (queries, groups) of X_g."""
        lower = upper = theta.take(self.singles, axis=1) / self.references
        if self.anchored:
            lows, highs = zip(
                *(group.limits(theta, inside) for group in self.anchored), strict=True
            )
            lower, upper = np.column_stack([lower, *lows]), np.column_stack([upper, *highs])
        return lower, upper

    def lower_bound(self, theta: Array, inside: Array) -> Array:
        """alpha_LB for each query. A value that is not positive certifies nothing."""
        lower = self.group_limits(theta, inside)[0]
        bound = least = lower.min(axis=1)
        for subset, share in zip(self.subsets, self.shares, strict=True):
            bound = np.maximum(bound, (1 - share) * least + share * lower[:, subset].min(axis=1))
        if len(self.idle):
            bound = np.where((theta[:, self.idle] * self.idle_signs >= 0).all(axis=1), bound, 0)
        return bound if self.defects is None else bound - np.abs(theta) @ self.defects

    def upper_bound(self, theta: Array, inside: Array) -> Array:
        """A bound of the continuity constant, or inf."""
        bound = self.group_limits(theta, inside)[1].max(axis=1)
        return np.where(theta[:, self.idle].any(axis=1), np.inf, bound)
