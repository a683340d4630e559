"""Which steady state a cold part reaches, whether that state is stable, and why there may be none.

Write the Jacobian as J = D - F. F holds the feedback: the slopes of the terms that give more heat,
or lose less, as u rises. The inverse of D maps heating to warming, so the least eigenvalue of J is
positive exactly if the loop G = D^-1 F has a spectral radius below 1. The sign of that eigenvalue
then follows from one solve: y = J^-1 F 1 = G 1 + G^2 1 + ... is nowhere negative if the state is
stable, and is below -1 somewhere if it is not. See docs/nonlinear.md.

The kernel traces this code, so it does not branch on a query's values.
"""

from functools import reduce
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np

from rbcli.arrays import Array, Mask
from rbcli.expressions.evaluate import compiled
from rbcli.expressions.tree import Expr
from rbcli.system.system import Inverse, NonlinearTerms, System

# Amplifications. Beyond the first, a model is neither held to its tolerance nor tested. The mesh's
# error is measured up to about the second, and is scaled up from there.
CLOSE_TO_RUNAWAY, SAMPLED_AMPLIFICATION = 30, 5
_MOST_STEPS = 200
_SETTLED = 1e-4  # a step of this share of the whole change leaves the rest to Newton's method
_UNBOUNDED = 1e6  # a change of u that is this many times the first step counts as unbounded
# Towards the limit of a falling conductivity, u grows without bound and no trunk can follow it.
_AT_LIMIT = 300  # the amplification from which that counts as runaway
_NO_CONDUCTION = 1e4  # a conductivity that has fallen this many times ends the warm-up
_HUGE = 1e30


class WarmUp(NamedTuple):
    """The end of a warm-up: the unknowns, u at each term's points, and whether it ran away."""

    x: Array
    u: list[Array]
    ran_away: Mask


def amplification(system: System, x: Array, of_conduction: bool = True) -> Array:
    """Return how many times the feedback multiplies a small disturbance of the state x.

    The result is 1 without feedback, grows without limit towards runaway, and is infinite if the
    state is unstable. With `of_conduction`, a conductivity that limits the heat counts as feedback.
    """
    terms = _terms(system)
    of_conduction &= terms.limits_heat
    if not (terms.may_feed_back or of_conduction):
        return np.ones(len(x))
    slopes = terms.slopes(system, x)
    inverse = terms.inverse_with(system, slopes)
    gain = _amplification(system, slopes, inverse) if terms.may_feed_back else np.ones(len(x))
    if not of_conduction:
        return gain
    # Warming the part by 1 lowers its conductivity, which warms it by y more. By Kirchhoff's
    # transform 1 + y is positive, and under a given flow it is the cold conductivity over the hot.
    pairs = zip(terms.terms, slopes, strict=True)
    fields = [-own[0] * term.nonlinearity.limits_heat for term, own in pairs]
    own = _gain(system, fields, inverse, -1.5)
    # Past the limit, interpolated terms have false roots. Their conductivity has fallen that far
    # too, whatever their amplification. One that falls because a face is held hot amplifies little.
    u = [term.sample(system.solution(x))[0] for term in terms.terms]
    is_past = has_lost_conduction(system, u, 2 * _AT_LIMIT) & (own > SAMPLED_AMPLIFICATION)
    return np.maximum(gain, np.where((own < _AT_LIMIT) & ~is_past, own, np.inf))


def _amplification(system: System, slopes: list[list[Array]], inverse: Inverse) -> Array:
    terms = _terms(system)
    pairs = zip(terms.terms, slopes, strict=True)
    feedback = [term.nonlinearity.feedback(system.values, own[0]) for term, own in pairs]
    return _gain(system, feedback, inverse, -0.5)


