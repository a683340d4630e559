"""`predict`: answer a request with a model, and write the answers to files."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rbcli.arrays import Indices
from rbcli.digits import upward
from rbcli.errors import InputError
from rbcli.files.atomic import replacing
from rbcli.files.table_writer import write_table
from rbcli.online.answer import Answer
from rbcli.online.model import Model, load
from rbcli.online.transient import TransientAnswer
from rbcli.parameters import queries
from rbcli.parameters.power_maps import POWERS
from rbcli.parameters.variables import Columns, batches, describe
from rbcli.progress import SILENT, Reporter
from rbcli.workspace.request import Extras, Files, Request
from rbcli.workspace.targets import check_results, inputs_of_bundle, inputs_of_store

ESTIMATES = ("error_estimate", "relative_error_estimate")
_ROLES = ("time", "parameter", "result", "output", "input")
_HELD_NUMBERS = 2e7  # coefficients in memory at a time


def open_model(
    bundle: Path | None,
    store: Path | None,
    name: str | None,
    method: str | None,
    reporter: Reporter,
) -> Model:
    if bundle and not bundle.is_dir():
        if name:
            raise InputError(
                "--model: a bundle holds one model.", "Choose it with `rbdo export --model`."
            )
        return load(bundle)
    from rbcli.workspace import models
    from rbcli.workspace.folder import opened

    with opened(bundle or store, reporter, write=False) as workspace:
        name = name or ("rb-galerkin" if method == "galerkin" else models.default_model(workspace))
        return Model(models.bundle_of(workspace, name))


def check_files(model: Model, request: Request, files: Files, store: Path | None) -> None:
    """Before any query is answered, refuse a result that would destroy a file."""
    targets = files.targets()
    if files.fields:
        from rbcli.mesh.write import field_targets

        count: float = queries.common_length(request.arrays())
        if interval := model._expansion.interval:
            times, end, step = map(request.options.get, ("times", "end", "step"))
            count = len(interval.rows(times, end, step, 1)[0])
        targets += field_targets(files.fields, count)
    if not targets:
        return
    if files.bundle and not files.bundle.is_dir():
        of_problem = list(inputs_of_bundle(model._bundle, files.bundle, targets))
    else:
        of_problem = inputs_of_store(files.bundle or store)
    check_results(targets, [*files.inputs(), *request.data_files, *of_problem])


def answer(
    model: Model,
    request: Request,
    method: str | None,
    tol: float | None,
    keep_coefficients: bool,
    reporter: Reporter,
) -> list[Answer]:
    """Answer the queries in batches, which drop their coefficients unless `keep_coefficients`."""
    modal = {} if request.modal is None else {"modal": request.modal}
    count, parts = queries.common_length(request.arrays()), list[Answer]()
    for rows in batches(count, _HELD_NUMBERS / model.size):
        options: dict[str, Any] = {"powers": queries.rows_of(request.powers, rows)}
        result = model.predict(
            queries.rows_of(request.values, rows),
            method=method,
            tol=tol,
            data=queries.rows_of(request.data, rows),
            modal=queries.rows_of(modal, rows).get("modal"),
            extrapolate=request.extrapolate,
            **options | request.options,
        )
        for notice in result.notices:
            if len(result) == count or (notice in model._bundle.notices and not parts):
                reporter.notice(notice)
            elif notice not in model._bundle.notices:
                reporter.notice(f"From query {rows.start + 1}: {notice}")
        parts.append(result if keep_coefficients else replace(result, coefficients=np.zeros(0)))
    if (estimate := model._bundle.mesh_errors()) and parts[0].mesh_errors:
        for notice in estimate.all_notices:
            reporter.notice(notice)
    return parts


def interpolates(answer: Answer) -> bool:
    """Whether the problem has non-affine terms, so that its results include `eim_share`."""
    expansion = answer._bundle.model.expansion
    return bool(expansion.interpolates or expansion.assembled)


class _Column(NamedTuple):
    """A column of the result table. Where names clash, the role that is first in _ROLES wins."""

    role: str
    name: str
    cells: Any


def table_parts(
    answers: list[Answer], extras: Extras, reporter: Reporter = SILENT, has_tiles: bool = True
) -> Iterator[dict[str, Any]]:
    """Yield the columns of the result table, one batch of rows at a time."""
    start, names = 0, list[str]()
    for batch in answers:
        rows = slice(start, start + len(batch))
        columns = [
            _Column("input", name, cells[rows] if len(cells) > 1 else cells * len(batch))
            for name, cells in extras.items()
        ]
        columns += _of_each_query(batch)
        of_maps = power_map_columns(batch, has_tiles).items() if batch.times is None else ()
        columns += (_Column("result", *item) for item in of_maps)
        start = rows.stop
        for part in _over_time(batch, columns) if isinstance(batch, TransientAnswer) else [columns]:
            names = names or _distinct_names(part, reporter)
            yield {name: column.cells for name, column in zip(names, part, strict=True)}


def _distinct_names(columns: list[_Column], reporter: Reporter) -> list[str]:
    """Name the columns. A name that is taken gains its role as a prefix, as in output_time."""
    names, taken = [column.name for column in columns], set[str]()
    for index, (role, name, _) in sorted(enumerate(columns), key=lambda c: _ROLES.index(c[1].role)):
        if name in taken:
            renamed = name
            while renamed in names:
                renamed = f"{role}_{renamed}"
            names[index] = renamed
            if role != "input":  # a table of answers that is read again has many of these
                reporter.notice(
                    f"--out: the {role} {name} has the name of another column, so it is written "
                    f"as {renamed}."
                )
        taken.add(name)
    return names


def _of_each_query(part: Answer) -> Iterator[_Column]:
    yield from (_Column("parameter", *item) for item in part.parameters.items())
    for name in part.outputs if part.times is None else ():
        yield _Column("output", name, part.outputs[name])
        yield _Column("result", f"{name}_bound", part.output_bounds[name])
        if part.mesh_errors:
            yield _Column("result", f"{name}_mesh_error", part.mesh_errors[name])
    for name in ("error_bound", "relative_error_bound", "certified", "method"):
        yield _Column("result", name, getattr(part, name))
    if interpolates(part):
        shares = np.where(part.certified & ~part.proved, "estimated", "")
        yield _Column("result", "eim_share", shares.tolist())
    if part.output_estimates is not None:
        for name, cells in part.output_estimates.items() if part.times is None else ():
            yield _Column("result", f"{name}_estimate", cells)
        yield from (_Column("result", key, getattr(part, key)) for key in ESTIMATES)
    for name, slopes in (part.gradients or {}).items():
        for parameter, cells in slopes.items():
            yield _Column("result", f"d({name})/d({parameter})", cells)


def power_map_columns(answer: Answer, has_tiles: bool = True) -> Columns:
    """Name the cells (queries) or (queries, times) of each map's hottest place and tiles."""
    columns = Columns()
    for power_map in answer._bundle.model.expansion.power_maps:
        name, hottest = power_map.name, answer.hottest[power_map.name]
        for key in (
            key for key in ("value", "bound", "mesh_error", "tile") if hottest[key] is not None
        ):
            columns[f"{name}_hottest" + f"_{key}" * (key != "value")] = hottest[key]
        parts = {
            "": answer.tile_means,
            "_bound": answer.tile_bounds,
            "_mesh_error": answer.tile_mesh_errors,
        }
        shape = *hottest["value"].shape, power_map.size
        tables = {end: own[name].reshape(shape) for end, own in parts.items() if own and has_tiles}
        for (index, tile), end in product(enumerate(power_map.names), tables):
            columns[f"{name}.{tile}{end}"] = tables[end][..., index]
    return columns


