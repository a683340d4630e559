"""Tables of queries, from CSV as people save it or from `.npy`."""

import io
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rbcli.arrays import AnyArray
from rbcli.errors import InputError, naming
from rbcli.files.binary import NPY_MAGIC, ZIP_MAGIC, read_npy
from rbcli.files.channels import TIME, date_column, recognised, renamed
from rbcli.files.delimited import find_header, records
from rbcli.files.headers import match_columns, name_extras
from rbcli.files.numerals import NumberReader, is_overload
from rbcli.files.text import decode, reading
from rbcli.files.timestamps import Origin, elapsed, is_timestamp
from rbcli.files.units import not_converted, row_of_units, split_unit

_XLS_MAGIC = b"\xd0\xcf\x11\xe0"
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers")
_SUMMARIES = ("total", "totals", "grand total", "sum", "summe", "gesamt", "average")


@dataclass(frozen=True)
class DataTable:
    """The records of a table, by column."""

    numbers: dict[str, AnyArray]  # under the names that were asked for; NaN marks a gap
    extras: dict[str, list[str]]  # every other column, in the file's order
    rows: AnyArray  # each record's line in the file, or its row in an array, from 1
    origin: Origin | None = None  # the first row's instant, if the time was given as timestamps
    renamed: frozenset[str] = frozenset()  # those of the user's headers that the table has

    def __len__(self) -> int:
        return len(self.rows)


@dataclass(frozen=True)
class _Wanted:
    """The columns that `read_table` looks for."""

    required: Sequence[str]
    optional: Sequence[str]
    names: Mapping[str, str]
    gaps: Collection[str]

    def read_as(self, headers: Sequence[str]) -> list[str]:
        headers = renamed(headers, self.names)
        return recognised(headers, [*self.required, *self.optional]) if self.gaps else headers

    def columns(
        self, path: Path, headers: Sequence[str], notice: Callable[[str], None]
    ) -> dict[str, int]:
        """Find each name's column, and tell the user of guessed names and of units."""
        chosen, plain = renamed(headers, self.names), self.read_as(headers)
        columns = match_columns(plain, self.required, self.optional)
        if guessed := [
            f"{chosen[i]!r} as {n}" for n, i in columns.items() if chosen[i] != plain[i]
        ]:
            notice(f"{path}: reading {', '.join(guessed)}.")
        if units := {n: unit for n, i in columns.items() if (unit := split_unit(plain[i])[1])}:
            notice(f"{path}: {not_converted(units)}")
        return columns

    def found_in(self, headers: Sequence[str]) -> frozenset[str]:
        """Return those headers of `names` that are among these."""
        return frozenset(own for own in self.names if renamed(headers, {own: ""}) != [*headers])


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    notice: Callable[[str], None],
    names: Mapping[str, str] | None = None,
    gaps: Collection[str] = (),
) -> DataTable:
    """Read the `required` columns and the `optional` ones present as numbers, the rest as text.

    `names` maps a header to the name that it is read as. A table with columns that may have `gaps`
    is a log: its headers may name channels, and its time may be given as timestamps.
    """
    wanted = _Wanted(required, optional, names or {}, gaps)
    if decimal not in (None, ".", ","):
        raise InputError(f"{decimal!r} is not a decimal mark.", "Give --decimal '.' or ','.")
    with reading(path) as file:
        data = file.read()
    if data.startswith(NPY_MAGIC) or path.suffix.lower() == ".npy":
        table = _from_array(path, read_npy(path, io.BytesIO(data)), wanted, notice)
        return _without_overloads(path, table, gaps, notice)
    if data.startswith((ZIP_MAGIC, _XLS_MAGIC)) or path.suffix.lower() in _WORKBOOKS:
        raise InputError(
            f"{path} is a workbook or an archive, not a CSV or .npy table.",
            'Save the sheet as CSV (in Excel: File, Save As, "CSV UTF-8") and give that file.',
        )
    text = decode(data, path, encoding, notice)
    del data
    table = _from_text(path, text, wanted, NumberReader(path, decimal), notice)
    return _without_overloads(path, table, gaps, notice)


def _without_overloads(
    path: Path, table: DataTable, gaps: Collection[str], notice: Callable[[str], None]
) -> DataTable:
    numbers = dict(table.numbers)
    for name in (name for name in numbers if name in gaps):
        if (overloads := is_overload(numbers[name])).any():
            others = f", as are {overloads.sum() - 1:,} more" * bool(overloads.sum() > 1)
            notice(
                f"{path}, row {table.rows[overloads.argmax()]}, column {name}: the value marks an "
                f"overload or an open sensor, and is left out{others}."
            )
            numbers[name] = np.where(overloads, np.nan, numbers[name])
    return replace(table, numbers=numbers)


