"""The numbers in a table's cells, and whether their decimal mark is a point or a comma."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from rbcli.arrays import AnyArray
from rbcli.errors import InputError

_OTHER = {".": ",", ",": "."}
_WORD = {".": "point", ",": "comma"}
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f", " ")
    | dict.fromkeys("\u200b\u200e\u200f\ufeff", "")
    | {chr(ord(c) + 0xFEE0): c for c in "0123456789+-.,eE"}  # full-width, from East Asian keyboards
    | {"\u2019": "'", "d": "e", "D": "e"}  # Fortran writes 1.5D+03
)
_NUMBER = {
    mark: re.compile(
        rf"(?P<sign>[-+]?)(?=[{mark}]?\d)"
        rf"(?P<whole>\d*+|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:[{mark}](?P<fraction>\d*+))?(?P<exponent>[eE][-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}
_EITHER_WAY = re.compile(r"\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*")
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity|\u221e)", re.IGNORECASE)

_NO_READING = re.compile(r"[-+]?nan|n/?a|#[a-z]\S*|null|none|-*|\?+", re.IGNORECASE)
_OVERLOAD = re.compile(
    r"[-+]?\s*(inf|infinity|\u221e|over|under|ovld|ovr|ol|overload|overflow|overrange|open"
    r"|burnout|err|error|\*+)",
    re.IGNORECASE,
)


def is_overload(values: AnyArray) -> AnyArray:
    """Whether each value is an instrument's code for no reading, such as SCPI's 9.9E+37."""
    return (np.abs(values) >= 9e37) | (values == -9999) | (values == -99999)


class NumberReader:
    """Converts the columns of one file, and gathers what they show of its decimal mark.

    A value such as 1,234 shows nothing. It is read as a fraction for the time being, and
    `confirm` refuses the file unless its other values bear that out.
    """

    def __init__(self, path: Path, decimal: str | None) -> None:
        self.path = path
        self.decimal = decimal
        # For each mark, the place and text of the first value that proves it or leaves it open.
        self.proofs: dict[str, str] = {}
        self.doubts: dict[str, str] = {}

    def column(self, name: str, cells: Sequence[str], rows: Sequence[int]) -> AnyArray:
        """The finite values of `cells`, which stand in `rows` of the column `name`."""
        joined = "\0".join(cells)
        mark = self.decimal or ("," if "," in joined else ".")
        if _OTHER[mark] not in joined and "_" not in joined:  # float() takes 1_0 for ten
            plain = cells if mark == "." else joined.replace(",", ".").split("\0")
            with suppress(ValueError):
                values = np.fromiter(map(float, plain), np.float64, len(cells))
                if np.isfinite(values).all():
                    if not self.decimal and mark not in self.proofs and mark in joined:
                        marked = [i for i, cell in enumerate(cells) if mark in cell]
                        telling = (i for i in marked if not _EITHER_WAY.fullmatch(cells[i]))
                        i = next(telling, marked[0])
                        self._value(name, cells[i], rows[i])
                    return values
        return np.array([self._value(name, *cell) for cell in zip(cells, rows, strict=True)])

    def readings(self, name: str, cells: Sequence[str], rows: Sequence[int]) -> AnyArray:
        """As `column`, but an empty cell gives NaN, and a word such as OVLD gives infinity."""
        values, texts = np.full(len(cells), np.nan), [cell.strip() for cell in cells]
        words = [i for i, text in enumerate(texts) if not text[-1:].isdigit()]
        overloads = [i for i in words if _OVERLOAD.fullmatch(texts[i])]
        empty = (i for i in words if _NO_READING.fullmatch(texts[i].translate(_TYPOGRAPHY)))
        kept = sorted(set(range(len(cells))).difference(overloads, empty))
        values[overloads] = np.inf
        values[kept] = self.column(name, [cells[i] for i in kept], [rows[i] for i in kept])
        return values

    def _value(self, name: str, cell: str, row: int) -> float:
        place = f"row {row}, column {name}"
        # A leading apostrophe is how a spreadsheet marks a number that it keeps as text.
        text = cell.translate(_TYPOGRAPHY).strip().strip("'")
        if not text:
            raise InputError(
                f"{self.path}, {place}: the value is missing.", "Fill it in, or delete the row."
            )
        place = f"{place}: {cell.strip()[:40]!r}"
        readings = {mark: match for mark in ".," if (match := _NUMBER[mark].fullmatch(text))}
        if not readings and not _NOT_FINITE.fullmatch(text):
            raise InputError(
                f"{self.path}, {place} is not a number.",
                "Write a plain number such as 0.25 or 1e-3, with no unit or formula; "
                "delete the row if it is not a query.",
            )
        value = _to_float(readings[self._mark(readings, text, place)]) if readings else math.nan
        if not math.isfinite(value):
            raise InputError(
                f"{self.path}, {place} is not a finite number.", "Correct it, or delete the row."
            )
        return value

    def _mark(self, readings: dict[str, re.Match[str]], text: str, place: str) -> str:
        if self.decimal:
            if self.decimal not in readings:
                raise InputError(
                    f"{self.path}, {place} is not a number with a decimal {_WORD[self.decimal]}.",
                    "Correct the value, or change --decimal.",
                )
            return self.decimal
        if len(readings) == 1:
            (mark,) = readings
            self.proofs.setdefault(mark, place)
            return mark
        mark = "," if "," in text else "."
        if mark in text:
            self.doubts.setdefault(mark, place)
        return mark

    def confirm(self, delimiter: str, notice: Callable[[str], None]) -> None:
        """Refuse the file if its decimal mark is in doubt. `delimiter` is "" for one column."""
        if len(self.proofs) == 2:
            raise InputError(
                f"{self.path}, {self.proofs[',']} has a decimal comma, "
                f"but {self.proofs['.']} has a decimal point.",
                "Use one decimal mark throughout the table.",
            )
        for mark, place in self.doubts.items():
            if mark in self.proofs:
                continue
            # Spreadsheets that put points between thousands separate fields by ; or tabs.
            if mark == "." and not self.proofs and delimiter not in (";", "\t"):
                continue
            raise InputError(
                f"{self.path}, {place} is ambiguous: "
                f"its {_WORD[mark]} may mark decimals or thousands.",
                f"Give --decimal '{mark}' if it marks decimals, "
                f"or --decimal '{_OTHER[mark]}' if it marks thousands.",
            )
        if not delimiter and "," in self.proofs:  # it could be a row with two fields
            notice(f"{self.path}, {self.proofs[',']} is read as one number with a decimal comma.")


def _to_float(number: re.Match[str]) -> float:
    sign, whole, group, fraction, exponent = number.groups("")
    return float(f"{sign}{whole.replace(group, '')}.{fraction}{exponent}")
