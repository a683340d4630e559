"""A step of the greedy in which no solve converges, for systems that are solved iteratively.

Any vector is a valid trunk vector, so a snapshot needs only the digits that the tolerance asks
for. The representers need few digits too, since what they lack is measured and enters the bound.
A step takes several samples, whose solves share their passes over the matrix.
"""

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.bounds.residual import multipliers
from rbcli.reduction.bases.search import WithGains
from rbcli.reduction.reducer import Reducer, Targets
from rbcli.system.expansion import Weights

_FEW, _MANY = 4, 8  # samples that a step adds at most: to a small trunk, and to a large one
_LARGE = 24  # vectors
_SURVEYED = 100  # samples with the largest errors, and as many others, among which a step chooses
_NEW = 0.05  # of the worst sample's error: what must be new in another sample's residual
_SNAPSHOT_SHARE = 0.03  # of the tolerance, for the error of a snapshot
_REMAINDER_SHARE = 0.3  # of the tolerance, beyond which the representers are too rough
_CONTRAST = 100  # of an operator to X, up to which the multigrid cycle of X preconditions it
_ITERATIONS = 100  # after which a sample gets a cycle of its own all the same


class InexactStep:
    """Looks at some of the training samples, and adds rough snapshots of the worst to the trunk.

    `samples` are their indices, and `gains` is what a new trunk vector would gain at each.
    """

    def __init__(
        self, reducer: Reducer, training: Weights, priority: Array, weigh: WithGains, aim: float
    ) -> None:
        ranked = np.argsort(-priority, kind="stable")
        others = ranked[_SURVEYED:]
        self.samples = np.append(ranked[:_SURVEYED], others[:: 1 + len(others) // _SURVEYED])
        self._reducer, self._weights, self._aim = reducer, training[self.samples], aim
        indicators, self.gains = weigh(self._weights)
        system, weights = reducer.system, self._weights
        self._coefficients = system.solve(weights.operator, system.rhs(weights))
        u = np.hstack([weights.dirichlet, self._coefficients])
        self._residuals = multipliers(weights, u) @ reducer.residual.representers
        self._remainders = reducer.residual.slack_parts(weights, u)[0]
        self._norms = np.linalg.norm(self._residuals, axis=1) + self._remainders
        with np.errstate(all="ignore"):  # a sample's error is proportional to its residual
            targets = self._norms * aim / indicators.gain
        self._targets = np.where(targets > 0, targets, np.inf)

    @staticmethod
    def serves(reducer: Reducer) -> bool:
        """Whether solves can stop early, and the reduced data alone give each sample's error."""
        return not (reducer.solver.exact or reducer.lifted.is_costly)

    def is_accurate_enough(self) -> bool:
        """Whether what the earlier solves have left is well within every sample's target."""
        return bool((self._remainders <= _REMAINDER_SHARE * self._targets).all())

    def choose(self, most: int) -> Indices:
        """Return the places in `samples` of large errors whose residuals differ from each other.

        This is Gram-Schmidt with pivoting on the residuals, each scaled to the size of its gain.
        """
        useful = np.flatnonzero(self.gains > 0)
        left = self._residuals[useful] * (self.gains[useful] / self._norms[useful])[:, None]
        chosen, floor = [], 0.0
        for _ in range(min(most, _FEW if self._reducer.size < _LARGE else _MANY, len(useful))):
            sizes = np.linalg.norm(left, axis=1)
            if sizes[best := int(sizes.argmax())] <= floor:
                break
            chosen.append(useful[best])
            floor = max(floor, self._aim, _NEW * sizes[best])
            left -= np.outer(left @ left[best], left[best] / sizes[best] ** 2)
        return np.array(chosen, int)

    def add(self, chosen: Indices) -> int:
        """Add the `chosen` samples' snapshots to the trunk, and return how many were new."""
        reducer = self._reducer
        snapshots = self._coefficients[chosen] @ reducer.trunk.rows
        system = reducer.lifted.at(self._weights[chosen])
        tolerances = _SNAPSHOT_SHARE * self._aim / self.gains[chosen]
        snapshots += self._corrections(system.operator, system.residual(snapshots), tolerances)
        return reducer.extend(snapshots, Targets(self._weights, self._targets))

    def _corrections(self, theta: Array, residuals: Array, tolerances: Array) -> Array:
        """Solve A(k) e = r for each sample, to its relative tolerance."""
        lifted, solver = self._reducer.lifted, self._reducer.solver
        with np.errstate(all="ignore"):
            ratios = theta / self._reducer.reference
        is_near = np.isfinite(ratios).all(axis=1) & lifted.space.symmetric
        is_near &= ratios.max(axis=1) <= _CONTRAST * ratios.min(axis=1)
        corrections, done = np.zeros(residuals.shape), np.zeros(len(theta), bool)
        if is_near.any():
            corrections[is_near], done[is_near] = solver.solve_sums(
                lifted.blocks, theta[is_near], residuals[is_near], tolerances[is_near], _ITERATIONS
            )
        for row in np.flatnonzero(~done):
            solve = solver.factorise(lifted.sparse.matrix(theta[row]), tolerances[row])
            corrections[row] = solve(residuals[[row]], corrections[[row]])[0]
        return corrections
