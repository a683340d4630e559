"""Answer one batch of queries: coefficients, refinement, bounds and outputs."""

from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from rbcli.arrays import Array, Indices, Mask, Rows, assign
from rbcli.bounds.estimator import ErrorEstimate, Status
from rbcli.bounds.full_order import Data, FullOrderResidual
from rbcli.bounds.state import State
from rbcli.online.reduced import Surrogate
from rbcli.outputs.output import Context, Outputs
from rbcli.parameters.variables import batches
from rbcli.system import solve as steady
from rbcli.system.expansion import Role, Weights
from rbcli.system.reduced import norms
from rbcli.system.stability import if_possible
from rbcli.system.system import System

_REFINEMENT_STEPS = 3
_NEAR = 0.02  # the relative distance from the Galerkin solution within which a guess stands


class Method(IntEnum):
    NETWORK, REFINED, GALERKIN, GIVEN = range(4)


METHOD_NAMES = np.array([method.name.lower() for method in Method])


@dataclass
class Batch:
    """Queries by their weights, with their `data` if the loads are also given on the mesh.

    `coefficients` are the caller's own, which are then bounded in place of the model's.
    """

    weights: Weights
    data: Data | None = None
    coefficients: Array | None = None

    def __getitem__(self, rows: Rows) -> "Batch":
        return Batch(self.weights[rows], self.data[rows] if self.data else None)


@dataclass(frozen=True)
class QueryOptions:
    """How to answer. A network's answer that misses `tol` is refined, and then solved anew.

    `strict` proves every bound. Without `outputs`, only the field gets a bound. Without `bounds`,
    nothing does.
    """

    network: bool = True
    tol: float | None = None
    strict: bool = False
    outputs: bool = True
    bounds: bool = True
    insists_on_network: bool = field(default=False, kw_only=True)  # even where Galerkin is faster


@dataclass
class BatchResult:
    """The answers to a batch of queries, with one row for each.

    `proved` is False where EIM's share is estimated, or where there is no bound. `residual`,
    `rounding` and `alpha` are as in Certificate, and `size` and `holds` as in ErrorEstimate.
    """

    coefficients: Array
    method: Indices
    bound: Array
    relative: Array
    proved: Mask
    residual: Array
    rounding: Array
    alpha: Array
    size: Array
    outputs: Outputs
    holds: Mask

    def withdraw(self, rows: Rows) -> None:
        for column in (self.bound, self.relative, *self.outputs.bounds.values()):
            column[rows] = np.inf
        self.proved[rows] = False


def reads_mesh(surrogate: Surrogate, options: QueryOptions) -> bool:
    """Whether each query evaluates a true term. A network with no bound needs no operator."""
    expansion = surrogate.model.expansion
    if options.bounds or not (options.network and surrogate.branch):
        return expansion.assembles
    return bool(expansion.assembled or expansion.placeholders - {Role.OPERATOR})


def assembled(surrogate: Surrogate, batch: Batch) -> Batch:
    """Return the batch with the loads that each query must assemble, if there are any."""
    model, weights = surrogate.model, batch.weights
    if further := len(model.system.load) - weights.load.shape[1]:  # those of the terms in u
        weights = replace(weights, load=np.pad(weights.load, [(0, 0), (0, further)]))
        batch = Batch(weights, batch.data)
    if not model.expansion.assembles or batch.data or not (full := surrogate.full()):
        return batch
    data = full.true_data(weights, model.expansion.mapping)
    if not model.expansion.assembled:
        return Batch(weights, data)
    trunk = full.coordinates(surrogate.basis()[weights.dirichlet.shape[1] :])
    extra = data.loads @ trunk.T - weights.load @ model.system.load
    return Batch(replace(weights, assembled=extra), data)


@np.errstate(all="ignore")  # what is not finite ends as an infinite bound
def solve(surrogate: Surrogate, batch: Batch, options: QueryOptions) -> BatchResult:
    given = batch.coefficients
    if reads_mesh(surrogate, options) or not surrogate.model.expansion.assembles:
        batch = assembled(surrogate, batch)
    if given is None and not (options.network and surrogate.branch):
        system = surrogate.at(batch.weights)
        x = steady.solve(system)
        return estimate_error(surrogate, batch, system.rhs, x, Method.GALERKIN, options)
    # Where this has placeholders in it, neither the branch nor the bound reads it.
    weights, system = batch.weights, surrogate.model.at(batch.weights)
    rhs = system.rhs
    if given is not None:
        return estimate_error(surrogate, batch, rhs, given, Method.GIVEN, options)
    assert surrogate.branch
    guess = confirmed(system, surrogate.branch(weights.values, weights, rhs))
    result = estimate_error(surrogate.abridged, batch, rhs, guess, Method.NETWORK, options)
    if not (options.tol or system.nonlinear):
        return result
    for method in (Method.REFINED, Method.GALERKIN):
        is_missing = np.isnan(result.coefficients[:, 0])
        rows = np.flatnonzero(~(result.relative <= options.tol) if options.tol else is_missing)
        if not len(rows):
            break
        part = batch[rows]
        if method is Method.REFINED:
            better = refined(surrogate, part.weights, rhs[rows], result.coefficients[rows])
        else:
            better = steady.solve(surrogate.at(part.weights))
        assign(result, rows, estimate_error(surrogate, part, rhs[rows], better, method, options))
    return result


