"""The temperatures on power maps, as tables and as a figure."""

from typing import Any, NamedTuple

import numpy as np

from rbcli.arrays import Array
from rbcli.digits import mesh_error, rounded, upward
from rbcli.online.answer import Answer
from rbcli.online.map_results import hottest_name
from rbcli.online.transient import TransientAnswer, predict_in_time
from rbcli.parameters.power_maps import PowerMap
from rbcli.parameters.variables import take
from rbcli.report.tables import ReportTable

_SHOWN = 10  # tiles in a table
_LABELLED = 0.06  # of a map's side: the least side of a block whose name is drawn


class Moment(NamedTuple):
    """The `place` in an answer's arrays at which a map is hottest. `words` say when that is."""

    answer: Answer
    place: tuple[int, ...]
    words: str


def hottest_moment(answer: Answer, name: str) -> Moment:
    """Find a map's hottest moment. If it lies between two rows, answer its query at that time."""
    row = int(_peaks(answer, name).argmax())
    words = f", in query {row + 1}" * (len(answer) > 1)
    if not isinstance(answer, TransientAnswer):
        return Moment(answer, (row,), words)
    run, time = answer._run, answer.extremes[hottest_name(name)]["time_of_max"][row]
    words += f", at time {time:g}"
    nearest = int(np.abs(run.times - time).argmin())
    if not time > 0 or np.isclose(run.times[nearest], time, rtol=1e-12, atol=0):
        return Moment(answer, (row, nearest), words)
    values, watts = take(answer.parameters, [row]), None if run.watts is None else run.watts[[row]]
    then = predict_in_time(
        answer._bundle, values, 1, run.history, None, None, times=[time], watts=watts
    )
    return Moment(then, (0, 0), words)


def _peaks(answer: Answer, name: str) -> Array:
    """Each query's greatest temperature on a map. In time, that covers the whole time."""
    peaks = answer.hottest[name]["value"]
    if isinstance(answer, TransientAnswer):
        peaks = answer.extremes[hottest_name(name)]["max"]
    return np.nan_to_num(peaks, nan=-np.inf)


def hottest_batch(answers: list[Answer]) -> Answer:
    """The batch with the hottest place on any map, or the first if there is no map."""
    return max(answers, key=lambda a: max((_peaks(a, name).max() for name in a.hottest), default=0))


def tile_record(answer: Answer, row: int) -> dict[str, Any]:
    """The keys that power maps add to one query's JSON record."""

    def of_row(columns: dict[str, Any] | None) -> dict[str, Any] | None:
        return columns and {
            name: None if own is None else own[row] for name, own in columns.items()
        }

    if not answer.hottest:
        return {}
    record = {
        key: of_row(getattr(answer, key))
        for key in ("tile_means", "tile_bounds", "tile_mesh_errors")
    }
    return record | {"hottest": {name: of_row(place) for name, place in answer.hottest.items()}}


def tile_tables(whole: Answer) -> list[ReportTable]:
    """For each map, tabulate its hottest place and its hottest tiles, at its hottest moment."""
    tables = []
    for power_map in whole._bundle.model.expansion.power_maps:
        name, names = power_map.name, power_map.names
        answer, moment, words = hottest_moment(whole, name)
        errors = answer.tile_mesh_errors
        spot: dict[str, Any] = {
            key: None if own is None else own[moment] for key, own in answer.hottest[name].items()
        }
        watts, means, bounds = (
            own[name][moment].ravel()
            for own in (answer.powers, answer.tile_means, answer.tile_bounds)
        )
        mesh = errors[name][moment].ravel() if errors else [None] * len(means)
        rows = [
            [
                f"hottest place, in {spot['tile']}",
                "",
                *_cells(spot["value"], spot["bound"], spot["mesh_error"]),
            ]
        ]
        for tile in np.argsort(-means, kind="stable")[:_SHOWN].tolist():
            cells = _cells(means[tile], bounds[tile], mesh[tile])
            rows.append([f"mean of {names[tile]}", f"{watts[tile]:.4g}", *cells])
        point = ", ".join(f"{coordinate:.4g}" for coordinate in spot["point"])
        note = f"The hottest place is at ({point}). The map has {watts.sum():.4g} W in all."
        if len(means) > _SHOWN:
            note += f" These are {_SHOWN} of {len(means):,} tiles; --out and --json give all."
        header = ["", "watts", "value", "model's bound", "mesh's error"]
        title = f"Power map {name}" + f" at its hottest{words}" * bool(words)
        tables.append(ReportTable(title, header, rows, note))
    return tables