def _gain(system: System, fields: list[Array], inverse: Inverse, least: float) -> Array:
    """Return 1 plus the greatest response to the terms' fields, or inf if it is below `least`."""
    terms = _terms(system)
    response = system.blocks.solution(
        0 * system.lifting, inverse(terms.tested(system, fields), None)
    )
    y = np.hstack([term.sample(response)[0] for term in terms.terms])
    greatest = np.maximum(y.max(axis=1), 0)
    # The threshold leaves room for the undershoots of the elements and of the trunk.
    return np.where(y.min(axis=1) > least - 0.02 * greatest, 1 + greatest, np.inf)


def cold_level(system: System) -> Array:
    """Return the uniform u of the cold part, for each query."""
    return _column(_terms(system).cold, system)


def is_above_absolute_zero(system: System, u: Array) -> Mask:
    """Whether each row of temperatures is possible. It is, if their scale is not known."""
    if (to_kelvin := _terms(system).to_kelvin) is None:
        return np.ones(len(u), bool)
    return ~(u.min(axis=1) + _column(to_kelvin, system) < -1e-9 * np.abs(u).max(axis=1))


def conducts(system: System, u: list[Array]) -> Mask:
    """Whether no conductivity is zero or negative, given u at each term's points."""
    tests = [
        ~(term.nonlinearity.value(system.values, own).min(axis=1) <= 0)
        for term, own in zip(_terms(system).terms, u, strict=True)
        if term.nonlinearity.conducts
    ]
    return reduce(np.logical_and, tests, np.ones(len(u[0]), bool))


def has_lost_conduction(system: System, u: list[Array], factor: float) -> Mask:
    """Whether a conductivity that limits the heat is `factor` times less than in the cold part."""
    lost, cold = np.zeros(len(u[0]), bool), cold_level(system)[:, None]
    for term, own in zip(_terms(system).terms, u, strict=True):
        if (law := term.nonlinearity).limits_heat:
            hot, first = (law.value(system.values, v) for v in (own, cold + 0 * own))
            lost |= (factor * hot < first).any(axis=1)
    return lost


def is_physical(system: System, x: Array) -> Mask:
    """Whether the state is above absolute zero, and every conductivity is positive in it."""
    terms, u = _terms(system), system.solution(x)
    at_points = [term.sample(u)[0] for term in terms.terms]
    return conducts(system, at_points) & is_above_absolute_zero(system, terms.at_nodes(u))


def if_possible(system: System, x: Array) -> Array:
    """Return x, with NaN for each state that is unstable or not physical."""
    is_possible = is_physical(system, x) & (amplification(system, x) < np.inf)
    return np.where(is_possible[:, None], x, np.nan)


