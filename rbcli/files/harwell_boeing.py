"""Harwell-Boeing and Rutherford-Boeing files, as ANSYS and the sparse matrix collections have them.

`scipy.io.hb_read` reads neither one stored triangle nor a right-hand side, and it splits lines at
spaces, which a Fortran format need not leave between two numbers.
"""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO

import numpy as np

from rbcli.arrays import AnyArray, Sparse
from rbcli.errors import InputError
from rbcli.files.entry_lists import is_triangular, mirrored

_TYPE_LINE = re.compile(r"([RCPIQ])([SUHZR])([AE])\s+(\d+)\s+(\d+)\s+(\d+)\b", re.IGNORECASE)
_FORMAT = re.compile(r"\((?:(\d+)P,?)?(\d*)(?:I|ES?|D|F|G)(\d+)[.\dE]*\)")
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+]\d{3}$)")  # Fortran writes 1e-100 as 1.0-100
_AGAIN = "Export or copy the file again."


def is_harwell_boeing(lines: list[str]) -> bool:
    """Whether a file that starts with these lines is of this format."""
    return len(lines) > 3 and bool(_TYPE_LINE.match(lines[2])) and "(" in lines[3]


def read_harwell_boeing(path: Path, text: IO[str], wants_vector: bool) -> AnyArray | Sparse:
    """The file's matrix. With `wants_vector`, its right-hand side if it has one."""
    from scipy.sparse import csc_matrix

    _, counts, types, formats = islice(text, 4)
    header = _TYPE_LINE.match(types.upper())
    assert header
    (field, symmetry, storage), sizes = header.groups()[:3], header.groups()[3:]
    height, width, entries = map(int, sizes)
    if field == "C":
        raise InputError(f"{path} is complex.", "Only real systems are supported.")
    if field in "PQ":
        raise InputError(
            f"{path} holds a sparsity pattern without values.", "Export the values too."
        )
    if storage == "E":
        raise InputError(f"{path} holds one matrix for each element.", "Export the assembled one.")
    _, *line_counts = map(int, counts.split())
    has_rhs = len(line_counts) > 3 and line_counts[3] > 0
    rhs_type, rhs_count, *_ = next(text).upper().split() if has_rhs else ("", "0")
    sections = zip(_FORMAT.findall(formats.upper().replace(" ", "")), line_counts, strict=False)
    starts, rows, values = (
        _section(path, text, *next(sections), count) for count in (width + 1, entries, entries)
    )
    if wants_vector and has_rhs:
        if rhs_type[0] != "F" or int(rhs_count) != 1:
            raise InputError(
                f"{path} holds several right-hand sides, or sparse ones.",
                "Export each load to a file of its own, as a full vector.",
            )
        vectors = len(rhs_type.replace("N", ""))  # a guess and a solution may follow the load
        return _section(path, text, *next(sections), height * vectors)[:height]
    matrix = csc_matrix((values, rows.astype(int) - 1, starts.astype(int) - 1), (height, width))
    matrix.check_format(full_check=True)
    if symmetry in "UR":
        return matrix
    if not is_triangular(matrix):
        raise InputError(
            f"{path} is marked symmetric, but has entries on both sides of the diagonal.",
            "If it lists every entry, write RUA in its third line.",
        )
    return matrix - matrix.T if symmetry == "Z" else mirrored(matrix)


def _section(
    path: Path, text: Iterator[str], format: tuple[str, str, str], line_count: int, count: int
) -> AnyArray:
    """The `count` numbers on the next lines, whose `format` is (scale, repeats, width)."""
    lines = [line.rstrip("\r\n").upper().replace("D", "E") for line in islice(text, line_count)]
    words = " ".join(lines).split()
    if len(words) != count:  # some numbers fill their fields
        width, end = int(format[2]), int(format[1] or 1) * int(format[2])
        fields = (line[i : i + width].strip() for line in lines for i in range(0, end, width))
        words = list(filter(None, fields))
    is_cut = len(lines) > 1 and len(lines[-1]) % max(1, len(lines[0]) // int(format[1] or 1))
    if len(words) != count or (is_cut and len(words[-1]) < min(map(len, words[:-1])) - 1):
        raise InputError(f"{path} is truncated, or its header is wrong.", _AGAIN)
    try:
        numbers = np.array(words, float)
    except ValueError:
        words = [_BARE_EXPONENT.sub("E", word) for word in words]
        numbers = np.array(words, float)
    if scale := int(format[0] or 0):  # kP divides only the numbers that have no exponent
        numbers[["E" not in word for word in words]] /= 10**scale
    return numbers
