"""The trunk of a model that applies its operator through the quadrature points.

There a sample's bound costs about as much as its full solve, so a search for the worst sample gains
nothing. The trunk grows instead by the leading POD modes of what it misses of random snapshots,
until the bounds of other random samples meet the tolerance.
"""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy.linalg import eigh

from rbcli.digits import upward
from rbcli.limits import require_memory
from rbcli.reduction import loop
from rbcli.reduction.bases.indicators import bound_indicator
from rbcli.reduction.bases.search import WorstCaseSearch
from rbcli.reduction.bases.trunk_builder import SHORTFALLS, TrunkBuilder
from rbcli.reduction.loop import Decay, Stop
from rbcli.reduction.reducer import Reducer
from rbcli.system.expansion import Weights
from rbcli.system.reduced import norms

_TOLERANCE, _LARGEST = 2e-3, 300  # in place of the greedy's defaults, which are for few parameters
_SNAPSHOTS_A_VECTOR = 4
_GROWTH = 0.3  # of the trunk in each step
_TESTED = 64  # samples that give no snapshot
_TREND = 64  # vectors, before their rate of decay is believed
_NEGLIGIBLE = 1e-12  # of a snapshot's norm

_ROUGH = (
    "the solutions vary in too many ways for a small trunk, as they do for a rough field or one "
    "that jumps. Use a smoother field or fewer modes, or accept this error"
)


class SnapshotCandidates:
    """The POD modes of the snapshots at `samples`, which are solved only as they are needed.

    `largest_error` tests the trunk as it stands.
    """

    def __init__(
        self, reducer: Reducer, samples: Weights, largest_error: Callable[[], float], limit: int
    ) -> None:
        self.reducer, self.samples, self.limit = reducer, samples, limit
        self.largest_error, self.errors = largest_error, dict[int, float]()
        self.missed = np.zeros((0, reducer.solver.inner_product.shape[0]))  # of each snapshot
        self.gives_up = False

    @property
    def size(self) -> int:
        return self.reducer.size

    def evaluate(self) -> float:
        return self.errors.setdefault(self.size, self.largest_error())

    def extend(self) -> Stop | None:
        if self.gives_up and self.size >= _TREND:
            half = self.errors[max(size for size in self.errors if size <= self.size / 2)]
            if self.errors[self.size] > 0.6 * half:
                return Stop.SLOW
        size, inner_product = self.size, self.reducer.solver.inner_product
        wanted = min(size + max(4, int(_GROWTH * size)), self.limit)
        self._solve(min(_SNAPSHOTS_A_VECTOR * wanted, len(self.samples)))
        trunk = self.reducer.trunk.rows
        self.missed -= self.missed @ (inner_product @ trunk.T) @ trunk
        # These are residuals already, so their correlation matrix keeps enough digits.
        squares, shares = eigh(self.missed @ (inner_product @ self.missed.T), driver="evd")
        is_new = squares > max(_NEGLIGIBLE**2 * len(squares), 1e-10 * squares[-1])
        if is_new.any():
            self.reducer.extend(shares[:, is_new].T[::-1][: wanted - size] @ self.missed)
        if self.size > size:
            return None
        return Stop.STAGNATION if len(self.missed) == len(self.samples) else Stop.ROUNDING

    def _solve(self, count: int) -> None:
        """Add snapshots of norm 1, up to this `count` in all."""
        require_memory(3 * count * self.missed.shape[1], "The snapshots", "Lower --max-size.")
        rows = range(len(self.missed), count)
        if len(new := np.array([self.reducer.lifted.solve(self.samples[[row]]) for row in rows])):
            sizes = norms(new, self.reducer.solver.inner_product)
            self.missed = np.vstack([self.missed, new / sizes.clip(1e-300)[:, None]])


class SampledTrunkBuilder(TrunkBuilder):
    """Builds the trunk from random snapshots. Its default tolerance is only an aim."""

    shortfalls: ClassVar[dict[Stop, str]] = SHORTFALLS | {
        Stop.MAX_SIZE: f"{_ROUGH}; or raise --max-size",
        Stop.STAGNATION: "every snapshot is in the trunk. Use more --samples",
    }

    def sample_counts(self) -> tuple[int, int]:
        return self.settings.samples + _TESTED, 0

    def add_duals(self, training: Weights) -> int:
        return 0

    def grow(self, training: Weights, search: WorstCaseSearch | None) -> Decay:
        builder, given = self.builder, self.settings.model_fields_set
        if is_default := not {"tol", "size"} & given:
            limit = self.settings.max_size if "max_size" in given else _LARGEST
            self.settings = self.settings.model_copy(update={"tol": _TOLERANCE, "max_size": limit})
        settings, outputs = self.settings, self.settings.target == "outputs"
        # The first samples are corners of the ranges without a distribution. Few queries come near
        # them, so they are taken last, but for the two extremes, where the bounds are largest.
        is_random = all(p.distribution for p in builder.lifted.system.expansion.parameters)
        order = np.arange(len(training))[::-1]
        order = order if is_random else np.r_[order[:_TESTED], np.roll(order[_TESTED:], 3)]
        backwards = training[order]

        def largest_error() -> float:
            indicator = bound_indicator(builder.surrogate(outputs), outputs, settings.absolute)
            return float(indicator(backwards[:_TESTED]).error.max())

        pool = SnapshotCandidates(
            builder.primal, backwards[_TESTED:], largest_error, settings.limit
        )
        pool.extend()
        builder.primal.ensure_not_empty()
        pool.gives_up = is_default
        with self.reporter.task("trunk", 1) as advance:
            decay = loop.greedy(pool, settings.goal, settings.limit, advance)
        self.truth_solves = len(pool.missed)
        if is_default and decay.stop_reason in (Stop.SLOW, Stop.MAX_SIZE):
            decay.stop_reason = Stop.SIZE
            self.reporter.notice(
                f"The trunk stops at {pool.size} vectors, with relative bounds of up to "
                f"{upward(decay.errors[-1])}: {_ROUGH}. `rbdo greedy --tol` or `--size` goes on."
            )
        return decay
