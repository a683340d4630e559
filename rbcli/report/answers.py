"""`predict`'s answers as JSON records and as a table."""

from collections.abc import Iterator
from math import inf
from pathlib import Path
from typing import Any

from rbcli.digits import mesh_error, rounded, upward
from rbcli.online.answer import Answer
from rbcli.online.transient import TransientAnswer
from rbcli.pipeline.predict import ESTIMATES, interpolates, power_map_columns, table_parts
from rbcli.report.histories import over_time
from rbcli.report.power_maps import hottest_batch, tile_record, tile_tables
from rbcli.report.tables import ReportTable, text
from rbcli.workspace.request import Extras

_SHOWN = 20


def records(answers: list[Answer], extras: Extras) -> Iterator[dict[str, Any]]:
    start = 0
    for answer in answers:
        for row in range(len(answer)):
            record: dict[str, Any] = {
                key: {name: column[row] for name, column in getattr(answer, key).items()}
                for key in ("parameters", "outputs", "output_bounds")
            }
            errors = answer.mesh_errors
            record["mesh_errors"] = errors and {n: column[row] for n, column in errors.items()}
            causes = answer.mesh_error_causes
            record["mesh_error_causes"] = causes and {n: own[row] for n, own in causes.items()}
            for key in ("method", "error_bound", "relative_error_bound", "certified", "proved"):
                record[key] = getattr(answer, key)[row]
            if interpolates(answer):
                is_estimated = answer.certified[row] and not answer.proved[row]
                record["eim_share"] = "estimated" if is_estimated else None
            if answer.output_estimates is not None:
                record["output_estimates"] = {n: c[row] for n, c in answer.output_estimates.items()}
                record |= {key: getattr(answer, key)[row] for key in ESTIMATES}
            if answer.failures is not None and answer.amplification is not None:
                record["failure"] = answer.failures[row]
                record["amplification"] = answer.amplification[row]
            if isinstance(answer, TransientAnswer):
                record["times"], record["stop_time"] = answer.times, answer.stop_times[row]
                record["step_errors"] = {n: c[row] for n, c in answer.step_errors.items()}
                record["extremes"] = {
                    name: {key: column[row] for key, column in own.items()}
                    for name, own in answer.extremes.items()
                }
            if answer.gradients is not None:
                record["gradients"] = {
                    name: {parameter: column[row] for parameter, column in slopes.items()}
                    for name, slopes in answer.gradients.items()
                }
            record |= tile_record(answer, row)
            if extras:
                record["extras"] = {
                    n: cells[(start + row) % len(cells)] for n, cells in extras.items()
                }
            yield record
        start += len(answer)


def _standing(answers: list[Answer]) -> str:
    """Say in words whether the bounds are proved, estimated or missing."""
    count = sum(map(len, answers))
    proved = sum(int(part.proved.sum()) for part in answers)
    estimated = sum(int(part.certified.sum()) for part in answers) - proved
    if proved == count:
        return "The bounds are proved."
    if not estimated:
        return f"{proved:,} of the answers have proved bounds." if proved else "There is no bound."
    which = "the bounds" if estimated == count else f"{estimated:,} of the bounds"
    model = answers[0]._bundle.model
    in_flows = any(output.nonlinear for output in model.functionals.outputs)
    stays = model.expansion.interval and (model.expansion.interpolated or in_flows)
    remedy = "" if stays else "; --strict proves it"
    return f"EIM's share of {which} is estimated{remedy}."


def _mesh_standing(answer: Answer) -> str:
    if answer.mesh_error_causes is not None:
        causes = {
            cause: None for own in answer.mesh_error_causes.values() for cause in own if cause
        }
        return "\n".join(
            ["The mesh's error is an estimate, and adds to the model's bound.", *causes]
        )
    if answer._bundle.mesh_errors():
        return "The mesh's error is not measured for data other than the problem file's."
    if answer._bundle.geometry() is None:
        return "The mesh's error is not measured: the bounds are against the imported system."
    how = ": `rbdo converge` estimates it" if answer.outputs else ""
    return f"The mesh's error is not measured, and may be far larger{how}."


def _honest(answer: Answer, name: str, row: int) -> list[str]:
    """Format an output's value, its bound and its mesh error."""
    value, bound = float(answer.outputs[name][row]), float(answer.output_bounds[name][row])
    shown = upward(bound)
    if answer.output_estimates and bound == inf > answer.output_estimates[name][row]:
        bound = float(answer.output_estimates[name][row])
        shown = f"none; estimate {upward(bound)}"
    error = float(answer.mesh_errors[name][row]) if answer.mesh_errors else None
    return [rounded(value, bound + (error or 0)), shown, mesh_error(error)]


def tables(answers: list[Answer], extras: Extras, written: list[Path]) -> list[ReportTable]:
    """Tabulate the power maps where they are hottest, and then the answers."""
    return tile_tables(hottest_batch(answers)) + _output_tables(answers, extras, written)


def _output_tables(answers: list[Answer], extras: Extras, written: list[Path]) -> list[ReportTable]:
    """Tabulate one query's outputs and facts, or the first rows of several queries."""
    count, first = sum(map(len, answers)), answers[0]
    notes = [_standing(answers), _mesh_standing(first), *(f"Wrote {path}." for path in written)]
    if isinstance(first, TransientAnswer):
        table = over_time(first)
        table.note = "\n".join([table.note, *notes])
        return [table]
    columns = next(table_parts(answers, extras, has_tiles=False))
    for name in ("eim_share", *(f"{name}_estimate" for name in first.output_estimates or ())):
        columns.pop(name, None)
    for name in power_map_columns(first, has_tiles=False):
        if count == 1 or name.endswith(("_bound", "_mesh_error")):  # `tile_tables` shows these
            columns.pop(name, None)
    endings = ["", "_bound", *(["_mesh_error"] if first.mesh_errors else [])]
    of_outputs = {n + end: (n, i) for i, end in [*enumerate(endings)][::-1] for n in first.outputs}

    def cell(name: str, row: int) -> str:
        value = columns[name][row]
        value = value.item() if hasattr(value, "item") else value
        if name in first.parameters:
            return f"{value:.10g}"
        if name in of_outputs:
            return _honest(first, of_outputs[name][0], row)[of_outputs[name][1]]
        return upward(value) if name in ("error_bound", "relative_error_bound") else text(value)

    if count == 1:
        facts = [[name, cell(name, 0)] for name in columns if name not in of_outputs]
        rows = [[name, *_honest(first, name, 0)] for name in first.outputs]
        outputs = ReportTable("Answer", ["output", "value", "model's bound", "mesh's error"], rows)
        return [*[outputs] * bool(rows), ReportTable("Query", [], facts, "\n".join(notes))]
    if count > _SHOWN:
        notes.insert(
            0, f"These are the first {_SHOWN}." + ("" if written else " --out FILE.csv saves all.")
        )
    rows = [[cell(name, row) for name in columns] for row in range(min(len(first), _SHOWN))]
    return [ReportTable(f"{count:,} answers", list(columns), rows, "\n".join(notes))]
