"""Tell from the problem file what each input is to a circuit."""

from rbcli.errors import InputError
from rbcli.online.thermal_network import Pin
from rbcli.problem.model import Problem
from rbcli.system.expansion import Role


def pin_of(problem: Problem, name: str, is_held: bool, is_heating: bool) -> Pin:
    """A power enters only sources and fluxes. A temperature is the whole of each of its keys."""
    if problem.document.state_space:
        raise InputError(
            "The states of a [state_space] need not be temperatures, so it has no thermal ports.",
            "Import its matrices with [[operator]], [[capacity]] and [[load]] instead.",
        )
    if problem.document.operator:
        return Pin.SIGNAL if is_held or not is_heating else Pin.POWER
    parts = (problem.equation, *problem.regions, *problem.boundaries, *problem.sources)
    uses = [
        (problem.forms[key], formula)
        for part in parts
        for key, formulas in part.formulas().items()
        for formula in formulas
        if name in formula.names
    ]
    if is_heating and all(  # the tile of a power map has no key
        form.role is Role.LOAD and not form.coefficient for form, _ in uses
    ):
        return Pin.POWER
    if uses and all(
        (form.role is Role.DIRICHLET or form.scaled) and f.name == name for form, f in uses
    ):
        return Pin.TEMPERATURE
    return Pin.SIGNAL
