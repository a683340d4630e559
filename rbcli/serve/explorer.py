"""The data for the explorer page: a description of the model, and an answer to each query."""

import json
from dataclasses import replace
from hashlib import sha256
from math import inf, isfinite
from typing import Any

import numpy as np

from rbcli.digits import upward
from rbcli.errors import InputError
from rbcli.online.field_units import field_units
from rbcli.online.quantities import Quantity, standing, tiles_of
from rbcli.online.transient import TransientAnswer
from rbcli.parameters.power_maps import POWERS, find_map, tile_ranges, usual_powers
from rbcli.parameters.variables import Columns, draw
from rbcli.serve.designs import Designs, Solved
from rbcli.serve.picture import Picture, packed
from rbcli.serve.served import MAX_ROWS, Document, RequestError, Served, number, table
from rbcli.serve.uploads import read_upload
from rbcli.studies.space import mesh_notices


def _finite(value: Any) -> float | None:
    return float(value) if isfinite(value) else None


class Explorer:
    """The page's back end. `identity` differs between any two models that answer differently."""

    def __init__(self, served: Served) -> None:
        self.served, self.model = served, served.model
        bundle, expansion = self.model._bundle, self.model._expansion
        units, geometry = field_units(bundle), bundle.geometry()
        self._field_unit, self._designs = units[0], Designs(served, units[0])
        self._picture = geometry and Picture(geometry, units, bool(expansion.mapping))
        watts = self.model._held_powers or usual_powers(expansion.power_maps)
        self._first: Document = {
            "input": [float(each.reference) for each in served.inputs],
            "powers": {name: {"watts": [np.ravel(own).tolist()]} for name, own in watts.items()},
        }
        self.identity = ""
        # Whatever stops every query stops the start instead, and the trunk is read from disk now.
        first = self.answer(self._first | {"deformed": True})
        content = [self.description(), bundle.problem_text, self.model.size, first]
        self.identity = sha256(json.dumps(content).encode()).hexdigest()[:12]
        self.routes = {"/answer": self.answer, "/draw": self.draw, "/read": self.read}

    def description(self) -> Document:
        expansion, units = self.model._expansion, self.model._bundle.units
        interval = expansion.interval
        return {
            "name": self.model.name,
            "identity": self.identity,
            "inputs": [vars(v) | {"unit": units.get(v.name, "")} for v in self.served.inputs],
            "held": self.served.held,
            "outputs": self.model.outputs,
            "units": units,
            "mesh": self._picture and self._picture.description(),
            "time": interval
            and {
                "end": interval.end,
                "changeable": [v.name for v in expansion.changeable if v.name in self.served.names],
                "max_rows": MAX_ROWS,
            },
            "power_maps": [
                {"name": name, "tiles": own.names, "low": own.low, "high": own.high}
                | {"rectangles": own.rectangles.tolist(), **self._first["powers"][name]}
                for name, own in self.model.power_maps.items()
            ],
        }

    def _check_identity(self, request: Document) -> None:
        if request.get("identity", self.identity) != self.identity:
            raise RequestError(
                "The server has another model now.", "Load the page again.", "ModelChanged", 409
            )

    def read(self, request: Document) -> Document:
        self._check_identity(request)
        return read_upload(self.served, request)

    def draw(self, request: Document) -> Document:
        """Draw a value of each input that has a distribution."""
        self._check_identity(request)
        random = [each for each in self.served.inputs if each.distribution]
        values = draw(random, 1, np.random.default_rng())
        return {"values": {name: float(column[0]) for name, column in values.items()}}

    def answer(self, request: Document) -> Document:
        """Answer a design, and compare it with the "kept" one. docs/serve.md lists the keys."""
        self._check_identity(request)
        solved = self._designs.solve(request)
        kept = self._designs.solve(other) if (other := table("kept", request.get("kept"))) else None
        answer, row = solved.answer, solved.row_at(number("time", request.get("time")))

        def listed(columns: Columns | None) -> list[float | None] | None:
            return (
                None if columns is None else [_finite(columns[n].flat[row]) for n in answer.outputs]
            )

        causes = [cause for own in (answer.mesh_error_causes or {}).values() for cause in own]
        notices = [*answer.notices, *mesh_notices(self.model), *filter(None, causes)]
        if self._picture and not answer.mesh_errors and answer.outputs:
            notices.insert(
                0, "The mesh's error is not measured, and may be far larger than the rest."
            )
        key, words = standing(answer)
        if (relative := answer.relative_error_bound[0]) < inf:
            words += f" The field's relative bound, in the energy norm, is {upward(relative)}."
        reply: Document = {
            "outputs": listed(answer.outputs),
            "output_bounds": listed(answer.output_bounds),
            "mesh_errors": listed(answer.mesh_errors or None),
            "output_estimates": listed(None if answer.certified[0] else answer.output_estimates),
            "relative_error_bound": _finite(relative),
            "eim_share": answer.eim_share,
            "notices": [*dict.fromkeys(notices)],
            "standing": {"key": key, "words": words},
            "rows": self._rows(solved, row, kept, table("tiles", request.get("tiles"))),
            "kept": kept and standing(kept.answer)[1],
        }
        if answer.times is not None:
            reply |= {"row": row, "time": float(answer.times[row])}
            reply["run"] = solved.key + (kept.key if kept else "")
            if request.get("run") != reply["run"]:
                reply["curves"] = [_curves(each) for each in (solved, kept) if each]
        return reply | (self._picture.of(solved, row, request) if self._picture else {})

    def _rows(
        self, solved: Solved, row: int, kept: Solved | None, tiles: Document
    ) -> list[Document]:
        """The table's rows as text. A kept design is compared only if it has a row at that time."""
        own = self._quantities(solved, row, tiles)
        others: dict[str, tuple[Quantity, float | None]] = {}
        if kept:
            time = None if solved.answer.times is None else float(solved.answer.times[row])
            others = self._quantities(kept, kept.row_at(time), tiles)
        rows: list[Document] = []
        for name, (quantity, time) in own.items():
            rows.append({"name": name, "unit": quantity.unit, "time": time, **quantity.texts(0)})
            if name in others:
                other, then = others[name]
                rows[-1]["kept"] = {"time": then, **other.texts(0)}
                is_extreme = any(quantity is each for _, each in solved.extremes.values())
                if is_extreme or abs((time or 0) - (then or 0)) <= 1e-9 * (time or 0):
                    rows[-1]["change"] = _difference(quantity, other).texts(0)
        return rows

    def _quantities(
        self, solved: Solved, row: int, tiles: Document
    ) -> dict[str, tuple[Quantity, float | None]]:
        """Each value of the table, with its time."""
        series, times = list(solved.outputs), solved.answer.times
        for name, chosen in tiles.items():
            size = find_map(self.model._expansion.power_maps, name).size
            if not isinstance(chosen, list) or not all(
                type(i) is int and 0 <= i < size for i in chosen
            ):
                raise InputError(f"The tiles of {name} are wrong.", f"List numbers below {size}.")
            series += tiles_of(solved.answer, name, chosen, self._field_unit)
        now = None if times is None else float(times[row])
        at_row = {q.name: (q.over(slice(row, row + 1), q.name, q.values[row]), now) for q in series}
        return at_row | {q.name: (q, float(time)) for time, q in solved.extremes.values()}


