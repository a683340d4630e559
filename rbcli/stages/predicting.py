"""`predict`: from the user's files to a model's answers, and from those to files."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.files.atomic import replacing
from rbcli.files.binary import read_npy
from rbcli.files.headers import loose
from rbcli.files.tables import read_table, write_table
from rbcli.files.text import read_toml, reading
from rbcli.online import queries
from rbcli.online.answer import Answer
from rbcli.online.model import Model, load
from rbcli.online.new_data import flatten
from rbcli.online.variables import Columns, batches
from rbcli.progress import Reporter

Extras = dict[str, list[str]]
_HELD_NUMBERS = 2e7  # coefficients in memory at a time


@dataclass
class Files:
    bundle: Path | None
    params: Path | None
    data: Path | None
    modal: Path | None
    out: Path | None
    fields: Path | None
    save_modal: Path | None

    def check(self) -> None:
        """Before any work: no result may take the place of an input, or of another result."""
        taken: set[Path] = set()
        for name, path in vars(self).items():
            if path and name in ("out", "fields", "save_modal") and path.resolve() in taken:
                raise InputError(
                    f"{path} is named twice, and would be replaced.", "Choose another name."
                )
            taken |= {path.resolve()} if path else set()
        if self.out and self.out.suffix.lower() not in (".csv", ".txt", ""):
            raise InputError(f"--out: {self.out} would hold CSV.", "End the name in .csv.")
        if self.save_modal and self.save_modal.suffix.lower() != ".npy":
            raise InputError(
                f"--save-modal: {self.save_modal} would hold an array.", "End the name in .npy."
            )
        if self.data and self.data.suffix.lower() in (".vtu", ".vtk", ".xdmf", ".h5", ".npy"):
            raise InputError(
                f"--data: {self.data} is a field, and --data takes a TOML file that names it.",
                f'Write one with a line such as equation.source = {{ file = "{self.data.name}" }}.',
            )
        if self.fields:
            from rbcli.mesh.write import check_fields_path

            check_fields_path(self.fields)


@dataclass
class Request:
    values: Columns
    extras: Extras
    data: dict[str, Any]
    modal: Array | None
    extrapolate: bool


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
    from rbcli.stages import bundling
    from rbcli.stages.workspace import opened

    with opened(bundle or store, reporter, write=False) as workspace:
        name = name or (
            "rb-galerkin" if method == "galerkin" else bundling.default_model(workspace)
        )
        return Model(bundling.bundle_of(workspace, name))


def read_request(
    model: Model,
    fixed: dict[str, float],
    files: Files,
    encoding: str | None,
    decimal: str | None,
    extrapolate: bool,
    reporter: Reporter,
) -> Request:
    """`fixed` holds the values that every query shares."""
    request = Request(queries.columns(fixed, model._variables), {}, {}, None, extrapolate)
    if files.fields and model.points is None and files.fields.suffix.lower() != ".h5":
        raise InputError("--fields: an imported system has no mesh.", "Save its unknowns as .h5.")
    if files.save_modal and not model._bundle.family:
        raise InputError(f"--save-modal: {model.name} has no modes.", "Leave the flag out.")
    if files.params:
        required, optional = (
            [n for n in names if n not in fixed]
            for names in (model.parameters, model.data_variables)
        )
        table = read_table(
            files.params,
            required,
            optional,
            encoding=encoding,
            decimal=decimal,
            notice=reporter.notice,
        )
        for name in (name for name in fixed if loose(name) in map(loose, table.extras)):
            raise InputError(f"{name} is in {files.params} and in --set.", "Give it in one place.")
        if not table.numbers:
            raise InputError(
                f"{files.params} has no column that varies.", "Leave out --set or --params."
            )
        used = [model._variables[name] for name in required]
        inside = queries.inside_ranges(used, table.numbers, len(table))
        if not extrapolate and not inside.all():
            row = int(inside.argmin())
            column = next(p.name for p in used if not p.contains(table.numbers[p.name][row]))
            place = f"{files.params}, row {table.rows[row]}, column {column}"
            raise queries.out_of_range(used, table.numbers, row).at(place)
        request.values, request.extras = request.values | table.numbers, table.extras
    columns = f" or as a column of {files.params}" if files.params else ", or a table with --params"
    queries.require(model._expansion.parameters, request.values, f" with --set NAME=VALUE{columns}")
    if files.data:
        request.data = _read_data(model, files.data, reporter)
    if files.modal:
        with reading(files.modal) as file:
            request.modal = queries.numbers(str(files.modal), read_npy(files.modal, file), 2)
    return request


def _read_data(model: Model, path: Path, reporter: Reporter) -> dict[str, Any]:
    data, geometry = flatten(read_toml(path, reporter.notice)), model._bundle.geometry()
    try:
        if not data:
            raise InputError(
                "there are no data in it.", 'Write keys such as equation.source = "x".'
            )
        for key, value in data.items():
            model._new_data.check_key(key)
            if isinstance(value, dict) and geometry:
                from rbcli.mesh.nodal import read_nodal_fields

                if value.keys() - {"field"} != {"file"}:
                    raise InputError(
                        f"{key}: not a field.", 'Write { file = "q.vtu", field = "q" }.'
                    )
                place = (geometry.points, geometry.file_nodes, geometry.file_node_count)
                try:
                    data[key] = read_nodal_fields(
                        path.parent / value["file"], value.get("field"), *place
                    )
                except InputError as error:
                    raise error.at(key) from error
        return dict(model._new_data.parse(data))
    except InputError as error:
        raise error.at(path) from error


def answer(
    model: Model,
    request: Request,
    method: str | None,
    tol: float | None,
    whole: bool,
    reporter: Reporter,
) -> list[Answer]:
    """In parts, which drop their coefficients unless they are wanted `whole`."""
    arrays = {key: value for key, value in request.data.items() if isinstance(value, np.ndarray)}
    arrays |= request.values | ({} if request.modal is None else {"modal": request.modal})
    count, found = queries.common_length(arrays), []

    def part(value: Any, rows: slice) -> Any:
        return value[rows] if isinstance(value, np.ndarray) and len(value) > 1 else value

    for rows in batches(count, _HELD_NUMBERS / model.size):
        result = model.predict(
            {name: part(column, rows) for name, column in request.values.items()},
            method=method,
            tol=tol,
            data={key: part(value, rows) for key, value in request.data.items()},
            modal=part(request.modal, rows),
            extrapolate=request.extrapolate,
        )
        for notice in result.notices:
            reporter.notice(
                notice if len(result) == count else f"From query {rows.start + 1}: {notice}"
            )
        found.append(result if whole else replace(result, coefficients=np.zeros(0)))
    return found


def table_parts(answers: list[Answer], extras: Extras) -> Iterator[dict[str, Any]]:
    """The columns of the result table, part by part."""
    start = 0
    for found in answers:
        columns: dict[str, Any] = dict(found.parameters)
        for name in found.outputs:
            columns |= {name: found.outputs[name], f"{name}_bound": found.output_bounds[name]}
        for name in ("error_bound", "relative_error_bound", "certified", "method"):
            columns[name] = getattr(found, name)
        if found.eim_share:
            columns["eim_share"] = [found.eim_share] * len(found)
        carried = {}
        for name, cells in extras.items():
            key = name
            while key in columns or (key != name and key in extras):
                key = f"input_{key}"
            carried[key] = (
                cells[start : start + len(found)] if len(cells) > 1 else cells * len(found)
            )
        start += len(found)
        yield carried | columns


def save(model: Model, request: Request, answers: list[Answer], files: Files) -> list[Path]:
    written = []
    if files.out:
        write_table(files.out, table_parts(answers, request.extras))
        written.append(files.out)
    if files.save_modal:
        with replacing(files.save_modal) as temporary, temporary.open("wb") as file:
            np.save(file, np.vstack([a.modal for a in answers if a.modal is not None]))
        written.append(files.save_modal)
    if files.fields:
        from rbcli.mesh.write import write_fields

        nodes, moves = model._bundle.basis().shape[1], bool(model._expansion.mapping)
        parts = (
            (found.fields(rows), found.points(rows) if moves else None)
            for found in answers
            for rows in batches(len(found), 2e6 / nodes)
        )
        points = np.zeros((nodes, 0)) if model.points is None else model.points
        cells = np.zeros((0, 0), int) if model.cells is None else model.cells
        written.append(write_fields(files.fields, points, cells, sum(map(len, answers)), parts)[0])
    return written


def shortfall(answers: list[Answer], tol: float | None) -> str | None:
    bounds = np.concatenate([found.relative_error_bound for found in answers])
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
        f"answers: the Galerkin solution's relative bound is up to {bounds.max():.2e}. {remedy}"
    )
