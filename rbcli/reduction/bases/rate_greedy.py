"""The greedy of a symmetric model in time, which makes the bounds of bounds/transfer.py small.

A sample is one load at one rate rho, and its error is measured at the contour's point s. The mesh
is only ever solved at real rates: a new vector is (A + rho M)^-1 times the residual at s.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from rbcli.arrays import AnyArray, Array, Indices
from rbcli.bounds import transfer
from rbcli.bounds.state import State
from rbcli.digits import upward
from rbcli.errors import SolverError
from rbcli.online import readings
from rbcli.online.exact_scheme import ExactQuery, is_exact
from rbcli.online.reduced import ReducedModel
from rbcli.outputs.tiles import TILE_MEANS
from rbcli.parameters.power_maps import draw_powers
from rbcli.parameters.time_interval import RATE, START
from rbcli.parameters.variables import Columns, batches, cover, stream, take
from rbcli.reduction import loop
from rbcli.reduction.bases.greedy import TrunkCandidates
from rbcli.reduction.bases.indicators import ErrorIndicators
from rbcli.reduction.bases.search import WorstCaseSearch
from rbcli.reduction.bases.trunk_builder import TrunkBuilder
from rbcli.reduction.loop import Decay, Stop
from rbcli.system.expansion import Expansion, Role, Weights
from rbcli.system.reduced import ReducedBlocks, norms, outer
from rbcli.system.steppers.exact import data_of
from rbcli.system.system import Inverse

_ROUNDS = 4  # the most vectors that one sample adds, all with one factorisation
ANY_HISTORY = 100  # times the tolerance, the share of its largest change that bounds an output
_TIGHTENINGS = 3  # how often the greedy may go on for the sake of that share
_SAMPLES = 24  # of the parameters, at which that share is checked
_FIELD_SHARE = 30  # times the tolerance, the field's relative bound at any rate
_AIM = 0.7  # the share of the tolerance that the known samples aim at
_TRAINING = 1000  # samples, unless the user asks for another number
_SEARCH_WORK = 1e9  # samples times N^3, after which no further search for worse samples begins
_DATA = 48  # samples of the inputs and the time, which show how large each load can be


def _point(expansion: Expansion, weights: Weights) -> AnyArray:
    """The point s of the contour that belongs to each sample's rate."""
    shift = transfer.SHIFT / expansion.require_interval().end
    return shift + weights.values[RATE] * np.exp(1j * transfer.ANGLE)


def _operator(expansion: Expansion, weights: Weights, s: AnyArray) -> AnyArray:
    """The weights of A + s M."""
    return weights.operator * np.where(expansion.in_mass, (s / weights.values[RATE])[:, None], 1)


def on_contour(expansion: Expansion, weights: Weights) -> AnyArray:
    """The weights of A + s M at each sample's point of the contour."""
    return _operator(expansion, weights, _point(expansion, weights))


def field_tolerance(expansion: Expansion, tolerance: float) -> float:
    """The relative bound that a tolerance allows the field at any rate. See RateIndicator."""
    if not (expansion.interval and expansion.interval.is_continuous):
        return tolerance
    return min(tolerance**0.5, _field_share(expansion) * tolerance)


def _field_share(expansion: Expansion) -> float:
    """Each tile of a map takes many vectors, and its mean has a bound of second order anyway."""
    return _FIELD_SHARE * (10 if expansion.power_maps else 1)


