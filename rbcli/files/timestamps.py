"""Dates and clock times in a table's cells, as seconds."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from rbcli.arrays import AnyArray
from rbcli.errors import InputError

DAY = 86_400
_CLOCK = re.compile(
    r"(?<![\d:])(?P<hour>\d{1,4}):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d|60)(?:[.,:](?P<fraction>\d+))?)?\s*(?:(?P<half>[ap])\.?\s?m\b\.?)?"
    r"\s*(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?(?![\d/.-]))?",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+")
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*", re.IGNORECASE)
_UNAMBIGUOUS = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
_DAY_FIRST, _MONTH_FIRST = ("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y")
_REMEDY = "Write it as 2026-03-02 14:00:05.5 or as 14:00:05.5, or give the time in seconds."


@dataclass(frozen=True)
class Origin:
    """The instant of a table's first row: a `day` number if it has dates, and its seconds."""

    day: int | None
    seconds: float

    def since(self, other: "Origin") -> float:
        """Return the seconds since another instant. Without dates, the two are within 12 hours."""
        gap = self.seconds - other.seconds
        if self.day is None or other.day is None:
            return (gap + DAY / 2) % DAY - DAY / 2
        return gap + DAY * (self.day - other.day)


def is_timestamp(cell: str) -> bool:
    return bool(_CLOCK.search(cell) or _DATE.fullmatch(cell.strip()))


def elapsed(
    path: Path, cells: Sequence[str], rows: Sequence[int], notice: Callable[[str], None]
) -> tuple[AnyArray, Origin]:
    """Return the seconds since the first cell, and that cell's instant."""
    parts = [_split(path, cell, row) for cell, row in zip(cells, rows, strict=True)]
    dates, seconds = [date for date, _ in parts], np.array([time for _, time in parts])
    if not any(dates):
        midnights = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -DAY / 2)
        return np.round(seconds - seconds[0] + DAY * midnights, 9), Origin(None, seconds[0])
    readings: dict[str, tuple[AnyArray, Origin]] = {}
    for order, formats in (("day", _DAY_FIRST), ("month", _MONTH_FIRST)):
        known = {date: _day(date, (*_UNAMBIGUOUS, *formats)) for date in set(dates)}
        days = np.array([known[date] for date in dates])
        if days.all() and not (order == "month" and readings and "." in dates[0]):
            times = np.round(DAY * (days - days[0]) + (seconds - seconds[0]), 9)
            readings[order] = times, Origin(int(days[0]), seconds[0])
    if not readings:
        index = int(days.argmin())
        raise InputError(
            f"{path}, row {rows[index]}: {cells[index].strip()[:40]!r} has no valid date.", _REMEDY
        )
    (order, shorter), *others = sorted(readings.items(), key=lambda item: np.ptp(item[1][0]))
    if others and not np.array_equal(shorter[0], others[0][1][0]):
        index = int((shorter[0] != others[0][1][0]).argmax())
        place, gap = f"{path}, row {rows[index]}", shorter[0][index] - shorter[0][index - 1]
        if not 0 <= gap < DAY:
            raise InputError(
                f"{place}: {dates[index]!r} is ambiguous: the day or the month may come first.",
                _REMEDY,
            )
        notice(f"{place}: {dates[index]!r} is read with the {order} first, as the next day.")
    return shorter


def _split(path: Path, cell: str, row: int) -> tuple[str, float]:
    """Return the text of a cell's date, and the seconds since that day's midnight."""
    text, place = " ".join(cell.split()), f"{path}, row {row}: {cell.strip()[:40]!r}"
    if not (clock := _CLOCK.search(text)):
        if not _DATE.fullmatch(text):
            raise InputError(f"{place} is not a date or a clock time, as the first is.", _REMEDY)
        return text, 0.0  # a spreadsheet leaves out the time at midnight
    date = text[: clock.start()].removesuffix("T") + " " + text[clock.end() :]
    date, hour = _WEEKDAY.sub("", date).strip(" ,'"), int(clock["hour"])
    if clock["second"] is None and not (clock["half"] or re.search(r"\d\D+\d", date)):
        raise InputError(
            f"{place} is ambiguous: it may be hours and minutes, or minutes and seconds.", _REMEDY
        )
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] in "pP")
    minutes = 60 * hour + int(clock["minute"])
    if clock["sign"]:
        zone = 60 * int(clock["zone_hour"]) + int(clock["zone_minute"] or 0)
        minutes -= zone if clock["sign"] == "+" else -zone
    return date, 60 * minutes + float(f"{clock['second'] or 0}.{clock['fraction'] or 0}")


def _day(date: str, formats: Sequence[str]) -> int:
    """Return the number of a day, or 0 if the text fits none of the formats."""
    words = " ".join(re.findall(r"\d+|[A-Za-z]+", date))
    for pattern in formats:
        with suppress(ValueError):
            return datetime.strptime(words, pattern).toordinal()
    return 0