def _from_text(
    path: Path, text: str, wanted: _Wanted, reader: NumberReader, notice: Callable[[str], None]
) -> DataTable:
    header = find_header(text, [*wanted.required, *wanted.optional], wanted.read_as)
    if header is None:
        raise _no_records(path)
    with naming(f"{path}, row {header.row}"):
        columns = wanted.columns(path, header.cells, notice)
    others = name_extras(header.cells, columns)
    numbers: dict[str, list[AnyArray]] = {name: [] for name in columns}
    extras: dict[str, list[str]] = {name: [] for name in others}
    lines, stamps = [], list[str]()
    for index, (rows, batch) in enumerate(records(path, text, header)):
        # With no query below it, a row of words is more likely a faulty query.
        if index == 0 and len(batch) > 1 and (units := row_of_units(batch[0], columns)):
            notice(f"{path}, row {rows[0]} is read as units, not a query: {not_converted(units)}")
            rows, batch = rows[1:], batch[1:]
        cells = list(zip(*batch, strict=True))
        for name, i in columns.items():
            if name == TIME and wanted.gaps and (stamps if index else is_timestamp(cells[i][0])):
                stamps.extend(cells[i])
            else:
                read = reader.readings if name in wanted.gaps else reader.column
                numbers[name].append(read(name, cells[i], rows))
        for name, i in others.items():
            extras[name].extend(map(str.strip, cells[i]))
        lines.append(np.fromiter(rows, np.int64, len(rows)))
    if not lines:
        raise _no_records(path)
    reader.confirm(header.delimiter, notice)
    for name, i in others.items():
        if not header.cells[i] and not any(extras[name]):
            del extras[name]
        elif (label := extras[name][-1]).casefold().rstrip(":") in _SUMMARIES:
            notice(
                f"{path}, row {lines[-1][-1]} is labelled {label!r}, but is read as a query. "
                "Delete it if it sums up the others."
            )
        elif not any(header.cells[i:]):  # unquoted decimal commas spill into such a column
            notice(f"{path}: column {i + 1} has values but no header; it is kept as {name}.")
    every_row, origin = np.concatenate(lines), None
    if stamps:
        dated = [name for name, i in others.items() if i == date_column(header.cells)]
        if dated and extras[dated[0]][0] not in stamps[0]:
            stamps = [" ".join(pair) for pair in zip(extras.pop(dated[0]), stamps, strict=True)]
        times, origin = elapsed(path, stamps, every_row.tolist(), notice)
        numbers[TIME] = [times]
    values = {name: np.concatenate(parts) for name, parts in numbers.items()}
    return DataTable(values, extras, every_row, origin, wanted.found_in(header.cells))


def _from_array(
    path: Path, array: AnyArray, wanted: _Wanted, notice: Callable[[str], None]
) -> DataTable:
    if not array.nbytes:
        raise _no_records(path)
    extras, required, optional = {}, wanted.required, wanted.optional
    if fields := array.dtype.names:
        array = array.reshape(-1)
        with naming(path):
            positions = wanted.columns(path, fields, notice)
        columns = {name: array[fields[i]] for name, i in positions.items()}
        for name, i in name_extras(fields, positions).items():
            extras[name] = [
                cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
                for cell in array[fields[i]].tolist()
            ]
    else:
        shape, names = array.shape, [*required, *optional]
        if array.ndim < 2:
            array = array.reshape((-1, 1) if len(required or names) == 1 else (1, -1))
        if array.ndim > 2 or array.shape[1] not in (len(required), len(names)):
            layouts = dict.fromkeys(f"({', '.join(n)})" for n in (required, names) if n)
            raise InputError(
                f"{path} holds an array of shape {shape}.",
                f"Save one row for each query, with the columns {' or '.join(layouts) or '()'}.",
            )
        columns = dict(zip(names, array.T, strict=False))
    numbers = {n: _real(path, n, column, n in wanted.gaps) for n, column in columns.items()}
    rows = np.arange(1, len(array) + 1)
    return DataTable(numbers, extras, rows, None, wanted.found_in(fields or ()))


def _real(path: Path, name: str, column: AnyArray, has_gaps: bool) -> AnyArray:
    if column.dtype.kind not in "fiu" or column.ndim != 1:
        raise InputError(
            f"{path}, column {name}: its {column.dtype} entries are not single real numbers.",
            "Save an array of floats.",
        )
    values = column.astype(np.float64)
    if not has_gaps and len(bad := np.flatnonzero(~np.isfinite(values))):
        raise InputError(
            f"{path}, row {bad[0] + 1}, column {name}: {values[bad[0]]} is not a finite number.",
            "Correct it, or delete the row.",
        )
    return values


def _no_records(path: Path) -> InputError:
    return InputError(
        f"{path} has no records.", "A table has a header and then one row for each query."
    )
