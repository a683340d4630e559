"""How many samples to take. Work is counted, not timed, so that a result can be repeated."""

from rbcli.convergence.level import Level

_FEWEST, _FEWEST_TESTS = 6, 30
_LARGE = 30_000  # the work of one solve, from which `run` tests a model on fewer samples
_FEWEST_WITH_TILES = 3
_TILES_A_SOLVE = 12  # further loads that cost as much as the first, which sets up the solver
_OVERHEAD = 3000  # what any solve costs, in unknowns
_SHORT_WAIT = 1.5e7  # the work that `run` may always spend on the mesh's error in time
_SOLVES_A_HISTORY = 30  # that cost as much as the steps of one test history on the mesh


def _work(unknowns: int, dimension: int | None) -> float:
    """Return the cost of one solve, in units of the time that one unknown takes in 2D."""
    return _OVERHEAD + unknowns * (3 if dimension == 3 else 1)


def solve_work(level: Level) -> float:
    return _work(level.truth.functions.size, level.mesh.dimension)


def affordable_tests(count: int, unknowns: int, dimension: int | None) -> int:
    """Return how many of `count` test samples `run` takes: all of them unless the mesh is large."""
    share = (_LARGE / _work(unknowns, dimension)) ** 2
    return min(count, max(_FEWEST_TESTS, round(int(share * count), -1)))


def _tiles(level: Level) -> int:
    return sum(power_map.size for power_map in level.problem.power_maps)


def _sample_work(level: Level) -> float:
    """Return the cost of one sample with all of its loads. Each tile of a power map is one."""
    return rich_work(level) * (1 + _tiles(level) / _TILES_A_SOLVE)


def _fewest(level: Level) -> int:
    free = sum(v.high > v.low for v in level.problem.parameters)
    return min(_FEWEST, max(_FEWEST_WITH_TILES, 1 + 2 * free)) if _tiles(level) else _FEWEST


def rich_work(level: Level) -> float:
    """Return the cost of one sample: a solve on the level, and one in its richer space."""
    growth = 7 if level.mesh.dimension == 2 else 20
    return 2 * _OVERHEAD + growth * (solve_work(level) - _OVERHEAD)


def numbers_a_node(level: Level) -> int:
    """Return how many numbers a study holds in memory for each node, with the richer space."""
    matrices, a_tile = (2500, 40) if level.mesh.dimension == 2 else (8000, 80)
    return matrices * level.truth.functions.components**2 + a_tile * _tiles(level)


def sample_count(level: Level, work: float = 2e6) -> int:
    """Return the number of samples that the variables need, limited by the budget `work`."""
    free = sum(v.high > v.low for v in level.problem.parameters + level.problem.data)
    return max(_fewest(level), min(1 + 12 * free, 96, int(work / _sample_work(level))))


def affordable(level: Level, solves: int) -> int:
    """Return how many samples, perhaps 0, cost no more than `solves` and a short training."""
    spare = 1e6 + solves * solve_work(level) - 25 * rich_work(level)  # assembly and singularities
    is_enough = spare >= _fewest(level) * _sample_work(level)
    return sample_count(level, min(spare, 4e6)) if is_enough else 0


def is_affordable_in_time(level: Level, trunk_size: int, histories: int) -> bool:
    """Whether a richer trunk costs no more than a short wait, this trunk and the test histories."""
    spare = _SHORT_WAIT + (trunk_size + _SOLVES_A_HISTORY * histories) * solve_work(level)
    return (trunk_size + 12) * rich_work(level) <= spare
