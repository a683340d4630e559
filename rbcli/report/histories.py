"""Answers over time as a table, as JSON, as CSV columns and as a figure."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from rbcli.digits import mesh_error, rounded, upward
from rbcli.files.figures import write_figure
from rbcli.online.answer import Answer
from rbcli.online.transient import TransientAnswer
from rbcli.parameters.variables import describe
from rbcli.report.power_maps import maps_figure
from rbcli.report.tables import ReportTable

_CURVES = 8
_LISTED = 40  # an answer with at most so many values shows them all


def over_time(answer: TransientAnswer) -> ReportTable:
    """Tabulate each output's final and greatest values, with the errors of the nearest rows.

    A short answer, such as one at a few given times, also lists its other rows.
    """
    assert answer.times is not None
    rows, mesh = [], answer.mesh_errors
    is_short = len(answer) * len(answer.outputs) * len(answer.times) <= _LISTED
    for row, name in product(range(min(len(answer), _CURVES)), answer.outputs):
        own = {key: column[row] for key, column in answer.extremes[name].items()}
        last, label = -1, "at the end"
        if np.isfinite(stop := answer.stop_times[row]):
            last, label = max(0, int(np.searchsorted(answer.times, stop)) - 1), "before it stops"
        earlier = np.flatnonzero(answer.times[:last]) if is_short else ()
        for when, time, value in (
            *(("", answer.times[i], answer.outputs[name][row, i]) for i in earlier),
            (label, answer.times[last], answer.outputs[name][row, last]),
            ("greatest", own["time_of_max"], own["max"]),
        ):
            beside = answer.rows_beside(time)
            stated = answer.output_estimates or answer.output_bounds
            bound, step = (e[name][row, beside].max() for e in (stated, answer.step_errors))
            if when == "greatest":
                bound = max(bound, answer._bound_of_extreme(name, "max")[row])
            error = mesh[name][row, beside].max() if mesh else None
            text = rounded(float(value), bound + step + (error or 0))
            is_estimate = bool(not answer.certified[row] and bound < np.inf)
            errors = (
                "none; estimate " * is_estimate + upward(bound),
                upward(step),
                mesh_error(error),
            )
            cells = [name, when, f"{time:g}", text, *errors]
            rows.append([str(row + 1)] * (len(answer) > 1) + cells)
    header = ["output", "", "time", "value", "model's bound", "step's error", "mesh's error"]
    kind, relative = "bound", answer.relative_error_bound
    if answer.relative_error_estimate is not None and not answer.certified.all():
        kind, relative = "error estimate", answer.relative_error_estimate
    note = (
        "The step's error is that of the integration in time. The field's relative "
        f"{kind} is {upward(relative.max())}."
    )
    if len(answer) > _CURVES:
        note += f" These are the first {_CURVES} queries; --out FILE.csv saves all."
    title = f"{len(answer.times):,} rows to time {answer.times[-1]:g}"
    return ReportTable(title, ["query"] * (len(answer) > 1) + header, rows, note)


def save_figure(answer: Answer, path: Path) -> Path:
    return write_figure(maps_figure(answer) if answer.hottest else curves_figure(answer), path)


def curves_figure(answer: Answer) -> Any:
    """Draw each output over time with its bound, and each input that has a history."""
    from matplotlib.figure import Figure

    from rbcli.report.surfaces import label

    assert isinstance(answer, TransientAnswer) and answer.times is not None
    inputs = answer._history.at(answer.times)
    count = len(answer.outputs) + len(inputs)
    figure = Figure((7, 0.6 + 1.7 * count), layout="constrained")
    grid = figure.subplots(max(1, count), sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(grid, [*answer.outputs, *inputs], strict=False):
        unit = answer._bundle.units.get(name)
        axes.set(ylabel=label(f"{name} ({unit})" if unit else name))
        axes.grid(alpha=0.3)
        if name in inputs:
            axes.plot(answer.times, inputs[name], "0.4", lw=1)
        for row in range(min(len(answer), _CURVES)) if name in answer.outputs else ():
            value, bound = answer.outputs[name][row], answer.output_bounds[name][row]
            axes.plot(answer.times, value, lw=1.2, label=label(describe(answer.parameters, row)))
            axes.fill_between(answer.times, value - bound, value + bound, alpha=0.25, lw=0)
    spans_decades = answer.times[0] > 0 and np.median(answer.times) < 0.1 * answer.times[-1]
    grid[-1].set(xlabel="time", xscale="log" if spans_decades else "linear")
    if len(answer) > 1 and answer.outputs:
        grid[0].legend(fontsize=7)
    return figure
