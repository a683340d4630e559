"""A flow through a boundary at which a term depends on u.

The flow is s(u) = l(u) + N(u)(chi), plus the loads' supply. The finite element solution has no
residual, so adding r(u)(z) for a fixed z that vanishes on the Dirichlet boundary leaves its flow
unchanged. A reduced answer's flow is far more accurate with it, if z is the dual solution of l at
the reference parameters. With w = chi - z, and e the answer's error, what is left is

    |l(e) - a(e, z) + (N(u + e) - N(u))(w)| <= (|l - a(., z)|' + max |N'| C |w|) |e|,

where C |e| bounds the L2 norm of e where the term acts, and |w| is the L2 norm there.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.certificate import Certificate
from rbcli.bounds.state import State
from rbcli.outputs.flow import FlowOutput
from rbcli.outputs.linear import Functional
from rbcli.outputs.output import ROUNDING, Context, Sample
from rbcli.parameters.variables import Columns
from rbcli.system.nonlinearity import PointwiseNonlinearity
from rbcli.system.reduced import dots, norms

_GRAM_ROUNDING = 1e-7  # a norm that is taken from a Gram matrix has half of the digits


@dataclass(kw_only=True)
class NonlinearFlowOutput(FlowOutput):
    """Each of `parts` is a nonlinear term, with the weight of its field at each of its points."""

    parts: list[tuple[Any, Array]]

    has_adjoint = False

    @property
    def has_affine_readings(self) -> bool:
        return False

    def readings(self, at: Sample, u: Array) -> Array:
        added = sum(t.nonlinearity.field(at.values, *t.sample(u)) @ own for t, own in self.parts)
        return super().readings(at, u) + np.reshape(added, (-1, 1, 1))

    def derivative(self, at: Sample, u: Array) -> Array:
        slope = super().derivative(at, u)
        for term, weights in self.parts:
            slopes = term.nonlinearity.slopes(at.values, *term.sample(u[None]))
            for own, trial in zip(slopes, term.trials, strict=True):
                slope = slope + (own[0] * weights) @ (trial if self.sampler is None else trial.T)
        return slope

    def _corrected(
        self, functional: Functional, state: State, certificate: Certificate, context: Context
    ) -> tuple[Array, Array]:
        value, bound = super()._corrected(functional, state, certificate, context)
        data, weights, u = self.record.nonlinear, state.weights, state.coefficients_with_lifting
        assert data
        if data.gram.size:
            supplied, taken = weights.load @ data.loads, dots(weights.operator, u @ data.images)
            mixture = np.concatenate([functional.factors, -weights.operator], axis=1)
            left = norms(mixture, data.gram) + _GRAM_ROUNDING * functional.norm
            value = value + supplied - taken
            bound = left * certificate.from_residual + ROUNDING * (np.abs(supplied) + np.abs(taken))
        margin = (data.embedding_constant * certificate.bound)[:, None]
        for index, term in enumerate(data.terms):
            if state.full:
                true = state.full.system.nonlinearities[index]
                law, arguments = true.nonlinearity, true.sample(state.full.solution)
                field, tested = law.field(weights.values, *arguments), data.on_mesh()[index]
            else:
                law, arguments = term.nonlinearity, term.sample(u)
                field, tested = law.field(weights.values, *arguments), term.test[:, 0]
                bound = bound + term.embedding_constant * term.interpolate(field)[1]
            value = value + field @ tested
            bound = bound + ROUNDING * np.abs(field) @ np.abs(tested)
            if data.sensitivity[index]:
                slope = steepest_slope(
                    law, weights.values, arguments[0] - margin, arguments[0] + margin
                )
                bound = bound + data.sensitivity[index] * slope * certificate.bound
        return value, bound


def steepest_slope(law: PointwiseNonlinearity, values: Columns, low: Array, high: Array) -> Array:
    """Return the largest slope of a term's field. A conductivity's is that by the gradient."""
    ends = law.enclosure(law.formula if law.conducts else law.slope, values, low, high)
    excess = np.maximum(*(np.abs(end - law.linear_part(values)) for end in ends))
    return (excess * reduce(np.add, map(np.abs, law.factors(values)))).max(axis=1)
