"""Answer a design, which is all that the page's user has set: inputs, a history and powers."""

import json
from contextlib import suppress
from functools import lru_cache
from hashlib import sha256
from pathlib import Path

import numpy as np

from rbcli.arrays import Array
from rbcli.caching import cached_property
from rbcli.errors import InputError
from rbcli.files.logs import TableOptions
from rbcli.online.answer import Answer
from rbcli.online.quantities import extremes_of, outputs_of
from rbcli.online.transient import TransientAnswer
from rbcli.parameters import queries
from rbcli.parameters.power_maps import find_map
from rbcli.serve.served import Document, Served, check_rows, number, table, time_limit
from rbcli.system.history import History
from rbcli.system.steppers.stepper import Stopped
from rbcli.workspace.power_files import PowerFile, with_power_traces

_KEYS = ("input", "history", "hold", "end", "step", "powers", "interval")
_USUAL_ROWS = 2000  # the most rows of an answer for which no step is given
_REMEMBERED = 4


class Solved:
    """The answer to a design. `key` is the same for equal designs."""

    def __init__(self, key: str, answer: Answer, field_unit: str) -> None:
        self.key, self.answer = key, answer
        self.outputs = outputs_of(answer, field_unit)
        self.extremes = extremes_of(answer, self.outputs)

    def row_at(self, time: float | None) -> int:
        """The row that is nearest to a time, or else the last."""
        if (times := self.answer.times) is None:
            return 0
        return len(times) - 1 if time is None else int(np.abs(times - time).argmin())

    def field(self, row: int) -> Array:
        """Return u at the nodes, in one row."""
        if self.answer.times is None:
            return self.answer.fields(0)
        states, offsets, first = self._states
        rise = states[row] @ self.answer._bundle.basis() if row or first is None else first
        return rise + offsets[row]

    @cached_property
    def stresses(self) -> dict[str, Array]:
        return self.answer._derived_fields(0)

    @cached_property
    def _states(self) -> tuple[Array, Array, Array | None]:
        """Each row's reduced state and offset, and any initial field, for the time slider."""
        answer, limit = self.answer, time_limit()
        assert isinstance(answer, TransientAnswer)
        bundle, count = answer._bundle, len(answer._run.times)
        states, offsets = np.full((count, len(bundle.basis())), np.nan), np.zeros(count)
        simulation = answer._run.simulation(bundle, answer.parameters, 0)
        with suppress(Stopped), np.errstate(all="ignore"):
            for chunk in simulation.rows(limit.check):
                states[chunk.rows] = chunk.state.coefficients_with_lifting
                offsets[chunk.rows] = chunk.state.weights.offset
        rise = bundle.model.expansion.initial_rise
        return states, offsets, simulation.initial_field(rise)[0] if rise else None


def _history_row(index: int) -> str:
    return f"The history's row {index + 1}"


class Designs:
    """Answers designs. It remembers the latest, so that another view of one costs no solve."""

    def __init__(self, served: Served, field_unit: str) -> None:
        self.served, self._field_unit = served, field_unit
        self._expansion = served.model._expansion
        self._remembered = lru_cache(_REMEMBERED)(self._solve)

    def solve(self, design: Document) -> Solved:
        return self._remembered(json.dumps({key: design.get(key) for key in _KEYS}))

    def _solve(self, text: str) -> Solved:
        design = json.loads(text)
        files = {n: self._powers(n, own) for n, own in table("powers", design["powers"]).items()}
        options: Document = {"powers": {name: own.watts for name, own in files.items()} or None}
        if self._expansion.interval:
            options = self._in_time(design, files)
        answer = self.served.answer(design["input"], **options)
        if len(answer) != 1:
            raise InputError(f"There are {len(answer)} sets of powers.", "Give one for each map.")
        time_limit().check()  # before the further runs that estimate the errors
        return Solved(sha256(text.encode()).hexdigest(), answer, self._field_unit)

    def _powers(self, name: str, given: object) -> PowerFile:
        """Check a map's "watts", with a row of all tiles for each set, and its "times" if any."""
        power_map, given = find_map(self._expansion.power_maps, name), table(name, given)
        watts, times = queries.numbers(name, given.get("watts"), 2), given.get("times")
        times = None if times is None else queries.numbers(f"The times of {name}", times, 1)
        if watts.shape[1] != power_map.size or (times is not None and len(times) != len(watts)):
            raise InputError(
                f"The powers do not fit the map {name}.",
                f"Give rows of {power_map.size} values, and one time for each row or no times.",
            )
        check_rows(f"The map {name}", len(watts))
        return PowerFile(Path(name), watts.reshape(-1, *power_map.shape), times)

    def _in_time(self, design: Document, files: dict[str, PowerFile]) -> Document:
        """Return the options of `predict` for a design in time."""
        interval, hold = self._expansion.require_interval(), bool(design["hold"])
        history = None
        if columns := table("history", design["history"]):
            history = History.of(columns, self._expansion, False, _history_row, hold)
        tables = TableOptions(hold=hold, interval=number("interval", design["interval"]))
        history, powers = with_power_traces(history, files, tables)
        end, step = number("end", design["end"]), number("step", design["step"])
        if step is None:
            rows = min(_USUAL_ROWS, round(interval.end / interval.even_step))
            step = (end or interval.end) / rows
        options = {"history": history, "powers": powers or None, "end": end, "step": step}
        return options | {"extremes": True}
