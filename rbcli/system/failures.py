"""Why a steady nonlinear query has no answer, and whether it may have several."""

from enum import IntEnum

import numpy as np

from rbcli.arrays import Array, Indices, Mask
from rbcli.errors import InputError, RbdoError, RunawayError, SolverError
from rbcli.expressions.jumps import switches
from rbcli.parameters.variables import Columns, describe
from rbcli.system.nonlinearity import U
from rbcli.system.solve import newton
from rbcli.system.stability import (
    CLOSE_TO_RUNAWAY,
    WarmUp,
    conducts,
    has_lost_conduction,
    is_above_absolute_zero,
    warm_up,
)
from rbcli.system.system import NonlinearTerms, System

KELVIN = "Radiation needs kelvin; in Celsius, add offset = 273.15 to its table."


class Failure(IntEnum):
    """The causes for which `solve` gives no answer."""

    RUNAWAY, BELOW_ABSOLUTE_ZERO, CONDUCTIVITY, UNDEFINED, NO_CONVERGENCE = range(5)

    def error(self, terms: NonlinearTerms, values: Columns) -> RbdoError:
        """Return the error that explains this failure of the query with these parameters."""
        laws, at = [term.nonlinearity for term in terms.terms], describe(values, 0)
        keys = " or ".join(dict.fromkeys(law.key for law in laws))
        if self is Failure.RUNAWAY:
            return RunawayError(
                f"Thermal runaway at {at}: the part keeps heating up, and reaches no stable "
                "steady state.",
                "Lower the load, or improve the cooling.",
                values,
            )
        if self is Failure.BELOW_ABSOLUTE_ZERO:
            return InputError(
                f"At {at}, u would be below absolute zero.",
                f"Check that no load draws more heat than the part can take in. {KELVIN}",
            )
        if self is Failure.CONDUCTIVITY:
            keys = " or ".join(dict.fromkeys(law.key for law in laws if law.conducts))
            return InputError(
                f"{keys} is not positive for the solution at {at}.",
                "Change the formula, or narrow the parameter ranges.",
            )
        if self is Failure.UNDEFINED:
            return SolverError(
                f"{keys} has no value at a temperature that the part reaches at {at}.",
                "Look for a root or logarithm of a negative number, or a division by zero.",
            )
        return SolverError(
            f"Newton's method did not converge at {at}.",
            f"If {keys} jumps as u changes, there may be no steady state: spread the jump over a "
            "few degrees. Otherwise narrow the parameter ranges.",
        )


@np.errstate(all="ignore")
def failures(system: System, warm: WarmUp | None = None) -> Indices:
    """Return the Failure of each query, given that `solve` answered none of them."""
    terms, warm = system.nonlinear, warm or warm_up(system)
    assert terms
    if warm.ran_away.all():
        return np.full(len(warm.x), Failure.RUNAWAY)
    u = system.solution(newton(system, warm.x))
    values = [
        t.nonlinearity.value(system.values, v) for t, v in zip(terms.terms, warm.u, strict=True)
    ]
    is_solved = np.isfinite(u).all(axis=1)
    causes = [
        (warm.ran_away | has_lost_conduction(system, warm.u, CLOSE_TO_RUNAWAY), Failure.RUNAWAY),
        (~is_above_absolute_zero(system, terms.at_nodes(u)), Failure.BELOW_ABSOLUTE_ZERO),
        (~conducts(system, warm.u), Failure.CONDUCTIVITY),
        (~conducts(system, [t.sample(u)[0] for t in terms.terms]), Failure.CONDUCTIVITY),
        (~is_above_absolute_zero(system, np.hstack(warm.u)), Failure.BELOW_ABSOLUTE_ZERO),
        (~is_solved & ~np.isfinite(np.hstack(values)).all(axis=1), Failure.UNDEFINED),
    ]
    tests, codes = zip(*causes, strict=True)
    return np.select(tests, codes, Failure.NO_CONVERGENCE)


def runs_away(system: System, x: Array) -> Mask:
    """Whether each query runs away, given the result x of `solve`."""
    result = np.isnan(x[:, 0])
    if result.any():
        result[result] = failures(system[result]) == Failure.RUNAWAY
    return result


def may_have_other_states(system: System, x: Array) -> Mask:
    """Whether a term may feed back at or above the state x, in a problem that is not linear."""
    assert system.nonlinear
    terms, u, result = system.nonlinear.terms, system.solution(x), np.zeros(len(x), bool)
    laws = [term.nonlinearity for term in terms]
    jumps = [any(switches(law.formula, {U})) for law in laws]
    if not any(jumps) and not any(law.conducts or U in law.slope.names for law in laws):
        return result
    for term, law, can_jump in zip(terms, laws, jumps, strict=True):
        if law.may_feed_back:
            own = term.sample(u)[0]
            least = law.enclosure(law.slope, system.values, own, own + 1e30)[0]
            result |= can_jump | (least < 0).any(axis=1)
    return result
