"""What `predict` is asked: its files, and the queries and data in them."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError, naming
from rbcli.files.binary import read_npy
from rbcli.files.figures import check_figure_path
from rbcli.files.guard import Target, check_targets
from rbcli.files.headers import loose, loose_name
from rbcli.files.kinds import Kind
from rbcli.files.logs import TableOptions, late_start, with_common_origin
from rbcli.files.tables import DataTable
from rbcli.files.text import read_toml, reading
from rbcli.online.model import Model
from rbcli.parameters import queries
from rbcli.parameters.time_interval import refuse_in_time
from rbcli.parameters.variables import Columns, Variable
from rbcli.progress import Reporter
from rbcli.system.history import History
from rbcli.workspace.power_files import read_power_files, with_power_traces
from rbcli.workspace.targets import files_read_from

Extras = dict[str, list[str]]


@dataclass
class Files:
    bundle: Path | None
    params: Path | None
    data: Path | None
    modal: Path | None
    history: Path | None
    out: Path | None
    fields: Path | None
    save_modal: Path | None
    plot: Path | None
    powers: dict[str, Path] = field(default_factory=dict, kw_only=True)

    def check(self) -> None:
        """Refuse what can be refused before the model is loaded."""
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
        check_figure_path("--plot", self.plot)
        if self.fields:
            from rbcli.mesh.write import check_fields_path

            check_fields_path(self.fields)
        check_targets(self.targets(), self.inputs())

    def targets(self) -> list[Target]:
        """List the files to write, except those of `fields`, whose number is not yet known."""
        named = (self.out, Kind.ANSWERS), (self.save_modal, Kind.ARRAY), (self.plot, Kind.FIGURE)
        return [(path, kind) for path, kind in named if path]

    def inputs(self) -> list[Path]:
        paths = self.bundle, self.params, self.data, self.modal, self.history, *self.powers.values()
        return [path for path in paths if path]


@dataclass
class Request:
    values: Columns
    extras: Extras
    data: dict[str, Any]
    modal: Array | None
    extrapolate: bool
    options: dict[str, Any] = field(default_factory=dict)  # of Model.predict, as they are
    data_files: list[Path] = field(default_factory=list)  # those that the --data file names
    powers: Columns = field(default_factory=dict)  # by map, with a first axis for the queries

    def arrays(self) -> dict[str, Array]:
        """Return every array that has a row for each query."""
        data = {key: value for key, value in self.data.items() if isinstance(value, np.ndarray)}
        data |= {f"the power map {name}": watts for name, watts in self.powers.items()}
        return data | self.values | ({} if self.modal is None else {"modal": self.modal})


def read_request(
    model: Model,
    fixed: dict[str, float],
    files: Files,
    tables: TableOptions,
    extrapolate: bool,
    reporter: Reporter,
) -> Request:
    """Read the queries and data from `files`. `fixed` holds the values that all queries share."""
    request = Request(queries.columns(fixed, model._variables), {}, {}, None, extrapolate)
    if files.fields and model.points is None and files.fields.suffix.lower() != ".h5":
        raise InputError("--fields: an imported system has no mesh.", "Save its unknowns as .h5.")
    if files.save_modal and not model._bundle.family:
        raise InputError(f"--save-modal: {model.name} has no modes.", "Leave the flag out.")
    changing: list[str] = []
    if files.history or (files.plot and not model.power_maps) or tables.hold:
        model._expansion.require_interval(model.name)
    if files.history:
        history = _read_history(model, files.history, tables, extrapolate, reporter)
        request.options["history"], changing = history, list(history.columns)
    maps = model._expansion.power_maps
    watts = read_power_files(maps, files.powers, tables, extrapolate, reporter.notice)
    request.powers = {name: file.watts for name, file in watts.items()}
    if model.is_transient and watts:
        joined, powers = with_power_traces(request.options.get("history"), watts, tables)
        request.options |= {"history": joined, "powers": powers}
        request.powers = {}
    if files.params:
        required, optional = (
            [n for n in names if n not in (*fixed, *changing)]
            for names in (model.parameters, model.data_variables)
        )
        table = tables.read(files.params, required, optional, reporter.notice)
        for name in (name for name in fixed if loose(name) in map(loose_name, table.extras)):
            raise InputError(f"{name} is in {files.params} and in --set.", "Give it in one place.")
        if not table.numbers:
            raise InputError(
                f"{files.params} has no column that varies.", "Leave out --set or --params."
            )
        if not extrapolate:
            check_ranges(files.params, table, [model._variables[name] for name in required])
        request.values, request.extras = request.values | table.numbers, table.extras
    tables.check_used()
    columns = f" or as a column of {files.params}" if files.params else ", or a table with --params"
    needed = [p for p in model._expansion.own_parameters if p.name not in changing]
    queries.require(needed, request.values, f" with --set NAME=VALUE{columns}")
    if files.fields and queries.common_length(request.values) > 1:
        cause = "--fields: a series in time is of one query."
        refuse_in_time(model._expansion.interval, cause, "Use --set.")
    if files.data:
        request.data, request.data_files = _read_data(model, files.data, reporter)
    if files.modal:
        with reading(files.modal) as file:
            request.modal = queries.numbers(str(files.modal), read_npy(files.modal, file), 2)
    return request


def check_ranges(
    path: Path, table: DataTable, used: list[Variable], remedy: str | None = None
) -> None:
    """Refuse the first value that is outside its range, naming its file, row and column."""
    inside = queries.inside_ranges(used, table.numbers, len(table))
    if not inside.all():
        row = int(inside.argmin())
        column = next(p.name for p in used if not p.contains(table.numbers[p.name][row]))
        error = queries.out_of_range(used, table.numbers, row)
        place = f"{path}, row {table.rows[row]}, column {column}"
        raise InputError(error.cause, remedy or error.remedy).at(place)


def _read_history(
    model: Model, path: Path, tables: TableOptions, extrapolate: bool, reporter: Reporter
) -> History:
    table = tables.read_log(path, [*model.parameters], reporter.notice)
    if table.extras:
        reporter.notice(
            f"{path}: no parameter is named {', '.join(table.extras)}, so it is unused."
        )
    with naming(path):
        if len(table.numbers) == 1:
            inputs = ", ".join(p.name for p in model._expansion.inputs) or "none"
            raise InputError(
                "no column is a parameter.",
                f'Those that may change: {inputs}. Name a column with --column "HEADER=NAME".',
            )
        history = History.of(
            table.numbers, model._expansion, extrapolate, lambda row: f"row {table.rows[row]}"
        )
        for notice in late_start(history.times, [*history.columns]):
            reporter.notice(notice)
    return replace(history, hold=tables.holds(path))


def read_measurements(
    model: Model, measured: Path, history: Path | None, tables: TableOptions, reporter: Reporter
) -> tuple[Columns, Columns | None]:
    """Read the tables of `calibrate`: the measurements, and the history if there is one."""
    names, notice = [*dict.fromkeys([*model.outputs, *model._variables])], reporter.notice
    if history:
        model._expansion.require_interval(model.name)
    if model.is_transient:
        read = [tables.read_log(measured, names, notice, model.outputs)]
        read += [tables.read_log(history, [*model.parameters], notice)] if history else []
    else:
        read = [tables.read(measured, [], names, notice, model.outputs)]
    tables.check_used()
    for path, table in zip([measured, history or measured], read, strict=False):
        if table.extras:
            notice(
                f"{path}: these columns are not used: {', '.join(table.extras)}. "
                '--column "HEADER=NAME" reads one as an output or a parameter.'
            )
        used = [variable for name, variable in model._variables.items() if name in table.numbers]
        remedy = "Correct it, or widen the range in the problem file and build the model again."
        check_ranges(path, table, used, remedy)
    readings, *inputs = (table.numbers for table in with_common_origin(read))
    return readings, inputs[0] if inputs else None


def _read_data(model: Model, path: Path, reporter: Reporter) -> tuple[dict[str, Any], list[Path]]:
    """Return the data, and the paths of the field files among them."""
    files: list[Path] = []
    table, geometry = read_toml(path, reporter.notice), model._bundle.geometry()
    with naming(path):
        data = model._new_data.flatten(table)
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
                place = (
                    geometry.points,
                    geometry.file_nodes,
                    geometry.file_node_count,
                    geometry.cells,
                )
                with naming(key):
                    data[key] = read_nodal_fields(
                        path.parent / value["file"], value.get("field"), *place
                    )
                files += files_read_from(path.parent / value["file"])
        return dict(model._new_data.parse(data)), files
