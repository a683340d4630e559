"""What every error estimator takes and returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import numpy as np

from rbcli.arrays import Array, Indices, Mask
from rbcli.bounds.certificate import Certificate
from rbcli.bounds.state import State


class Status(IntEnum):
    """How far an error bound can be trusted."""

    NONE, ESTIMATED, PROVED = range(3)


@dataclass
class ErrorEstimate:
    """The error bounds of a batch of answers, with one entry for each query.

    `state` is the one whose residual the `certificate` measures. `size` is the norm of the answer,
    and `least_size` is a lower limit of the norm of the finite element solution. `holds` is False
    where an assumption of the inequality could not be confirmed.
    """

    state: State
    certificate: Certificate
    size: Array
    least_size: Array
    holds: Mask

    @classmethod
    def none(cls, state: State) -> "ErrorEstimate":
        """Return infinite bounds, at no cost, for answers that are not to be certified."""
        zero = np.zeros(len(state.weights))
        parts = dict.fromkeys(Certificate.__dataclass_fields__, zero) | {"residual": zero + np.inf}
        return cls(state, Certificate(**parts), zero, zero, zero == 0)

    def status(self, rests_on_eim: bool) -> Indices:
        """Return each query's Status. The error of an interpolated term is only estimated."""
        best = Status.ESTIMATED if rests_on_eim else Status.PROVED
        return np.where((self.certificate.bound < np.inf) & self.holds, best, Status.NONE)


class ErrorEstimator(Protocol):
    """Turns the residual of any answer into a bound of its error."""

    def estimate(self, state: State) -> ErrorEstimate: ...


class TimeBounds(NamedTuple):
    """Bounds of the error at some times, with one entry for each time.

    `error` bounds the energy norm of the error, and `rate_error` that of its rate. `outputs` holds
    sharper bounds of some linear outputs, by name. `integration` is the part of `error` that comes
    from the integration in time, if the estimator knows it. An estimator that knows sharper factors
    between `error` and all outputs gives the reduced `model` that has those for its dual norms.
    """

    error: Array
    rate_error: Array
    outputs: Mapping[str, Array] = MappingProxyType({})
    integration: Array | None = None
    model: Any = None


class TimeEstimator(Protocol):
    """Bounds the errors of one query in time. It is given the results of its own TimeStepper."""

    @property
    def status(self) -> Status:
        """How far the bounds so far can be trusted."""

    def advance(self, steps: Any) -> None:
        """Take in the next Steps."""

    def at(self, index: Indices, state: State) -> TimeBounds:
        """Bound the errors of a state whose times lie in the steps `index` of the latest Steps."""

    def totals(self) -> tuple[float, float]:
        """Return a bound of the error's norm over all the time so far, and the answer's norm."""
