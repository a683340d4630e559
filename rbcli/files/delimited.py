"""The layout of a CSV file: its delimiter, its header row and the records below."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain, islice, pairwise
from pathlib import Path
from typing import Any

from rbcli.errors import InputError
from rbcli.files.headers import loose, loose_name

HEADER_LINES = 200  # the header is among this many lines at the top
_DELIMITERS = "\t;,|"  # where two fit equally well, the earlier is less likely to be mere text
_DECLARED = re.compile(r'"?sep=([^\w"\n])"?[,;\t ]*\n', re.IGNORECASE)
_SPACED_UNIT = re.compile(r"(?<=\w) ?(?:\[[^][]*\]|\((?:[^()]|\([^()]*\))*+\))")
_BLOCK_CHARACTERS = 1 << 16
_BATCH_RECORDS = 512  # few enough to be freed before the garbage collector walks them twice


@dataclass(frozen=True)
class TableHeader:
    cells: list[str]
    delimiter: str  # "" if there is only one column
    row: int  # its first line, from 1
    end: int  # its last line, since a quoted cell may hold line breaks


def find_header(
    text: str, names: Sequence[str], read_as: Callable[[list[str]], list[str]] = list
) -> TableHeader | None:
    """The row that has most of `names`, or else the first that looks like part of a table.

    `read_as` gives the headers under which a row's cells would be read.
    """
    lines = list(islice(_lines(text), HEADER_LINES))
    declared = _DECLARED.match(text)
    starts = [i for i in range(bool(declared), len(lines)) if lines[i].strip()]
    comments = {i for i in starts if lines[i].lstrip().startswith(("#", "%"))}
    body = [lines[i] for i in starts if i not in comments]
    usual = [d for d in _DELIMITERS if 2 * sum(d in line for line in body) > len(body)]
    delimiters = declared[1] if declared else "".join(dict.fromkeys([*usual, *_DELIMITERS]))
    keys = {loose(name) for name in names}

    def rank(header: TableHeader) -> tuple[int, bool, int]:
        """A title such as `k (first try)` loses to a row with the bare name."""
        cells = read_as(header.cells)
        named, bare = (len(keys.intersection(map(f, cells))) for f in (loose_name, loose))
        return named, header.row - 1 not in comments, bare

    candidates = []
    for header in _rows(lines, starts, delimiters, keys):
        if keys and rank(header) == (len(keys), True, len(keys)):
            return header
        candidates.append(header)
    best = max(candidates, key=rank, default=None)
    if not usual and not declared and not (best and rank(best)[0]):
        # Any title splits at spaces, so the row below must split alike.
        spaced = list(_rows(lines, starts, " ", keys))
        for header, below in pairwise(spaced):
            if rank(header)[0] and _filled(header) == _filled(below) and not rank(below)[0]:
                return header
    if best and rank(best)[0]:
        return best
    plain = [header for header in candidates if header.row - 1 not in comments]
    tabular = (header for header in plain if header.delimiter in usual and _filled(header) > 1)
    return next(chain(tabular, plain), None)


def _joined(unit: re.Match[str]) -> str:
    """Keeps a unit with its name where spaces separate the columns."""
    return unit[0].replace(" ", "\u00a0")


def _filled(header: TableHeader) -> int:
    return sum(map(bool, header.cells))


def _rows(
    lines: list[str], starts: list[int], delimiters: str, keys: set[str]
) -> Iterator[TableHeader]:
    """Split each line alone, since a title may be bad CSV, by each delimiter into headers."""
    for start in starts:
        # numpy.savetxt and its like write the header as a comment.
        first = re.sub(r"^ *[#%] *(?=\w)", "", lines[start]) if keys else lines[start]
        rest = lines[start + 1 : start + 20] if '"' in first else []
        present = [delimiter for delimiter in delimiters if delimiter in first + "".join(rest)]
        for delimiter in present or [""]:
            line = _SPACED_UNIT.sub(_joined, first) if delimiter == " " else first
            reader = _reader("".join([line, *rest]), delimiter)
            try:
                cells = [cell.strip() for cell in next(reader)]
            except csv.Error:
                continue
            if first != lines[start] and delimiter != " " and loose_name(cells[0]) not in keys:
                cells[0] = lines[start].removesuffix(first).lstrip() + cells[0]
            if any(cells):
                yield TableHeader(
                    cells, delimiter if len(cells) > 1 else "", start + 1, start + reader.line_num
                )


def records(
    path: Path, text: str, header: TableHeader
) -> Iterator[tuple[Sequence[int], list[list[str]]]]:
    """Batches of the records below the header, each as wide as it, and their line numbers."""
    reader = _reader(text, header.delimiter, skip=header.end)
    width = len(header.cells)
    while True:
        first = header.end + reader.line_num + 1
        batch: list[list[str]] = []
        try:
            batch.extend(islice(reader, _BATCH_RECORDS))
        except csv.Error as error:
            raise InputError(
                f"{path}, row {first + sum(map(_height, batch))}: "
                f"a quoted cell does not end where it should ({error}).",
                'Close its quote. A quote inside a cell is written twice: "the ""hot"" case".',
            ) from error
        if not batch:
            return
        rows: Sequence[int] = range(first, header.end + reader.line_num + 1)
        if len(rows) != len(batch):
            rows = list(accumulate(map(_height, batch[:-1]), initial=first))
        if set(map(len, batch)) != {width} or not _all_data(batch):
            kept = [i for i, record in enumerate(batch) if _is_data(record, header)]
            batch = [_fitted(path, rows[i], batch[i], header) for i in kept]
            rows = [rows[i] for i in kept]
        if batch:
            yield rows, batch


def _height(record: list[str]) -> int:
    return 1 + "".join(record).count("\n")


def _all_data(batch: list[list[str]]) -> bool:
    """A quick test that no record is blank, a comment or a code fence. It errs towards no."""
    joined = list(map(str.strip, map("".join, batch)))
    return all(joined) and not any(mark in "".join(joined) for mark in ("# ", "```"))


def _is_data(record: list[str], header: TableHeader) -> bool:
    if not "".join(record).strip():
        return False
    # "#3" or "# 3" beside other cells may name a case, and "#N/A" is a value that went wrong.
    alone = header.delimiter == " " or not "".join(record[1:]).strip()
    return not (alone and (record[0] + " ").startswith(("# ", "``` ")))


def _fitted(path: Path, row: int, record: list[str], header: TableHeader) -> list[str]:
    width = len(header.cells)
    if "".join(record[width:]).strip():
        raise InputError(
            f"{path}, row {row}, column {len(record)}: "
            f"the row has {len(record)} fields, but the header has {width}.",
            "Give every column a header, and put quotes around a cell that holds the delimiter."
            + (" With decimal commas, separate fields by semicolons." * (header.delimiter == ",")),
        )
    return record[:width] + [""] * (width - len(record))


def _reader(text: str, delimiter: str, skip: int = 0) -> Any:
    # One column may hold decimal commas, and no spreadsheet leaves a semicolon in it unquoted.
    delimiter = delimiter or ";"
    escaped = re.escape(delimiter)
    if '" ' in text and delimiter != " ":  # strict parsing allows no padding after a quote
        text = re.sub(rf'(?<![^{escaped}\n]) *+("(?:[^"]++|"")*+") *', r"\1", text)
    # Without `strict`, a stray quote silently swallows the rows after it.
    lines = islice(_lines(text), skip, None)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _lines(text: str) -> Iterator[str]:
    """The lines of `text`, a block at a time: one StringIO would take four bytes a character."""

    def blocks() -> Iterator[io.StringIO]:
        start = 0
        while start < len(text):
            end = text.find("\n", start + _BLOCK_CHARACTERS) + 1 or len(text)
            yield io.StringIO(text[start:end])
            start = end

    return chain.from_iterable(blocks())
