"""The matrices of E du/dt = A u + B q, y = C u + D q, as the model-reduction benchmarks have them.

They are variables of one MATLAB or `.npz` file, or Matrix Market files NAME.A, NAME.B and so on.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rbcli.arrays import Array, Sparse
from rbcli.errors import InputError
from rbcli.files.matrices import EmptyArray, MissingVariable, Stored, as_matrix, read_array


@dataclass
class DescriptorSystem:
    """`ranges` (inputs, 2) holds the least and greatest value of each input, if the file does."""

    e: Sparse
    a: Sparse
    b: Array
    c: Array
    d: Array
    ranges: Array | None


def member_files(path: Path) -> dict[str, Path]:
    """The file of each matrix, if `path` names a system that has one file for each."""
    stem = path.with_suffix("") if path.suffix == ".A" else path
    files = {letter: stem.with_name(f"{stem.name}.{letter}") for letter in "EABCD"}
    return files if not stem.is_file() and files["A"].is_file() else {}


def read_state_space(path: Path, notice: Callable[[str], None]) -> DescriptorSystem:
    from scipy.sparse import identity

    stored = {name: _member(path, name) for name in (*"EABCD", "input_ranges")}
    for name in (name for name in "AB" if stored[name] is None):
        raise InputError(
            f"{path} has no matrix {name}.",
            "Save A and B of E du/dt = A u + B q in it. A system of second order is not supported.",
        )
    a = as_matrix(path, stored["A"])
    size = a.shape[0]
    e = identity(size, format="csr") if stored["E"] is None else as_matrix(path, stored["E"])
    if e.shape != a.shape:
        raise _misfit(path, "E", e.shape, f"that of A, {a.shape}")
    b = _dense(path, "B", stored["B"], size, axis=0)
    if stored["C"] is None:
        notice(f"{path} has no matrix C, so C is taken to be the transpose of B.")
    c = b.T if stored["C"] is None else _dense(path, "C", stored["C"], size, axis=1)
    d = np.zeros((len(c), b.shape[1]))
    if stored["D"] is not None and abs(stored["D"]).max() != 0:
        given = _dense(path, "D", stored["D"], len(c), axis=0)
        if given.shape != d.shape:
            raise _misfit(path, "D", given.shape, f"outputs by inputs, {d.shape}")
        d = given
    ranges = stored["input_ranges"]
    return DescriptorSystem(e, a, b, c, d, ranges if np.shape(ranges) == (b.shape[1], 2) else None)


def _member(path: Path, name: str) -> Stored:
    """The array of this name in either case, or None if it is absent or empty."""
    if files := member_files(path):
        return read_array(files[name]) if name in files and files[name].is_file() else None
    for spelling in (name, name.lower()):
        try:
            return read_array(path, spelling)
        except (MissingVariable, EmptyArray):
            continue
    return None


def _dense(path: Path, name: str, stored: Stored, size: int, axis: int) -> Array:
    """The matrix with `size` entries along `axis`. It may be stored transposed."""
    matrix = np.atleast_2d(stored if isinstance(stored, np.ndarray) else stored.toarray())
    if matrix.ndim != 2 or size not in matrix.shape:
        raise _misfit(path, name, matrix.shape, f"one with {size:,} {('rows', 'columns')[axis]}")
    if not np.isfinite(matrix).all():
        raise InputError(f"{path}: {name} has an entry that is not finite.", "Export it again.")
    return matrix if matrix.shape[axis] == size else matrix.T


def _misfit(path: Path, name: str, shape: tuple[int, ...], wanted: str) -> InputError:
    return InputError(
        f"{path}: {name} has the shape {shape}, and it needs {wanted}.",
        "Check the matrices against E du/dt = A u + B q, y = C u + D q.",
    )