class _ShiftedSolver:
    """Solves the reduced (A + s M) u = f. If no parameter is in A or M, their modes do that."""

    def __init__(self, blocks: ReducedBlocks, expansion: Expansion) -> None:
        self._blocks, self._expansion = blocks, expansion
        self._modes: tuple[Array, Array, Array] | None = None

    def __call__(self, weights: Weights, s: AnyArray) -> AnyArray:
        """Return the liftings' weights and the unknowns, with one row for each sample."""
        blocks, expansion, size = self._blocks, self._expansion, self._blocks.size
        theta = _operator(expansion, weights, s)
        if not size:
            return weights.dirichlet + 0 * s[:, None]
        x = weights.load @ blocks.load - blocks.apply_lifting(theta, weights.dirichlet)
        if len(expansion.operator_parameters) == 1 and (self._modes or len(x) > 8):
            unit = _operator(expansion, weights[:1], np.ones(1))
            shift = np.full(1, 1e3 / expansion.require_interval().end)
            in_mass = expansion.in_mass
            self._modes = self._modes or blocks.modes(unit * ~in_mass, unit * in_mass, shift)
            vectors, a, mu = self._modes
            x = (x @ vectors.T / (a + s[:, None] * mu)) @ vectors
        elif np.isrealobj(s):
            x = blocks.solve(theta, x)
        else:
            flat = blocks.operator.reshape(len(blocks.operator), -1)
            for rows in batches(len(x), max(1, 60_000 / size**2)):
                matrices = np.empty((len(x[rows]), size * size), complex)
                matrices.real, matrices.imag = theta[rows].real @ flat, theta[rows].imag @ flat
                x[rows] = np.linalg.solve(matrices.reshape(-1, size, size), x[rows, :, None])[
                    ..., 0
                ]
        return np.hstack([weights.dirichlet, x])


class RateIndicator:
    """Measures each sample by epsilon: its field's bound at s, over its slowest response.

    The error of a linear output is of the order of epsilon squared, and the tolerance applies to
    that. It also applies to epsilon over `field_share`. The residual counts `strictness` times.
    """

    def __init__(self, model: ReducedModel, strictness: float, absolute: bool) -> None:
        self.model, self.strictness, self.absolute = model, strictness, absolute
        self.field_share = _field_share(model.expansion)
        self._solve = _ShiftedSolver(model.system, model.expansion)

    def __call__(self, weights: Weights) -> ErrorIndicators:
        parts = batches(len(weights), self.model.batch_size)
        return ErrorIndicators.joined([self._one_batch(weights[rows]) for rows in parts])

    @np.errstate(all="ignore")
    def _one_batch(self, weights: Weights) -> ErrorIndicators:
        expansion, coercive = self.model.expansion, self.model.estimator
        s, liftings = _point(expansion, weights), weights.dirichlet.shape[1]
        u = self._solve(weights, s)
        factors = np.hstack([weights.load, -outer(u, _operator(expansion, weights, s))])
        residual = np.hypot(coercive.norm(factors.real), coercive.norm(factors.imag))
        rounding = coercive.rounding(weights, np.abs(u))

        slowest = np.full(len(s), 1 / expansion.require_interval().end)
        ratio = slowest / weights.values[RATE]
        of_mass = np.array([term.has_rate for term in expansion.interpolated], bool)
        errors = weights.eim_errors * np.where(of_mass, ratio[:, None], 1)
        slow = replace(weights, operator=_operator(expansion, weights, slowest), eim_errors=errors)
        alpha = coercive.coercivity.lower_bound(slow.operator, weights.inside)
        alpha = (alpha - coercive.spectral_error(slow)).clip(0)
        # The initial state is an impulse, so its response counts s times.
        loads = [term for term in expansion.terms if term.role is Role.LOAD]
        columns = np.flatnonzero([START in term.names for term in loads for _ in range(term.size)])
        share = np.where(weights.load[:, columns].any(axis=1), ratio.clip(max=1), 1)
        x = self._solve(weights, slowest)[:, liftings:]
        size = np.maximum(share * coercive.size(State(slow, x, x)), norms(np.abs(u[:, liftings:])))
        interpolation = share * coercive.load_error(slow)
        interpolation += sum(coercive.operator_error(slow, part) for part in (u.real, u.imag))

        removable, rounding = self.strictness * residual, self.strictness * rounding
        total = removable + rounding + interpolation
        scale = 1 if self.absolute else np.maximum(size, 1e-12 * residual)
        error = self._scaled(np.where(total == 0, 0, total / (alpha * scale)))
        gain = self._scaled(np.nan_to_num(removable / (np.where(alpha > 0, alpha, 1) * scale)))
        return ErrorIndicators(error, gain, removable / total, rounding / total)

    def _scaled(self, epsilon: Array) -> Array:
        return epsilon if self.absolute else epsilon * epsilon.clip(1 / self.field_share, 1)


