"""Tables over time as data loggers write them: histories of inputs, and measurements."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from rbcli.arrays import AnyArray
from rbcli.errors import InputError
from rbcli.files.channels import TIME
from rbcli.files.tables import DataTable, read_table
from rbcli.progress import Notice


@dataclass
class TableOptions:
    """How to read the tables of one command.

    `columns` maps a header to the name that it is read as. With `hold`, a row's values hold until
    the next row. In a table with no time column, each row lasts for the `interval`, and so holds.
    """

    encoding: str | None = None
    decimal: str | None = None
    columns: dict[str, str] = field(default_factory=dict)
    hold: bool = False
    interval: float | None = None

    def __post_init__(self) -> None:
        if self.interval is not None and not 0 < self.interval < np.inf:
            raise InputError(f"--interval is {self.interval:g}.", "Give a positive number.")
        self._used_columns: set[str] = set()
        self._without_times: dict[Path, float] = {}  # with the time that each lasts

    def read(
        self,
        path: Path,
        required: Sequence[str],
        optional: Sequence[str],
        notice: Notice,
        gaps: Collection[str] = (),
    ) -> DataTable:
        """Read a table as `read_table` does."""
        how = {"encoding": self.encoding, "decimal": self.decimal}
        table = read_table(
            path, required, optional, **how, notice=notice, names=self.columns, gaps=gaps
        )
        self._used_columns |= table.renamed
        return table

    def read_log(
        self, path: Path, names: Sequence[str], notice: Notice, sensors: Collection[str] = ()
    ) -> DataTable:
        """Read a table over time, whose `numbers` have the time and those `names` that it has.

        The `sensors` are NaN where they have no reading. A gap in another column is bridged.
        """
        names = [name for name in names if name != TIME]
        table = self.read(path, [], [TIME, *names], notice, names)
        if TIME not in table.numbers and not self.interval:
            raise InputError(
                f"{path} has no times: there is no column time.",
                'Name the column of times with --column "HEADER=time". If there is none, give the '
                "time that each row lasts with --interval.",
            )
        numbers = dict(table.numbers)
        if TIME not in numbers:
            numbers[TIME] = self._row_times(path, table, notice)
        for name in (name for name in names if name in numbers and name not in sensors):
            numbers[name] = self._bridged(path, name, numbers[TIME], numbers[name], notice)
        return replace(table, numbers=numbers)

    def holds(self, path: Path) -> bool:
        """Whether the rows of a table that has been read hold their values."""
        return self.hold or path in self._without_times

    def check_used(self) -> None:
        """Refuse an option that applied to none of the tables, as it would mislead."""
        for header in (header for header in self.columns if header not in self._used_columns):
            raise InputError(
                f"--column: no table has a column '{header}'.", "Spell it as the header has it."
            )
        if self.interval and not self._without_times:
            raise InputError(
                "--interval is for a table over time that has no time column.",
                'Leave it out, or hide that column with --column "HEADER=".',
            )

    def even_times(self, path: Path, count: int) -> AnyArray:
        """The times at which the rows of a file begin, if each lasts for the `interval`."""
        assert self.interval
        self._without_times[path] = self.interval * count
        return self.interval * np.arange(count)

    def ended_before(self, end: float) -> list[str]:
        """Return a notice for each table without times whose rows run out before the `end`."""
        return [
            f"{path} lasts until {duration:g}, and the answer runs to {end:g}, so its last row "
            f"holds for the rest. To stop with the file, give --end {duration:g}."
            for path, duration in self._without_times.items()
            if duration < end * (1 - 1e-9)
        ]

    def _row_times(self, path: Path, table: DataTable, notice: Notice) -> AnyArray:
        steps = np.diff(table.rows)
        if len(steps) and steps.max() > steps.min():
            notice(
                f"{path}: the blank or comment line above row {table.rows[steps.argmax() + 1]} "
                "takes no time. If it stands for a missing reading, write nan in it."
            )
        return self.even_times(path, len(table))

    def _bridged(
        self, path: Path, name: str, times: AnyArray, column: AnyArray, notice: Notice
    ) -> AnyArray:
        """Fill an input's gaps with what its other rows give at those times."""
        known, gaps = np.flatnonzero(~np.isnan(column)), np.flatnonzero(np.isnan(column))
        if not len(gaps):
            return column
        if not len(known):
            raise InputError(f"{path}, column {name}: it has no values.", "Fill it in.")
        following = np.searchsorted(known, gaps)
        before, after = known[(following - 1).clip(0)], known[following.clip(max=len(known) - 1)]
        width, column = times[after] - times[before], column.copy()
        share = np.divide(times[gaps] - times[before], width, out=0.0 * width, where=width > 0)
        share = share.clip(0, 1) * (not self.holds(path))
        column[gaps] = column[before] + share * (column[after] - column[before])
        how = "holds its last value" if self.holds(path) else "is interpolated"
        notice(f"{path}: {name} {how} in the {len(gaps):,} of {len(column):,} rows that lack it.")
        return column


def with_common_origin(tables: Sequence[DataTable]) -> list[DataTable]:
    """Count the timestamps of several tables from the earliest of their first rows."""
    origins = [table.origin for table in tables if table.origin]
    if len(origins) < 2:
        return list(tables)
    first = min(origins, key=lambda origin: origin.since(origins[0]))
    return [
        replace(t, numbers=t.numbers | {TIME: t.numbers[TIME] + t.origin.since(first)})
        if t.origin
        else t
        for t in tables
    ]


def late_start(times: AnyArray, names: Sequence[str]) -> list[str]:
    """Return a notice if the inputs' first row is well after time 0, or refuse a far later one."""
    first, span = times[0], times[-1] - times[0]
    if first > 10 * span > 0:
        raise InputError(
            f"The first row of {', '.join(names)} is at the time {first:.10g}, long after 0.",
            "Plain numbers are never shifted: subtract the time at which the run started.",
        )
    if first <= 2 * span / max(1, len(times) - 1):
        return []
    return [f"The first values of {', '.join(names)} hold from the time 0 to {first:g}."]