def _over_time(batch: TransientAnswer, columns: list[_Column]) -> Iterator[list[_Column]]:
    """Yield one row for each time of each query, with the query's `columns` repeated."""
    times, of_maps = batch.times, power_map_columns(batch)
    assert times is not None
    for row, part in product(range(len(batch)), batches(len(times), 100_000)):
        history = batch._history.at(times[part])
        changing = [_Column("time", "time", times[part])]
        changing += (_Column("parameter", *item) for item in history.items() if item[0] != POWERS)
        for name, values in batch.outputs.items():
            changing += [
                _Column("output", name, values[row, part]),
                _Column("result", f"{name}_bound", batch.output_bounds[name][row, part]),
            ]
        for name, cells in (batch.output_estimates or {}).items():
            changing.append(_Column("result", f"{name}_estimate", cells[row, part]))
        for kind, errors in (("step", batch.step_errors), ("mesh", batch.mesh_errors or {})):
            for name in errors:
                changing.append(_Column("result", f"{name}_{kind}_error", errors[name][row, part]))
        changing += (_Column("result", name, own[row, part]) for name, own in of_maps.items())
        count = len(times[part])
        for role, name, cells in columns:
            is_array = isinstance(cells, np.ndarray)
            repeated = np.repeat(cells[row], count) if is_array else [cells[row]] * count
            if role != "parameter" or name not in history:
                changing.append(_Column(role, name, repeated))
        yield changing


