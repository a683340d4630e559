"""Read the files of an imported system, on one set of unknowns, and check their symmetry."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rbcli.arrays import Array, Sparse
from rbcli.errors import InputError, naming
from rbcli.files.entry_lists import describe_label, is_triangular, mirrored
from rbcli.files.matrices import as_matrix, as_vector, common_unknowns, read_array
from rbcli.files.state_space import read_state_space
from rbcli.problem.model import Problem
from rbcli.problem.schema import FileTable, MatrixTable
from rbcli.solvers.sums import symmetric_part
from rbcli.truth.dissipative import coercive_form


@dataclass
class SystemFiles:
    """The terms as the files give them. `loads` and `outputs` have one row for each vector."""

    operator: list[Sparse]
    capacity: list[Sparse]
    mass: Sparse | None
    loads: Array
    outputs: Array


def read_files(problem: Problem, folder: Path, notice: Callable[[str], None]) -> SystemFiles:
    document = problem.document
    if document.state_space:
        with naming("state_space.file"):
            system = read_state_space(folder / document.state_space.file, notice)
            operator, capacity, loads, outputs = coercive_form(system, problem.interval, notice)
        return SystemFiles([operator], [capacity] if document.time else [], None, loads, outputs)
    matrices = _matrix_tables(problem)
    loads_by_key = {f"load[{i}]": table for i, table in enumerate(document.load, 1)}
    outputs_by_key = {
        f"output.{name}": FileTable(file=table.vector, variable=table.variable)
        for name, table in document.output.items()
        if table.vector
    }
    tables: dict[str, FileTable] = {**matrices, **loads_by_key, **outputs_by_key}
    stored, arrays = {}, {}
    for key, table in tables.items():
        with naming(key):
            stored[key] = read_array(folder / table.file, table.variable, key not in matrices)
    labels, _ = unknowns = common_unknowns(list(stored.values()))
    if len(labels):
        notice(
            f"The {len(labels):,} unknowns are sorted by node, then by component: from "
            f"{describe_label(labels[0])} to {describe_label(labels[-1])}. Files without labels, "
            "and the fields, have that order."
        )
    for key, table in tables.items():
        with naming(key):
            convert = as_matrix if key in matrices else as_vector
            arrays[key] = convert(folder / table.file, stored.pop(key), unknowns)
        if (rows := arrays[key].shape[0]) != (size := arrays["operator[1]"].shape[0]):
            raise InputError(
                f"{key}: {table.file} has {rows:,} rows, and the first operator {size:,}.",
                "Export every term with the same unknowns.",
            )
        if key in matrices and is_triangular(arrays[key]):
            arrays[key] = _completed(key, matrices[key], arrays[key])
    return SystemFiles(
        [arrays[key] for key in matrices if key.startswith("operator")],
        [arrays[key] for key in matrices if key.startswith("capacity")],
        arrays.get("mass"),
        np.array([arrays[key] for key in loads_by_key]),
        np.reshape([arrays[key] for key in outputs_by_key], (-1, size)),
    )


def _matrix_tables(problem: Problem) -> dict[str, MatrixTable]:
    document = problem.document
    tables: dict[str, MatrixTable] = {
        f"{key}[{i}]": table
        for key, group in (("operator", document.operator), ("capacity", problem.capacities))
        for i, table in enumerate(group, 1)
    }
    return tables | ({"mass": document.mass} if document.mass else {})


def _completed(key: str, table: MatrixTable, triangle: Sparse) -> Sparse:
    """The matrix that a file with entries on one side of the diagonal stands for."""
    is_operator, sizes = key.startswith("operator"), _row_sizes(triangle)
    if table.symmetric or not unsymmetric_entry(triangle):
        return mirrored(triangle)
    # Upwinding along a line is triangular too, but its rows sum to zero.
    sums_vanish = np.median((abs(triangle.sum(axis=1).A1) <= 1e-8 * sizes)[sizes > 0]) == 1
    if is_operator and (table.symmetric is False or sums_vanish):
        return triangle
    raise InputError(
        f"{key}: {table.file} is not symmetric: it has entries on only one side of the diagonal.",
        "If it holds one triangle of a symmetric matrix, add symmetric = true."
        + " If the matrix is meant to be triangular, add symmetric = false." * is_operator,
    )


def with_checked_symmetry(
    problem: Problem, files: SystemFiles, notice: Callable[[str], None]
) -> SystemFiles:
    """Remove the rounding from symmetric matrices. Only an operator may be unsymmetric."""
    matrices = [*files.operator, *files.capacity, files.mass]
    checked = [
        _symmetrised(key, table, matrix, notice)
        for (key, table), matrix in zip(_matrix_tables(problem).items(), matrices, strict=False)
    ]
    operators, terms = len(files.operator), len(matrices) - 1
    mass = None if files.mass is None else checked[-1]
    return replace(
        files, operator=checked[:operators], capacity=checked[operators:terms], mass=mass
    )


def unsymmetric_entry(matrix: Sparse) -> tuple[int, int] | None:
    """The first entry that differs from its mirror image by more than rounding, if one does."""
    # Relative to the smaller of an entry's two rows, so that a penalty on the other hides nothing.
    skew, sizes = (matrix - matrix.T).tocoo(), _row_sizes(matrix)
    bad = np.flatnonzero(np.abs(skew.data) > 1e-10 * np.minimum(sizes[skew.row], sizes[skew.col]))
    return (skew.row[bad[0]], skew.col[bad[0]]) if len(bad) else None


def _row_sizes(matrix: Sparse) -> Array:
    return abs(matrix).max(axis=1).toarray().ravel()


def _symmetrised(
    key: str, table: MatrixTable, matrix: Sparse, notice: Callable[[str], None]
) -> Sparse:
    if not (entry := unsymmetric_entry(matrix)):
        return symmetric_part(matrix)
    (i, j), is_operator = entry, key.startswith("operator")
    fault = (
        f"{key}: {table.file} is not symmetric: entry ({i + 1}, {j + 1}) is {matrix[i, j]:.6g} "
        f"and entry ({j + 1}, {i + 1}) is {matrix[j, i]:.6g}."
    )
    if is_operator and table.symmetric is False:
        return matrix.tocsr()
    if table.symmetric or not is_operator:
        raise InputError(
            fault,
            "It has entries on both sides of the diagonal, so they must agree. Export it in full "
            "precision" + (", or leave `symmetric` out." if is_operator else "."),
        )
    notice(f"{fault} It is taken as it stands.")
    return matrix.tocsr()
