"""Work on many vectors in blocks of the kernel's lanes, and share the blocks among threads."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from rbcli.arrays import Array
from rbcli.kernel.library import chosen_path, in_threads
from rbcli.kernel.sweeps import Operand, Sweeps
from rbcli.limits import thread_count

_THREADED_WORK = (
    300_000  # entries of a matrix, from which a pass takes longer than a thread's start
)
_CALL_WORK = 10_000  # entries of a matrix, below which a pass takes less time than a call
_COLUMNS = 16_384  # of a dense product that a thread takes at a time


def available_sweeps() -> Sequence[Sweeps]:
    """Return the operations for each number of lanes, with the fewest lanes first."""
    path = chosen_path()
    return [Sweeps()] if isinstance(path, str) else path.sweeps


def in_blocks(count: int, entries: int, work: Callable[[Sweeps, slice], None]) -> None:
    """Call `work` with each group of `count` vectors, and with operations that are wide enough.

    `entries` is the size of the matrix. Lanes do not depend on each other, so the results are the
    same for any number of threads.
    """
    available = available_sweeps()
    threads = thread_count() if count > 1 and entries >= _THREADED_WORK else 1
    # Blocks are as wide as they can be while every thread still has one.
    share = -(-count // threads)
    width = next((each.lanes for each in available if each.lanes >= share), available[-1].lanes)
    tasks = []
    for first in range(0, count, width):
        rows = slice(first, min(first + width, count))
        sweeps = next(each for each in available if each.lanes >= rows.stop - first)
        tasks.append(partial(work, sweeps, rows))
    in_threads(tasks, threads)


def multiply(operand: Operand, rows: Array) -> Array:
    """Return A z for each of the `rows` z."""
    matrix = operand.matrix
    if matrix.nnz < _CALL_WORK:
        return np.ascontiguousarray((matrix @ rows.T).T)
    if matrix.nnz < max(_THREADED_WORK, 4 * matrix.shape[0]):  # too little to pay for a block
        return np.array([matrix @ row for row in rows]).reshape(len(rows), matrix.shape[0])
    result = np.empty((len(rows), matrix.shape[0]))

    def work(sweeps: Sweeps, group: slice) -> None:
        image = sweeps.block(matrix.shape[0])
        sweeps.multiply(operand, sweeps.block(matrix.shape[1], rows[group]), image)
        result[group] = image.T[: len(result[group])]

    in_blocks(len(rows), matrix.nnz, work)
    return result


def inner_products(first: Array, second: Array) -> Array:
    """Return `first` @ `second`.T for two sets of long rows."""
    parts: dict[int, Array] = {}

    def work(columns: slice) -> None:
        parts[columns.start] = first[:, columns] @ second[:, columns].T

    _in_columns(first.shape[1], work)
    return np.sum([parts[start] for start in sorted(parts)], axis=0)


def add_combinations(target: Array, coefficients: Array, rows: Array) -> None:
    """Add `coefficients` @ `rows` to `target` in place."""

    def work(columns: slice) -> None:
        target[:, columns] += coefficients @ rows[:, columns]

    _in_columns(target.shape[1], work)


def _in_columns(size: int, work: Callable[[slice], None]) -> None:
    """The parts do not depend on the number of threads, so neither does the rounding."""
    count = max(1, size // _COLUMNS)
    parts = [slice(size * index // count, size * (index + 1) // count) for index in range(count)]
    in_threads([partial(work, part) for part in parts], thread_count() if count > 1 else 1)