@np.errstate(all="ignore")
def warm_up(system: System) -> WarmUp:
    """Follow the part from its cold, uniform state to near the first steady state that it meets.

    Each step solves the problem with the terms linearised at u, and moves u towards that solution
    by at most a `radius`. The linearisation takes the greatest slope within that radius, so the
    step cannot pass a steady state. Where it is unstable, a `damping` adds to the slopes, as a heat
    capacity would in a time step. A conductivity is held at its value during a step.
    """
    terms, size = _terms(system), system.rhs.shape[1]
    ends = size + np.cumsum([0, *(len(term.nonlinearity.points) for term in terms.terms)])

    def at_points(state: Array) -> list[Array]:
        return [state[:, start:stop] for start, stop in pairwise(ends)]

    def step(system: System, state: Array) -> tuple[Array, Mask]:
        """The state's columns are x, u at all points, and the five numbers that are named below."""
        old, u, cold = at_points(state), state[:, size:-5], cold_level(system)[:, None]
        radius, first_radius, damping, steps = (state[:, column] for column in range(-5, -1))
        target, is_stable, is_defined, feedback = _linearised_solve(system, old, radius, damping)
        change = np.hstack([t.sample(system.solution(target))[0] for t in terms.terms]) - u
        wanted = np.abs(change).max(axis=1)
        moves = is_stable & np.isfinite(wanted)
        is_unbounded = feedback > _HUGE
        if terms.may_feed_back and (~moves).any():
            is_unbounded |= ~moves & _never_steadies(system, old, radius, (u - cold).sum(axis=1))

        length = np.minimum(wanted, radius)
        u = np.where((moves & (length > 0))[:, None], u + (length / wanted)[:, None] * change, u)
        first_radius = np.where(moves & (first_radius == 0), wanted, first_radius)
        following = np.where(radius == 0, wanted, np.maximum(2 * length, radius / 8))
        radius, distance = np.where(moves, following, radius), np.abs(u - cold).max(axis=1)
        has_settled = moves & (radius <= _SETTLED * distance) & (damping < 1e-3)
        damping = np.where(moves, damping / 3, np.clip(6 * damping, 0.05, 1.5))

        is_last = steps >= _MOST_STEPS
        if not terms.may_feed_back:
            is_last = is_last | has_lost_conduction(system, old, _NO_CONDUCTION)
        is_unbounded = is_unbounded | (distance > _UNBOUNDED * first_radius)
        is_valid = is_defined & conducts(system, old) & is_above_absolute_zero(system, u)
        ran_away = is_valid & (is_unbounded | (is_last & (damping > 0.1) & terms.may_feed_back))
        x = np.where(moves[:, None], target, state[:, :size])
        state = np.column_stack([x, u, radius, first_radius, damping, steps + 1, ran_away])
        return state, is_valid & ~(has_settled | ran_away | is_last)

    guess = terms.first_guess(system)
    cold = cold_level(system)[:, None] + np.zeros((len(guess), ends[-1] - size))
    end = system.blocks.iterate(step, system, np.hstack([guess, cold, np.zeros((len(guess), 5))]))
    return WarmUp(np.where(end[:, -1:], np.nan, end[:, :size]), at_points(end), end[:, -1] > 0)


def _linearised_solve(
    system: System, u: list[Array], radius: Array, damping: Array
) -> tuple[Array, Mask, Mask, Array]:
    """Solve with the terms linearised at u.

    Return the unknowns, whether that problem is stable, whether the terms have values at u, and
    the greatest feedback.
    """
    terms, values, lifting = _terms(system), system.values, system.solution(0 * system.rhs)
    fields, slopes, feedback = [], [], []
    for term, own in zip(terms.terms, u, strict=True):
        law = term.nonlinearity
        field, its_slopes = law.linearised(values, own, radius, damping, *term.sample(lifting))
        fields.append(field)
        slopes.append(its_slopes)
        feedback.append(law.feedback(values, law.slopes(values, own, *its_slopes[1:])[0]))
    inverse = terms.inverse_with(system, slopes)
    target = inverse(system.rhs - terms.tested(system, fields), None)
    is_stable = _amplification(system, slopes, inverse) < np.inf
    is_defined = np.isfinite(np.hstack(fields)).all(axis=1)
    return target, is_stable, is_defined, np.hstack(feedback).max(axis=1)


def _never_steadies(system: System, u: list[Array], radius: Array, rise: Array) -> Mask:
    """Whether no state ahead can be more stable than the most stable one within `radius` of u.

    A part that has begun to warm has only the hotter states ahead.
    """
    tests, behind = [], np.where(rise > 0, 0, _HUGE)[:, None]
    for term, own in zip(_terms(system).terms, u, strict=True):
        law = term.nonlinearity
        near = radius[:, None] * (not law.conducts)
        here = law.greatest_conductance(system.values, own - near, own + near)
        ahead = law.greatest_conductance(system.values, own - behind, own + _HUGE)
        tests.append((ahead <= here + 1e-9 * np.abs(here)) & (here < np.inf))
    return cast(Mask, np.hstack(tests).all(axis=1))


def _terms(system: System) -> NonlinearTerms:
    return cast(NonlinearTerms, system.nonlinear)


def _column(formula: Expr | None, system: System) -> Array:
    """Return a formula of the parameters for each query. None stands for 0."""
    zeros = np.zeros(len(system.rhs))
    return zeros if formula is None else compiled(formula)(system.values)[0] + zeros
