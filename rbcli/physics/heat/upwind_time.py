"""SUPG in time, which tests the whole residual along the flow, and so du/dt too.

The test function is v + sigma velocity . grad v. The upwind time sigma is one number for the whole
mesh, because only then does the scheme have the energy inequality of bounds/energy.py.
It is the mean of the times that suit the cells of a region. Where regions differ, it is the
least of their means, and a much slower region gets the rest of its tau without du/dt.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce

import numpy as np
from scipy.sparse import diags

from rbcli.arrays import Array, Sparse
from rbcli.expressions.tree import ONE, ZERO, Expr, add, apply, multiply, number, subtract, symbol
from rbcli.parameters.time_interval import RATE, START
from rbcli.physics.heat.transport import UPWIND, UPWIND_LOAD, FlowRegion, Upwinding, tested_loads
from rbcli.solvers.sums import symmetric_part
from rbcli.system.expansion import Role
from rbcli.truth.assembler import Spread
from rbcli.truth.form_terms import FormTerm, steady_exchanges, with_role

_UPWIND_MASS = replace(UPWIND, stores=True)
# While sigma reaction / capacity is at most `_MOST_REACTION`, SUPG costs this share of a reaction.
_MOST_REACTION, _REACTION_LOSS = 0.5, 1 / 3
_SIMILAR = 2.0  # a region whose own time is within this factor of sigma gets no further tau
_TINY = number(1e-150)


def transport(regions: list[FlowRegion], form_terms: list[FormTerm]) -> tuple[list[FormTerm], Expr]:
    """Return the terms of advection and of SUPG, and the upwind time.

    `form_terms` are the others, for u less its offset. The upwind time is 0 in a steady problem,
    and where a capacity is not one product f(x, y, z) g(parameters).
    """
    layout = regions[0].layout
    reactions, loads = steady_exchanges(form_terms), tested_loads(layout, form_terms)
    upwinding = [list(region.upwinding(region.densities(reactions))) for region in regions]
    sigma, masses = ZERO, list[FormTerm]()
    in_time = layout.problem.interval and layout.problem.upwinds_rate
    if in_time and any(upwinding) and all(region.capacity for region in regions):
        sigma, upwinding = _with_one_time(regions, upwinding, reactions)
        masses = list(_mass_terms(regions, sigma, form_terms))
    pairs = zip(regions, upwinding, strict=True)
    terms = [term for region, own in pairs for term in region.form_terms(reactions, loads, own)]
    return terms + masses, sigma


def _inverse_capacity(region: FlowRegion) -> tuple[Expr, Array]:
    """Return 1 / capacity as a factor and a field. Where there is none, nothing flows."""
    assert region.capacity
    factor, field = region.capacity
    return apply("/", ONE, factor), 1 / np.where(field != 0, field, np.inf)


def _mean_time(region: FlowRegion, upwinding: list[Upwinding]) -> Expr:
    """Return the mean of tau times the capacity, weighted by capacity |velocity|^2."""
    assert region.capacity
    squares = region.weights * sum((term.field**2).sum(axis=0) for term in region.terms)
    total = (squares * _inverse_capacity(region)[1]).sum()
    means = (
        multiply(part.factor, number((part.field * squares).sum() / total)) for part in upwinding
    )
    return multiply(region.capacity[0], add(*means))


def _with_one_time(
    regions: list[FlowRegion], upwinding: list[list[Upwinding]], reactions: list[FormTerm]
) -> tuple[Expr, list[list[Upwinding]]]:
    """Return sigma, and the parts of each region's tau that go with it."""
    times = [_mean_time(region, own) for region, own in zip(regions, upwinding, strict=True)]
    limits = [time for time in times if time is not ZERO]
    for region in regions:
        factor, field = _inverse_capacity(region)
        rates = [
            multiply(apply("abs", multiply(f, factor)), number(np.abs(density * field).max()))
            for f, density in region.densities(reactions)
        ]
        if (rate := add(*rates)) is not ZERO:
            limits.append(apply("/", number(_MOST_REACTION), apply("max", rate, _TINY)))
    sigma, parts = reduce(partial(apply, "min"), limits), []
    for region, own, time in zip(regions, upwinding, times, strict=True):
        factor, field = _inverse_capacity(region)
        parts.append([Upwinding(multiply(sigma, factor), field, len(region.terms), _REACTION_LOSS)])
        if len(regions) > 1:
            excess = apply("max", subtract(time, multiply(number(_SIMILAR), sigma)), ZERO)
            share = apply("/", excess, apply("max", time, _TINY))
            parts[-1] += [p._replace(factor=multiply(p.factor, share), loss=None) for p in own]
    return sigma, parts


def _mass_terms(
    regions: list[FlowRegion], sigma: Expr, form_terms: list[FormTerm]
) -> Iterator[FormTerm]:
    """Yield sigma (du/dt, F . grad v), and a diagonal that makes its symmetric part semi-definite.

    The diagonal vanishes unless the flow enters through a boundary without a Dirichlet value, or
    has a divergence. It holds its share of the initial heat.
    """
    first, space, matrices = regions[0], regions[0].layout.space, dict[Expr, Sparse]()
    for factor, matrix in (pair for region in regions for pair in region.advection):
        matrices[factor] = matrices.get(factor, 0) + matrix
    is_free = np.ones(space.size)
    for held in with_role(form_terms, Role.DIRICHLET):
        is_free[held.assembler.nodes] = 0
    initial = list(_initial_fields(regions, form_terms))
    for factor, matrix in matrices.items():
        yield first.operator_term(_UPWIND_MASS, matrix.T, symbol(RATE), sigma, factor)
        symmetric = diags(is_free) @ symmetric_part(matrix) @ diags(is_free)
        beside = abs(symmetric) @ is_free - abs(symmetric.diagonal())
        for sign in first.signs(factor):
            lacking = beside - sign * symmetric.diagonal()
            lacking[lacking < 1e-12 * abs(matrix) @ is_free] = 0
            if not lacking.any():
                continue
            amount = multiply(sigma, apply("max", multiply(number(sign), factor), ZERO))
            yield first.operator_term(_UPWIND_MASS, diags(lacking), symbol(RATE), amount)
            for start, field in initial:
                load = Spread(space, lacking * field)
                yield FormTerm(first.key, UPWIND_LOAD, load, [multiply(start, amount)], [])


def _initial_fields(
    regions: list[FlowRegion], form_terms: list[FormTerm]
) -> Iterator[tuple[Expr, Array]]:
    """Yield START times the initial u in the flow, as factors and values at the nodes."""
    loads = [term for term in with_role(form_terms, Role.LOAD) if START in term.weight.names]
    meeting = np.sum([r.cell_means(np.ones(r.weights.shape)) for r in regions], axis=0).clip(1)
    for region in regions:
        inverse, field = _inverse_capacity(region)
        for factor, heat in region.densities(loads):
            yield multiply(factor, inverse), region.cell_means(heat * field) / meeting
