"""More vectors for a flow in time: POD-greedy (Haasdonk and Ohlberger, 2008) on step responses.

The solutions at real rates span what diffuses, but not a front that travels. Any history's
response is a sum of delayed step responses, so no history has to be sampled here either.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from rbcli.arrays import Array
from rbcli.online.fixed_step import ModalSimulation
from rbcli.parameters.time_interval import time_grid
from rbcli.parameters.variables import batches, cover, stream, take
from rbcli.progress import Advance
from rbcli.reduction.bases.pod import pod
from rbcli.reduction.model import ModelBuilder
from rbcli.system.history import History
from rbcli.system.sparse import SparseBlocks
from rbcli.truth.system import LiftedSystem

_SAMPLES = 40  # of the parameters
_VECTORS = 12  # the most that one response adds to the trunk
_MOST_STEPS = 2000


def add_fronts(builder: ModelBuilder, tolerance: float, limit: int, advance: Advance) -> float:
    """Extend the trunk, and return the largest relative bound of a whole response that is left."""
    expansion, reducer = builder.lifted.system.expansion, builder.primal
    interval = expansion.require_interval()
    times = time_grid(interval.end, max(interval.step, interval.end / _MOST_STEPS))
    samples = cover(expansion.own_parameters, _SAMPLES, stream(0, "fronts"))
    bounds = np.full(_SAMPLES if samples else 1, np.inf)
    while True:
        model, fresh = builder.surrogate(outputs=False).model, dict[int, ModalSimulation]()
        while (worst := int(bounds.argmax())) not in fresh:  # the others were larger before
            fresh[worst] = ModalSimulation(model, take(samples, [worst]), History(), times)
            bounds[worst] = _relative_bound(fresh[worst])
        advance(size := reducer.size, f"bound {bounds[worst]:.1e}")
        if not tolerance < bounds[worst] < np.inf or size >= limit:
            return float(bounds[worst])
        trunk, inner_product = reducer.trunk.rows, reducer.solver.inner_product
        missed = (
            w - (w @ inner_product) @ trunk.T @ trunk for w in _truth(builder.lifted, fresh[worst])
        )
        most = min(_VECTORS, limit - size)
        reducer.project(pod(missed, len(times), inner_product, 1e-3, most, False)[0])
        if reducer.size == size:
            return float(bounds[worst])


def _relative_bound(simulation: ModalSimulation) -> float:
    """Run the simulation, and return the bound of its whole history over that history's size."""
    deque(simulation, 0)
    (bound,), (squares,) = simulation.estimator.history_bound, simulation.estimator.sums.size
    return bound / squares**0.5 if squares else 0.0


def _truth(lifted: LiftedSystem, simulation: ModalSimulation) -> Iterator[Array]:
    """Yield the unknowns of the affine system at the same steps, a few steps at a time."""
    times, steps = simulation.times, np.arange(len(simulation.times), dtype=float)
    blocks = SparseBlocks(lifted.space, lifted.solver, lifted.system.operator, keep=True)
    chunks = list(batches(len(times), 50))
    weights = (simulation.weights(steps[rows], times[rows]) for rows in chunks)
    systems = (replace(lifted.at(each, simulation.mass), blocks=blocks) for each in weights)
    unknowns = (state.unknowns[0] for state, _ in simulation.scheme.march(systems))
    return (np.vstack([*islice(unknowns, len(times[rows]))]) for rows in chunks)
