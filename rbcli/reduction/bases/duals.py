"""A dual trunk for each output: the same greedy, with the output's functionals as the loads."""

from dataclasses import replace
from functools import partial

from rbcli.progress import Reporter
from rbcli.reduction.bases.greedy import TrunkCandidates
from rbcli.reduction.bases.indicators import residual_indicator
from rbcli.reduction.loop import greedy
from rbcli.reduction.model import ModelBuilder
from rbcli.reduction.reducer import Reducer
from rbcli.system.expansion import Weights

DUAL_TOLERANCE = 1e-3  # small trunks, which make an output's bound a thousandth of the plain one
_SAMPLES = 150  # for each parameter. A dual that is poor somewhere only loosens the bound there.


def build_duals(
    builder: ModelBuilder, training: Weights, tolerance: float, limit: int, reporter: Reporter
) -> int:
    """Build the dual trunks of a steady model, and return the number of truth solves.

    `tolerance` applies to each dual's residual, relative to the norm of its output.
    """
    solves, lifted = 0, builder.lifted
    training = training[: _SAMPLES * max(1, len(lifted.system.expansion.operator_parameters))]
    # A dual trunk needs affine blocks, which an operator with placeholders lacks.
    outputs = (
        [] if lifted.system.expansion.interval or lifted.true_operator else lifted.system.outputs
    )
    for output in filter(builder.needs_dual, outputs):
        factors = training.output[:, output.first_weight :][:, : output.stop - output.start]
        weights = replace(training, load=factors, dirichlet=training.dirichlet[:, :0])
        loads = lifted.system.functionals[output.start : output.stop].toarray()
        reducer = builder.duals[output.name] = Reducer(lifted.adjoint(loads))
        indicator = partial(residual_indicator, reducer)
        candidates = TrunkCandidates(reducer, indicator, weights, tolerance, limit, inexact=True)
        with reporter.task(f"dual of {output.name}", 1) as advance:
            greedy(candidates, tolerance, limit, advance)
        reducer.release()
        solves += candidates.truth_solves
    return solves
