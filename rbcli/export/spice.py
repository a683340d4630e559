"""A thermal network as a SPICE subcircuit, of the elements R, C, V, I, E, G and H.

Each state, input and sum is the voltage of an inner node. A sum is a resistor of 1 ohm, into which
controlled sources drive its terms. Users' names appear only in comments, quoted, and as the letters
and digits of a pin's name.
"""

import json
from collections.abc import Iterator

from rbcli.arrays import Array
from rbcli.export.c import identifier
from rbcli.online.thermal_network import Pin, ThermalNetwork
from rbcli.version import __version__

MARK = "* Written by rbdo"
_LEGEND = {
    Pin.POWER: "the current into the pin is watts, and its voltage the mean temperature there",
    Pin.TEMPERATURE: "the voltage is the temperature, and the current the heat that enters there",
    Pin.SIGNAL: "the voltage is the parameter's value, and no current flows",
}


def netlist(network: ThermalNetwork, problem_name: str, notes: list[str]) -> str:
    name, count = identifier(problem_name), len(network.inputs)
    names = [*network.inputs, *network.outputs]
    pins = [f"p{i}_{identifier(each):.24}" for i, each in enumerate(names, 1)]
    meanings = [_LEGEND[kind] for kind in network.kinds] + ["an output"] * len(network.outputs)
    lines = [
        f"{MARK} {__version__} for the problem {json.dumps(problem_name)}.",
        "* Volts are temperatures on the problem's own scale, against node 0. Amperes are watts.",
        *(f"* {p}: {json.dumps(n)}; {m}." for p, n, m in zip(pins, names, meanings, strict=True)),
        *(f"* {json.dumps(note)}" for note in notes),
        f".subckt {name}"
        + "".join(f" {p}" if i % 8 < 7 else f"\n+ {p}" for i, p in enumerate(pins)),
    ]
    states = [f"x{i}" for i in range(1, len(network.a) + 1)]
    inputs = [f"q{j}" for j in range(1, count + 1)]
    for j, pin in enumerate(pins[:count]):
        lines += _input_pin(network, j, pin)
    for node, a, mu, gains in zip(states, network.a, network.mu, network.b, strict=True):
        lines += [f"C{node} {node} 0 {mu:.15e} IC=0"]
        lines += [f"R{node} {node} 0 {1 / a:.15e}"] if a else []
        lines += _currents(node, inputs, gains)
    for i, (c, d, rates) in enumerate(zip(network.c, network.d, network.rates, strict=True)):
        node, gains = f"s{i + 1}", [*c, *d]
        if i < count and network.kinds[i] is Pin.SIGNAL:
            continue
        if i < count and network.kinds[i] is Pin.POWER:  # the drop over the pin's resistor
            gains[len(c) + i] -= network.series_resistance(i)
        lines += [f"R{node} {node} 0 1", *_currents(node, states + inputs, gains)]
        if rates.any():  # the current through 1 farad is the derivative of a sum
            lines += [f"Rd{node} d{node} 0 1", *_currents(f"d{node}", inputs, [*rates, 0.0])]
            lines += [f"Ed{node} e{node} f{node} d{node} 0 1", f"Cd{node} e{node} 0 1"]
            lines += [f"Vd{node} 0 f{node} 0", f"Hd{node} h{node} 0 Vd{node} 1"]
            lines += [f"Gd{node} 0 {node} h{node} 0 1"]
        if i >= count:
            lines += [f"E{node} {pins[i]} 0 {node} 0 1"]
    return "\n".join([*lines, f".ends {name}", ""])


def _input_pin(network: ThermalNetwork, index: int, pin: str) -> Iterator[str]:
    """The elements that set the node q to the input, and that answer with the sum s."""
    j, kind = index + 1, network.kinds[index]
    if kind is Pin.POWER:
        # The resistor lets a voltage source drive the pin too, without a loop of sources.
        yield f"Rq{j} {pin} a{j} {network.series_resistance(index):.15e}"
        yield from (f"Vq{j} a{j} b{j} 0", f"Eq{j} b{j} 0 s{j} 0 1", f"Hq{j} q{j} 0 Vq{j} 1")
        return
    yield from (f"Eq{j} q{j} a{j} {pin} 0 1", f"Vq{j} 0 a{j} {network.levels[index]:.15e}")
    if kind is Pin.TEMPERATURE:
        yield f"Gq{j} {pin} 0 s{j} 0 1"
    if (capacitance := network.capacitances[index]) > 0:
        yield f"Cq{j} {pin} 0 {capacitance:.15e} IC={network.starts[index]:.15e}"


def _currents(node: str, controls: list[str], gains: Array | list[float]) -> Iterator[str]:
    """Sources that drive gain times voltage into `node`. The last of the `gains` is a constant."""
    for control, gain in zip(controls, gains, strict=False):
        if gain:
            yield f"G{node}_{control} 0 {node} {control} 0 {gain:.15e}"
    if gains[-1]:
        yield f"I{node} 0 {node} {gains[-1]:.15e}"