def _cells(value: float, bound: float, error: float | None) -> list[str]:
    return [rounded(float(value), bound + (error or 0)), upward(bound), mesh_error(error)]


def maps_figure(answer: Answer) -> Any:
    """Draw a row for each map, at its hottest moment: the power density beside the temperatures."""
    from matplotlib.figure import Figure

    from rbcli.report.surfaces import label

    maps = answer._bundle.model.expansion.power_maps
    has_curves = answer.times is not None
    figure = Figure((10, 4.2 * len(maps) + 2.5 * has_curves), layout="constrained")
    heights = [4.2] * len(maps) + [2.5] * has_curves
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    for row, power_map in enumerate(maps):
        left, right = (figure.add_subplot(grid[row, column]) for column in (0, 1))
        name = power_map.name
        then, moment, words = hottest_moment(answer, name)
        watts, means = (own[name][moment].ravel() for own in (then.powers, then.tile_means))
        spot = then.hottest[name]
        left.set_title(f"{label(name)}: {watts.sum():.4g} W{words}", fontsize=10)
        _draw_tiles(
            left,
            power_map,
            watts / power_map.sides.prod(axis=1),
            "viridis",
            "watts for each unit of area",
        )
        right.set_title(
            f"Hottest place: {spot['value'][moment]:.5g}, in {label(spot['tile'][moment])}",
            fontsize=10,
        )
        _draw_tiles(right, power_map, means, "inferno", "mean temperature")
        right.plot(*spot["point"][moment][:2], "+", color="tab:blue", markersize=11, clip_on=False)
        extent = np.ptp(power_map.rectangles.reshape(-1, 2), axis=0)
        for tile in (
            np.flatnonzero((power_map.sides >= _LABELLED * extent).all(axis=1))
            if power_map.blocks
            else ()
        ):
            x, y = power_map.rectangles[tile].reshape(2, 2).mean(axis=0)
            box = {"facecolor": "white", "alpha": 0.6, "linewidth": 0, "pad": 1}
            left.text(
                x,
                y,
                label(power_map.blocks[tile]),
                ha="center",
                va="center",
                fontsize=6,
                bbox=box,
            )
    if isinstance(answer, TransientAnswer):
        axes, query = figure.add_subplot(grid[-1, :]), _peaks(answer, maps[0].name).argmax()
        for name, own in answer.hottest.items():
            legend, peak = label(f"hottest place of {name}"), answer.extremes[hottest_name(name)]
            (line,) = axes.plot(answer._run.times, own["value"][query], linewidth=1.2, label=legend)
            axes.plot(peak["time_of_max"][query], peak["max"][query], "o", color=line.get_color())
        axes.set(xlabel="time")
        axes.grid(alpha=0.3)
        axes.legend(fontsize=7)
    return figure


def _draw_tiles(axes: Any, power_map: PowerMap, values: Array, colours: str, legend: str) -> None:
    from matplotlib.collections import PolyCollection

    corners = power_map.rectangles[:, None, :2] + power_map.sides[:, None] * [
        [0, 0],
        [1, 0],
        [1, 1],
        [0, 1],
    ]
    edges = {"edgecolors": "0.6", "linewidths": 0.4} if power_map.blocks else {"edgecolors": "face"}
    tiles = PolyCollection(list(corners), array=values, cmap=colours, **edges)
    axes.add_collection(tiles)
    axes.margins(0)
    axes.autoscale_view()
    axes.set(aspect="equal", xlabel="x", ylabel="y")
    axes.tick_params(labelsize=7)
    axes.locator_params(nbins=4)
    axes.figure.colorbar(tiles, ax=axes, shrink=0.85, label=legend).formatter.set_useOffset(False)
