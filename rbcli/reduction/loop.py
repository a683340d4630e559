"""The greedy loop that the trunk, the data modes and EIM share."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rbcli.arrays import Array
from rbcli.progress import Advance


class Candidates(Protocol):
    @property
    def size(self) -> int: ...

    def evaluate(self) -> float:
        """The largest error over the training set."""

    def extend(self) -> str | None:
        """Add the worst candidate; or give the reason why nothing more can be added."""


@dataclass
class Decay:
    """`errors[i]` is the largest error with `sizes[i]` vectors.

    `stop_reason` is "tolerance" or "size" when the request was met. Otherwise it is "max-size",
    "rounding" (the error is at rounding level), "eim" (EIM's share dominates), "not-certified", or
    "held-out" (EIM fits its training set but not other parameters).
    """

    sizes: Array
    errors: Array
    stop_reason: str


def greedy(candidates: Candidates, tolerance: float, limit: int, advance: Advance) -> Decay:
    """Extend until the error is within `tolerance`, or to `limit` vectors if that is 0."""
    errors: dict[int, float] = {}
    reason = None
    while reason is None:
        error = errors[candidates.size] = candidates.evaluate()
        advance(candidates.size, f"size {candidates.size}, largest error {error:.2e}")
        if tolerance and error <= tolerance:
            reason = "tolerance"
        elif candidates.size >= limit:
            reason = "max-size" if tolerance else "size"
        else:
            reason = candidates.extend()
    return Decay(np.array(list(errors)), np.array(list(errors.values())), reason)
