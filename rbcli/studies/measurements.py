"""A table of measurements, and a model's predictions of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rbcli.arrays import Array, Indices, Mask
from rbcli.errors import InputError
from rbcli.expressions.parse import suggestion
from rbcli.files.numerals import is_overload
from rbcli.online.model import Model
from rbcli.parameters import queries
from rbcli.parameters.variables import Columns, batches
from rbcli.studies.runs import Run, runs_of
from rbcli.studies.space import Space, check_range, margins, variable


def column_names(model: Model) -> list[str]:
    return list(dict.fromkeys(["time"] * model.is_transient + [*model.outputs, *model._variables]))


@dataclass
class Measurements:
    """The `measured` values (rows,) of each output, and the variables `known` for each row.

    A measured value is NaN in a gap. With [time], each row has one of `times`, and belongs to one
    of `runs`.
    """

    space: Space
    measured: Columns
    known: Columns
    times: Array | None
    runs: list[Run]
    notices: list[str]

    @classmethod
    def of(
        cls,
        model: Model,
        table: Mapping[str, Any],
        fit: Sequence[str],
        fixed: Mapping[str, float],
        history: Mapping[str, Any] | None,
        step: float | None,
        hold: bool = False,
    ) -> "Measurements":
        if history is not None or step is not None or hold:
            model._expansion.require_interval(model.name)
        columns, names, notices = {}, column_names(model), list[str]()
        for name in table.keys():  # noqa: SIM118, as a data frame has keys but is no Mapping
            if name not in names:
                raise InputError(f"Unknown column '{name}'.", suggestion(str(name), names, "names"))
            if name not in model.outputs or (name == "time" and model.is_transient):
                columns[name] = queries.numbers(name, table[name], 1)
            elif not np.isnan(readings := _readings(name, table[name], notices)).all():
                columns[name] = readings
            else:
                notices.append(f"{name} has no readings, and is left out.")
        rows, times = queries.common_length(columns), None
        if model.is_transient and len(times := columns.pop("time", np.zeros(0))) != rows:
            raise InputError(
                f"{model.name} has [time], and the measurements have no times.",
                "Give each row its time, in a column named time.",
            )
        if not rows or not columns.keys() & set(model.outputs):
            raise InputError(
                "No output is measured.",
                f"Give a column for any of the outputs: {', '.join(model.outputs) or 'none'}.",
            )
        known = {n: np.broadcast_to(c, rows) for n, c in columns.items() if n not in model.outputs}
        measured = {name: columns[name] for name in model.outputs if name in columns}
        for name in (name for name, column in measured.items() if len(column) != rows):
            raise InputError(f"{name} has one value, for {rows} rows.", "Give one for each row.")
        history = {} if history is None else dict(history)
        changing = [name for name in history if name != "time"]
        _check_roles(model, fit, fixed, known, changing)
        runs = [] if times is None else runs_of(model, times, known, history, step, hold)
        space = Space.of(model, fixed, [*known, *changing])
        notices += dict.fromkeys(notice for run in runs for notice in run.notices)
        return cls(space, measured, known, times, runs, notices)

    @property
    def rows(self) -> int:
        return len(next(iter(self.measured.values())))

    @cached_property
    def _present(self) -> Mask:
        return ~np.isnan(np.hstack([*self.measured.values()]))

    @property
    def owners(self) -> Indices:
        """For each flat measurement, the index of its output."""
        return np.flatnonzero(self._present) // self.rows

    def flat(self, columns: Columns) -> Array:
        """Join the measured outputs' rows, but for the gaps, into (points, measurements)."""
        joined = np.hstack([columns[name].reshape(-1, self.rows) for name in self.measured])
        return joined[:, self._present]

    def by_output(self, flat: Array) -> Columns:
        """Undo `flat` for one point. A gap is NaN."""
        joined = np.full(len(self._present), np.nan)
        joined[self._present] = flat
        return dict(zip(self.measured, joined.reshape(-1, self.rows), strict=True))

    def predicted(self, points: Array) -> Array:
        parts = batches(len(points), 50_000 / self.rows)
        return np.vstack([self.with_margins(points[part], False)[0] for part in parts])

    def with_margins(self, points: Array, errors: bool = True) -> tuple[Array, Array, list[str]]:
        """Return the flat predictions, their flat error margins and the model's notices."""
        space, free = self.space, self.space.values(points)
        if not self.runs:
            values = {name: column.repeat(self.rows) for name, column in free.items()}
            values |= {name: np.tile(column, len(points)) for name, column in self.known.items()}
            answer = space.predict(values)
            off = margins(answer, estimates=True) if errors else answer.output_bounds
            return self.flat(answer.outputs), self.flat(off), answer.notices
        table, notices = np.zeros((2, len(points), len(self.measured), self.rows)), list[str]()
        for run in self.runs:
            stepped = run.answer(space.model, space.held | free)
            notices, grid = notices + stepped.notices, stepped._run.times
            for i, name in enumerate(self.measured):
                table[0][:, i, run.rows] = run.read(grid, series := stepped.outputs[name])
                if errors:
                    margin = margins(stepped, estimates=True)[name] + stepped.step_errors[name]
                    table[1][:, i, run.rows] = run.read(grid, margin) + run.reading_error(
                        grid, series
                    )
        predicted, allowed = table.reshape(2, len(points), -1)[:, :, self._present]
        return predicted, allowed, list(dict.fromkeys(notices))


def _readings(name: str, given: Any, notices: list[str]) -> Array:
    """Return a measured column, with NaN in place of each overload."""
    try:
        column = np.array(given, float, ndmin=1) if np.isrealobj(given) else None
    except (TypeError, ValueError):
        column = None
    if column is None or column.ndim > 1:
        return queries.numbers(name, given, 1)  # which says what is wrong
    if count := (overloads := is_overload(column)).sum():
        notices.append(f"{count:,} of the values of {name} mark an overload, and are left out.")
    return np.where(overloads, np.nan, column)


def _check_roles(
    model: Model,
    fit: Sequence[str],
    fixed: Mapping[str, float],
    known: Columns,
    changing: list[str],
) -> None:
    """Check that each variable is exactly one of: fitted, held, a column or a history."""
    if not fit:
        raise InputError("There is nothing to fit.", "Name a parameter with --fit.")
    for each in (variable(model, name) for name in fit):
        if each.low == each.high:
            raise InputError(f"{each.name} has a range of one value.", "Leave it out of --fit.")
    for name, each in model._variables.items():
        places: dict[str, Any] = {
            "fitted": fit,
            "held": fixed,
            "a column of the measurements": known,
        }
        places["in the history"] = changing
        roles = [role for role, names in places.items() if name in names]
        if len(roles) > 1:
            raise InputError(f"{name} is {' and '.join(roles)}.", "Give it in one place.")
        if not roles and each.low < each.high:
            raise InputError(
                f"No value for {name}.",
                f"Fit it with --fit {name}, hold it with --set {name}=VALUE, or give it a column.",
            )
        if name in known:
            check_range(each, known[name])
