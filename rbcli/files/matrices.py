"""Matrices and vectors that other programs assembled, in any of the formats that rbdo reads."""

import codecs
import gzip
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from rbcli.arrays import AnyArray, Indices, Sparse
from rbcli.errors import InputError
from rbcli.files.binary import NPY_MAGIC, ZIP_MAGIC, parsing, read_npy
from rbcli.files.entry_lists import EntryList, entry_width, read_entry_list
from rbcli.files.harwell_boeing import is_harwell_boeing, read_harwell_boeing
from rbcli.files.matrix_market import read_matrix_market
from rbcli.files.text import reading

# A few bytes can declare any size, so sizes are checked before memory is taken for them.
MAX_ROWS = 50_000_000
MAX_DATASET_ENTRIES = 500_000_000

_GZIP_MAGIC = b"\x1f\x8b"
_MAT_V73 = (b"\x00\x02IM", b"\x02\x00MI")  # the version field; the text before it varies
_MATLAB_NUMBERS = ("double", "single", "sparse", "int", "uint", "logical")
_AGAIN = "Export the file again."


Stored = Any  # an array, a sparse matrix or an EntryList


class MissingVariable(InputError):
    """A file has no array of the wanted name."""


class EmptyArray(InputError):
    """An array has no entries."""


def common_unknowns(stored: Sequence[Stored]) -> tuple[Indices, int]:
    """The sorted labels of the unknowns, if any file has labels, and the number of unknowns.

    A list of entries need not reach every unknown, so its size comes from all files together.
    """
    lists = [each for each in stored if isinstance(each, EntryList)]
    labelled = [each.indices.ravel() for each in lists if each.is_labelled]
    labels = np.unique(np.concatenate([np.zeros(0, np.int64), *labelled]))
    sizes = [max(each.shape, default=1) for each in stored if not isinstance(each, EntryList)]
    sizes += [int(each.indices.max()) + 1 for each in lists if not each.is_labelled]
    return labels, len(labels) or max(sizes)


def _sized(path: Path, stored: Stored, unknowns: tuple[Indices, int] | None) -> Stored:
    if not isinstance(stored, EntryList):
        return stored
    labels, size = unknowns or common_unknowns([stored])
    _check_size(path, (size, size))
    return stored.assembled(labels, size)


def as_matrix(path: Path, stored: Stored, unknowns: tuple[Indices, int] | None = None) -> Sparse:
    """What `read_array` found in `path`, as a square float64 CSR matrix."""
    from scipy.sparse import csr_matrix

    stored = _sized(path, stored, unknowns)
    if len(stored.shape) != 2 or stored.shape[0] != stored.shape[1]:
        raise InputError(
            f"{path} holds an array of shape {stored.shape}, not a square matrix.",
            "An operator has one row and one column for each unknown.",
        )
    matrix = csr_matrix(stored)
    matrix.sum_duplicates()
    if len(bad := np.flatnonzero(~np.isfinite(matrix.data))):
        row = np.searchsorted(matrix.indptr, bad[0], side="right")
        place = f"row {row}, column {matrix.indices[bad[0]] + 1}"
        raise _not_finite(path, place, matrix.data[bad[0]])
    return matrix


def as_vector(path: Path, stored: Stored, unknowns: tuple[Indices, int] | None = None) -> AnyArray:
    """What `read_array` found in `path`, a row or a column, as a 1-D float64 array."""
    stored = _sized(path, stored, unknowns)
    if math.prod(stored.shape) != max(stored.shape, default=1):
        raise InputError(
            f"{path} holds an array of shape {stored.shape}, not a vector.",
            "Save a single row or column, with one entry for each unknown.",
        )
    vector = (stored if isinstance(stored, np.ndarray) else stored.toarray()).ravel()
    if len(bad := np.flatnonzero(~np.isfinite(vector))):
        raise _not_finite(path, f"entry {bad[0] + 1}", vector[bad[0]])
    return vector


def _not_finite(path: Path, place: str, value: float) -> InputError:
    return InputError(
        f"{path}, {place} (counting from 1): {value} is not a finite number.",
        "Check the assembly that wrote it, then export it again.",
    )


def read_array(path: Path, variable: str | None = None, wants_vector: bool = False) -> Stored:
    """The file's content in float64, with sound sizes and indices.

    `variable` picks one of several named arrays, and `wants_vector` the right-hand side of a file
    that has a matrix too.
    """
    with reading(path) as file:
        start = file.read(128)
        file.seek(0)
        if start.startswith(ZIP_MAGIC) or (path.suffix.lower() == ".npz" and not start):
            with parsing(path, "a .npz file"):
                return _checked(path, _from_npz(path, file, variable))
        if start.startswith(b"\x89HDF") or start[124:] in _MAT_V73:
            with parsing(path, "a MATLAB v7.3 file"):
                return _checked(path, _from_hdf5(path, file, variable))
        if start.startswith(b"# Created by Octave"):
            raise InputError(f"{path} is in Octave's text format.", "Save it with save -v7.")
        if start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
            with parsing(path, "a MATLAB file"):
                return _checked(path, _from_mat(path, file, variable))
        _refuse_variable(path, variable)
        if start.startswith(NPY_MAGIC) or path.suffix.lower() == ".npy":
            return _checked(path, read_npy(path, file))
        with parsing(path, "a matrix file"):
            return _from_text(path, file, start, wants_vector)


