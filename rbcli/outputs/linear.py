"""Outputs that are linear in u: means, integrals, and values at fixed points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.bounds.certificate import Certificate
from rbcli.bounds.dual import Dual, compliant
from rbcli.bounds.state import State
from rbcli.outputs.output import ROUNDING, Context, Output, OutputEstimate, Sample
from rbcli.outputs.seeds import Seeds, blockwise
from rbcli.system.expansion import Expansion, Role, Weights
from rbcli.system.reduced import dots, norms


class BoundData(NamedTuple):
    """What bounds a reduced linear output. `Functionals` describes the first four fields.

    `is_corrected` is False in a model of format 1, whose values are never shifted by a correction.
    """

    dual_norms: Array
    boundary_sums: Array
    compliance: float
    dual: Dual | None
    is_corrected: bool


@dataclass
class Functional:
    """An output's functional l for a batch of queries, with one row or entry for each query."""

    factors: Array
    value: Array  # l(u)
    lost: Array  # l of the lost lifting
    total: Array  # l(1)
    norm: Array  # at least |l|'
    on_boundary: Array  # the absolute sum over the Dirichlet nodes
    true: Array | None = None  # l itself on the unknowns, in a pass over the mesh that needs it


@dataclass
class LinearOutput(Output):
    """The output l(u), or l(u) / l(1) for a mean.

    l is a combination of the sampler's columns, whose values on the constant 1 are `totals`.
    `factors` gives that combination from the weights, or on the mesh from a `Sample`. There the
    sampler is None, which stands for the identity, and the factors are the assembled vector.
    """

    totals: Array
    factors: Callable[[Any], Array]
    bound_data: Any = None  # BoundData, at reduced size

    def _measure(self, total: Array) -> Array:
        return total if self.record.mean else np.ones(len(total))

    def _offset(self, at: Sample | Weights) -> Array:
        """The constant that is added to the solution before l is applied."""
        return at.offset

    def _level(self, at: Sample | Weights, total: Array) -> Array:
        """The part of the output that does not depend on the solution, given l(1)."""
        return self._offset(at) * total / self._measure(total)

    def readings(self, at: Sample, u: Array) -> Array:
        factors = self.factors(at)
        total = factors @ self.totals
        samples = u if self.sampler is None else u @ self.sampler
        value = dots(factors, samples) / self._measure(total)
        return (value + self._level(at, total))[:, None, None]

    def derivative(self, at: Sample, u: Array) -> Array:
        factors = self.factors(at)
        slope = factors if self.sampler is None else factors @ self.sampler.T
        return slope[0] / self._measure(factors @ self.totals)

    def estimate(self, state: State, certificate: Certificate, context: Context) -> OutputEstimate:
        weights, u = state.weights, state.coefficients_with_lifting
        functional = self._functional(state, context)
        value, bound = self._corrected(functional, state, certificate, context)
        bound = bound + functional.norm * (certificate.from_boundary + certificate.storage)
        bound = bound + functional.on_boundary * certificate.boundary
        measure = self._measure(functional.total)
        value, level = value / measure, self._level(weights, functional.total)
        for column in self.record.eim_columns if functional.true is None else ():
            # |(l - l_I)(v)| <= e |v|_B, for v = u_h less its mean, or with its offset.
            share = context.eim[column]
            unit = np.maximum(np.sqrt(np.abs(functional.total)), share.unit)
            size = norms(u, share.gram) + share.embedding_constant * certificate.interior
            size = size + unit * np.abs(value if self.record.mean else self._offset(weights))
            bound = bound + weights.eim_errors[:, column] * size
        measure = np.abs(measure)
        return self._with_level(value, level, bound / measure, functional.norm / measure, context)

    def _corrected(
        self, functional: Functional, state: State, certificate: Certificate, context: Context
    ) -> tuple[Array, Array]:
        """l(u) with the bound |l|' |e|, or l(u) + r(z) with |r_dual|' |e| if that is less."""
        value, bound = functional.value, functional.norm * certificate.from_residual
        if self.name in context.sharper:
            measure = np.abs(self._measure(functional.total))
            bound = np.fmin(bound, context.sharper[self.name] * measure)
        data, correction = self.bound_data, None
        if data.dual:
            correction = data.dual.correction(
                state, functional.factors, functional.true, context.bounds
            )
        elif data.compliance and not state.full:
            multiple = functional.factors[:, 0] * data.compliance / state.weights.load[:, 0]
            residual = certificate.residual + certificate.unseen
            correction = compliant(state, context.system, multiple, residual)
        if correction and not context.bounds:  # A bound would nearly always choose the correction.
            value = value + correction.shift if data.is_corrected else value
        elif correction:
            left = correction.residual * certificate.from_residual
            left += certificate.unseen * correction.size
            if data.is_corrected:
                value = np.where(left < bound, value + correction.shift, value)
                bound = np.fmin(bound, left)
            else:
                bound = np.fmin(bound, left + np.abs(correction.shift))
        if data.is_corrected:
            return value + functional.lost, bound
        return value, bound + np.abs(functional.lost)

    def _combined(
        self, state: State, columns: slice | Indices, factors: Array, value: Array
    ) -> Functional:
        """The functional that takes some `columns` of the sampler, or some for each query."""
        data, full, sizes = self.bound_data, state.full, np.abs(factors)
        lost = np.zeros(len(factors))
        if full and full.data.lost_norm.any():
            each = full.data.lost_lifting @ full.system.functionals[self.record.rows].T
            is_all = isinstance(columns, slice)
            lost = dots(factors, each if is_all else np.take_along_axis(each, np.array(columns), 1))
        return Functional(
            factors,
            value,
            lost,
            dots(factors, self.totals[columns]),
            dots(sizes, data.dual_norms[columns]),
            dots(sizes, data.boundary_sums[columns]),
        )

    def _functional(self, state: State, context: Context) -> Functional:
        record, full, factors = self.record, state.full, self.factors(state.weights)
        value = dots(factors, state.coefficients_with_lifting @ self.sampler)
        functional = self._combined(state, slice(None), factors, value)
        if full and full.has_true_terms and record.interpolant is not None:
            affine, vectors = factors.copy(), np.zeros((len(factors), full.system.dofs))
            for term in full.system.terms(Role.OUTPUT):
                if 0 <= term.blocks[0] - record.first_weight < factors.shape[1]:
                    affine[:, term.blocks - record.first_weight] = 0
                    vectors += term.vectors(context.mapping, state.weights)
            vectors += affine @ full.system.functionals[record.rows]
            functional.true, functional.total = full.system.restrict(vectors), vectors.sum(axis=1)
            functional.lost = dots(vectors, full.data.lost_lifting)
            functional.value = dots(vectors, full.solution) - functional.lost
            if context.bounds:
                functional.norm = full.system.reference_solver.dual_norms(functional.true)
        elif full and full.changes_operator:
            functional.true = full.system.restrict(factors @ full.system.functionals[record.rows])
        return functional

    def seeds(self, state: State, value: Array, expansion: Expansion) -> Seeds:
        """The output is (l(u) + r(z)) / measure + level, where z solves the dual problem."""
        weights, factors = state.weights, self.factors(state.weights)
        total = factors @ self.totals
        measure, level = self._measure(total), self._level(weights, total)
        seeds = Seeds.of(factors @ self.sampler.T, state, expansion)
        by_factors = state.coefficients_with_lifting @ self.sampler
        corrected = (value - level) * measure
        if dual := self.bound_data.dual:
            added = corrected - dots(factors, by_factors)
            noise = ROUNDING * np.abs(measure) * (np.abs(value) + np.abs(level))
            by_factors = by_factors + _add_correction(seeds, dual, state, factors, added, noise)
        by_total = -corrected / total if self.record.mean else self._offset(weights)
        by_factors = by_factors + by_total[:, None] * self.totals
        first = self.record.first_weight
        before, after = seeds.output[:, :first], seeds.output[:, first + len(self.totals) :]
        seeds.output = np.concatenate([before, by_factors, after], axis=1)
        seeds.u, seeds.operator, seeds.load, seeds.output = (
            part / measure[:, None] for part in (seeds.u, seeds.operator, seeds.load, seeds.output)
        )
        seeds.offset = total / measure
        return seeds


def _add_correction(
    seeds: Seeds, dual: Dual, state: State, factors: Array, added: Array, noise: Array
) -> Array:
    """Add the derivatives of r(z) to the seeds, and return those by the functional's factors.

    An answer includes r(z) only where that gave the smaller bound, which `added` shows. At a
    snapshot r(z) is 0 but its slope is not, and there it counts as included.
    """
    theta, loads = state.weights.operator, state.weights.load.shape[1]
    z = dual.system.solve(theta, factors @ dual.system.load)
    tested = state.multipliers @ dual.tested
    used = (np.abs(added - dots(tested, z)) <= np.abs(added) + noise)[:, None]
    mu = dual.system.transposed.solve(theta, used * tested)
    by_multipliers = (used * z) @ dual.tested.T
    images = by_multipliers[:, loads:].reshape(len(z), -1, theta.shape[1])
    seeds.load = by_multipliers[:, :loads]
    seeds.u = seeds.u - np.vecdot(images, theta[:, None])
    by_operator = (state.coefficients_with_lifting[:, None] @ images)[:, 0]
    seeds.operator = -by_operator - blockwise(dual.system, mu, z)
    return mu @ dual.system.load.T
