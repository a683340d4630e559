"""Compare a trained network with RB-Galerkin on the same trunk, without truth solves."""

from functools import partial
from typing import Any

import numpy as np

from rbcli.digits import upward
from rbcli.evaluation.measures import least_seconds
from rbcli.kernel.library import chosen_path
from rbcli.online.batch import Batch, QueryOptions, solve
from rbcli.online.bundle import Bundle
from rbcli.online.compiled.programs import Kernel
from rbcli.online.steady_states import clear_of_runaway
from rbcli.parameters.power_maps import POWERS
from rbcli.parameters.variables import stream
from rbcli.reduction.samples import Sampler
from rbcli.system.inputs import NO_COLUMNS

_MISS = 10  # times the trunk's tolerance
FASTER = 1.5  # how many times as fast as Galerkin a network must be, to be worth its larger error


def verdict(surrogate: Bundle, sampler: Sampler, tolerance: float | None) -> dict[str, Any]:
    """Compare bounds and speeds. The trunk's `tolerance` defaults to its largest relative bound."""
    model = surrogate.model
    count = 32 if model.expansion.needs_mesh else 256
    weights = sampler.draw(2 * count, stream(0, "verdict")).weights(model.expansion)
    batch = Batch(weights[clear_of_runaway(surrogate, weights)[-count:]])
    count = len(batch.weights)
    runs = [partial(solve, surrogate, batch, QueryOptions(network)) for network in (True, False)]
    bounds = [run().relative for run in runs]
    network, galerkin = (float(np.mean(bound)) for bound in bounds)
    if not surrogate.family:  # time what answers a user's queries
        values = batch.weights.values
        kernel, columns = Kernel(surrogate, chosen_path()), values.get(POWERS, NO_COLUMNS)
        ask = partial(kernel.many, values, count, columns=columns)
        timed = [partial(ask, QueryOptions(network)) for network in (True, False)]
        runs = timed if all(run() for run in timed) else runs  # type: ignore[assignment]
    quick, slow = (least_seconds(run, 0.05) / len(batch.weights) for run in runs)
    tolerance = tolerance or float(np.max(bounds[1], initial=1e-12, where=np.isfinite(bounds[1])))
    misses = not network <= _MISS * tolerance
    speed = f"{slow / quick:.1f} times as fast" if slow > 1.1 * quick else "no faster"
    if not surrogate.prefers_network:
        advice = (
            "The part can run away, so the Galerkin solution has to confirm each of the network's "
            "answers, and is the default."
        )
    elif misses:
        advice = (
            f"It misses the trunk's tolerance of {tolerance:.2g} more than tenfold, so its answers "
            "are refined by default; --method galerkin gets there sooner."
        )
    elif slow > FASTER * quick:
        advice = "It is the default."
    else:
        advice = "It is the default, but --method galerkin is the better choice here."
    return {
        "network_bound": network,
        "galerkin_bound": galerkin,
        "network_seconds_per_query": quick,
        "galerkin_seconds_per_query": slow,
        "refine_to": tolerance if misses else None,
        "verdict": f"The network's mean relative error bound is {network:.1e} (at worst "
        f"{upward(bounds[0].max())}), against {galerkin:.1e} (at worst {upward(bounds[1].max())}) "
        f"for RB-Galerkin, and it is {speed} ({float(f'{1e6 * quick:.3g}'):,g} us against "
        f"{float(f'{1e6 * slow:.3g}'):,g} us a query, with bounds). {advice}",
    }