def _from_text(path: Path, file: IO[bytes], start: bytes, wants_vector: bool) -> Stored:
    raw: Any = gzip.open(file) if start.startswith(_GZIP_MAGIC) else file  # noqa: SIM115
    is_wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    with io.TextIOWrapper(raw, "utf-16" if is_wide else "utf-8-sig", "replace") as text:
        lines = text.read(4096).splitlines()
        text.seek(0)
        if is_harwell_boeing(lines):
            return _checked(path, read_harwell_boeing(path, text, wants_vector))
        if entry_width(lines):
            return read_entry_list(path, text, lines)
        return _checked(path, read_matrix_market(path, text))


def _check_size(path: Path, shape: tuple[int, ...]) -> None:
    if max(shape, default=1) > MAX_ROWS:
        raise InputError(
            f"{path} declares the shape {shape}; the limit is {MAX_ROWS:,} unknowns.",
            "If it should be smaller, it is damaged: export it again.",
        )


def _checked(path: Path, stored: Any) -> AnyArray | Sparse:
    if stored.dtype.kind == "c" or stored.dtype.names == ("real", "imag"):
        raise InputError(f"{path} is complex.", "Only real systems are supported.")
    if stored.dtype.kind not in "fiub":
        raise InputError(
            f"{path} holds {stored.dtype} entries, not numbers.", "Save an array of real numbers."
        )
    if 0 in stored.shape:
        raise EmptyArray(f"{path} holds an empty array.", _AGAIN)
    _check_size(path, stored.shape)
    if hasattr(stored, "indptr"):  # SciPy's compiled code trusts these indices
        try:
            stored.check_format(full_check=True)
            if (np.diff(stored.indptr) < 0).any():
                raise ValueError("indptr decreases")
        except ValueError as error:
            raise InputError(
                f"{path} has sparse indices that are out of range: {error}.", _AGAIN
            ) from error
    return stored.astype(np.float64, copy=False)


def _refuse_variable(path: Path, variable: str | None) -> None:
    if variable is not None:
        raise InputError(
            f"{path} has no variable {variable!r}: its format holds one array, without a name.",
            "Remove the key `variable`.",
        )


def _pick(path: Path, names: Sequence[str], variable: str | None) -> str:
    if not names:
        raise InputError(
            f"{path} holds no numeric array.",
            "Save the matrix as a variable of its own, not inside a struct or a cell.",
        )
    if variable is None and len(names) == 1:
        return names[0]
    if variable is not None and variable in names:
        return variable
    cause = "holds several arrays" if variable is None else f"has no numeric array {variable!r}"
    raise MissingVariable(
        f"{path} {cause}; choose from {', '.join(names)}.",
        f'Name one beside the file, as in variable = "{names[0]}".',
    )


def _from_npz(path: Path, file: IO[bytes], variable: str | None) -> AnyArray | Sparse:
    from scipy.sparse import load_npz

    with np.load(file, allow_pickle=False) as archive:
        if not {"format", "shape", "data"} <= set(archive.files):
            return np.asarray(archive[_pick(path, archive.files, variable)])
    _refuse_variable(path, variable)
    file.seek(0)
    return load_npz(file)


def _from_mat(path: Path, file: IO[bytes], variable: str | None) -> AnyArray | Sparse:
    from scipy.io import loadmat, whosmat

    names = [name for name, _, kind in whosmat(file) if kind.startswith(_MATLAB_NUMBERS)]
    name = _pick(path, [name for name in names if not name.startswith("__")], variable)
    return loadmat(file, variable_names=[name])[name]


def _from_hdf5(path: Path, file: IO[bytes], variable: str | None) -> AnyArray | Sparse:
    import h5py
    from scipy.sparse import csc_matrix

    def members(group: Any) -> dict[str, Any]:
        """Those that are in this file: a link may lead to any other."""
        return {n: group[n] for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink)}

    with h5py.File(file, "r") as root:
        nodes = {
            name: node
            for name, node in members(root).items()
            if np.bytes_(node.attrs.get("MATLAB_class", "")).decode().startswith(_MATLAB_NUMBERS)
        }
        node = nodes[_pick(path, list(nodes), variable)]
        if node.attrs.get("MATLAB_empty"):
            return np.empty(0)
        if "MATLAB_sparse" not in node.attrs:
            return _dataset(path, node).T  # MATLAB stores columns first
        parts = {name: _dataset(path, part).ravel() for name, part in members(node).items()}
        shape = (int(node.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1)
    # A matrix of zeros has neither values nor row indices.
    values, rows = parts.get("data", np.empty(0)), parts.get("ir", np.empty(0))
    if values.dtype.names:
        return values  # complex, which is refused with the other formats'
    return csc_matrix((values, rows.astype(np.int64), parts["jc"].astype(np.int64)), shape=shape)


def _dataset(path: Path, dataset: Any) -> AnyArray:
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{path} keeps its numbers in other files.", "Save it as one file.")
    if math.prod(dataset.shape) > MAX_DATASET_ENTRIES:
        raise InputError(
            f"{path} declares an array of shape {dataset.shape[::-1]}; "
            f"the limit is {MAX_DATASET_ENTRIES:,} entries.",
            "Save a large matrix as a sparse one.",
        )
    return np.asarray(dataset[()])
