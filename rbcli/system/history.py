"""Parameters that change in time: linear between rows, with a jump at a repeated time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rbcli.arrays import Array, Mask
from rbcli.errors import InputError
from rbcli.expressions.parse import suggestion
from rbcli.parameters import queries
from rbcli.parameters.variables import Columns
from rbcli.system.expansion import Expansion

Place = Callable[[int], str]  # where a row is, for a message
SAME_TIME = 2e-15  # times that differ by less than this share differ only by rounding


def check_times(times: Array, place: Place) -> None:
    """Refuse times that run backwards, or that stand more than twice."""
    for row in np.flatnonzero(times[1:] < times[:-1])[:1].tolist():
        raise InputError(
            f"{place(row + 1)}: the time runs backwards, from {times[row]:g} to "
            f"{times[row + 1]:g}.",
            "Sort the rows by time. A repeated time is a jump.",
        )
    for row in np.flatnonzero(times[2:] == times[:-2])[:1].tolist():
        raise InputError(
            f"{place(row + 2)}: the time {times[row]:g} stands three times.",
            "A jump takes two rows: the value before it, then the one after.",
        )


@dataclass
class History:
    """A table of the inputs that change, with a column for each and a row for each of `times`.

    The first row's values hold back to time 0. With `hold`, each row's values hold until the next
    row. A column may have a second axis, as the powers of a map have.
    """

    times: Array = field(default_factory=lambda: np.zeros(0))
    columns: Columns = field(default_factory=dict)
    hold: bool = False

    @classmethod
    def of(
        cls,
        table: Mapping[str, Any],
        expansion: Expansion,
        extrapolate: bool,
        place: Place = "index {}".format,
        hold: bool = False,
    ) -> "History":
        """Check the table that a caller gives."""
        if "time" not in table:
            raise InputError("The history has no time.", "Give it a column named time.")
        inputs = {p.name: p for p in expansion.changeable}
        for name in (name for name in table if name != "time" and name not in inputs):
            if any(name == p.name for p in expansion.parameters):
                raise InputError(
                    f"{name} cannot have a history: it enters a capacity, the shape, the initial "
                    "state, or the stabilisation of a flow.",
                    "Give it one value. For an ambient that changes, start from another parameter, "
                    'or from initial = "steady".',
                )
            raise InputError(
                f"Unknown parameter '{name}'.", suggestion(str(name), inputs, "inputs")
            )
        columns = {name: queries.numbers(name, table[name], 1) for name in table}
        times = columns.pop("time")
        for name in (name for name, column in columns.items() if len(column) != len(times)):
            raise InputError(
                f"The history has {len(times)} times and {len(columns[name])} values of {name}.",
                "Give one value for each time.",
            )
        check_times(times, place)
        used = [inputs[name] for name in columns]
        inside = queries.inside_ranges(used, columns, len(times))
        if not extrapolate and not inside.all():
            row = int(inside.argmin())
            raise queries.out_of_range(used, columns, row).at(place(row))
        return cls(times, columns, hold)

    def check_covers(self, end: float) -> None:
        times = self.times
        if self.columns and not (len(times) and (self.hold or times[-1] >= end * (1 - 1e-9))):
            span = f"runs from {times[0]:g} to {times[-1]:g}" if len(times) else "is empty"
            raise InputError(
                f"The history {span}, which leaves a gap in the time from 0 to {end:g}.",
                "Add rows for the whole time, or give an earlier --end (Python: end=).",
            )

    def at(self, times: Array, after: Mask | bool = False, slack: Any = None) -> Columns:
        """The inputs at `times`. At a jump they have the earlier value, unless `after`.

        A time that is within `slack` behind a jump counts as that of the jump.
        """
        if not self.columns:
            return {}
        slack = SAME_TIME * times if slack is None else slack
        keys = np.where(after, np.nextafter(times, np.inf), times - slack)
        first, stop = np.searchsorted(self.times, [keys.min(initial=np.inf), keys.max(initial=0)])
        following = first + np.searchsorted(self.times[first:stop], keys)  # which is in the cache
        last = np.maximum(following - 1, 0)
        if self.hold:
            return {name: column[last] for name, column in self.columns.items()}
        following = np.minimum(following, len(self.times) - 1)
        width = self.times[following] - self.times[last]
        share = np.divide(times - self.times[last], width, out=0.0 * times, where=width > 0)
        share = np.maximum(share, 0)
        ends = ((name, c[last].T, c[following].T) for name, c in self.columns.items())
        return {name: np.where(share < 1, a + share * (b - a), b).T for name, a, b in ends}

    def breakpoints(self, end: float, size: int) -> Iterator[Array]:
        """Yield 0, the rows' times and `end`, in chunks that share their first and last times."""
        times, last = self.times if self.columns else self.times[:0], 0.0
        times = times[np.searchsorted(times, 0, "right") : np.searchsorted(times, end)]
        for start in range(0, len(times) + 1, size):
            closing = [end] * (start + size > len(times))
            edges = np.concatenate([[last], times[start : start + size], closing])
            yield edges[np.append(True, edges[1:] > edges[:-1])]
            last = edges[-1]

    def unused_rows(self, end: float) -> list[str]:
        """Tell the user if the history goes on well beyond the end of the answer."""
        if not self.columns or self.times[-1] <= 1.01 * end:
            return []
        return [
            f"The history runs to {self.times[-1]:g}, and the answer ends at {end:g}. "
            "Give --end for the rest."
        ]
