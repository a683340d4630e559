"""A symmetric linear model as a thermal network, whose inputs are ports.

In the notation of `linear.py`, let the rows of W be `through`, and let the rows of B be the inputs'
loads, with those of a power scaled to 1 W. K and M act on the model's basis, f is the load without
inputs, and c is the origin. Each port answers with

    r = forcing^T y + (B W^T + W B^T - W K W^T - diag(G)) q + B c + W (f - K c),

where G is the conductance to an ambient. At a power port, r is the rise of the mean temperature
where the power enters. At a temperature port, the heat that enters is W M W^T dq/dt - r. These are
the finite element equations tested with the ports' own functions, so the network is passive.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np

from rbcli.arrays import Array, Sparse
from rbcli.errors import InputError
from rbcli.online.linear import SLOW, LinearModel
from rbcli.solvers.sums import combine
from rbcli.system.balancing import Relaxations, fewest_relaxations
from rbcli.system.impedance import Foster

_INSULATED = 1e-12  # a mode whose rate is below this over the problem's end does not decay


class Pin(Enum):
    """What an input is to a circuit. A signal is a number that is neither of the other two."""

    POWER = "power"
    TEMPERATURE = "temperature"
    SIGNAL = "signal"


@dataclass
class ThermalNetwork:
    """mu dy/dt + a y = b [q, 1], and the results are c y + d [q, 1] + rates dq/dt. At first y = 0.

    q holds each input less its entry of `levels`; a power is in watts, of which one unit of its
    parameter gives `watts`. The results are the ports' answers, then the outputs. A temperature
    port also has one of the `capacitances` to the ground, which starts at its entry of `starts`.
    """

    inputs: list[str]
    outputs: list[str]
    kinds: list[Pin]
    levels: Array
    watts: Array
    sizes: Array  # the largest magnitude of each entry of [q, 1]
    capacitances: Array
    starts: Array
    mu: Array
    a: Array
    b: Array
    c: Array
    d: Array
    rates: Array

    def series_resistance(self, port: int) -> float:
        """A resistance that is small beside the port's own."""
        return 1e-3 * float(self.b[:, port] @ self.c[port]) or 1.0

    def impedance(self, port: int) -> Foster:
        """The rise at a power port for each watt into it, while the other inputs stay constant."""
        gains = self.b[:, port] * self.c[port]
        is_seen = gains > 1e-20 * gains.max()
        if (self.a[is_seen] < SLOW).any():
            raise InputError(
                f"The heat of {self.inputs[port]} has no way out of the part, or takes over "
                "100 times the problem's end to settle. So the steady resistance is not known.",
                "Hold or cool a boundary, or give [time] a later end.",
            )
        return Foster(gains[is_seen] / self.a[is_seen], self.mu[is_seen] / self.a[is_seen])

    def shorten(self, tol: float) -> float:
        """Keep as few states as hold each result within `tol`, and return the error."""
        decays, roots = self.a >= SLOW, np.sqrt(self.a[self.a >= SLOW])
        rest = Relaxations(
            self.mu[decays] / roots**2,
            self.b[decays] / roots[:, None],
            self.c[:, decays] / roots,
            self.d.copy(),
        )
        rest.d[:, -1] = 0  # the level of a temperature must not flatter its error
        small, error = fewest_relaxations(rest, tol, self.sizes)
        self.mu = np.concatenate([self.mu[~decays], small.tau])
        self.a = np.concatenate([self.a[~decays], np.ones(len(small.tau))])
        self.b, self.c = (
            np.vstack([self.b[~decays], small.b]),
            np.hstack([self.c[:, ~decays], small.c]),
        )
        self.d = self.d + small.d - rest.d
        return error


def thermal_network(
    linear: LinearModel,
    pin_of: Callable[[str, bool, bool], Pin],
    operator: list[Sparse],
    loads: Array,
    basis: Array,
) -> ThermalNetwork:
    """`operator` and `loads` are the affine system's on the mesh, and `basis` is the model's.

    `pin_of` takes an input's name, whether it sets boundary values, and whether it adds net heat.
    """
    if not linear.model.symmetric:
        raise InputError(
            "A thermal network conducts the same in both directions, and a flow does not.",
            "Export a state space, such as model.mat, or an FMU.",
        )
    units, outputs, count = linear.units, linear.outputs, len(linear.inputs)
    stiffness, mass = (
        basis @ (combine(operator, weights.operator[0]) @ basis.T)
        for weights in (units, linear.mass_weights)
    )
    tested, added = loads @ basis.T, units.load[1:] - units.load[0]
    totals, is_held = added @ loads.sum(axis=1), np.abs(linear.through).sum(axis=1) > 0
    is_heating = np.abs(totals) > 1e-9 * np.abs(added @ loads).sum(axis=1)
    kinds = list(map(pin_of, linear.inputs, is_held, is_heating))
    is_power, is_temperature = (np.array(kinds) == k for k in (Pin.POWER, Pin.TEMPERATURE))
    offset, watts = float(units.offset[0]), np.where(is_power, totals, 1)
    levels = offset * is_temperature
    b, w, forcing = added @ tested / watts[:, None], linear.through, linear.forcing / watts
    a, mu = np.diag(linear.stiffness), np.diag(linear.mass)
    a, mu = np.where(a > _INSULATED, a, 0), mu.clip(1e-15 * mu.max())

    # The origin moves to the initial state, with each temperature port at the offset.
    origin, load = linear.origin + levels @ w, units.load[0] @ tested + levels @ b
    heat = linear.initial_load @ tested - mass @ origin
    if linear.interval.initial is None:
        start, heat = (linear.constant + forcing @ levels) / a, 0 * heat
    else:
        start = linear.unmassed((linear.modes @ heat)[None])[0]
    constant = linear.constant + forcing @ levels - a * start
    origin = origin + start @ linear.modes

    direct = b @ w.T + w @ b.T - w @ stiffness @ w.T - np.diag(totals * is_temperature)
    fixed = b @ origin + w @ (load - stiffness @ origin) + offset * is_power
    signs = np.where(is_power, 1, -1)[:, None]
    # The few mutual capacitances between held boundaries are lumped, as a row's sum.
    capacitances = (w @ mass @ w.T @ is_temperature).clip(0) * is_temperature
    starts = levels + w @ heat / np.where(capacitances > 0, capacitances, np.inf)

    b_states = np.column_stack([forcing, constant])
    stored = outputs.rates @ linear.modes.T / mu * linear.stores
    read = np.column_stack(
        [
            outputs.direct / watts + outputs.functionals @ w.T,
            outputs.base + outputs.direct @ levels + outputs.functionals @ origin,
        ]
    )
    return ThermalNetwork(
        linear.inputs,
        outputs.names,
        kinds,
        levels,
        watts,
        np.append(np.abs((linear.ranges - levels[:, None]) * watts[:, None]).max(axis=1), 1),
        capacitances,
        starts,
        mu,
        a,
        b_states,
        np.vstack([signs * forcing.T, outputs.functionals @ linear.modes.T - stored * a]),
        np.vstack([signs * np.column_stack([direct, fixed]), read + stored @ b_states]),
        np.vstack([np.zeros((count, count)), outputs.rates @ w.T]),
    )
