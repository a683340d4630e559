"""A model behind a server: its inputs, and the checks on what a request gives for them."""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.online.answer import Answer
from rbcli.online.model import Model
from rbcli.progress import Advance, Reporter
from rbcli.studies.space import check_range, held_values

Document = dict[str, Any]

MAX_ROWS = 20_000  # of a history, and of an answer in time
MAX_SECONDS = 60  # of one integration in time
_ELSEWHERE = "`rbdo predict` has no such limit."


class RequestError(InputError):
    """A request that is refused. `kind` is the error's type in UM-Bridge."""

    def __init__(self, cause: str, remedy: str, kind: str, status: int = 400) -> None:
        super().__init__(cause, remedy)
        self.kind, self.status = kind, status


class TimeLimit(Reporter):
    """Ends an integration in time that lasts too long, or whose client has gone."""

    def __init__(self) -> None:
        self.end = time.monotonic() + MAX_SECONDS

    def cancel(self) -> None:
        self.end = 0

    def check(self, *progress: object) -> None:
        if time.monotonic() > self.end:
            raise InputError(
                f"The integration takes longer than the server's limit of {MAX_SECONDS} s.",
                f"Give an earlier end or a shorter history. {_ELSEWHERE}",
            )

    @contextmanager
    def task(self, title: str, total: float | None = None) -> Iterator[Advance]:
        yield self.check


LIMIT = ContextVar[TimeLimit]("the time limit of the request that this thread answers")


def time_limit() -> TimeLimit:
    return LIMIT.get(TimeLimit())


def unboxed(value: Any) -> Any:
    """Return the entry of a list of one, which is how R writes a single value."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e308


def number(name: str, value: Any) -> float | None:
    """Check a number that a request may leave out."""
    if value is not None and not _is_number(value := unboxed(value)):
        raise InputError(f"{name} is not a finite number.", "Give one, or leave it out.")
    return None if value is None else float(value)


def vector(name: str, value: Any, entries: list[str]) -> Array:
    """Check that a JSON list has a finite number for each of `entries`, and return it.

    A bare number counts as a list of one, which is how MATLAB writes it.
    """
    value = value if isinstance(value, list) else [value]
    if len(value) != len(entries) or not all(map(_is_number, value)):
        raise InputError(
            f"{name} is not a list of {len(entries)} finite numbers.",
            f"Give [{', '.join(entries)}].",
        )
    return np.array(value, float)


def table(name: str, value: Any) -> Document:
    """Check an object that a request may leave out. R and MATLAB write an empty one as []."""
    if not isinstance(value := value or {}, dict):
        raise InputError(f"{name} is not a JSON object.", "Give its entries by name, in braces.")
    return value


def check_rows(what: str, count: float) -> None:
    if count > MAX_ROWS:
        raise InputError(
            f"{what} has {count:,.0f} rows, and the server's limit is {MAX_ROWS:,}.",
            f"Use fewer rows, or a shorter time. {_ELSEWHERE}",
        )


class Served:
    """A served model. `inputs` are its parameters, then its data variables, unless `held`."""

    def __init__(self, model: Model, fixed: Mapping[str, float] | None) -> None:
        self.model, self.held = model, held_values(model, fixed)
        self.inputs = [v for v in model._variables.values() if v.name not in self.held]
        self.names = [each.name for each in self.inputs]
        # Steady queries are short and share work space. Runs in time share none, and may be long.
        self._turn = nullcontext() if model.is_transient else threading.Lock()

    def times(self, times: Any = None, end: Any = None, step: Any = None) -> Array:
        """Return the times of an answer's rows, and refuse too many before they take memory."""
        interval = self.model._expansion.require_interval(self.model.name)
        end, step = number("end", end), number("step", step)
        if isinstance(times, str):
            raise InputError("times is text.", "Give a list of numbers.")
        if times is None and (spacing := step or interval.step) > 0:
            check_rows("The answer", (end or interval.end) / spacing)
        rows = interval.rows(times, end, step, 1)[0]
        check_rows("The answer", len(rows) - 1)
        return rows

    def answer(self, given: Any, extrapolate: bool = False, **options: Any) -> Answer:
        """Answer one query. The `options` are those of `Model.predict`.

        An input that has a column in the history takes its values from there.
        """
        history = options.get("history") or {}
        changing = history if isinstance(history, dict) else history.columns
        for name in changing.keys() & self.held.keys():
            raise InputError(f"{name} is held by --set.", "Leave it out of the history.")
        for column in changing.values():
            check_rows("The history", len(column) if hasattr(column, "__len__") else 1)
        if self.model.is_transient:
            self.times(*map(options.get, ("times", "end", "step")))
        named = dict(self.held)
        for each, value in zip(self.inputs, vector("The input", given, self.names), strict=True):
            if each.name not in changing:
                named[each.name] = float(value)
                if not extrapolate:
                    check_range(each, np.array([value]))
        with self._turn:
            return self.model.predict(
                named, method="galerkin", extrapolate=extrapolate, reporter=time_limit(), **options
            )
