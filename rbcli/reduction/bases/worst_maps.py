"""The part of a trunk that serves every power map.

The trunk starts with each tile's response at the reference parameters. At other parameters, the
reduced solution c = q S and its residual r = q R are linear in the watts q. So the largest relative
bound |r| / (alpha |c|) of any map is a generalised singular value of the pair (R, S), and no map
has to be sampled. The solutions for all singular vectors that miss the tolerance join the trunk
together.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.limits import require_memory
from rbcli.online.responses import responses
from rbcli.parameters.variables import cover, stream
from rbcli.problem.settings import MAX_SIZE, GreedySettings
from rbcli.progress import Reporter
from rbcli.reduction.model import ModelBuilder
from rbcli.system.expansion import Weights
from rbcli.truth.system import AffineSystem

_MARGIN = 0.5  # where some map misses the tolerance, all maps are taken this far below it
_INDEPENDENT = 1e-12  # of the largest eigenvalue. On a coarse mesh, the tiles' loads are dependent.
_SAMPLES = 1000  # of the operator, at most
_CONFIRMATIONS = 6  # samples in a row, beyond the number of corners, that must need no vector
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
    lifted, reducer, expansion = builder.lifted, builder.primal, builder.lifted.system.expansion
    if not expansion.tile_count:
        return 0
    loads, parameters = lifted.loads[-expansion.tile_count :], expansion.operator_parameters
    with reporter.task("responses of the tiles"):
        reducer.extend(reducer.representers_of(np.eye(len(lifted.loads))[-len(loads) :]))
    solves, passed, needed = len(loads), 0, 2 ** min(len(parameters), 6) + _CONFIRMATIONS
    is_relative = settings.goal and not settings.absolute and settings.target == "field"
    if not (is_relative and parameters and reducer.size):
        return solves
    values = cover(parameters, _SAMPLES, stream(settings.seed, "worst maps"))
    reference = {p.name: np.full(_SAMPLES, p.reference) for p in expansion.parameters}
    samples = expansion.weights(reference | values, _SAMPLES)
    whitening = _whitening(reducer.system.load[-len(loads) :])
    with reporter.task("worst maps") as advance:
        for row in range(1, _SAMPLES):
            if passed >= needed or reducer.size >= settings.limit:
                break
            maps = worst_maps(builder, samples[[row]], whitening, settings.goal)
            maps = maps[: settings.limit - reducer.size]
            if len(maps):
                reducer.extend(lifted.sparse.inverse(samples.operator[[row]])(maps @ loads, None))
            solves, passed = solves + len(maps), 0 if len(maps) else passed + 1
            advance(row, f"size {reducer.size}")
    return solves


def _whitening(reduced_loads: Array) -> Array:
    """Return maps (rows, tiles) whose loads are orthonormal, and span those of all maps."""
    sizes = np.linalg.norm(reduced_loads, axis=1)
    scales = 1 / np.where(sizes > 0, sizes, np.inf)
    scaled = scales[:, None] * reduced_loads
    squares, maps = eigh(scaled @ scaled.T, driver="evd")
    kept = squares > _INDEPENDENT * squares[-1]
    return (maps[:, kept] / np.sqrt(squares[kept])).T * scales


def worst_maps(builder: ModelBuilder, sample: Weights, whitening: Array, tolerance: float) -> Array:
    """Return the maps (rows, tiles) to add at one sample, worst first; none if all are served."""
    model, tiles = builder.surrogate(outputs=False).model, whitening.shape[1]
    (alpha,) = model.estimator.coercivity.lower_bound(sample.operator, sample.inside)
    if not alpha > 0:
        return whitening[:0]
    response = responses(model.system, model.estimator, sample.operator[0])
    rows = slice(len(model.system.load) - tiles, len(model.system.load))
    solutions, residuals = (whitening @ a[rows] for a in (response.solutions, response.residuals))
    aim = _MARGIN * tolerance * alpha
    pair = residuals @ residuals.T, solutions @ solutions.T
    if _is_positive_definite((tolerance * alpha) ** 2 * pair[1] - pair[0]):
        return whitening[:0]
    squares, directions = eigh(*pair)
    squares, directions = squares[squares > aim**2][::-1], directions.T[squares > aim**2][::-1]
    maps, copies = directions @ whitening, sample[np.zeros(len(squares), int)]
    alone = replace(copies, load=np.pad(maps, [(0, 0), (rows.start, 0)]))
    u = np.hstack([0 * copies.dirichlet, directions @ solutions])
    return maps[np.sqrt(squares) > model.estimator.rounding(alone, u)]


def _is_positive_definite(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
