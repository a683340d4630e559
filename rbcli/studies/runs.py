"""Split measurements over time into the experimental runs in which they were taken."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.errors import InputError
from rbcli.files.logs import late_start
from rbcli.online.model import Model
from rbcli.online.transient import TransientAnswer
from rbcli.parameters import queries
from rbcli.parameters.variables import Columns, take
from rbcli.system.history import History


@dataclass
class Run:
    """One experiment: the table's `rows`, at `times` since its start, with constant `values`."""

    rows: Indices
    times: Array
    values: dict[str, float]
    history: Columns
    step: float | None
    hold: bool

    @property
    def notices(self) -> list[str]:
        names = [name for name in self.history if name != "time"]
        notices = late_start(self.history["time"], names) if names else []
        if self.times.min() > 10 * np.ptp(self.times) > 0:
            notices.append(
                f"The first measurement is at the time {self.times.min():.10g}. Plain numbers are "
                "never shifted: they must count from the initial state."
            )
        return notices

    def answer(self, model: Model, values: Mapping[str, Any]) -> TransientAnswer:
        """Predict at the run's times. A model of format 2 answers at equal steps that span them."""
        interval, history = model._expansion.require_interval(), self.history
        rows: dict[str, Any] = {"times": np.unique(self.times)}
        if not interval.is_continuous:
            step = self.step or interval.even_step
            rows = {"step": step, "end": step * max(1, ceil(self.times.max() / step - 1e-6))}
            if history and history["time"][-1] < rows["end"]:
                history = {name: np.append(column, column[-1]) for name, column in history.items()}
                history["time"][-1] = rows["end"]
        answer = model.predict(
            {**values, **self.values}, history=history or None, hold=self.hold, **rows
        )
        assert isinstance(answer, TransientAnswer)
        return answer

    def read(self, grid: Array, series: Array) -> Array:
        """Take an answer (queries, times on the `grid`) to the run's rows, linearly in time."""
        return np.array([np.interp(self.times, grid, each) for each in series])

    def reading_error(self, grid: Array, series: Array) -> Array | float:
        """Estimate the error of `read` as w (1 - w) / 2 times the second difference."""
        if len(grid) < 3 or np.isin(self.times, grid).all():
            return 0.0
        share, bend = self.times / grid[1] % 1, np.abs(np.diff(series, 2))
        return share * (1 - share) / 2 * self.read(grid, np.pad(bend, [(0, 0), (1, 1)], "edge"))


def runs_of(
    model: Model,
    times: Array,
    known: Columns,
    given: Mapping[str, Any],
    step: float | None,
    hold: bool,
) -> list[Run]:
    """Split a table into runs that share the history `given`, plus inputs that vary in `known`."""
    expansion = model._expansion
    if times.min() < 0 or not times.max():
        raise InputError(
            f"The measurements run from the time {times.min():g} to {times.max():g}.",
            "Count the time from the initial state, and measure after it.",
        )
    if step is not None and not 0 < step < np.inf:
        raise InputError(f"The step is {step:g}.", "Give a positive number.")
    shared = {name: queries.numbers(name, given[name], 1) for name in given}
    inputs, runs = {each.name for each in expansion.inputs}, []
    for rows in _parts(times, known, inputs):
        columns = take(known, rows)
        changing = {name: column for name, column in columns.items() if np.ptp(column)}
        if changing and shared:
            raise InputError(
                f"{', '.join(changing)} changes in the measurements, and --history is given too.",
                "Give each input that changes in --history.",
            )
        history = {"time": times[rows]} | changing if changing else shared
        if history:
            checked = History.of(history, expansion, False)
            if not checked.columns:
                raise InputError("The history has no input.", f"Give any of {sorted(inputs)}.")
            last = checked.times.max(initial=-np.inf)
            if last < (0 if hold else times[rows].max() * (1 - 1e-9)):
                raise InputError(
                    f"The history ends before the last measurement, at {times[rows].max():g}.",
                    "Add rows to it, or leave the later measurements out.",
                )
        values = {name: float(c[0]) for name, c in columns.items() if name not in changing}
        runs.append(Run(rows, times[rows], values, history, step, hold))
    return runs


def _parts(times: Array, known: Columns, inputs: set[str]) -> Iterator[Indices]:
    """Group rows by their non-input values. If inputs vary, split where the time falls back."""
    constant = np.column_stack([0 * times, *(c for n, c in known.items() if n not in inputs)])
    labels = np.unique(constant, axis=0, return_inverse=True)[1].ravel()
    for rows in (np.flatnonzero(labels == label) for label in range(labels.max() + 1)):
        if any(np.ptp(column[rows]) for column in known.values()):
            yield from np.split(rows, np.flatnonzero(np.diff(times[rows]) < 0) + 1)
        else:
            yield rows
