"""A stage's summary as tables of text, for the terminal and the HTML page alike."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from rbcli.digits import upward
from rbcli.parameters.variables import abbreviated

Summary = Mapping[str, Any]
ERRORS = {"rel_l2": "rel-L2", "rel_energy": "rel-energy", "rel_residual": "rel-residual"}


@dataclass
class ReportTable:
    """A table of text. Without a `header`, each row is a name and a value."""

    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""


def text(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:.4g}" if value == 0 or 0.01 <= abs(value) < 1e4 else f"{value:.2e}"
    if isinstance(value, Mapping):
        return ", ".join(f"{key} {_item(item)}" for key, item in value.items()) or "-"
    return ", ".join(map(text, value)) or "-" if isinstance(value, list) else str(value)


def _item(value: Any) -> str:
    return f"[{value[0]:g}, {value[1]:g}]" if isinstance(value, list) else text(value)


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    scale, unit = (1e6, "us") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return (
        f"{seconds * scale:.3g} {unit}"
        if seconds * scale < 999
        else f"{seconds * scale:.0f} {unit}"
    )


def byte_size(size: int | None) -> str:
    if size is None:
        return "-"
    return f"{max(size / 1e3, size > 0):.0f} kB" if size < 1e6 else f"{size / 1e6:,.1f} MB"


_FORMATS: dict[str, Callable[[Any], str]] = {
    "seconds": duration,
    "bytes": byte_size,
    "max_bound": upward,
}


def _notes(summary: Summary) -> list[str]:
    return [f"Note: {notice}" for notice in summary.get("notices") or []]


def facts(title: str, summary: Summary, *skipped: str) -> ReportTable:
    rows = [
        ["time" if key == "seconds" else key.replace("_", " "), _FORMATS.get(key, text)(value)]
        for key, value in summary.items()
        if value is not None and key not in (*skipped, "shortfall", "notices")
    ]
    return ReportTable(title, [], rows, "" if "notices" in skipped else "\n".join(_notes(summary)))


def _listing(title: str, rows: list[Summary]) -> list[ReportTable]:
    if not rows:
        return []
    header = [key.replace("_", " ") for key in rows[0]]
    return [ReportTable(title, header, [[text(value) for value in row.values()] for row in rows])]


def _mesh(summary: Summary) -> list[ReportTable]:
    """Tabulate the mesh's summary without its notices, which were shown when they arose."""
    lists = ("regions", "boundaries", "contacts", "power_maps", "random_fields")
    if extent := summary.get("extent"):
        spans = (f"{axis} from {low:.4g} to {high:.4g}" for axis, (low, high) in _tidy(extent))
        summary = {**summary, "extent": ", ".join(spans)}
    tables = [facts("mesh", summary, "groups", "starter", "notices", *lists)]
    # A point is shown with all its digits, so that it can be copied into a problem file.
    groups = [g | {"at": str(g["at"])} if g.get("at") else g for g in summary.get("groups", [])]
    tables += _listing("Groups of the mesh", groups)
    for key in lists:
        tables += _listing(
            key.replace("_", " ").capitalize(),
            [{"name": n} | row for n, row in summary.get(key, {}).items()],
        )
    if any("load" in table.header for table in tables):
        tables[-1].note = "A load is the total of sources and fluxes, at the reference parameters."
    return tables


def _tidy(extent: Summary) -> list[tuple[str, list[float]]]:
    """Remove the rounding error that a mesher leaves in place of 0."""
    return [
        (axis, [end if abs(end) > 1e-9 * (ends[1] - ends[0]) else 0 for end in ends])
        for axis, ends in extent.items()
    ]


def _eim(summary: Summary) -> list[ReportTable]:
    rows = []
    for term in summary["terms"]:
        decay = term["decay"]
        sizes = sorted({round(share * (len(decay) - 1) / 4) for share in range(1, 5)})
        rows.append(term | {"decay": ", ".join(f"{size}: {decay[size]:.0e}" for size in sizes)})
    return [facts("eim", summary, "terms"), *_listing("Interpolated terms", rows)]


def _converge(summary: Summary) -> list[ReportTable]:
    rows = [
        [
            name,
            *(upward(row[key]) for key in ("reference", "worst")),
            abbreviated(text(row["worst_at"]).split(", ")),
        ]
        if row["converges"]
        else [name, "-", "unknown", "-"]
        for name, row in summary["outputs"].items()
    ]
    header = ["output", "at the reference", "at worst", "which is at"]
    return [
        ReportTable("The mesh's relative error, estimated", header, rows),
        facts("converge", summary, "outputs", "notices", "max_relative_error"),
    ]