def _difference(own: Quantity, other: Quantity) -> Quantity:
    """The change from another value. Its error is the sum of both errors."""
    return replace(
        own,
        values=own.values - other.values,
        model=own.model + other.model,
        step=own.step + other.step,
        mesh=None if own.mesh is None or other.mesh is None else own.mesh + other.mesh,
    )


def _curves(solved: Solved) -> Document:
    """What the plot can show: each output with its total error, and each input that changes."""
    answer, curves = solved.answer, []
    assert isinstance(answer, TransientAnswer)
    for own in solved.outputs:
        extremes = [pair for (name, _), pair in solved.extremes.items() if name == own.name]
        curves.append(
            {"name": own.name, "unit": own.unit, "values": packed(own.values, "<f8")}
            | {"errors": packed(own.total, "<f8")}
            | {"extremes": [[float(time), _finite(each.values[0])] for time, each in extremes]}
        )
    inputs, units = answer._history.at(answer._run.times), dict(answer._bundle.units)
    if (watts := inputs.pop(POWERS, None)) is not None:
        maps = answer._bundle.model.expansion.power_maps
        for power_map, tiles in zip(maps, tile_ranges(maps), strict=True):
            name = f"total power of {power_map.name}"
            inputs[name], units[name] = watts[:, tiles].sum(axis=1), "W"
    curves += [
        {"name": name, "unit": units.get(name, ""), "values": packed(column, "<f8")}
        for name, column in inputs.items()
    ]
    return {"times": packed(answer.times, "<f8"), "curves": curves}
