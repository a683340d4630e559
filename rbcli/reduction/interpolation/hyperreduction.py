"""The trunk of a nonlinear problem, and the few points at which its terms are evaluated.

In turn: the greedy grows the trunk with the terms on the whole mesh; EIM interpolates the terms at
the reduced solutions; and a search with that model finds the samples for the next round.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from rbcli.arrays import AnyArray, Array, Mask, Rows
from rbcli.errors import RunawayError
from rbcli.expressions.tree import ZERO
from rbcli.online.batch import Batch, BatchResult, Method, QueryOptions, assembled, bounded
from rbcli.online.reduced import Surrogate
from rbcli.parameters.variables import batches, reference_of, stream
from rbcli.reduction import loop
from rbcli.reduction.bases.greedy import TrunkCandidates
from rbcli.reduction.bases.indicators import ErrorIndicators, IndicatorFunction
from rbcli.reduction.bases.search import WorstCaseSearch
from rbcli.reduction.bases.stable_range import StableRange, key_of
from rbcli.reduction.bases.trunk_builder import SEARCHED, SHORTFALLS, TrunkBuilder
from rbcli.reduction.interpolation.eim import Interpolated, interpolate
from rbcli.reduction.interpolation.flows import with_flows
from rbcli.reduction.loop import Decay, Stop, StoppingCriteria
from rbcli.reduction.model import ModelBuilder
from rbcli.system.expansion import ErrorRecord, Role, Term, Weights
from rbcli.system.nonlinearity import MeshTerm
from rbcli.system.point_terms import DenseJacobianTerms, PointNonlinearTerms, PointTerm
from rbcli.system.solve import solve
from rbcli.system.stability import cold_level, warm_up
from rbcli.system.system import Inverse, System
from rbcli.truth.system import LiftedSystem

_ROUNDS, _ADDED, _MOST_POINTS = 6, 40, 800
_EIM_NUMBERS = 2e7  # in the fields of further samples
_SEARCH_WORK = 1.5e8  # queries times the multiplications of one Jacobian
_ON_THE_WAY = 60  # samples whose warm-up is interpolated too
_TRUNK_SHARE, _EIM_SHARE = 0.6, 0.01  # of the tolerance; EIM's estimate is several times its error


class _TermsAtAllPoints(DenseJacobianTerms):
    """Reduced terms at every point of the mesh, whose Jacobian has too many blocks to keep."""

    def inverse_with(
        self, system: System, slopes: list[list[Array]], transposed: bool = False
    ) -> Inverse:
        matrices, size = self.matrices(system, slopes), system.rhs.shape[1]
        matrices[~np.isfinite(matrices).all(axis=(1, 2))] = np.eye(size)
        matrices = matrices.mT if transposed else matrices

        def inverse(rhs: Array, guess: Array | None) -> AnyArray:
            columns = rhs[:, :, None]
            try:
                return np.asarray(np.linalg.solve(matrices, columns)[:, :, 0], float)
            except np.linalg.LinAlgError:
                return (np.linalg.pinv(matrices) @ columns)[:, :, 0]

        return inverse


@dataclass
class HyperReducedTrunkBuilder(TrunkBuilder):
    """The greedy for a nonlinear problem, which also interpolates the nonlinear terms."""

    shortfalls: ClassVar[dict[Stop, str]] = SHORTFALLS | {
        Stop.EIM: "a term in u cannot be interpolated that well, as happens with the kinks of "
        "interp, min or max. Ask for a larger --tol, or fit a smooth formula"
    }

    def __post_init__(self) -> None:
        self.tolerance, self.limit = self.settings.goal, self.settings.limit
        self.nonlinear, self._known = self.builder.lifted.system.nonlinear, dict[bytes, Array]()
        self._range = StableRange(self.builder.lifted)
        is_local = bool(self.builder.lifted.system.nonlinear_flows) or any(
            not t.nonlinearity.is_monotone or t.nonlinearity.linear is not ZERO
            for t in self.nonlinear.terms
        )
        self.embedding_constant = (
            self.builder.nodal_embedding_constant(self.nonlinear.nodes) if is_local else 0.0
        )

    def sample_counts(self) -> tuple[int, int]:
        """EIM holds some training samples out. The search is cheap: it uses interpolated terms."""
        parameters = self.builder.lifted.system.expansion.parameters
        return max(8, self._training_count(150 + 50 * len(parameters))), SEARCHED

    def add_duals(self, training: Weights) -> int:
        """The outputs of a nonlinear problem get no correction, so they need no duals."""
        return 0

    def grow(self, training: Weights, search: WorstCaseSearch | None) -> Decay:
        aim = _TRUNK_SHARE * self.tolerance
        candidates = self._candidates(training, aim)
        decay = Decay(np.zeros(0, int), np.zeros(0), Stop.TOLERANCE)
        further: list[Weights] = []  # samples for EIM alone
        for round_ in range(_ROUNDS):
            latest = self._greedy(candidates, aim)
            earlier = decay.sizes < latest.sizes[0]
            sizes, errors = (
                np.append(getattr(decay, name)[earlier], getattr(latest, name))
                for name in ("sizes", "errors")
            )
            decay = Decay(sizes, errors, latest.stop_reason)
            samples = Weights.joined([candidates.training, *further])
            finished = self._interpolated(samples, candidates.errors.max())
            if search and not further and (count := self._lacking(finished, len(samples))):
                further = [search.draw(count).weights(search.expansion)]
                samples = Weights.joined([samples, *further])
                finished = self._interpolated(samples, candidates.errors.max())
            surrogate = finished.surrogate(False)
            indicator = self._range.indicator(surrogate)
            worst = indicator(candidates.training).error.max()
            missed = None
            if search and decay.stop_reason is Stop.TOLERANCE:
                search = replace(search, count=min(search.count, self._affordable(surrogate)))
                missed = search(partial(_with_gains, indicator), self.tolerance)
            if missed is not None:
                worst = max(worst, indicator(missed).error.max())
            elif decay.stop_reason is Stop.TOLERANCE and search:
                missed = self._range.wrongly_refused(surrogate, search, self.builder.primal)
                worst = worst if missed is None else np.inf
            if missed is None:
                break
            if self.nonlinear.may_run_away:
                self._known.clear()  # a smaller trunk may have led them to another steady state
            if round_ + 1 < _ROUNDS:
                candidates.add(
                    missed[np.unique(np.geomspace(1, len(missed), _ADDED).astype(int) - 1)]
                )
        decay.errors[-1] = worst
        if decay.stop_reason is not Stop.SIZE and not worst <= self.tolerance:
            decay.stop_reason = (
                Stop.EIM if decay.stop_reason is Stop.TOLERANCE else decay.stop_reason
            )
        elif self.tolerance:
            decay.stop_reason = Stop.TOLERANCE
        self.builder, self.truth_solves = finished, candidates.truth_solves
        return decay

    def _lacking(self, finished: ModelBuilder, samples: int) -> int:
        """Return how many more samples EIM needs, if it took a point for most of those it had.

        That happens with the kinks of a table, which lie in other cells for each sample.
        """
        assert finished.nonlinear
        if max(len(term.weights) for term in finished.nonlinear.terms) < 0.6 * samples:
            return 0
        points = max(len(term.weights) for term in self.nonlinear.terms)
        return min(4 * samples, int(_EIM_NUMBERS / points))

    def _affordable(self, surrogate: Surrogate) -> int:
        """Return how many queries the search may try. A warm-up makes each several times dearer."""
        model = surrogate.model
        work = model.system.size**2 * sum(term.values.shape[1] for term in model.point_terms)
        return int(
            np.clip(_SEARCH_WORK / work, 400, 800 if self.nonlinear.may_run_away else np.inf)
        )

    def _candidates(self, training: Weights, aim: float) -> TrunkCandidates:
        """Take the first snapshot, at the first sample that is not past runaway."""
        while True:
            try:
                lifted, primal = self.builder.lifted, self.builder.primal
                if self.nonlinear.may_feed_back and not lifted.solve(training[:1]).any():
                    self._range.add_disturbances(primal, training[:1])
                return TrunkCandidates(primal, self._indicator, training, aim, self.limit)
            except RunawayError as error:
                self._range.exclude(error)
                if not len(training := training[~self._range.is_excluded(training)]):
                    raise RunawayError(
                        f"{error.cause} So it does at every other sample of the ranges.",
                        "Extend the ranges to lower loads, or to better cooling.",
                    ) from error

    def _greedy(self, candidates: TrunkCandidates, aim: float) -> Decay:
        """Run the greedy, and leave out each sample at which the truth solve runs away."""
        with self.reporter.task("greedy", 1) as advance:
            while True:
                try:
                    return loop.greedy(candidates, aim, self.limit, advance)
                except RunawayError as error:
                    self._range.exclude(error)

    def _start(self) -> Array:
        lifted = self.builder.lifted
        level = self.nonlinear.level(reference_of(lifted.system.expansion.parameters))
        uniform = lifted.space.coordinates(np.full((1, lifted.space.dofs), level))
        return self.builder.primal.trunk.rows @ (lifted.solver.inner_product @ uniform[0])

    def _solver(self) -> Callable[[Weights], tuple[System, BatchResult, Mask]]:
        """Return RB-Galerkin with the terms at all points, which also says what runs away.

        A sample starts from its last answer.
        """
        surrogate, none = self.builder.surrogate(False), np.zeros((0, 0))
        model, basis, full = surrogate.model, surrogate.basis(), surrogate.full()
        assert full
        terms = []
        for term in self.nonlinear.terms:
            test = (term.test @ basis[-model.system.size :].T) * term.weights[:, None]
            unused = none, none, ErrorRecord([], [], 0, 0), 0.0
            values, gradients = _trials(term, basis)
            terms.append(PointTerm(term.nonlinearity, values, gradients, test, *unused))
        nonlinear = _TermsAtAllPoints(
            terms, self._start(), self.embedding_constant, self.nonlinear.cold
        )
        nonlinear.to_kelvin, nonlinear.coldest = self.nonlinear.to_kelvin, basis
        model.nonlinear = nonlinear

        @np.errstate(all="ignore")
        def answer(weights: Weights) -> tuple[System, BatchResult, Mask]:
            batch = assembled(surrogate, Batch(weights))
            system = model.at(batch.weights)
            keys, c = key_of(weights.values), np.full(system.rhs.shape, np.nan)
            for row, key in zip(c, keys, strict=True):
                if (known := self._known.get(key)) is not None:
                    row[:] = np.pad(known, (0, len(row) - len(known)))
            if (is_known := np.isfinite(c[:, 0])).any():
                c[is_known] = solve(system[is_known], c[is_known])
            if (is_new := np.isnan(c[:, 0]) & ~self._range.is_excluded(weights)).any():
                c[is_new] = solve(system[is_new])
            runs_away = self._range.runs_away(system, weights, c)
            self._known |= {
                k: row for k, row in zip(keys, c, strict=True) if np.isfinite(row).all()
            }
            batch.data = batch.data or full.true_data(weights, model.expansion.mapping)
            # Where it fails, the first guess has a residual that asks for a truth solve.
            c = np.where(np.isfinite(c), c, nonlinear.first_guess(system))
            options = QueryOptions(outputs=False)
            result = bounded(surrogate, batch, system.rhs, c, Method.GALERKIN, options, True)
            return system, result, runs_away

        return answer

    def _batches(self, count: int) -> list[slice]:
        return batches(count, 100_000 / sum(len(term.weights) for term in self.nonlinear.terms))

    def _indicator(self) -> IndicatorFunction:
        answer = self._solver()
        return lambda weights: ErrorIndicators.joined(
            [self._range.indicators(*answer(weights[rows])) for rows in self._batches(len(weights))]
        )

    def _interpolated(self, training: Weights, error: float) -> ModelBuilder:
        """Return the model whose terms are interpolated at its answers to the training samples."""
        answer = self._solver()
        parts = [answer(training[rows]) for rows in self._batches(len(training))]
        is_stable = ~np.concatenate([runs_away for *_, runs_away in parts])
        c = np.vstack([result.coefficients for _, result, _ in parts])
        room = np.concatenate([result.alpha * result.size for _, result, _ in parts])
        # Every fourth sample is held out; the later ones, which the search found, are not.
        stable = np.flatnonzero(is_stable)
        index = np.arange(len(stable))
        held = (index % 4 == 3) & (index > min(40, len(index) - 9))
        held[-1] |= not held.any()
        rows = np.concatenate([stable[~held | (len(held) == 1)], stable[held]])
        solutions, room = np.hstack([training.dirichlet, c])[rows], room[rows]
        room *= _EIM_SHARE * (self.tolerance or min(error, 1e-2))
        on_the_way = self._on_the_way([system for system, *_ in parts], solutions)
        return self.with_terms(training[rows], solutions, room, int(held.sum()), on_the_way)

    def with_terms(
        self, samples: Weights, solutions: Array, room: Array, held: int, on_the_way: list[Array]
    ) -> ModelBuilder:
        """Interpolate the terms, and project the system that has them as further loads.

        The terms are fitted to the `solutions` of the `samples`, of which the last are `held` out,
        and to each term's further fields `on_the_way`. `room` is the residual that all terms
        together may leave in each sample.
        """
        lifted, basis = self.builder.lifted, self.builder.primal.basis()
        terms, bases, loads, room = [], [], [lifted.system.loads], room / len(self.nonlinear.terms)
        for index, term in enumerate(self.nonlinear.terms):
            extra = len(on_the_way[index])
            fields = np.empty((extra + len(samples), 1, len(term.weights)))
            fields[:extra, 0] = on_the_way[index]
            for part in self._batches(len(samples)):
                arguments = term.sample(solutions[part] @ basis)
                fields[extra:][part, 0] = term.nonlinearity.field(samples[part].values, *arguments)
            embedding_constant = self._embedding_constants[index]
            allowed = np.pad(room / embedding_constant, (extra, 0))
            result = self._eim(term, np.nan_to_num(fields), len(fields) - held, allowed)
            bases.append(result.fields[:, 0])
            loads.append(term.vectors(bases[-1]))
            values, gradients = _trials(term, basis, result.pivots)
            test = result.weights @ loads[-1] @ basis[-self.builder.primal.size :].T
            test = np.pad(test, [(0, result.at_probes.shape[1]), (0, 0)])
            online = result.weights, result.at_probes, result.errors, embedding_constant
            terms.append(
                PointTerm(term.nonlinearity.at(result.pivots), values, gradients, test, *online)
            )
        nonlinear = PointNonlinearTerms(
            terms, self._start(), self.embedding_constant, self.nonlinear.cold
        )
        if self.nonlinear.to_kelvin is not None:
            extremes = [basis.argmin(axis=1), basis.argmax(axis=1)]
            extremes += [(solutions[part] @ basis).argmin(1) for part in self._batches(len(room))]
            nonlinear.to_kelvin = self.nonlinear.to_kelvin
            nonlinear.coldest = basis[:, np.unique(np.concatenate(extremes))]
        extended = _with_loads(lifted, np.vstack(loads))
        extended.system.outputs = with_flows(extended, basis, nonlinear, bases)
        finished = ModelBuilder(extended, self.builder)
        finished.primal.extend(self.builder.primal.trunk.rows)
        finished.nonlinear = nonlinear
        return finished

    @np.errstate(all="ignore")
    def _on_the_way(self, systems: list[System], solutions: Array) -> list[Array]:
        """Return each term's fields at states that a cold part passes while it warms up.

        The reduced model's warm-up evaluates the terms there, also for a query that runs away.
        """
        fields = [[np.zeros((0, len(term.weights)))] for term in self.nonlinear.terms]
        if not (terms := systems[0].nonlinear) or not terms.may_feed_back:
            return [own[0] for own in fields]
        rng = stream(self.settings.seed, "warm-up")
        hottest = 1.5 * max(np.abs(term.sample(solutions)[0]).max() for term in terms.terms)
        for system in systems:
            if not (chosen := rng.random(len(system.rhs)) * len(solutions) < _ON_THE_WAY).any():
                continue
            system = system[chosen]
            if not hottest:  # With no load, only disturbances show how the terms respond.
                u = system.solution(rng.standard_normal(system.rhs.shape))
                for own, term in zip(fields, terms.terms, strict=True):
                    own.append(term.nonlinearity.field(system.values, *term.sample(u)))
                continue
            warm, cold = warm_up(system), cold_level(system)[:, None]
            reach = np.abs(np.hstack(warm.u) - cold).max(axis=1, keepdims=True)
            share = rng.random(reach.shape) ** 0.5 * np.fmin(1, hottest / reach)
            lifted = system.solution(0 * system.rhs)
            end = np.where(np.isnan(warm.x[:, :1]), lifted, system.solution(warm.x))
            for own, term, u in zip(fields, terms.terms, warm.u, strict=True):
                gradient = term.sample(end)[1:]
                own.append(
                    term.nonlinearity.field(system.values, cold + share * (u - cold), *gradient)
                )
        return [np.vstack(own) for own in fields]

    @cached_property
    def _embedding_constants(self) -> list[float]:
        lifted = self.builder.lifted
        grams = (lifted.space.interior(term.gram) for term in self.nonlinear.terms)
        return [float(np.sqrt(lifted.solver.extreme_eigenvalues(gram, 1e-2)[1])) for gram in grams]

    def _eim(self, term: MeshTerm, fields: Array, training: int, room: Array) -> Interpolated:
        """Interpolate one term. `room` is the error that each sample's field may have."""

        def norm(field: Array) -> Array:
            return np.sqrt(field[:, 0] ** 2 @ term.weights)

        sizes = norm(fields)
        counts = (sizes > 1e-6 * sizes.max()) & (room > 0)
        tolerance = np.min(room[counts] / sizes[counts], initial=1e-2)
        request = StoppingCriteria(max(1e-13, tolerance), _MOST_POINTS, False)
        with self.reporter.task(f"eim {term.nonlinearity.key}", 1) as advance:
            return interpolate(fields, training, norm, np.ones(len(term.weights)), request, advance)


def _trials(term: MeshTerm, basis: Array, points: Rows = slice(None)) -> tuple[Array, Array | None]:
    """Return the `values` and `gradients` of the PointTerm at some of a term's points."""
    values, *gradients = (basis @ trial[points].T for trial in term.trials)
    return values, np.hstack(gradients) if gradients else None


def _with_gains(indicator: IndicatorFunction, weights: Weights) -> tuple[ErrorIndicators, Array]:
    indicators = indicator(weights)
    return indicators, indicators.gain


def _with_loads(lifted: LiftedSystem, loads: Array) -> LiftedSystem:
    """Return the system with further loads, whose weights are 0 until an answer sets them."""
    system, other = lifted.system, copy.copy(lifted)
    further = [Term(Role.LOAD, ZERO)] * (len(loads) - len(system.loads))
    terms = sorted(
        [*system.expansion.terms, *further], key=lambda term: list(Role).index(term.role)
    )
    other.system = replace(system, expansion=replace(system.expansion, terms=terms), loads=loads)
    other.loads = lifted.space.restrict(loads)
    return other
