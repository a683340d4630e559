"""The reduced form of the flows in which nonlinear terms count. See outputs/nonlinear_flow.py."""

from dataclasses import replace

import numpy as np

from rbcli.arrays import Array
from rbcli.outputs.record import NonlinearFlow, OutputRecord
from rbcli.parameters.variables import reference_of
from rbcli.store.codec import Lazy
from rbcli.system.point_terms import PointNonlinearTerms
from rbcli.truth.system import LiftedSystem


def with_flows(
    lifted: LiftedSystem, basis: Array, nonlinear: PointNonlinearTerms, fields: list[Array]
) -> list[OutputRecord]:
    """Return the outputs' records, with their nonlinear parts.

    `fields` holds EIM's basis fields for each term. `lifted` has them as further loads.
    """
    return [
        replace(record, nonlinear=_reduced(lifted, basis, nonlinear, fields, record))
        if record.name in lifted.system.nonlinear_flows
        else record
        for record in lifted.system.outputs
    ]


def _reduced(
    lifted: LiftedSystem,
    basis: Array,
    nonlinear: PointNonlinearTerms,
    fields: list[Array],
    record: OutputRecord,
) -> NonlinearFlow:
    system, space, expansion = lifted.system, lifted.space, lifted.system.expansion
    rows = space.restrict(system.functionals[record.rows].toarray())
    dual = np.zeros((1, rows.shape[1]))
    # The correction needs the exact residual of a steady problem's linear terms.
    is_corrected = not (expansion.interval or expansion.interpolated or expansion.assembled)
    if is_corrected:
        reference = expansion.weights(reference_of(expansion.parameters), 1)
        dual = lifted.solver.riesz(record.factors(reference) @ rows)
    z = space.extend(dual)[0]
    images = np.array([z @ block for block in system.operator])
    functionals = np.vstack([rows, space.restrict(images)])
    gram = functionals @ lifted.solver.riesz(functionals).T if is_corrected else np.zeros((0, 0))
    terms, on_mesh, sensitivity = [], [], []
    shares = system.nonlinear_flows[record.name]
    each = zip(system.nonlinear.terms, nonlinear.terms, fields, shares, strict=True)
    for term, at_points, own_fields, share in each:
        corrected = share - term.test @ z
        norm = float(np.sqrt(corrected**2 @ term.weights))
        test = at_points.weights @ own_fields @ (term.weights * share)
        test = np.pad(test, (0, at_points.at_probes.shape[1]))[:, None]
        terms.append(replace(at_points, test=test, embedding_constant=norm))
        on_mesh.append(term.weights * corrected)
        sensitivity.append(at_points.embedding_constant * norm)
    return NonlinearFlow(
        terms,
        Lazy.of(on_mesh),
        np.array(sensitivity),
        nonlinear.embedding_constant,
        lifted.loads @ dual[0],
        basis @ images.T,
        gram,
    )
