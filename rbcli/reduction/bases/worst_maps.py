"""The part of a trunk that serves every power map.

The trunk starts with each tile's response at the reference parameters. At other parameters, the
reduced solution c = q S and its residual r = q R are linear in the watts q. So the largest relative
bound |r| / (alpha |c|) of any map is a generalised singular value of the pair (R, S), and no map
has to be sampled. The solutions for all singular vectors that miss the tolerance join the trunk
together. In time, the rate is one more parameter.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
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
from rbcli.progress import Reporter
from rbcli.reduction.bases.rate_greedy import on_contour
from rbcli.reduction.model import ModelBuilder
from rbcli.reduction.rates import with_sampled_rates
from rbcli.system.expansion import Weights
from rbcli.truth.system import AffineSystem

_MARGIN = 0.5  # where some map misses the tolerance, all maps are taken this far below it
_INDEPENDENT = 1e-12  # of the largest eigenvalue. On a coarse mesh, the tiles' loads are dependent.
_SAMPLES = 1000  # of the operator, at most
_CONFIRMATIONS = 6  # samples in a row, beyond the number of corners, that must need no vector
_ROUNDS = 4  # of corrections at one sample. In the steady state, the first is exact.
_STEADY = 8  # With a steady start in time, one of so many samples has the rate 0.
_SWEEP_WORK = 1e10  # samples times N^3, for a sweep of the ordinary greedy
_COPIES = 8  # the arrays of the trunk's size that a build holds, beside one for each block


def with_room_for_tiles(settings: GreedySettings, system: AffineSystem) -> GreedySettings:
    """Raise the default limit on the trunk's size by what the tiles need, or refuse the build."""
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
    """Limit the samples of the ordinary greedy, each of which is costly on a seeded trunk."""
    most = max(32, int(_SWEEP_WORK / max(1, builder.primal.size) ** 3))
    return training if "samples" in settings.model_fields_set else min(training, most), min(
        searched, most
    )


def seed_tiles(builder: ModelBuilder, settings: GreedySettings, reporter: Reporter) -> int:
    """Grow the trunk until every map meets the tolerance, and return the number of truth solves.

    Samples of the operator are visited in turn, corners first, until several in a row need nothing.
    """
    reducer, expansion = builder.primal, builder.lifted.system.expansion
    if not (tiles := expansion.tile_count):
        return 0
    with reporter.task("responses of the tiles"):
        reducer.extend(reducer.representers_of(np.eye(len(builder.lifted.loads))[-tiles:]))
    is_relative = settings.goal and not settings.absolute and settings.target == "field"
    parameters, passed = expansion.operator_parameters, 0
    if not (is_relative and parameters and reducer.size) or expansion.placeholders:
        return tiles
    needed = (2 ** min(len(parameters), 6) + _CONFIRMATIONS) * (3 if expansion.interval else 1)
    search = _WorstMaps(builder, _whitening(reducer.system.load[-tiles:]), settings)
    with reporter.task("worst maps") as advance:
        for done, sample in enumerate(_samples(builder, settings.seed), 1):
            passed = 0 if search.serve(sample) else passed + 1
            advance(done, f"size {reducer.size}")
            if passed >= needed or reducer.size >= settings.limit:
                break
    return tiles + search.truth_solves


class _Sample(NamedTuple):
    """An operator to serve: its `weights`, and the weights `theta` at which errors are measured.

    The errors are relative to the response under the weights `slowest`. In the steady state all
    three are the same. In time, they are as in rate_greedy.py.
    """

    weights: Weights
    theta: AnyArray
    slowest: Weights


