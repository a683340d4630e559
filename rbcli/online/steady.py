"""Turn the results of steady queries into an `Answer`."""

from typing import Any

import numpy as np

from rbcli.online.answer import Answer
from rbcli.online.batch import METHOD_NAMES, BatchResult, QueryOptions
from rbcli.online.bundle import Bundle
from rbcli.online.cautions import cautions
from rbcli.online.compiled.programs import QueryResults
from rbcli.online.map_results import MapResults
from rbcli.online.steady_states import SteadyStates, examine
from rbcli.system.inputs import Input


def steady_answer(
    bundle: Bundle, solved: QueryResults, given: Input, options: QueryOptions
) -> Answer:
    """Add the notices, the estimates and the power maps' results to queries that are `solved`."""
    expansion, values = bundle.model.expansion, solved.values
    notices, estimates = given.notices(values, solved.lost), {}
    if expansion.nonlinear:
        states = examine(bundle, values, solved.result)
        estimates, notices = _estimates(solved.result, states), notices + states.notices
    notices += cautions(bundle, values, solved.result, options.bounds)
    result = solved.result
    certified, maps = result.bound < np.inf, None
    if expansion.power_maps:
        watts = np.broadcast_to(given.arrays["powers"], (len(certified), expansion.tile_count))
        solution = solved.liftings, result.coefficients, solved.offsets
        maps = MapResults(bundle, watts, *solution, result.bound)
    return Answer(
        values,
        result.outputs.values,
        result.outputs.bounds,
        result.bound,
        result.relative,
        certified,
        METHOD_NAMES.take(result.method),
        result.coefficients,
        solved.coordinates if bundle.family else None,
        "estimated" if expansion.interpolates and (certified & ~result.proved).any() else None,
        notices,
        result.proved,
        solved.offsets,
        solved.liftings,
        bundle,
        _maps=maps,
        **estimates,
    )


def _estimates(result: BatchResult, states: SteadyStates) -> dict[str, Any]:
    """Copy the bounds as estimates, before those that do not hold are withdrawn."""
    return {
        "failures": states.failures,
        "amplification": states.amplification,
        "error_estimate": result.bound.copy(),
        "relative_error_estimate": result.relative.copy(),
        "output_estimates": {name: bound.copy() for name, bound in result.outputs.bounds.items()},
    }
