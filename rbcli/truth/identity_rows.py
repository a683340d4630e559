"""Recognise the rows of an imported system that hold a value by being rows of the identity.

Many codes hold u_i = g by clearing row i, with 1 on its diagonal and g in its load. The column
stays, so a symmetric matrix looks unsymmetric. Here the column is mirrored into the row, and the
row's diagonal and load are multiplied by a factor so large that the mirrored entries change u_i by
less than rounding. That is a penalty, which `penalty.py` then turns into a Dirichlet value.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import diags

from rbcli.arrays import Array, Mask, Sparse
from rbcli.expressions.evaluate import compiled
from rbcli.parameters.variables import reference_of
from rbcli.problem.model import Problem
from rbcli.solvers.sums import combine
from rbcli.truth.matrix_files import SystemFiles, unsymmetric_entry

_PENALTY = 1e24  # times the largest ordinary entry


def as_penalties(
    problem: Problem, files: SystemFiles, notice: Callable[[str], None]
) -> tuple[SystemFiles, Mask]:
    """The same system with its identity rows written as penalties, and which rows those are."""
    weights = compiled(*problem.operator_factors).columns(reference_of(problem.parameters), 1)[0]
    weights = weights[: len(files.operator)]
    diagonals = np.array([block.diagonal() for block in files.operator])
    is_held, diagonal = _held_rows(files, diagonals, notice), weights @ diagonals
    is_held &= (np.abs(diagonal) > 0) & (not problem.document.state_space)
    if not is_held.any():
        return files, is_held
    notice(
        f"{is_held.sum():,} of the {len(is_held):,} rows have only a diagonal entry, first row "
        f"{is_held.argmax() + 1}. They are treated as held values, and stay out of the norm."
    )
    if (np.count_nonzero(diagonals, axis=0) > 1)[is_held & files.loads.any(axis=0)].any():
        notice(
            "Several [[operator]] files have an entry on a held row, so its value is the load "
            "divided by their weighted sum. If that is not meant, keep the 1 in one file only."
        )
    free = diags(1.0 * ~is_held)
    largest = np.abs(weights) @ [abs(free @ block).max() for block in files.operator]
    scales = np.divide(_PENALTY * largest, diagonal, out=np.ones(len(diagonal)), where=is_held)

    def mass_like(matrix: Sparse) -> Sparse:
        """A held value's own entry is lost, so it gets one that keeps the matrix semi-definite."""
        return _with_held_rows(matrix, is_held, 2 * abs(free @ matrix).sum(axis=0).A1)

    return SystemFiles(
        [_with_held_rows(block, is_held, scales * block.diagonal()) for block in files.operator],
        [*map(mass_like, files.capacity)],
        None if files.mass is None else mass_like(files.mass),
        files.loads * scales,
        files.outputs,
    ), is_held


def _held_rows(files: SystemFiles, diagonals: Array, notice: Callable[[str], None]) -> Mask:
    coupling = combine(
        [abs(b - diags(b.diagonal())) for b in files.operator], np.ones(len(diagonals))
    )
    is_alone, feeds_others = coupling.sum(axis=1).A1 == 0, coupling.sum(axis=0).A1 > 0
    if is_alone.all():
        return ~is_alone
    sizes = np.abs(diagonals).max(axis=0)
    is_held = is_alone & (feeds_others | (sizes == 1))
    stores = sum((abs(each).sum(axis=1).A1 for each in files.capacity), np.zeros(len(sizes))) > 0
    if not (doubtful := is_held & stores).any():
        return is_held
    # With a capacity, such a row is an equation in time, as the inlet of a flow has one. It is a
    # held value only if its diagonal is exactly 1 and the rest of the operator is symmetric.
    free = diags(1.0 * ~is_held)
    is_cleared = np.isin(diagonals[:, doubtful], (0, 1)).all() and (~is_held).sum() > 1
    if not is_cleared or any(unsymmetric_entry(free @ block @ free) for block in files.operator):
        return is_held & ~stores
    notice(
        f"Row {doubtful.argmax() + 1} is a row of the identity in the operator, but it is not zero "
        "in the capacity. Such rows are taken to hold their values, so their capacity is ignored."
    )
    return is_held


def _with_held_rows(matrix: Sparse, is_held: Mask, diagonal: Array) -> Sparse:
    """The matrix whose held rows mirror their columns, and have this diagonal."""
    rest = diags(1.0 * ~is_held) @ matrix
    return (rest + (rest @ diags(1.0 * is_held)).T + diags(is_held * diagonal)).tocsr()
