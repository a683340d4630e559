"""The results of the studies as tables of text, and as JSON documents."""

from dataclasses import fields
from typing import TYPE_CHECKING, Any

from rbcli.digits import mesh_error, upward
from rbcli.report.tables import ReportTable, text

if TYPE_CHECKING:
    from rbcli.studies.calibrate import Calibration
    from rbcli.studies.optimize import Optimum
    from rbcli.studies.sensitivity import Sensitivity


def document(result: Any) -> dict[str, Any]:
    """Return a study's result for JSON, without the data that only its figure needs."""
    return {each.name: getattr(result, each.name) for each in fields(result) if each.repr}


def _value(value: float, digits: int = 7) -> str:
    return f"{value:.{digits}g}" if abs(value) < float("inf") else "-"


def _error(error: float) -> str:
    return upward(error) if error < float("inf") else "unknown"


def optimum(result: "Optimum", goal: str) -> list[ReportTable]:
    design = [
        [name, _value(value), "at an end of its range" * (name in result.at_range_end)]
        for name, value in result.parameters.items()
    ]
    mesh = result.mesh_errors or {}
    outputs = [
        [name, _value(value), upward(result.output_bounds[name]), mesh_error(mesh.get(name))]
        for name, value in result.outputs.items()
    ]
    limits = [
        [
            each["constraint"],
            text(each["met"]),
            _value(each["slack"], 3),
            _value(each["nominal_slack"], 3),
        ]
        for each in result.constraints
    ]
    title = "Best design" if result.feasible else "Nearest design, which is not feasible"
    if result.feasible and not result.converged:
        title = "Feasible design, which may not be the best"
    objective = f"{goal} = {_value(result.objective)}"
    objective += f" +- {_error(result.objective_error)}" if result.objective_error else ""
    unknown = "" if mesh else "The mesh's error is not known, and is not counted."
    tables = [
        ReportTable(f"{title}: {objective}", [], design),
        ReportTable("Outputs", ["output", "value", "bound", "mesh error"], outputs, unknown),
        ReportTable("Constraints", ["constraint", "met", "slack", "without the errors"], limits),
    ]
    return [table for table in tables if table.rows]


def calibration(result: "Calibration") -> list[ReportTable]:
    names = list(result.parameters)
    rows = [
        [
            name,
            _value(value),
            "undetermined"
            if name in result.undetermined
            else _value(result.standard_errors[name], 3),
            _error(result.model_errors[name]),
            " to ".join(_value(end, 6) for end in result.intervals[name]),
        ]
        for name, value in result.parameters.items()
    ]
    noise = ", ".join(dict.fromkeys(_value(each, 3) for each in result.noise.values()))
    count = sum(map(len, result.measured.values()))
    note = f"Misfit {result.misfit:.3g} (root mean square of {count:,}); noise {noise}."
    pairs = [[name, *(f"{r:.3f}" for r in result.correlations[name].values())] for name in names]
    header = ["parameter", "value", "standard error", "model's error", "95% interval"]
    return [
        ReportTable(
            "Fit" if result.converged else "Fit, which did not converge", header, rows, note
        ),
        *([ReportTable("Correlations", ["", *names], pairs)] if len(names) > 1 else []),
    ]


def sensitivity(result: "Sensitivity") -> list[ReportTable]:
    spreads, indices = [], []
    for output, each in result.outputs.items():
        quantiles = (each["quantiles"][level] for level in ("0.05", "0.5", "0.95"))
        figures = (_value(x, 5) for x in (each["mean"], each["std"], *quantiles))
        spreads.append([output, *figures, _error(each["model_error"])])
        for name in sorted(each["total"], key=each["total"].get, reverse=True):
            indices.append(
                [output, name, *(_index(each, k, name) for k in ("first_order", "total"))]
            )
    note = f"With 95% intervals, from {result.queries:,} queries."
    found = result.certification
    which = (
        "all" if found["checked"] == found["samples"] else f"a random {found['checked']:,} of the"
    )
    checked = (
        f"The {found['method']} method answered, and {which} {found['samples']:,} samples were "
        f"checked: {found['certified']:,} are certified, and the field's relative bound is at most "
        f"{_error(found['largest_relative_bound'])} on them."
    )
    return [
        ReportTable(
            "Spread",
            ["output", "mean", "std", "5%", "median", "95%", "model's error"],
            spreads,
            checked,
        ),
        ReportTable(
            "Sobol indices", ["output", "parameter", "first order", "total"], indices, note
        ),
    ]


def _index(statistics: dict[str, Any], kind: str, name: str) -> str:
    value, (low, high) = statistics[kind][name], statistics["intervals"][kind][name]
    return f"{value:.3f} ({low:.3f} to {high:.3f})" if value >= 0 else "-"
