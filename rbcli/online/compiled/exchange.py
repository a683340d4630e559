"""What an FMU's description must know of a model whose states the importer integrates."""

from typing import NamedTuple

import numpy as np

from rbcli.online.bundle import Bundle
from rbcli.online.exact_scheme import ExactQuery
from rbcli.parameters.power_maps import draw_powers
from rbcli.parameters.time_interval import RATE, START
from rbcli.parameters.variables import cover, reference_of, stream
from rbcli.system.expansion import Role
from rbcli.system.steppers.exact import data_of


class Exchange(NamedTuple):
    """`scale` is about the largest value of a state, and `obstacle` a reason to offer none.

    `direct` names the outputs that an input changes at once. None stands for all of them.
    """

    scale: float
    direct: list[str] | None
    obstacle: str


@np.errstate(all="ignore")
def exchange_of(bundle: Bundle) -> Exchange:
    """Examine the model at its reference parameters."""
    model, expansion, zero = bundle.model, bundle.model.expansion, np.zeros(1)
    interval, inputs = expansion.require_interval(), {p.name for p in expansion.inputs}
    start = interval.values_at(reference_of(expansion.own_parameters), zero, zero)
    query, rng = ExactQuery(model, start, {interval.name, *inputs}), stream(0, "exchange")
    samples = start | cover([*expansion.inputs, interval.variables[0]], 32, rng)
    samples |= {RATE: zero, START: zero} | draw_powers(expansion.power_maps, 32, rng)
    data = data_of(
        expansion.weights({k: np.resize(v, (32, *v.shape[1:])) for k, v in samples.items()}, 32)
    )
    modal = query.modal
    settled = data @ modal.forcing / (modal.a + modal.mu / interval.end)
    scale = float(max(np.abs(settled).max(), np.abs(modal.start).max())) or 1.0

    held = [term for term in expansion.terms if term.role is Role.DIRICHLET]
    moving = np.ptp(data[:, data.shape[1] - len(modal.direct) :], axis=0) > 0
    lifted = np.hstack([np.eye(len(moving)), modal.direct @ modal.vectors])[moving]
    obstacle = ""
    for output in model.functionals.as_outputs(expansion.mapping):
        if (rate := output.rate_functional(query.mass)) is not None and (lifted @ rate).any():
            obstacle = f"{output.name} depends on how fast a boundary value changes"
    if any(term.names & inputs for term in held) or (modal.mu < 1e-200).any():
        return Exchange(scale, None, obstacle)
    weighted = any(t.role is Role.OUTPUT and t.names & inputs for t in expansion.terms)
    records = model.functionals.outputs
    direct = [r.name for r in records if weighted or r.supply or r.formula or r.locator]
    return Exchange(scale, direct, obstacle)
