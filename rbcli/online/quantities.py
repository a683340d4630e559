"""The values of one query with their units and total errors, as a reader should see them."""

from dataclasses import dataclass, replace
from math import inf, isfinite

import numpy as np

from rbcli.arrays import Array
from rbcli.digits import mesh_error, rounded, upward
from rbcli.online.answer import Answer
from rbcli.online.map_results import hottest_name
from rbcli.online.transient import TransientAnswer

_UNMEASURED = 1e-6  # limits a value to seven digits while the mesh's error is not measured


@dataclass
class Quantity:
    """A named value with the parts of its error. Each array has an entry for each row in time.

    `model` is the reduced model's bound, or its estimate if the answer is not `certified`. `step`
    is the error of the integration in time. `mesh` is None unless it has been measured, and is
    zero for an imported system, which has no mesh. A steady answer has one row.
    """

    name: str
    unit: str
    values: Array
    model: Array
    step: Array
    mesh: Array | None
    certified: bool

    @property
    def total(self) -> Array:
        """The sum of the errors that are known. It is inf where a part has no finite size."""
        return np.fmin(self.model + self.step + (0 if self.mesh is None else self.mesh), inf)

    def texts(self, row: int) -> dict[str, str]:
        """Return one row's "value", its total "error", and the "parts" of that error."""
        value, total = float(self.values[row]), float(self.total[row])
        if not isfinite(value):
            return {"value": "no value", "error": "", "parts": ""}
        kind = "model's bound" if self.certified else "model's estimate"
        parts = [f"{kind} {mesh_error(self.model[row])}"]
        parts += [f"time {upward(self.step[row])}"] * bool(self.step[row])
        if self.mesh is None or self.mesh[row]:
            parts.append(f"mesh {mesh_error(None if self.mesh is None else self.mesh[row])}")
        size = f"{float(upward(total)):g}" if 1e-3 <= total < 1e5 else upward(total)
        error = f"± {size}" + " + mesh" * (self.mesh is None)
        least = _UNMEASURED * abs(value) * (self.mesh is None)
        return {
            "value": rounded(value, max(total, least)),
            "error": error if total < inf else "unknown",
            "parts": ", ".join(parts),
        }

    def over(self, rows: slice, name: str, value: float) -> "Quantity":
        """Return a value that lies between some rows, with the greatest errors of those rows."""
        model, step, mesh = (
            None if part is None else part[rows].max(keepdims=True)
            for part in (self.model, self.step, self.mesh)
        )
        assert model is not None and step is not None
        return replace(self, name=name, values=np.array([value]), model=model, step=step, mesh=mesh)


def _quantity(
    answer: Answer, name: str, unit: str, values: Array, model: Array, mesh: Array | None
) -> Quantity:
    values = np.ravel(values)
    if mesh is None and answer._bundle.geometry() is None:
        mesh = np.zeros(len(values))
    steps = answer.step_errors if isinstance(answer, TransientAnswer) else {}
    step = np.ravel(steps.get(name, np.zeros(len(values))))
    mesh = None if mesh is None else np.abs(mesh).ravel()
    return Quantity(name, unit, values, np.ravel(model), step, mesh, bool(answer.certified[0]))


def outputs_of(answer: Answer, field_unit: str = "") -> list[Quantity]:
    """Return the outputs of an answer to one query, and then each power map's hottest place."""
    stated = (not answer.certified[0] and answer.output_estimates) or answer.output_bounds
    units, mesh = answer._bundle.units, answer.mesh_errors or {}
    outputs = [
        _quantity(answer, name, units.get(name, ""), values, stated[name], mesh.get(name))
        for name, values in answer.outputs.items()
    ]
    return outputs + [
        _quantity(
            answer, hottest_name(n), field_unit, own["value"], own["bound"], own["mesh_error"]
        )
        for n, own in answer.hottest.items()
    ]


def tiles_of(answer: Answer, name: str, tiles: list[int], unit: str) -> list[Quantity]:
    """Return the means over some tiles of a power map."""
    names = next(m.names for m in answer._bundle.model.expansion.power_maps if m.name == name)
    means, bounds = (
        part[name].reshape(-1, len(names)).T for part in (answer.tile_means, answer.tile_bounds)
    )
    errors = answer.tile_mesh_errors
    mesh = errors[name].reshape(-1, len(names)).T if errors else [None] * len(names)
    return [
        _quantity(answer, f"mean of {name}.{names[i]}", unit, means[i], bounds[i], mesh[i])
        for i in tiles
    ]


def extremes_of(
    answer: Answer, outputs: list[Quantity]
) -> dict[tuple[str, str], tuple[float, Quantity]]:
    """Return the time and value of each output's "max" and "min".

    A steady answer has none, and neither has a run that stops before its end.
    """
    if not isinstance(answer, TransientAnswer) or isfinite(answer.stop_times[0]):
        return {}
    extremes = {}
    for output in (output for output in outputs if output.name in answer.outputs):
        for key, word in (("max", "greatest"), ("min", "least")):
            value, time = (answer.extremes[output.name][k][0] for k in (key, f"time_of_{key}"))
            if isfinite(time):
                own = output.over(answer.rows_beside(time), f"{word} {output.name}", value)
                own.model = np.maximum(own.model, answer._bound_of_extreme(output.name, key))
                extremes[output.name, key] = time, own
    return extremes


def standing(answer: Answer) -> tuple[str, str]:
    """Say how far an answer to one query can be trusted: as a key, and in full sentences."""
    if answer.failures is not None and answer.failures[0]:
        return "no value", f"This design has no answer: {answer.failures[0]}."
    if isinstance(answer, TransientAnswer) and isfinite(stop := answer.stop_times[0]):
        return "no value", (
            f"The run stops at the time {stop:.6g}, and has no value after that. "
            "The earlier values are not certified."
        )
    if not answer.certified[0]:
        if answer.error_estimate is not None and answer.error_estimate[0] < inf:
            return "estimated", "This answer is not certified: its errors are only estimates."
        return "unknown", "This answer is not certified, and its error is unknown."
    if answer.proved[0]:
        return "certified", "This answer is certified: the model's bounds are proved."
    return "certified", "This answer is certified, but the interpolation's share is estimated."
