"""The part of a trunk that serves every power map.

The trunk starts with each tile's response at the reference parameters. At other parameters, the
reduced solution c = q S and its residual r = q R are linear in the watts q. So the largest relative
bound |r| / (alpha |c|) of any map is a generalised singular value of the pair (R, S), and no map
has to be sampled. The solutions for all singular vectors that miss the tolerance join the trunk
together. In time, the rate is one more parameter.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, solve_triangular

from rbcli.arrays import AnyArray, Array
from rbcli.errors import InputError
from rbcli.limits import require_memory
from rbcli.online.responses import responses
from rbcli.parameters.time_interval import RATE
from rbcli.parameters.variables import cover, stream
from rbcli.problem.settings import MAX_SIZE, GreedySettings
from rbcli.progress import Advance, Reporter
from rbcli.reduction.bases.rate_greedy import field_tolerance, on_contour
from rbcli.reduction.model import ModelBuilder
from rbcli.reduction.rates import with_sampled_rates
from rbcli.system.expansion import Weights
from rbcli.truth.system import AffineSystem

_MARGIN = 0.7  # of the tolerance: where one map misses it, maps with larger errors are corrected
_INDEPENDENT = 1e-12  # of the largest eigenvalue. On a coarse mesh, the tiles' loads are dependent.
_SAMPLES = 1000  # of the operator, at most
_CONFIRMATIONS = 4  # the samples in a set, beyond the number of corners
# Maps whose errors exceed this share of the worst one's are corrected along with it. In time, a
# correction is not exact, and many of the lesser errors fall by themselves.
_NEAR_WORST, _NEAR_WORST_IN_TIME = 1e-3, 0.1
_STEADY = 8  # With a steady start in time, one of so many samples has the rate 0.
_FEWEST = 24  # samples for the ordinary greedy
_SWEEP_WORK = 1e10  # samples times N^3, for a sweep of the ordinary greedy
_COPIES = 8  # the arrays of the trunk's size that a build holds, beside one for each block


def with_room_for_tiles(settings: GreedySettings, system: AffineSystem) -> GreedySettings:
    """Adapt the default settings to the tiles, or refuse a build that they do not fit in."""
    if not (tiles := system.expansion.tile_count):
        return settings
    if "max_size" not in settings.model_fields_set:
        settings = settings.model_copy(update={"max_size": min(MAX_SIZE, 1000 + 8 * tiles)})
    if settings.limit < tiles:
        raise InputError(
            f"The trunk may have {settings.limit} vectors, and the power maps have {tiles} tiles.",
            "Each tile needs a vector: raise --size or --max-size, or use fewer tiles.",
        )
    require_memory(
        (_COPIES + len(system.operator)) * tiles * system.space.dofs,
        f"The responses to {tiles:,} tiles on {system.space.dofs:,} nodes",
        "Use fewer tiles, or a coarser mesh.",
    )
    return settings


def affordable_samples(
    builder: ModelBuilder, settings: GreedySettings, training: int, searched: int
) -> tuple[int, int]:
    """Limit the samples of the ordinary greedy, each of which is costly on a seeded trunk.

    On the largest trunks there is no further search, since `seed_tiles` has made its own.
    """
    most = int(_SWEEP_WORK / max(1, builder.primal.size) ** 3)
    if "samples" not in settings.model_fields_set:
        training = min(training, max(_FEWEST, most))
    return training, min(searched, most) if most >= _FEWEST else 0


def seed_tiles(builder: ModelBuilder, settings: GreedySettings, reporter: Reporter) -> int:
    """Grow the trunk until every map meets the tolerance, and return the number of truth solves.

    The operator is sampled in sets, corners first, until a new set needs no vector.
    """
    reducer, expansion = builder.primal, builder.lifted.system.expansion
    if not (tiles := expansion.tile_count):
        return 0
    with reporter.task("responses of the tiles"):
        reducer.extend(reducer.representers_of(np.eye(len(builder.lifted.loads))[-tiles:]))
    is_relative = settings.goal and not settings.absolute and settings.target == "field"
    parameters = expansion.operator_parameters
    if not (is_relative and parameters and reducer.size) or expansion.placeholders:
        return tiles
    count = (2 ** min(len(parameters), 6) + _CONFIRMATIONS) * (3 if expansion.interval else 1)
    goal = field_tolerance(expansion, settings.goal) if _is_on_contour(builder) else settings.goal
    search = _WorstMaps(builder, _whitening(reducer.system.load[-tiles:]), goal, settings.limit)
    samples = _samples(builder, settings.seed)
    with reporter.task("worst maps") as advance:
        while search.serve([*islice(samples, count)], advance):
            pass
    return tiles + search.truth_solves


class _Sample(NamedTuple):
    """An operator to serve: its `weights`, and the weights `theta` at which errors are measured.

    The errors are relative to the response under the weights `slowest`. In the steady state all
    three are the same. In time, they are as in rate_greedy.py.
    """

    weights: Weights
    theta: AnyArray
    slowest: Weights


def _is_on_contour(builder: ModelBuilder) -> bool:
    """Whether the model is in time, and gets the bounds of bounds/transfer.py."""
    return bool(builder.lifted.system.expansion.interval and builder.lifted.space.symmetric)


def _samples(builder: ModelBuilder, seed: int) -> Iterator[_Sample]:
    expansion = builder.lifted.system.expansion
    values = {p.name: np.full(_SAMPLES, p.reference) for p in expansion.parameters}
    values |= cover(expansion.operator_parameters, _SAMPLES, stream(seed, "worst maps"))
    weights = slowest = expansion.weights(values, _SAMPLES)
    theta: AnyArray = weights.operator
    if (interval := expansion.interval) and _is_on_contour(builder):
        rates = with_sampled_rates(expansion, values, _SAMPLES)[RATE]
        is_steady = (np.arange(_SAMPLES) % _STEADY == 1) & (interval.initial is None)
        weights, slowest = (
            expansion.weights(values | {RATE: np.where(is_steady, 0, own)}, _SAMPLES)
            for own in (rates, 1 / interval.end)
        )
        theta = on_contour(expansion, expansion.weights(values | {RATE: rates}, _SAMPLES))
        theta[is_steady] = weights.operator[is_steady]
    return (_Sample(weights[[row]], theta[row], slowest[[row]]) for row in range(_SAMPLES))


class _Missed(NamedTuple):
    """The worst `maps` at a sample with their reduced solutions, and the largest relative `error`.

    The error is 0 if all maps meet the tolerance. In time the maps are complex, and the real part
    of each one's residual is the large one.
    """

    error: float = 0
    maps: AnyArray = np.zeros(0)
    coefficients: AnyArray = np.zeros(0)


@dataclass
class _WorstMaps:
    """Finds and serves the worst maps. The rows of `whitening` are maps with orthonormal loads."""

    builder: ModelBuilder
    whitening: Array
    tolerance: float
    limit: int
    truth_solves: int = 0

    def serve(self, samples: list[_Sample], advance: Advance) -> bool:
        """Add vectors at the worst sample until all are served. Return whether any was added.

        A new vector hardly raises an error, so only the sample that seems worst is measured again.
        """
        reducer, errors = self.builder.primal, np.full(len(samples), np.inf)
        size, measured = reducer.size, dict[int, _Missed]()
        while errors.any() and reducer.size < self.limit:
            if (worst := int(errors.argmax())) not in measured:
                measured[worst] = self._missed(samples[worst])
                errors[worst] = measured[worst].error
            elif self._correct(samples[worst], measured[worst]):
                advance(reducer.size, f"size {reducer.size}, largest error {errors[worst]:.2e}")
                measured.clear()
            else:
                errors[worst] = 0
        return reducer.size > size

    def _correct(self, sample: _Sample, missed: _Missed) -> int:
        """Add the solutions for the residuals of the `missed` maps. Return how many were new."""
        lifted, reducer = self.builder.lifted, self.builder.primal
        rows = slice(self.limit - reducer.size)
        residuals = missed.maps[rows].real @ lifted.loads[-self.whitening.shape[1] :]
        for sign, part in ((-1, np.real), (1, np.imag)):
            if (theta := part(sample.theta)).any():
                x = part(missed.coefficients[rows]) @ reducer.trunk.rows
                residuals += sign * lifted.sparse.apply(theta[None], x)
        self.truth_solves += len(residuals)
        accuracy = max(1e-12, min(1e-3, _MARGIN * self.tolerance / (10 * missed.error)))
        matrix = lifted.sparse.matrix(sample.weights.operator[0])
        return reducer.extend(lifted.solver.factorise(matrix, accuracy)(residuals, None))

    def _missed(self, sample: _Sample) -> _Missed:
        model, slowest = self.builder.surrogate(outputs=False).model, sample.slowest
        estimator, loads = model.estimator, len(model.system.load)
        rows = slice(loads - self.whitening.shape[1], loads)
        (alpha,) = estimator.coercivity.lower_bound(slowest.operator, slowest.inside)
        if not alpha > 0:
            return _Missed()
        response = slow = responses(model.system, estimator, sample.theta)
        if not np.array_equal(sample.theta, slowest.operator[0]):
            slow = responses(model.system, estimator, slowest.operator[0])
        sizes = self.whitening @ slow.solutions[rows].real
        maps = solve_triangular(np.linalg.cholesky(sizes @ sizes.T), self.whitening, lower=True)
        if np.iscomplexobj(sample.theta):
            maps = np.vstack([maps, -1j * maps])
        residuals, allowed = (maps @ response.residuals[rows]).real, self.tolerance * alpha
        gram = residuals @ residuals.T
        if _is_positive_definite(allowed**2 * np.eye(len(gram)) - gram):
            return _Missed()
        squares, directions = eigh(gram, driver="evd")
        sizes = np.sqrt(squares[::-1].clip(0))
        near = _NEAR_WORST_IN_TIME if np.iscomplexobj(sample.theta) else _NEAR_WORST
        sizes = sizes[sizes > max(_MARGIN * allowed, near * sizes[0])][: len(self.whitening)]
        maps = directions.T[::-1][: len(sizes)] @ maps
        coefficients, copies = maps @ response.solutions[rows], sample.weights[[0] * len(maps)]
        alone = replace(copies, load=np.pad(np.abs(maps), [(0, 0), (rows.start, 0)]))
        rounding = estimator.rounding(alone, np.hstack([0 * alone.dirichlet, np.abs(coefficients)]))
        is_clear = sizes > rounding
        error = sizes[is_clear].max(initial=0) / alpha
        return _Missed(error, maps[is_clear], coefficients[is_clear])


def _whitening(reduced_loads: Array) -> Array:
    """Return maps (rows, tiles) whose loads are orthonormal, and span those of all maps."""
    sizes = np.linalg.norm(reduced_loads, axis=1)
    scales = 1 / np.where(sizes > 0, sizes, np.inf)
    scaled = scales[:, None] * reduced_loads
    squares, maps = eigh(scaled @ scaled.T, driver="evd")
    kept = squares > _INDEPENDENT * squares[-1]
    return (maps[:, kept] / np.sqrt(squares[kept])).T * scales


def _is_positive_definite(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
