"""Record how the NumPy code answers one query, as a program for the kernel.

The trace runs the ordinary code on Traced arrays. Only the blocks are replaced, by TracedBlocks.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace

import numpy as np

from rbcli.kernel.traced import NotTraceable, Traced
from rbcli.online.batch import Batch, BatchResult, Method, QueryOptions, bounded, confirmed, refined
from rbcli.online.bundle import Bundle
from rbcli.online.compiled.traceable import with_traced_blocks
from rbcli.parameters.queries import inside_ranges
from rbcli.system.expansion import Weights
from rbcli.system.inputs import ModalInput, PowerInput
from rbcli.system.solve import solve

# The parts of a ReducedModel that a trace is known to use. A model with another is left to NumPy.
_KNOWN = ("expansion", "system", "estimator", "functionals", "nonlinear", "mass_norms")


class Unserved(Exception):
    """Why the kernel cannot answer for a model, as the end of a sentence."""


@dataclass
class Trace:
    """The symbolic answer. The inputs are the parameters, then any modal coordinates or watts."""

    weights: Weights
    result: BatchResult
    inputs: Traced


def trace(bundle: Bundle, method: Method, bounds: bool = True) -> Trace:
    """Trace a steady query. Unless `result.holds`, its bounds are only estimates."""
    if bundle.model.expansion.interval:
        raise Unserved("it is a model in time, which an eigendecomposition steps faster")
    with recording(bundle.abridged if method is Method.NETWORK else bundle) as traced:
        return _trace(traced, method, QueryOptions(bounds=bounds))


@contextmanager
def recording(bundle: Bundle) -> Iterator[Bundle]:
    """Give the bundle to trace, and raise Unserved if the kernel cannot serve it.

    Any other error in the traced code is a bug, and is not caught.
    """
    if reason := next(_obstacles(bundle), None):
        raise Unserved(reason)
    try:
        with np.errstate(all="ignore"):
            yield replace(bundle, model=with_traced_blocks(bundle.model))
    except NotTraceable as error:
        raise Unserved(f"it takes a step that the kernel lacks ({error!s:.100})") from error


def _obstacles(bundle: Bundle) -> Iterator[str]:
    model, expansion, functionals = bundle.model, bundle.model.expansion, bundle.model.functionals
    for field in fields(model):
        if field.name not in _KNOWN and getattr(model, field.name) is not None:
            yield f"the kernel does not know its {field.name.replace('_', ' ')}"
    interval = expansion.interval
    if interval and (model.nonlinear or expansion.operator_changes({interval.name})):
        yield "its terms in u, or its coefficients in time, need steps under error control"
    if expansion.assembled:
        yield f"each query assembles {', '.join(expansion.assembled)} in a pass over the mesh"
    if expansion.placeholders:
        yield "a term is evaluated on the mesh; a max_size in [eim] has it interpolated instead"
    if expansion.jumps:
        yield "a term can jump as a parameter or u moves, so each bound takes a pass over the mesh"
    for output in functionals.as_outputs(expansion.mapping):
        if output.obstacle:
            yield f"{output.name} {output.obstacle}"


def _trace(bundle: Bundle, method: Method, options: QueryOptions) -> Trace:
    model, parameters = bundle.model, bundle.model.expansion.parameters
    sources = len(model.system.load)
    count = len(parameters) + (sources + len(model.system.lifting) if bundle.family else 0)
    inputs = Traced.inputs(count + model.expansion.tile_count)
    values = inputs.named([parameter.name for parameter in parameters])
    weights = model.expansion.weights(values, 1, inside_ranges(parameters, values, 1))
    if bundle.family:
        modal = ModalInput(inputs[:, len(parameters) :], sources)
        weights = modal.supply(weights, slice(1)).weights
    if model.expansion.power_maps:
        watts = PowerInput(model.expansion, inputs[:, len(parameters) :])
        weights = watts.supply(weights, slice(1)).weights
    system = model.at(weights)
    if method is Method.GALERKIN or not bundle.branch:
        x = solve(system)
    else:
        x = confirmed(system, bundle.branch(values, weights, system.rhs))
    if method is Method.REFINED:
        x = refined(bundle, weights, system.rhs, x)
    result = bounded(bundle, Batch(weights), system.rhs, x, method, options, False)
    return Trace(weights, result, inputs)