class RateCandidates(TrunkCandidates):
    """Candidates whose new vectors correct the solution at the contour's point s.

    A sweep of all samples is costly, so they aim below the tolerance. One sweep then usually finds
    them all within the tolerance itself.
    """

    _searched = 0  # samples times N^3
    _swept = 0, 0  # the trunk's size, and how many samples have been measured at that size

    @property
    def is_swept(self) -> bool:
        return self._swept[0] == self.size and self._swept[1] >= len(self.training)

    def _sweep(self, rows: Indices) -> None:
        super()._sweep(rows)
        self._swept = self.size, len(rows) + self._swept[1] * (self._swept[0] == self.size)

    def confirm(self) -> bool:
        if not self.search or self._searched > _SEARCH_WORK:
            return True
        self.search.count = min(self.search.count, max(300, int(_SEARCH_WORK / self.size**3)))
        self._searched += self.search.count * self.size**3
        if (missed := self.search(self._weigh, self.tolerance / _AIM)) is None:
            return True
        self.add(missed)
        self.aim = self.tolerance
        return False

    def start_afresh(self) -> None:
        """Measure every sample again, after the indicator has changed."""
        self.indicator, self.spent[:], self.failures = self.make_indicator(), False, 0
        self._sweep(np.arange(len(self.training)))

    def _inverse(self, weights: Weights) -> Inverse:
        """Factorise at the sample's rate, or at a lower one if rounding prevents that.

        It can where a region has no capacity. Any rate gives a valid vector.
        """
        lifted = self.reducer.lifted
        in_mass, theta = lifted.system.expansion.in_mass, weights.operator
        for _ in range(4):
            with suppress(SolverError):
                return lifted.sparse.inverse(theta)
            theta = np.where(in_mass, theta / 100, theta)
        return lifted.sparse.inverse(theta)

    def _add(self, sample: int, guess: Array | None) -> bool:
        reducer, lifted, weights = self.reducer, self.reducer.lifted, self.training[[sample]]
        expansion, first_size, first = lifted.system.expansion, self.size, None
        s = _point(expansion, weights)
        theta = _operator(expansion, weights, s)
        solve = self._inverse(weights)
        lifting = weights.dirichlet @ lifted.liftings
        for _ in range(min(_ROUNDS, self.limit - self.size)):
            u = _ShiftedSolver(reducer.system, expansion)(weights, s)
            factors = np.hstack([weights.load, -outer(u, theta)])
            size = np.hypot(*reducer.residual.norm(np.vstack([factors.real, factors.imag])))
            if size < 0.4 * (first := first or size):
                break
            x = u[:, len(lifted.liftings) :] @ reducer.trunk.rows
            residual = (weights.load @ lifted.loads).astype(complex)
            for phase, part in ((1, theta.real), (1j, theta.imag)):
                image = lifted.sparse.apply(part, x.real) + 1j * lifted.sparse.apply(part, x.imag)
                residual -= phase * (image + lifted.sparse.apply_lifting(part, lifting))
            scaled = residual[0] / np.sqrt(reducer.solver.inner_product.diagonal())
            largest_part = (residual * np.exp(-0.5j * np.angle(scaled @ scaled))).real
            self.truth_solves += 1
            if not reducer.extend(solve(largest_part, None)):
                break
        self.spent[sample] = self.size == first_size
        return self.size > first_size


