"""Measure the cells along a flow, which decide how short a wave a problem in time can carry."""

import numpy as np

from rbcli.arrays import Array
from rbcli.online.carried_waves import CarriedWaves, Stream
from rbcli.parameters.variables import reference_of
from rbcli.truth.system import AffineSystem


def carried_waves(
    system: AffineSystem, basis: Array, slopes: dict[str, Array]
) -> CarriedWaves | None:
    """Describe the flows of a system with this trunk, or return None if it has none.

    `slopes` holds the magnitudes (samples, dofs) of each output's derivatives.
    """
    expansion, blocks = system.expansion, system.operator
    is_upwind = np.isin(range(len(blocks)), system.structure.stabilising)
    is_flow = np.isin(range(len(blocks)), system.structure.unsymmetric) & ~is_upwind
    if not (is_flow.any() and is_upwind.any()):
        return None
    ones = np.ones(system.space.dofs)
    sizes = np.array([abs(block) @ ones for block in blocks]).T  # (dofs, blocks)
    capacities = np.array([b @ ones for b in blocks]).T * (expansion.in_mass & ~is_upwind)
    exchanges, outflows = sizes * is_flow, np.abs([ones @ b for b in blocks]).T * is_flow / 2
    values = reference_of(expansion.parameters)
    capacity = np.abs(capacities @ expansion.mass_weights(values).operator[0])
    speeds = np.abs(expansion.weights(values, 1).operator[0])
    exchange = exchanges @ (speeds + 1e-9 * speeds.max())

    streams = []
    for own in exchanges.T[is_flow]:
        nodes = np.flatnonzero(own)
        nodes = nodes[np.argsort(-capacity[nodes] / exchange[nodes])]
        # These weights lie between those by volume, which favour stagnant corners, and by flow.
        shares = np.cumsum(np.sqrt(capacity * exchange)[nodes])
        slow = nodes[: 1 + np.searchsorted(shares, shares[-1] / 2)]
        parts = capacities[nodes], capacities[slow], exchanges[slow], outflows[nodes]
        upwinding = sizes[nodes] * (is_upwind & ~expansion.in_mass)
        streams.append(Stream(*(part.sum(axis=0) for part in (*parts, upwinding))))
    in_flow = basis[:, exchanges.any(axis=1)]
    sensors = in_flow[:, np.unique(np.abs(in_flow).argmax(axis=1))]
    gains = {name: float(own.sum(axis=1).max()) for name, own in slopes.items()}
    return CarriedWaves(streams, sensors, gains)