def confirmed(system: System, guess: Array) -> Array:
    """Return a guess of the solution, with NaN where it is not near a state that the part reaches.

    A small residual does not show that: it is small near an unstable state, and just past runaway.
    """
    if not system.nonlinear:
        return guess
    if system.nonlinear.may_run_away:
        x = steady.solve(system)
        guess = np.where((norms(guess - x) <= _NEAR * norms(x))[:, None], guess, np.nan)
    return if_possible(system, guess)


def refined(surrogate: Surrogate, weights: Weights, rhs: Array, guess: Array) -> Array:
    """Improve a guess by one Newton step or, if the system is linear, by conjugate gradients.

    A branch that approximates the inverse is the preconditioner; otherwise the diagonal is.
    """
    if surrogate.model.nonlinear:
        nonlinear = surrogate.model.at(weights)
        step = nonlinear.jacobian(guess)(nonlinear.residual(guess), None)
        return if_possible(nonlinear, guess + step)
    system, branch = surrogate.model.system, surrogate.branch
    diagonal = weights.operator @ system.operator.diagonal(axis1=1, axis2=2)

    def inverse(residual: Array) -> Array:
        if branch and branch.inverse:
            return branch(weights.values, weights, residual)
        return residual / diagonal

    if blocks := surrogate.quadrature_blocks:
        true = surrogate.at(weights)
        return blocks.refine(true.operator, true.rhs, guess, _REFINEMENT_STEPS, inverse)
    return system.refine(weights.operator, rhs, guess, _REFINEMENT_STEPS, inverse)


def estimate_error(
    surrogate: Surrogate,
    batch: Batch,
    rhs: Array,
    x: Array,
    method: Method,
    options: QueryOptions,
) -> BatchResult:
    """Return bounds and outputs for any coefficients x.

    Where EIM's samples say nothing about a query, its bound is proved in a pass over the mesh.
    """
    expansion = surrogate.model.expansion
    solved = bounded(surrogate, batch, rhs, x, method, options, expansion.assembles)
    if expansion.assembles or not (expansion.interpolates and options.bounds):
        return solved
    trusted = expansion.sampled(batch.weights) & (solved.bound < np.inf)
    doubtful = np.flatnonzero(options.strict | ~trusted)
    if len(doubtful) and not surrogate.can_prove:
        solved.withdraw(doubtful)
    elif len(doubtful) and (full := surrogate.full()):
        for rows in (doubtful[part] for part in batches(len(doubtful), surrogate.pass_size)):
            part = batch[rows]
            part.data = part.data or full.true_data(part.weights, expansion.mapping)
            proved = bounded(surrogate, part, rhs[rows], x[rows], method, options, True)
            assign(solved, rows, proved)
    return solved


def bounded(
    surrogate: Surrogate,
    batch: Batch,
    rhs: Array,
    x: Array,
    method: Method,
    options: QueryOptions,
    true_terms: bool,
) -> BatchResult:
    """Bound the errors of x. The kernel traces this, so it must not branch on a query's values."""
    model, weights = surrogate.model, batch.weights
    mapping, state = model.expansion.mapping, State(weights, rhs, x)
    if batch.data and (full := surrogate.full()):
        basis = surrogate.basis()
        state.full = FullOrderResidual(full, mapping, weights, batch.data, true_terms, x, basis)
    error = model.error_estimator.estimate(state) if options.bounds else ErrorEstimate.none(state)
    state, certificate, size, bound = (
        error.state,
        error.certificate,
        error.size,
        error.certificate.bound,
    )
    relative = np.where(bound == 0, 0, bound / error.least_size)
    outputs = Outputs()
    if options.outputs:
        context = Context(mapping, model.system, model.estimator.eim, size, bounds=options.bounds)
        outputs = model.functionals.evaluate(state, certificate, context)
    return BatchResult(
        x,
        np.full(len(x), method, np.uint8),
        np.where(np.isnan(bound), np.inf, bound + certificate.offset_storage),
        np.where(np.isnan(relative), np.inf, relative),
        error.status(model.expansion.interpolates and not true_terms) == Status.PROVED,
        certificate.residual.copy(),
        certificate.rounding,
        certificate.alpha,
        size,
        outputs,
        error.holds,
    )
