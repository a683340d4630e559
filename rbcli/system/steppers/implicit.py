"""An implicit Runge-Kutta method under error control, for any `System` on the mesh or reduced.

The method is ESDIRK4(3)6L[2]SA (Kennedy and Carpenter, 2003). It is L-stable and of fourth order,
and each of its five implicit stages is one steady solve. Between the ends of a step, the unknowns
follow the cubic that has their values and rates at both ends.

The size of a step is controlled by the defect, which is the residual that this cubic leaves in the
equation. The error bound of bounds/energy.py integrates the same residual.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.parameters.variables import Columns
from rbcli.system.schedule import Schedule
from rbcli.system.solve import newton, solve
from rbcli.system.steppers.runaway import RunawayDetector
from rbcli.system.steppers.stepper import Solution, Stopped
from rbcli.system.system import System

DIAGONAL = 1 / 4
STAGE_TIMES = [0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1]
# The rows of Butcher's table after the first, without the diagonal. The last row is the result.
TABLE = [
    [1 / 4],
    [8611 / 62500, -1743 / 31250],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
]
EMBEDDED = [  # the weights of a result of third order
    *(4586570599 / 29645900160, 0, 178811875 / 945068544),
    *(814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920),
]
_DIFFERENCE = np.subtract([*TABLE[-1], DIAGONAL], EMBEDDED)

# A step evaluates the equation at its stages, and at two more times, where it measures the defect.
# The boundary values follow the polynomial through all eight.
_NODES = np.array([*STAGE_TIMES, 0.15, 0.75])
_LAST_STAGE = len(TABLE)
_DEGREES = np.arange(len(_NODES))
_SHORTEST = 1e-13  # of a step, relative to the time at its start
_NUMBERS = 400_000  # in the polynomials of the steps that are yielded together
_MOST_STEPS = 200  # that are yielded together


def _powers(shares: Array) -> tuple[Array, Array]:
    """Return the powers (shares, degrees) of shares of a step, and their derivatives."""
    column = shares[:, None]
    return column**_DEGREES, _DEGREES * column ** (_DEGREES - 1).clip(0)


_AT_NODES, _SLOPES_AT_NODES = _powers(_NODES)
_INTERPOLATION = np.linalg.inv(_AT_NODES)
# Takes the change over a step, and the step times the rates at its ends, to a polynomial.
_HERMITE = np.zeros((len(_NODES), 3))
_HERMITE[1:4] = [[0, 1, 0], [3, -2, -1], [-2, 1, 1]]


@dataclass
class PolynomialSteps:
    """Consecutive steps, in each of which u is a polynomial of the share of the step that is over.

    `coefficients` is (steps, degrees, entries of u). `jumps` (steps, entries) is how far u jumps at
    the start of each step. `errors` holds the estimated error of the integration at each step's
    end, or is None.
    """

    times: Array
    coefficients: Array
    jumps: Array
    errors: Array | None

    @classmethod
    def joined(cls, parts: list["PolynomialSteps"]) -> "PolynomialSteps":
        errors = [part.errors for part in parts if part.errors is not None]
        return cls(
            np.concatenate([parts[0].times[:1], *(part.times[1:] for part in parts)]),
            np.concatenate([part.coefficients for part in parts]),
            np.concatenate([part.jumps for part in parts]),
            np.concatenate(errors) if errors else None,
        )

    def at(self, index: Indices, times: Array) -> Solution:
        lengths = self.times[index + 1] - self.times[index]
        return self.at_shares(index, (times - self.times[index]) / lengths)

    def at_shares(self, index: Indices, shares: Array) -> Solution:
        """Return the solution after these shares of the steps numbered `index`."""
        lengths = self.times[index + 1] - self.times[index]
        u, slope = (np.stack(_powers(shares), axis=1) @ self.coefficients[index]).swapaxes(0, 1)
        error = None if self.errors is None else self.errors[index]
        return Solution(u, slope / lengths[:, None], error)


@dataclass
class _State:
    """The solution at one `time`, as rows. `error` is the estimated error of the unknowns x."""

    time: float
    lifting: Array
    x: Array
    rate: Array
    error: Array


@dataclass
class _Attempt:
    """A step that may still be rejected. `system` is the equation at its `end`.

    `implicit` is the steady system of its last stage, and `rates` are dx/dt at all of its stages.
    `defect` is the root of the step's length times the largest squared norm of the defect.
    """

    end: _State
    system: System
    implicit: System
    coefficients: Array
    rates: Array
    defect: float


@dataclass
class ImplicitStepper:
    """Steps one query through its `schedule`.

    `systems` returns the equation for each row of parameter values. Its mass matrix must not
    change in time. A step is accepted if its defect is below `tolerance` times the largest `size`
    of u so far, where `size` measures one row u in the norm of the mass matrix.

    With a `ladder`, steps are that length times a power of two, so that factorisations serve again.
    A jump takes the share `instant` of the whole time, so that a region may have no capacity.
    """

    schedule: Schedule
    systems: Callable[[Columns], Sequence[System]]
    size: Callable[[Array], float]
    tolerance: float
    estimates_errors: bool = True
    ladder: float | None = None
    instant: float = 1e-13

    def march(self) -> Iterator[PolynomialSteps]:
        """Yield the steps from time 0 to the end. Raise Stopped if the run cannot go on."""
        kept: list[PolynomialSteps] = []
        try:
            for step in self._steps():
                kept.append(step)
                if len(kept) >= min(_MOST_STEPS, _NUMBERS / step.coefficients.size):
                    yield PolynomialSteps.joined(kept)
                    kept = []
        except Stopped:
            yield from [PolynomialSteps.joined(kept)] if kept else []
            raise
        yield from [PolynomialSteps.joined(kept)] if kept else []

    def _steps(self) -> Iterator[PolynomialSteps]:
        (state, heat), detector = self._start(), RunawayDetector()
        self._length, self._largest = self.schedule.end, 0.0
        for times in self.schedule.breakpoints():
            for end in times[1:].tolist():
                (state, jump), heat, is_first = self._after_jump(state, heat), None, True
                while state.time < end:
                    attempt = self._accepted(state, end, is_first, detector)
                    times = np.array([state.time, attempt.end.time])
                    errors = self._propagate_error(state, attempt)
                    yield PolynomialSteps(times, attempt.coefficients[None], jump, errors)
                    state, jump, is_first = attempt.end, 0 * jump, False
                    detector.check(attempt.system, state.x, attempt.rates[[0, -1]], times)

    def _start(self) -> tuple[_State, Array | None]:
        """Return the state just before time 0, and the heat M u_0 that is added at time 0."""
        plain, started = (
            self.systems(self.schedule.values_at(np.zeros(1), start=start))[0] for start in (0, 1)
        )
        zero = np.zeros(plain.rhs.shape)
        if self.schedule.interval.initial is not None:
            return _State(0.0, 0 * plain.lifting, zero, zero, zero), started.rhs - plain.rhs
        x = solve(replace(plain, mass=None))
        if not np.isfinite(x).all():
            raise Stopped(0.0, "There is no stable steady state to start from, as after a runaway.")
        return _State(0.0, plain.lifting, x, zero, zero), None

    def _after_jump(self, state: _State, heat: Array | None) -> tuple[_State, Array]:
        """Return the state just after a breakpoint, and how far u jumps there.

        The heat M u does not jump, so the unknowns make up for a jump of the boundary values.
        """
        (system,) = self.systems(self.schedule.values_at(np.array([state.time]), after=True))
        blocks, jump, change = system.blocks, system.lifting - state.lifting, 0 * state.x
        assert system.mass is not None
        is_jump = np.abs(jump).max(initial=0) > 1e-13 * np.abs(state.lifting).max(initial=0)
        if is_jump or (heat is not None and heat.any()):
            rhs = (0 if heat is None else heat) - blocks.apply_lifting(system.mass, jump)
            operator = system.mass + self.instant * self.schedule.end * system.operator
            change = blocks.inverse(operator)(rhs, None)
        after = replace(state, lifting=system.lifting, x=state.x + change)
        return after, blocks.solution(jump, change)

    def _accepted(
        self, state: _State, end: float, is_first: bool, detector: RunawayDetector
    ) -> _Attempt:
        """Try ever shorter steps towards `end`, and return the first that is accurate enough."""
        rejections, shortest = 0, _SHORTEST * max(state.time, 1e-3 * self.schedule.end)
        while True:
            left = end - state.time
            reached, length = self._next_step(state.time, end)
            with np.errstate(all="ignore"):  # a step that overflows is rejected
                attempt = self._attempt(state, reached, length, is_first)
                excess = self._excess(attempt, length, detector) if attempt else np.inf
            # The defect is of third order in the step, but across a boundary layer in time it is
            # of order zero. Repeated rejections point to such a layer.
            factor = 0.8 * max(excess, 1e-4) ** (-1 if rejections else -1 / 3.5)
            if attempt and (excess <= 1 or (left <= 100 * shortest and excess < np.inf)):
                wanted = length * (min(factor, 10) if not rejections else 1)
                self._length = max(wanted, self._length) if reached == end else wanted
                return attempt
            if min(length, self._length) <= shortest:
                raise detector.stopped(state.time)
            self._length = max(shortest, length * (max(factor, 1e-2) if excess < np.inf else 0.2))
            rejections += 1

    def _next_step(self, time: float, end: float) -> tuple[float, float]:
        """Return the end and the length of the next step, which leaves no sliver before `end`."""
        left = end - time
        length = left if left <= 1.1 * self._length else min(self._length, left / 2)
        if not self.ladder:
            reached = end if length == left else time + length
            return reached, reached - time
        rung = self.ladder * 2 ** np.floor(np.log2(length / self.ladder) + 1e-9)
        if length < left:
            return time + rung, rung
        return end, rung if rung > (1 - 1e-9) * left else left

    def _excess(self, attempt: _Attempt, length: float, detector: RunawayDetector) -> float:
        """Return the ratio of a step's defect to what is allowed, and keep the largest size of u.

        A rejected step counts too, as it shows how large u will be, unless u is unstable there.
        """
        end = attempt.end
        size = self.size(attempt.system.solution(end.x))
        if not np.isfinite(size + attempt.defect):
            return np.inf
        if size > self._largest and (
            attempt.defect <= self.tolerance * size
            or length * detector.growth_rate(attempt.system, end.x, end.x) < 1
        ):
            self._largest = size
        return attempt.defect / max(self.tolerance * self._largest, 1e-300)

    def _attempt(
        self, start: _State, reached: float, length: float, is_first: bool
    ) -> _Attempt | None:
        """Take one step to the time `reached`. Return None if a stage has no solution."""
        times = np.where(_NODES < 1, start.time + length * _NODES, reached)
        systems = self.systems(self.schedule.values_at(times, after=_NODES < 0.5))
        liftings = np.vstack([system.lifting for system in systems])
        lifting = _INTERPOLATION @ (liftings - liftings[0])
        lifting_rates, shift = _SLOPES_AT_NODES @ lifting / length, 1 / (DIAGONAL * length)

        def implicit(node: int, past: Array) -> System:
            """The steady system in which dx/dt = shift x + past."""
            past_lifting = lifting_rates[node] - shift * liftings[node]
            return systems[node].implicit(shift, past_lifting[None], past)

        def defect(node: int, x: Array, rate: Array) -> Array:
            return systems[node].implicit(0.0, lifting_rates[[node]], rate).residual(x)

        rates = np.repeat(start.rate, len(STAGE_TIMES), axis=0)
        if is_first:  # at a breakpoint the rate may jump, by about what this solve gives
            inverse = implicit(0, start.rate).jacobian(start.x)
            rates[0] += shift * inverse(defect(0, start.x, start.rate), None)[0]
        settled = min(3e-4, 0.1 * self.tolerance**0.5)  # Newton leaves about its last step squared
        for stage, weights in enumerate(TABLE, 1):
            known = start.x + length * np.dot(weights, rates[:stage])
            system, guess = implicit(stage, -shift * known), known + rates[stage - 1] / shift
            x = newton(system, guess, settled) if system.nonlinear else solve(system, guess)
            if not np.isfinite(x).all():
                return None
            rates[stage] = shift * (x - known)[0]

        unknowns = _HERMITE @ np.vstack([x - start.x, length * rates[[0, -1]]])
        unknowns[0], lifting[0] = start.x[0], liftings[0]
        defects = [
            defect(node, _AT_NODES[[node]] @ unknowns, _SLOPES_AT_NODES[[node]] @ unknowns / length)
            for node in range(len(STAGE_TIMES), len(_NODES))
        ]
        return _Attempt(
            _State(reached, liftings[[_LAST_STAGE]], x, rates[-1:], start.error),
            systems[_LAST_STAGE],
            system,
            system.blocks.solution(lifting, unknowns),
            rates,
            length**0.5 * system.blocks.dual_norm(np.vstack(defects)).max(),
        )

    def _propagate_error(self, start: _State, attempt: _Attempt) -> Array | None:
        """Add a step's own error to the earlier ones, and return the estimated error of u.

        The step's own error is the distance to its embedded result. The earlier errors follow the
        linearised equation, by four steps of backward Euler with the last stage's matrix.
        """
        if not self.estimates_errors:
            return None
        system, end, length = attempt.system, attempt.end, attempt.end.time - start.time
        assert system.mass is not None
        inverse, error = attempt.implicit.jacobian(end.x), start.error
        for added in (0, 0, 0, length * _DIFFERENCE @ attempt.rates):
            heat = system.blocks.apply(system.mass, error + added)
            error = inverse(heat / (DIAGONAL * length), None)
        end.error = error
        return system.blocks.solution(0 * system.lifting, error)


def least_size(is_nonlinear: bool, offset: float, unit: float) -> float:
    """Return the size below which a solution counts as zero. `unit` is the size of the constant 1.

    Nonlinear terms take u with its offset, so their rounding does not shrink with u.
    """
    return 1e-5 * (1 + abs(offset)) * unit if is_nonlinear else 0.0
