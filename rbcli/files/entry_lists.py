"""Text files that list entries and state no size, as Abaqus and CalculiX write them.

| A line holds | Written by |
|---|---|
| node, component, node, component, value | Abaqus, for a matrix in FORMAT=MATRIX INPUT |
| node, component, value (after *CLOAD) | Abaqus, for a load in that format |
| row, column, value | CalculiX; Abaqus in FORMAT=COORDINATE |
| row, value | Abaqus, for a load in FORMAT=COORDINATE |
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from rbcli.arrays import AnyArray, Indices, Sparse
from rbcli.errors import InputError
from rbcli.files.matrix_market import read_entries

_COMPONENTS = 1000  # the label of a degree of freedom is node * _COMPONENTS + component
_CALCULIX = {".sti", ".mas", ".con", ".sph"}
_ENTRY = re.compile(r"\s*(-?\d+\s*[,\s]\s*){1,4}[-+]?[.\d]+([eEdD][-+]?\d+)?\s*")


@dataclass
class EntryList:
    """The entries of a matrix or a vector, with one row of `indices` for each axis.

    If the list `is_labelled`, an index is the label of a degree of freedom. Otherwise it is a row
    or a column, from 0. `mirrors` says that the format lets one triangle stand for both.
    """

    indices: Indices
    values: AnyArray
    is_labelled: bool
    mirrors: bool

    def assembled(self, labels: Indices, size: int) -> AnyArray | Sparse:
        """The matrix or vector on `size` unknowns, whose sorted `labels` are given if known."""
        from scipy.sparse import coo_matrix

        indices = np.searchsorted(labels, self.indices) if self.is_labelled else self.indices
        size = len(labels) if self.is_labelled else max(size, indices.max() + 1)
        if len(indices) == 1:
            return np.bincount(indices[0], self.values, size)
        matrix = coo_matrix((self.values, tuple(indices)), (size, size))
        return mirrored(matrix) if self.mirrors and is_triangular(matrix) else matrix


def is_triangular(matrix: Sparse) -> bool:
    rows, columns = matrix.nonzero()
    return not ((rows < columns).any() and (rows > columns).any())


def mirrored(triangle: Sparse) -> Sparse:
    """The symmetric matrix of which this is one triangle."""
    from scipy.sparse import diags

    return (triangle + (triangle - diags(triangle.diagonal())).T).tocsr()


def describe_label(label: int) -> str:
    return "node {}, component {}".format(*divmod(int(label), _COMPONENTS))


def entry_width(lines: list[str]) -> int:
    """The number of columns in a list of entries that starts with these lines, or else 0."""
    first = next((line for line in lines if line.strip() and line.lstrip()[0] != "*"), "")
    width = len(first.replace(",", " ").split())
    return width if _ENTRY.fullmatch(first) and width in (2, 3, 5) else 0


def read_entry_list(path: Path, text: IO[str], start: list[str]) -> EntryList:
    """Read the file, whose first lines are `start`."""
    width = entry_width(start)
    table = read_entries(path, text, 1, width, _cleaned)
    indices, values = table[:, :-1].T, table[:, -1]
    has_keyword = any(line.upper().startswith("*CLOAD") for line in start)
    is_labelled = width == 5 or (width == 3 and has_keyword)
    is_valid = (indices == np.floor(indices)) & (np.abs(indices) < 1e12)
    if is_labelled:  # Abaqus gives its internal nodes negative numbers
        is_valid[1::2] &= (indices[1::2] >= 0) & (indices[1::2] < _COMPONENTS)
    else:
        is_valid &= indices >= 1
    if not is_valid.all():
        raise InputError(
            f"{path}: entry {is_valid.all(axis=0).argmin() + 1} has an index that is out of range.",
            "Rows and columns are whole numbers that count from 1. If Abaqus wrote negative ones, "
            "export with FORMAT=MATRIX INPUT.",
        )
    indices = indices.astype(np.int64)
    indices = indices[::2] * _COMPONENTS + indices[1::2] if is_labelled else indices - 1
    return EntryList(indices, values, is_labelled, is_labelled or path.suffix.lower() in _CALCULIX)


def _cleaned(line: str) -> str:
    return "\n" if line.lstrip().startswith("*") else line.replace(",", " ")