def _samples(builder: ModelBuilder, seed: int) -> Iterator[_Sample]:
    expansion = builder.lifted.system.expansion
    values = {p.name: np.full(_SAMPLES, p.reference) for p in expansion.parameters}
    values |= cover(expansion.operator_parameters, _SAMPLES, stream(seed, "worst maps"))
    weights = slowest = expansion.weights(values, _SAMPLES)
    theta: AnyArray = weights.operator
    if (interval := expansion.interval) and builder.lifted.space.symmetric:
        rates = with_sampled_rates(expansion, values, _SAMPLES)[RATE]
        is_steady = (np.arange(_SAMPLES) % _STEADY == 1) & (interval.initial is None)
        weights, slowest = (
            expansion.weights(values | {RATE: np.where(is_steady, 0, own)}, _SAMPLES)
            for own in (rates, 1 / interval.end)
        )
        theta = on_contour(expansion, expansion.weights(values | {RATE: rates}, _SAMPLES))
        theta[is_steady] = weights.operator[is_steady]
    return (_Sample(weights[[row]], theta[row], slowest[[row]]) for row in range(_SAMPLES))


@dataclass
class _WorstMaps:
    """Finds and serves the worst maps. The rows of `whitening` are maps with orthonormal loads."""

    builder: ModelBuilder
    whitening: Array
    settings: GreedySettings
    truth_solves: int = 0

    def serve(self, sample: _Sample) -> bool:
        """Correct the solutions of the maps that miss the tolerance. Return whether any did."""
        lifted, reducer, solve = self.builder.lifted, self.builder.primal, None
        loads, size = lifted.loads[-self.whitening.shape[1] :], reducer.size
        for _ in range(_ROUNDS):
            room = self.settings.limit - reducer.size
            maps, coefficients = (own[:room] for own in self._missed(sample))
            if not len(maps):
                break
            residuals = maps.real @ loads
            for sign, part in ((-1, np.real), (1, np.imag)):
                if (theta := part(sample.theta)).any():
                    x = part(coefficients) @ reducer.trunk.rows
                    residuals += sign * lifted.sparse.apply(theta[None], x)
            solve = solve or lifted.sparse.inverse(sample.weights.operator)
            self.truth_solves += len(maps)
            if not reducer.extend(solve(residuals, None)):
                break
        return reducer.size > size

    def _missed(self, sample: _Sample) -> tuple[AnyArray, AnyArray]:
        """Return maps and their reduced solutions, worst first; none if all maps are served.

        In time they are complex, and the real part of each one's residual is the large one.
        """
        model, slowest = self.builder.surrogate(outputs=False).model, sample.slowest
        estimator, loads = model.estimator, len(model.system.load)
        rows, none = slice(loads - self.whitening.shape[1], loads), self.whitening[:0]
        (alpha,) = estimator.coercivity.lower_bound(slowest.operator, slowest.inside)
        if not alpha > 0:
            return none, none
        response = slow = responses(model.system, estimator, sample.theta)
        if not np.array_equal(sample.theta, slowest.operator[0]):
            slow = responses(model.system, estimator, slowest.operator[0])
        sizes = self.whitening @ slow.solutions[rows].real
        maps = solve_triangular(np.linalg.cholesky(sizes @ sizes.T), self.whitening, lower=True)
        if np.iscomplexobj(sample.theta):
            maps = np.vstack([maps, -1j * maps])
        residuals, allowed = (maps @ response.residuals[rows]).real, self.settings.goal * alpha
        gram = residuals @ residuals.T
        if _is_positive_definite(allowed**2 * np.eye(len(gram)) - gram):
            return none, none
        squares, directions = eigh(gram, subset_by_value=((_MARGIN * allowed) ** 2, np.inf))
        maps = directions.T[::-1] @ maps
        coefficients, copies = maps @ response.solutions[rows], sample.weights[[0] * len(maps)]
        alone = replace(copies, load=np.pad(np.abs(maps), [(0, 0), (rows.start, 0)]))
        rounding = estimator.rounding(alone, np.hstack([0 * alone.dirichlet, np.abs(coefficients)]))
        is_clear = np.sqrt(squares[::-1]) > rounding
        return maps[is_clear], coefficients[is_clear]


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