class RateTrunkBuilder(TrunkBuilder):
    """Meets the tolerance at every rate, and then makes sure of the outputs for any history."""

    def _training_count(self, most: int) -> int:
        return super()._training_count(min(most, _TRAINING))

    def grow(self, training: Weights, search: WorstCaseSearch | None) -> Decay:
        settings, builder, strictness = self.settings, self.builder, [1.0]
        goal, limit, allowed = settings.goal, settings.limit, ANY_HISTORY * settings.goal

        def indicator() -> RateIndicator:
            return RateIndicator(builder.surrogate(False).model, strictness[-1], settings.absolute)

        def confirm() -> bool:
            if not candidates.is_swept:
                return False
            if not settings.absolute and len(strictness) <= _TIGHTENINGS:
                worst = worst_history(builder.surrogate(True).model)
                if worst > 0.6 * allowed:
                    strictness.append(strictness[-1] * min(100, worst / (0.3 * allowed)))
                    candidates.start_afresh()
                    return False
            return candidates.confirm()

        candidates = RateCandidates(builder.primal, indicator, training, _AIM * goal, limit, search)
        with self.reporter.task("greedy", 1) as advance:
            decay = loop.greedy(candidates, goal, limit, advance, confirm)
        if len(strictness) > 1:  # the tolerance itself was met before
            strictness.append(1.0)
            candidates.start_afresh()
            if (worst := worst_history(builder.surrogate(True).model)) > allowed:
                self.reporter.notice(
                    f"For the worst history, an output's bound may reach {upward(worst)} of the "
                    f"largest change that the inputs can cause, and not {allowed:g}."
                )
        if candidates.errors.max() <= goal:
            decay.stop_reason = Stop.TOLERANCE
        decay.errors[-1], self.truth_solves = candidates.errors.max(), candidates.truth_solves
        return decay


@np.errstate(all="ignore")
def worst_history(model: ReducedModel) -> float:
    """The largest bound that any history in range can give an output, over its largest change.

    It is the worst of some samples of the parameters that cannot have a history.
    """
    expansion, rng = model.expansion, stream(0, "histories")
    interval = expansion.require_interval()
    fixed = [p for p in expansion.own_parameters if p not in expansion.inputs]
    varied = cover([*expansion.inputs, interval.variables[0]], _DATA, rng)
    varied |= draw_powers(expansion.power_maps, _DATA, rng)
    samples = cover(fixed, _SAMPLES, rng)
    each = partial(_relative_bound, model, varied)
    return max(each(take(samples, [row])) for row in range(_SAMPLES if fixed else 1))


def _relative_bound(model: ReducedModel, varied: Columns, values: Columns) -> float:
    interval = model.expansion.require_interval()
    values = interval.values_at(values | varied, varied[interval.name], np.zeros(_DATA))
    if not is_exact(model, {interval.name}):
        return 0.0
    query = ExactQuery(model, take(values, [0]), set(varied))
    if not query.fastest[0] < np.inf:
        return 0.0
    weights, modal, end = model.expansion.weights(values, _DATA), query.modal, interval.end
    data, contour = data_of(weights), query.contour(np.full(1, transfer.SHIFT / end))
    densities = query.errors.densities(contour.real, contour.imaginary, contour.gain)
    spans = contour.weights(np.full(1, 1e-9 * end), np.full(1, end), query.starts_steady)
    amounts = np.concatenate([[1], np.ptp(data[:, query.changing], axis=0), [0]])
    bounds = (amounts @ transfer.gains(densities, spans)[0])[None].repeat(_DATA, 0)

    # The responses to each sample of the data, switched on at time 0 and held for various times.
    lengths, zero = np.geomspace(1e-6 * end, end, _DATA)[::-1], np.zeros(_DATA)
    responses = [
        modal.within(modal.start, data[:, None], 1 + zero, own, False)[1]
        for own in (end + zero, lengths)
    ]
    named = query.time_bounds(weights, bounds, 0 * bounds)
    states = (State.of(replace(weights, offset=zero), u) for u in responses)
    still = 0 * responses[0]
    outputs = [readings.read_bounded(model, state, named, query.mass, still) for state in states]
    ratios = [0.0]
    for record in (record for record in model.functionals.outputs if not record.formula):
        change = max(
            max(np.abs(o.values[record.name]).max(), o.scales[record.name].max()) for o in outputs
        )
        ratios.append(outputs[0].bounds[record.name].max() / change)
    if tiles := model.functionals.tiles:
        ratios.append(named.outputs[TILE_MEANS].max() / np.abs(responses[0] @ tiles.sampler).max())
    return float(np.nan_to_num(ratios, nan=0, posinf=0).max())
