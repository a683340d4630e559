"""A model's inputs, and its answer at their reference values, for the HTML report."""

from typing import Any

from rbcli.online.field_units import field_units
from rbcli.online.model import Model
from rbcli.online.quantities import extremes_of, outputs_of, standing
from rbcli.parameters.power_maps import usual_powers
from rbcli.parameters.variables import Variable
from rbcli.report.histories import curves_figure
from rbcli.report.power_maps import maps_figure, tile_tables
from rbcli.report.tables import ReportTable

_ROWS = 500  # the most rows of the answer in time
_LISTED = 12  # the most inputs with a distribution that are listed


def input_tables(model: Model) -> list[ReportTable]:
    """Tabulate the parameters, the data variables and the power maps, with their ranges."""
    variables, units = model._variables.values(), model._bundle.units
    unlisted = [v.name for v in variables if v.distribution][_LISTED:]
    ranges = {v.name: (v, units.get(v.name, "")) for v in variables if v.name not in unlisted}
    for name, own in model.power_maps.items():
        tile = Variable(name, own.low, own.high, usual_powers([own])[name].flat[0])
        ranges[f"each of the {own.size:,} tiles of {name}"] = tile, "W"
    rows = [
        [name, f"{v.low:g}", f"{v.high:g}", f"{v.reference:g}", unit, v.distribution or ""]
        for name, (v, unit) in ranges.items()
    ]
    note = f"{len(unlisted)} more random inputs are not listed." * bool(unlisted)
    header = ["input", "from", "to", "reference", "unit", "distribution"]
    return [ReportTable("What a query may set", header, rows, note)] if rows else []


def reference_answer(model: Model) -> tuple[list[ReportTable], dict[str, Any]]:
    """Return the tables of the answer at the reference values, and its figures by name."""
    expansion, options = model._expansion, dict[str, Any]()
    if interval := expansion.interval:
        options = {"step": max(interval.even_step, interval.end / _ROWS), "extremes": True}
    values = {name: variable.reference for name, variable in model._variables.items()}
    answer = model.predict(values, powers=usual_powers(expansion.power_maps) or None, **options)
    outputs = outputs_of(answer, field_units(model._bundle)[0])
    timed = [(interval.end if interval else 0.0, output) for output in outputs]
    rows = []
    for time, own in [*timed, *extremes_of(answer, outputs).values()]:
        value, error, parts = own.texts(-1).values()
        rows.append([own.name, *[f"{time:g}"] * bool(interval), value, own.unit, error, parts])
    header = ["output", *["time"] * bool(interval), "value", "unit", "total error", "its parts"]
    notices = [text for text in answer.notices if text not in model._bundle.notices]
    note = "\n".join([standing(answer)[1], *notices])
    tables, figures = [ReportTable("At the reference values", header, rows, note)], {}
    if interval and answer.outputs:
        figures["The outputs over time"] = curves_figure(answer)
    if model.power_maps and standing(answer)[0] != "no value":
        tables += tile_tables(answer)
        figures["The power maps"] = maps_figure(answer)
    return tables, figures
