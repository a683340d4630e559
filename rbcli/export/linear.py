"""Write a linear model at fixed parameters: as a state space, a netlist, or terms of an impedance.

Each function returns the figures for the command's summary.
"""

from pathlib import Path

import numpy as np

from rbcli.errors import InputError
from rbcli.export import matlab, spice, terms
from rbcli.files.atomic import replacing
from rbcli.online.linear import SLOW, LinearModel
from rbcli.online.state_space import state_space
from rbcli.online.thermal_network import Pin, ThermalNetwork
from rbcli.progress import Reporter
from rbcli.system.balancing import Realisation, fewest_states, frequencies_around, relative_error
from rbcli.system.impedance import fewest_terms

Figures = dict[str, object]
_SETTLED = 3  # time constants, after which the fastest term is within 5 % of its resistance


def write_state_space(path: Path, linear: LinearModel, tol: float, reporter: Reporter) -> Figures:
    whole = state_space(linear)
    if not whole.outputs:
        raise InputError(
            "A state space needs an output that is linear in u, and this problem has none.",
            "Add a mean, an integral or a point to [output], and run it again.",
        )
    _notice_of_outputs(linear, whole.outputs, reporter)
    if not linear.is_autonomous:
        reporter.notice("The state space leaves out the loads that are formulas of time.")
    system, error = fewest_states(Realisation(*whole), tol, SLOW / linear.interval.end)
    trunk_error = _trunk_error(linear, whole.outputs, system, tol, reporter)
    with replacing(path) as temporary:
        matlab.write(temporary, linear, system, whole.outputs, error, trunk_error)
    figures = {"states": len(system.a), "error": error, "trunk_error_bound": trunk_error}
    return {"outputs": whole.outputs, **figures}


def _trunk_error(
    linear: LinearModel, outputs: list[str], system: Realisation, tol: float, reporter: Reporter
) -> float | None:
    """Bound the reduced model's distance from the mesh, as a share of the largest gain."""
    bounds = linear.gain_errors()
    errors = np.array([bounds[name] for name in outputs])[None] if bounds else np.full(1, np.nan)
    if not np.isfinite(errors).all():
        reporter.notice(
            "The stated error is the distance from the reduced model. That model's own error has "
            "no bound over all frequencies here, but `rbdo predict` bounds it for any one history."
        )
        return None
    poles = np.append(np.linalg.eigvals(system.a), -1 / linear.interval.end)
    frequencies = frequencies_around(poles[np.abs(poles) > SLOW / linear.interval.end])[1:]
    return _announced(relative_error(errors, system.response(frequencies)), tol, reporter)


def _port_error(
    linear: LinearModel, network: ThermalNetwork, tol: float, reporter: Reporter
) -> float | None:
    """The same for the impedance of each power port, at four frequencies in each decade."""
    ports = np.flatnonzero(np.array(network.kinds) == Pin.POWER)
    slowest = 1 / linear.interval.end if (network.a < SLOW).any() else 0
    frequencies = frequencies_around(network.a.clip(SLOW) / network.mu)[::6].clip(slowest)
    impedances = network.c[ports] * network.b.T[ports] @ (1 / (network.a + slowest * network.mu))
    shares = (linear.impedance_errors(frequencies) / network.watts**2)[ports] / impedances
    return _announced(float(shares.max()), tol, reporter) if len(ports) else None


def _announced(share: float, tol: float, reporter: Reporter) -> float:
    if share > max(tol, 1e-3):
        reporter.notice(
            "The reduced model's own distance from the mesh is only known to be within "
            f"{share:.1e} of the largest gain. `rbdo greedy` with a smaller --tol improves that."
        )
    return share


def write_netlist(
    path: Path,
    linear: LinearModel,
    network: ThermalNetwork,
    name: str,
    tol: float,
    reporter: Reporter,
) -> Figures:
    if not linear.is_autonomous:
        raise InputError(
            "A load is a formula of time, which a subcircuit cannot hold.",
            "Make that load a parameter, and drive its pin from the circuit.",
        )
    trunk_error, error = _port_error(linear, network, tol, reporter), network.shorten(tol)
    notes = _notice_of_outputs(linear, network.outputs, reporter)
    for each, kind, watts in zip(network.inputs, network.kinds, network.watts, strict=True):
        if kind is Pin.POWER and abs(watts - 1) > 1e-9:
            notes.append(f"The pin of {each} takes watts, and {each} = 1 is {watts:.9g} W.")
            reporter.notice(notes[-1])
    fixed = linear.fixed.items()
    notes += [f"The parameter {each} is fixed at {value:.9g}." for each, value in fixed]
    notes.append(f"Shortening the network changed each result by at most {error:.1e} of its range.")
    with replacing(path) as temporary:
        temporary.write_text(spice.netlist(network, name, notes), "ascii")
    pins = {each: kind.value for each, kind in zip(network.inputs, network.kinds, strict=True)}
    pins |= dict.fromkeys(network.outputs, "output")
    figures = {"states": len(network.a), "error": error, "trunk_error_bound": trunk_error}
    return {"outputs": network.outputs, "pins": pins, **figures}


def write_terms(
    path: Path,
    linear: LinearModel,
    network: ThermalNetwork,
    tol: float,
    is_ladder: bool,
    reporter: Reporter,
) -> Figures:
    fits = {
        name: fewest_terms(network.impedance(index), tol)
        for index, name in enumerate(network.inputs)
        if network.kinds[index] is Pin.POWER
    }
    if not fits:
        raise InputError(
            "A thermal impedance belongs to a power, and no input of this problem is one.",
            "Make a power, a source or a flux a parameter, and run the problem again.",
        )
    terms.write(path, {name: fit for name, (fit, _) in fits.items()}, is_ladder)
    for name, (fit, error) in fits.items():
        reporter.notice(
            f"The terms of {name} do not resolve times below about {_SETTLED * fit.tau[0]:.1e}, "
            "where the impedance of a heated face comes out too low. Their stated error is a "
            f"share of the steady resistance, and equals {error * fit.resistances.sum():.1e} at "
            "any time. Shorter times need a smaller --tol, and thinner cells where the heat enters."
        )
    return {
        "terms": {name: len(fit.tau) for name, (fit, _) in fits.items()},
        "resistances": {name: float(fit.resistances.sum()) for name, (fit, _) in fits.items()},
        "error": max(error for _, error in fits.values()),
        "trunk_error_bound": _port_error(linear, network, tol, reporter),
    }


def _notice_of_outputs(linear: LinearModel, kept: list[str], reporter: Reporter) -> list[str]:
    left = [output.name for output in linear.model.functionals.outputs if output.name not in kept]
    if not left:
        return []
    text = (
        f"These outputs are left out: {', '.join(left)}. The format holds only those that are "
        "linear in the states and the inputs, such as a mean or a point."
    )
    reporter.notice(text)
    return [text]
