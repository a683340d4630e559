"""Prepare a system for the greedy in time, which samples rates up to the fastest of the mesh."""

from dataclasses import replace

import numpy as np

from rbcli.bounds.transfer import BEYOND, SHIFT
from rbcli.expressions.tree import ZERO
from rbcli.parameters.time_interval import RATE
from rbcli.parameters.variables import Columns, reference_of
from rbcli.reduction.mass_norms import ReferenceMass
from rbcli.system.expansion import Expansion, Role, Term
from rbcli.truth.system import AffineSystem

_MOST_FUNCTIONALS = 6  # an output with more gets no dual, as each would add to the trunk


def for_continuous_time(system: AffineSystem, duals: bool) -> AffineSystem:
    """Add the blocks' fastest rates. With `duals`, the linear outputs become further loads.

    Those loads have the factor 0 in every query, so that only the greedy and the bounds see them.
    """
    expansion = system.expansion
    records = [r for r in system.outputs if r.is_linear and not (r.locator or r.interpolant)]
    records = [r for r in records if r.stop - r.start <= _MOST_FUNCTIONALS]
    rows = [row for r in records for row in range(r.start, r.stop)]
    rows = rows if duals and system.space.symmetric and not system.nonlinear else []
    before = [term for term in expansion.terms if term.role in (Role.OPERATOR, Role.LOAD)]
    terms = [*before, *(Term(Role.LOAD, ZERO) for _ in rows), *expansion.terms[len(before) :]]
    place = sum(term.size for term in before if term.role is Role.LOAD)
    loads = np.insert(system.loads, place, system.functionals[rows].toarray(), axis=0)
    rates = [*map(ReferenceMass(system).rate, system.operator)]
    interval = replace(expansion.require_interval(), block_rates=rates, output_loads=rows)
    return replace(
        system, loads=loads, expansion=replace(expansion, terms=terms, interval=interval)
    )


def with_sampled_rates(expansion: Expansion, values: Columns, count: int) -> Columns:
    """Stretch the range of RATE, so that it covers the contour of each sample's bound."""
    interval = expansion.require_interval()
    if not interval.is_continuous or interval.block_rates is None:
        return values
    theta = expansion.weights(values | {RATE: np.ones(count)}, count).operator
    reference = expansion.weights(reference_of(expansion.parameters), 1).operator[0] * interval.end
    in_mass = expansion.in_mass
    large = in_mass & (np.abs(reference) >= 1e-3 * np.abs(reference[in_mass]).max())
    share = np.abs(theta[:, large] / reference[large]).min(axis=1).clip(1e-3)
    fastest = np.abs(theta) @ np.where(in_mass, 0, interval.block_rates) / share
    low, (rate,) = 0.1 * SHIFT / interval.end, (v for v in interval.variables if v.name == RATE)
    high = BEYOND * fastest.clip(1 / interval.end, 1e20 / interval.end)
    return values | {RATE: low * (high / low) ** rate.to_unit(values[RATE])}