def _models(title: str, methods: Summary, note: str = "") -> ReportTable:
    """Tabulate the results of `eval`, with one column for each model."""
    rows: list[list[str]] = []

    def row(label: str, *keys: str, show: Callable[[Any], str] = text) -> None:
        values = [method.get(keys[0]) for method in methods.values()]
        values = [value and value[keys[1]] for value in values] if len(keys) > 1 else values
        if any(value is not None for value in values):
            rows.append([label, *("-" if value is None else show(value) for value in values)])

    for key, label in (ERRORS | {"rel_rise": "nodal error / rise"}).items():
        for statistic in ("mean", "p95", "max"):
            row(f"{label} {statistic}", key, statistic, show="{:.2e}".format)
    for key, label in (("trunk", "trunk"), ("data_or_eim", "data or EIM"), ("network", "network")):
        row(f"rel-L2 from {label}", "error_split", key, show="{:.2e}".format)
    row("bound violations", "bound_violations")
    row("output bound violations", "output_bound_violations")
    row("not certified", "uncertified")
    row("effectivity median", "effectivity", "median")
    row("effectivity max", "effectivity", "max")
    row("trunk size", "size")
    row("weights", "weights")
    row("offline solves", "offline_solves")
    row("factorisations", "factorisations")
    row("back-substitutions", "back_substitutions")
    row("training time", "training_seconds", show=duration)
    row("time per query", "seconds_per_query", show=duration)
    row("  coefficients alone", "coefficient_seconds_per_query", show=duration)
    return ReportTable(title, ["", *methods], rows, note)


def _eval(summary: Summary) -> list[ReportTable]:
    note = f"A truth solve takes {duration(summary['truth_seconds_per_query'])}."
    note += " EIM's share of the bounds is estimated." if summary["eim_share"] else ""
    title = f"eval on {summary['samples']:,} unseen samples"
    tables = [_models(title, summary["methods"], note)]
    if "independent" in summary:
        title = "The same with the operator, loads and Dirichlet values drawn independently"
        tables.append(_models(title, summary["independent"]["methods"]))
    return tables


def _status(summary: Summary) -> list[ReportTable]:
    rows, notes = [], []
    for name, row in summary["artifacts"].items():
        settings = {
            key: value for key, value in row.get("settings", {}).items() if value or key == "seed"
        }
        settings.pop("tol" if "size" in settings else "", None)
        rows.append([f"{name}.h5", row["state"], byte_size(row.get("bytes")), text(settings)])
        notes += [f"{name}.h5: {row['reason']}"] if row["reason"] else []
    notes += _notes(summary)
    title = f"{summary['name'] or 'The store'} in {summary['store']}"
    return [ReportTable(title, ["artifact", "state", "size", "settings"], rows, "\n".join(notes))]


def _reproduce(summary: Summary) -> list[ReportTable]:
    def pair(errors: Summary | None, key: str) -> str:
        return f"{errors[key]['mean']:.2e} / {errors[key]['p95']:.2e}" if errors else "-"

    errors, costs = [], []
    for name, method in summary["methods"].items():
        published = summary["paper"].get(name)
        errors.append([name, "ours", *(pair(method, key) for key in ERRORS)])
        errors += [["", "paper", *(pair(published, key) for key in ERRORS)]] if published else []
        figures = [method["weights"], (published or {}).get("weights"), method["offline_solves"]]
        figures += [(published or {}).get("offline_solves"), method.get("epochs")]
        costs.append([name, *map(text, figures), duration(method["training_seconds"])])
    title = f"Example {summary['example']}" + (", SHORTENED by --quick" if summary["quick"] else "")
    header = ["model", "weights", "paper", "solves", "paper", "epochs", "training"]
    return [
        ReportTable(f"{title}: mean / p95", ["model", "", *ERRORS.values()], errors),
        ReportTable("Weights and offline solves", header, costs, "\n".join(summary["notes"])),
    ]


def describe(stage: str, summary: Summary) -> list[ReportTable]:
    special = {
        "mesh": _mesh,
        "eim": _eim,
        "converge": _converge,
        "eval": _eval,
        "status": _status,
        "reproduce": _reproduce,
    }
    if "verdict" in summary and stage == "train":
        compared = [key for key in summary if key.startswith(("network_", "galerkin_"))]
        return [replace(facts(stage, summary, "verdict", *compared), note=summary["verdict"])]
    return special[stage](summary) if stage in special else [facts(stage, summary)]


def headline(stage: str, summary: Summary) -> str:
    """Summarise a stage in one line, for use within a longer run."""
    keys = {
        "mesh": ("nodes", "unknowns"),
        "eim": ("size", "held_out_error"),
        "modes": ("source_size", "boundary_size"),
        "greedy": ("size", "max_bound"),
        "converge": ("samples", "max_relative_error"),
        "pod": ("size", "projection_error"),
        "train": ("model", "weights", "loss"),
    }.get(stage, ("samples",))
    shown = {key: _FORMATS.get(key, text)(summary[key]) for key in keys if key in summary}
    return text({key.replace("_", " "): value for key, value in shown.items()})
