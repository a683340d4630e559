"""Recognise a thermal runaway while a system is stepped in time.

A run has run away when its own instability has multiplied its rate of change a thousand times, and
no term would stop it at a far greater u. An unstable phase that ends by itself is no runaway.
"""

import numpy as np

from rbcli.arrays import Array
from rbcli.system.steppers.stepper import Stopped
from rbcli.system.system import System

_AMPLIFICATION = 1000.0
_SUSPICIOUS = 10.0  # the amplification from which steps that fail are blamed on a runaway
_RUNAWAY = (
    "Thermal runaway at the time {:.4g}: u grows ever faster, and nothing limits it. "
    "The run stops there."
)
_NO_STEP = (
    "The run stops at the time {:.6g}, where no step is short enough. A term in u may be undefined "
    "there, or have the wrong sign."
)


class RunawayDetector:
    """Follows one run. `exponent` is the logarithm of the amplification so far."""

    def __init__(self) -> None:
        self.exponent = 0.0

    @staticmethod
    def growth_rate(system: System, x: Array, direction: Array) -> float:
        """Return the rate at which a small change of x along `direction` grows.

        It is negative if the change decays, and 0 for a linear system, which is always stable.
        """
        if not (system.nonlinear and direction.any()):
            return 0.0
        assert system.mass is not None
        change = 1e-6 * _scaled_to(direction, x if x.any() else direction)
        heating = system.residual(x + change) - system.residual(x)
        return float(
            np.vdot(change, heating) / np.vdot(change, system.blocks.apply(system.mass, change))
        )

    @np.errstate(all="ignore")
    def check(self, system: System, x: Array, rates: Array, times: Array) -> None:
        """Take in a step that ended at x, and raise Stopped if the run has run away.

        `rates` holds dx/dt at the two `times` at which the step began and ended.
        """
        if not system.nonlinear:
            return
        assert system.mass is not None
        before, after = np.vecdot(rates, system.blocks.apply(system.mass, rates))
        gain, rate = np.log(after / before) / 2, rates[-1:]
        if gain > 0:  # loads can raise the rate too, so only what the instability explains counts
            gain = min(gain, self.growth_rate(system, x, rate) * (times[1] - times[0]))
        self.exponent = float(np.fmax(0, self.exponent + gain))
        if self.exponent < np.log(_AMPLIFICATION):
            return
        direction = _scaled_to(rate, x)
        further = (x + distance * direction for distance in np.geomspace(1, 1e12, 13))
        if not any(np.vdot(direction, system.residual(each)) < 0 for each in further):
            raise Stopped(float(times[1]), _RUNAWAY.format(times[1]))

    def stopped(self, time: float) -> Stopped:
        """Return the error for a run whose steps fail at `time`, however short they are."""
        reason = _RUNAWAY if self.exponent > np.log(_SUSPICIOUS) else _NO_STEP
        return Stopped(time, reason.format(time))


def _scaled_to(direction: Array, x: Array) -> Array:
    return direction * (np.abs(x).max() / np.abs(direction).max())
