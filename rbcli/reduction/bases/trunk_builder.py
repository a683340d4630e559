"""How the greedy builds a trunk: the samples that it takes, its duals, and why it may stop."""

from dataclasses import dataclass
from typing import ClassVar

from rbcli.problem.settings import MAX_SAMPLES, GreedySettings
from rbcli.progress import Reporter
from rbcli.reduction import loop
from rbcli.reduction.bases.duals import DUAL_TOLERANCE, build_duals
from rbcli.reduction.bases.greedy import TrunkCandidates
from rbcli.reduction.bases.indicators import IndicatorFunction, bound_indicator
from rbcli.reduction.bases.search import WorstCaseSearch
from rbcli.reduction.loop import Decay, Stop
from rbcli.reduction.model import ModelBuilder
from rbcli.system.expansion import Weights

SHORTFALLS = {
    Stop.ROUNDING: "the bound is down to the truth solves' rounding error. Ask for a larger --tol",
    Stop.STAGNATION: "the greedy stagnates: new vectors no longer lower the bound even at their "
    "own parameters, so the truth solves' accuracy limits it. Ask for a larger --tol, or narrow "
    "the widest range",
    Stop.SLOW: "the bound falls too slowly to get there within --max-size. Raise that or --tol; "
    'or, if you need only the outputs, set target = "outputs" in [greedy]',
    Stop.MAX_SIZE: "the trunk has reached --max-size. Raise it, or --tol",
    Stop.EIM: "EIM's share of the bound is larger. Run `rbdo eim` with a smaller --tol first; or "
    "use --absolute, if the solution nearly vanishes for some parameters",
    Stop.NOT_CERTIFIED: "some parameters have no positive coercivity bound, or one so small that "
    "the error bound exceeds the solution, as for a very slender part. Narrow their ranges; "
    "elsewhere the model has its usual bounds",
}
SEARCHED = 4000
_PASS_WORK = 1e7  # samples times degrees of freedom, where each sample takes a pass over the mesh


@dataclass
class TrunkBuilder:
    """The greedy for a linear problem. `builder` holds the model as far as it has been built.

    `shortfalls` explains each reason for which the greedy can stop short of its tolerance.
    `inexact` lets an iterative solver stop as soon as the tolerance allows.
    """

    builder: ModelBuilder
    settings: GreedySettings
    reporter: Reporter
    truth_solves: int = 0

    shortfalls: ClassVar[dict[Stop, str]] = SHORTFALLS
    inexact: ClassVar[bool] = True

    def sample_counts(self) -> tuple[int, int]:
        """Return the numbers of samples to train on and to search among."""
        lifted = self.builder.lifted
        most = max(200, int(_PASS_WORK / lifted.space.dofs)) if lifted.is_costly else MAX_SAMPLES
        return self._training_count(most), min(SEARCHED, most)

    def _training_count(self, most: int) -> int:
        is_given = "samples" in self.settings.model_fields_set
        return self.settings.samples if is_given else min(self.settings.samples, most)

    def add_duals(self, training: Weights) -> int:
        """Build the outputs' dual trunks, and return the number of truth solves that took."""
        settings, tolerance = self.settings, DUAL_TOLERANCE
        # An output's bound is a product, so the dual should carry what the trunk finds hard.
        if self.builder.lifted.assembled:
            tolerance = min(tolerance, 0.1 * settings.tol)
        elif settings.target == "outputs":
            tolerance = min(tolerance, settings.tol**0.5)
        return build_duals(self.builder, training, tolerance, settings.limit, self.reporter)

    def grow(self, training: Weights, search: WorstCaseSearch | None) -> Decay:
        """Grow the trunk, and return the largest error at each of its sizes."""
        settings, builder = self.settings, self.builder
        outputs, goal, limit = settings.target == "outputs", settings.goal, settings.limit

        def indicator() -> IndicatorFunction:
            return bound_indicator(builder.surrogate(outputs), outputs, settings.absolute)

        candidates = TrunkCandidates(
            builder.primal, indicator, training, goal, limit, search, self.inexact
        )
        with self.reporter.task("greedy", 1) as advance:
            decay = loop.greedy(candidates, goal, limit, advance, candidates.confirm)
        decay.errors[-1], self.truth_solves = candidates.errors.max(), candidates.truth_solves
        return decay
