"""Choose how a query is integrated in time, and how its errors are bounded."""

from rbcli.arrays import Array
from rbcli.bounds.estimator import TimeEstimator
from rbcli.online.exact_scheme import exact_scheme
from rbcli.online.fixed_step import FixedStepScheme, ModalSimulation
from rbcli.online.implicit_scheme import implicit_scheme
from rbcli.online.reduced import Surrogate
from rbcli.system.schedule import Schedule
from rbcli.system.steppers.stepper import TimeStepper


def scheme_of(
    surrogate: Surrogate, schedule: Schedule, times: Array, strict: bool = False
) -> tuple[TimeStepper, TimeEstimator]:
    """Return the stepper and the estimator of a query whose rows are at `times`."""
    model = surrogate.model
    if schedule.interval.is_continuous and (exact := exact_scheme(model, schedule)):
        return exact
    if schedule.interval.is_continuous or model.expansion.operator_changes(schedule.changing):
        return implicit_scheme(surrogate, schedule, strict)
    scheme = FixedStepScheme(ModalSimulation(model, schedule.values, schedule.history, times))
    return scheme, scheme