def save(
    model: Model, request: Request, answers: list[Answer], files: Files, reporter: Reporter
) -> list[Path]:
    written = []
    if files.out:
        write_table(files.out, table_parts(answers, request.extras, reporter))
        written.append(files.out)
    if files.save_modal:
        with replacing(files.save_modal) as temporary, temporary.open("wb") as file:
            np.save(file, np.vstack([a.modal for a in answers if a.modal is not None]))
        written.append(files.save_modal)
    if files.fields:
        from rbcli.mesh.write import Batch, write_fields

        nodes, moves = model._bundle.basis().shape[1], bool(model._expansion.mapping)
        parts: Iterable[Batch] = (
            (part._named_fields(rows), part.points(rows) if moves else None)
            for part in answers
            for rows in batches(len(part), 2e6 / nodes)
        )
        count, times = sum(map(len, answers)), answers[0].times
        if isinstance(first := answers[0], TransientAnswer) and times is not None:
            count, moved = len(times), first.points() if moves else None
            parts = (
                (u, None if moved is None else moved.repeat(len(u), 0)) for u in first.series(0)
            )
        points = np.zeros((nodes, 0)) if model.points is None else model.points
        cells: Indices = np.zeros((0, 0), int) if model.cells is None else model.cells
        written.append(write_fields(files.fields, points, cells, count, parts, times)[0])
    return written


def shortfall(answers: list[Answer], tol: float | None) -> str | None:
    if any(isinstance(a, TransientAnswer) and np.isfinite(a.stop_times).any() for a in answers):
        return "Not every run reached its end. The notices give the time and the cause."
    for part in answers:
        if part.failures is not None and len(rows := np.flatnonzero(part.failures)):
            place = describe(part.parameters, int(rows[0]))
            return f"There is no answer at {place}: {part.failures[rows[0]]}."
    bounds = np.concatenate(
        [
            a.relative_error_bound
            if a.relative_error_estimate is None
            else a.relative_error_estimate
            for a in answers
        ]
    )
    if tol is None or (bounds <= tol).all():
        return None
    remedy = (
        f"Enlarge it with `rbdo greedy --tol {tol:g}`, or a smaller value if it was built to that "
        "already, then train and export again."
    )
    if answers[0].modal is not None:
        remedy += (
            " If the data lie outside the trained family, no trunk will do: widen the family, "
            "or lower `rbdo modes --tol`."
        )
    if answers[0].eim_share:
        remedy += " It may take a smaller `rbdo eim --tol` too."
    return (
        f"The trunk cannot meet --tol {tol:g} for {(~(bounds <= tol)).sum():,} of {len(bounds):,} "
        f"answers: the Galerkin solution's relative bound is up to {upward(bounds.max())}. "
        f"{remedy}"
    )
