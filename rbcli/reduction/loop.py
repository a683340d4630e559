"""The greedy loop that the trunk, the data modes and EIM share."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.progress import Advance, share_of_digits


class Stop(StrEnum):
    """Why a greedy ended. With the first two, the request was met."""

    TOLERANCE = "tolerance"
    SIZE = "size"
    MAX_SIZE = "max-size"
    ROUNDING = "rounding"  # the error is at rounding level
    STAGNATION = "stagnation"  # new vectors no longer help even their own samples
    SLOW = "slow"  # at this rate the tolerance lies far beyond the largest size
    EIM = "eim"  # EIM's share of the bound dominates
    NOT_CERTIFIED = "not-certified"
    HELD_OUT = "held-out"  # EIM fits its training set, but not other parameters


class Candidates(Protocol):
    @property
    def size(self) -> int: ...

    def evaluate(self) -> float:
        """The largest error over the training set."""

    def extend(self) -> Stop | None:
        """Add the worst candidate; or give the reason why nothing more can be added."""


@dataclass
class Decay:
    """`errors[i]` is the largest error with `sizes[i]` vectors."""

    sizes: Indices
    errors: Array
    stop_reason: Stop


@dataclass
class StoppingCriteria:
    """As for `greedy`. `absolute` measures errors as they are, not beside each sample's norm.

    An `impatient` one gives up early where the error hardly falls.
    """

    tolerance: float
    limit: int
    absolute: bool
    impatient: bool = False


def greedy(
    candidates: Candidates,
    tolerance: float,
    limit: int,
    advance: Advance,
    confirm: Callable[[], bool] = lambda: True,
) -> Decay:
    """Extend until the error is within `tolerance`, or to `limit` vectors if that is 0.

    `confirm` may object that the tolerance does not hold elsewhere. `advance` gets the estimated
    share of the work that is done, so its task has the total 1.
    """
    errors: dict[int, float] = {}
    reason = None
    while reason is None:
        error = errors[candidates.size] = candidates.evaluate()
        first = next((each for each in errors.values() if each < np.inf), error)
        done = max(candidates.size / max(limit, 1), share_of_digits(first, error, tolerance))
        advance(min(done, 1), f"size {candidates.size}, largest error {error:.2e}")
        if tolerance and error <= tolerance and confirm():
            reason = Stop.TOLERANCE
        elif candidates.size >= limit:
            reason = Stop.MAX_SIZE if tolerance else Stop.SIZE
        else:
            reason = candidates.extend()
    return Decay(np.array(list(errors)), np.array(list(errors.values())), reason)
