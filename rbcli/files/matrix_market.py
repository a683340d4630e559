"""Matrix Market files.

`scipy.io.mmread` stops reading a value at the first character that it does not know, so it takes
`1,5` and Fortran's `1.5D+03` for other numbers without a word. This reader refuses or reads them.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np

from rbcli.arrays import AnyArray, Indices, Sparse
from rbcli.errors import InputError

_BLOCK_CHARACTERS = 1 << 20
_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
_BEFORE_A_VALUE = {1: "", 2: "a row and ", 3: "a row, a column and ", 5: "four labels and "}
_AGAIN = "Export or copy the file again."


def read_matrix_market(path: Path, text: IO[str]) -> AnyArray | Sparse:
    """The array or COO matrix in the open file `path`."""
    from scipy.sparse import coo_matrix

    sparse, mirror = _banner(path, text.readline(1024))
    line, sizes = _sizes(path, text, 3 if sparse else 2)
    entries = read_entries(path, text, line + 1, 3 if sparse else 1)
    height, width = sizes[:2]
    if mirror and height != width:
        raise InputError(f"{path} is marked symmetric, but is {height} x {width}.", _AGAIN)
    dense = height * (height + mirror) // 2 if mirror else height * width
    declared = sizes[2] if sparse else dense
    if len(entries) != declared:
        raise InputError(
            f"{path} declares {declared} entries but has {len(entries)}: "
            "it is truncated, or its size line is wrong.",
            _AGAIN,
        )
    if not sparse and not mirror:
        return entries.reshape(width, height).T
    if sparse:
        rows, columns = _indices(path, entries[:, :2], height, width)
    else:
        columns, rows = np.triu_indices(height, int(mirror < 0))
    values = entries[:, -1]
    if mirror:
        if (rows < columns).any() and (rows > columns).any():
            raise InputError(
                f"{path} is marked symmetric, but has entries on both sides of the diagonal.",
                "If it lists every entry, write 'general' in its first line; "
                "otherwise keep to the lower triangle.",
            )
        off = rows != columns
        rows, columns = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
        values = np.r_[values, mirror * values[off]]
    return coo_matrix((values, (rows, columns)), shape=(height, width))


def _banner(path: Path, line: str) -> tuple[bool, int]:
    """Whether the entries have indices, and the sign with which they mirror (0: they do not)."""
    match line.lower().lstrip("% ").split():
        case ["matrixmarket", "matrix", _, "complex", _]:
            raise InputError(f"{path} is complex.", "Only real systems are supported.")
        case ["matrixmarket", "matrix", _, "pattern", _]:
            raise InputError(
                f"{path} holds a sparsity pattern without values.", "Export the values too."
            )
        case [
            "matrixmarket",
            "matrix",
            "coordinate" | "array" as layout,
            "real" | "double" | "integer" | "unsigned-integer",
            symmetry,
        ] if symmetry in _MIRROR:
            return layout == "coordinate", _MIRROR[symmetry]
    raise InputError(
        f"{path} is not a Matrix Market, Harwell-Boeing, Abaqus, CalculiX, .npz, .npy or .mat "
        "file.",
        "A Matrix Market file starts with a line such as "
        "'%%MatrixMarket matrix coordinate real general', and then its size.",
    )


def _sizes(path: Path, text: IO[str], count: int) -> tuple[int, list[int]]:
    """The number of the size line, and the `count` sizes on it."""
    for number, line in enumerate(text, 2):
        if words := line.partition("%")[0].split():
            if len(words) == count and all(w.isdecimal() and len(w) < 19 for w in words):
                return number, [int(word) for word in words]
            raise InputError(
                f"{path}, line {number}: {line.strip()[:60]!r} is not a valid size line.",
                f"It gives the numbers of rows and columns{', then of entries' * (count == 3)}.",
            )
    raise InputError(f"{path} is truncated: it has no size line.", _AGAIN)


def read_entries(
    path: Path, text: IO[str], first: int, width: int, cleaned: Callable[[str], str] | None = None
) -> AnyArray:
    """The numbers on the remaining lines, of which the next is line `first`: (entries, width)."""
    blocks = [np.empty((0, width))]
    tail: list[str] = []
    while lines := text.readlines(_BLOCK_CHARACTERS):
        lines = list(map(cleaned, lines)) if cleaned else lines
        block = _numbers(lines, width)
        if block is None:
            bad = next(i for i, line in enumerate(lines) if _numbers([line], width) is None)
            raise InputError(
                f"{path}, line {first + bad}: {lines[bad].strip()[:60]!r} is not "
                f"{_BEFORE_A_VALUE[width]}a real number.",
                "Check that the file is complete and has decimal points, not commas.",
            )
        blocks.append(block)
        first += len(lines)
        tail = (tail + lines[-10:])[-10:]
    # A cut inside the last value leaves a valid number, which only its neighbours betray.
    if tail and not tail[-1][-1].isspace() and "%" not in tail[-1]:
        *others, last = [len(line.split()[-1].lstrip("+-")) for line in tail if line.strip()]
        if others and min(others) > max(last, 8):
            raise InputError(
                f"{path} seems truncated in its last value, {tail[-1].split()[-1]}.",
                f"{_AGAIN} If it is complete, end its last line with a line break.",
            )
    return np.concatenate(blocks)


def _numbers(lines: list[str], width: int) -> AnyArray | None:
    fortran = (line.replace("D", "e").replace("d", "e") for line in lines)
    for spelling in (lines, fortran):
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):  # of no data
            block = np.loadtxt(spelling, comments="%", ndmin=2)
            return block.reshape(-1, width) if block.shape[1] == width or not block.size else None
    return None


def _indices(path: Path, indices: Indices, height: int, width: int) -> AnyArray:
    """The rows and the columns of the entries, from 0: (2, entries)."""
    valid = (indices >= 1) & (indices <= (height, width)) & (indices == np.floor(indices))
    if len(bad := np.flatnonzero(~valid.all(axis=1))):
        row, column = indices[bad[0]]
        raise InputError(
            f"{path}: entry {bad[0] + 1} has the index ({row:.15g}, {column:.15g}), "
            f"which is out of range for a {height} x {width} matrix.",
            "Matrix Market counts rows and columns from 1. Check the indices and the size line.",
        )
    return indices.T.astype(np.int64) - 1
