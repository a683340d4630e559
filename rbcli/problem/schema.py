"""The tables and keys of a problem file, and its errors in the user's terms."""

import typing
from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ValidationError, field_validator, model_validator

from rbcli.errors import InputError
from rbcli.expressions.parse import suggestion
from rbcli.problem import settings
from rbcli.problem.mesh_table import MeshTable
from rbcli.problem.outputs import OutputTable
from rbcli.problem.power_map import PowerMapTable
from rbcli.problem.random_fields import RandomFieldTable
from rbcli.problem.shapes import Number
from rbcli.problem.table import Formula, Table
from rbcli.problem.time import TimeTable


class VariableTable(Table):
    range: tuple[Number, Number]
    """The least and the greatest value. `NAME = [low, high]` is short for this key alone."""
    reference: Number | None = None
    """The value that defines the norm of the bounds. By default it is the middle of the range, on
    its scale."""
    scale: typing.Literal["linear", "log"] = "linear"
    """The scale on which training samples are spread. Give a wide range a logarithmic one."""
    unit: str = ""
    """A label such as `"W"` for figures and exported models. It converts nothing."""
    distribution: str | None = None
    """The distribution of the samples, such as `"normal(0, 1)"`, cut at the range."""

    @model_validator(mode="before")
    @classmethod
    def _from_range(cls, value: Any) -> Any:
        if not isinstance(value, list | dict):
            raise ValueError("needs a range such as [0.1, 10]; a constant belongs in [definitions]")
        return {"range": value} if isinstance(value, list) else value

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        low, high = self.range
        if low > high:
            raise ValueError("the range runs backwards; write [low, high]")
        if self.scale == "log" and low <= 0:
            raise ValueError('a "log" scale needs a positive range; use "linear"')
        if self.distribution is not None and low == high:
            raise ValueError("a distribution needs a range of more than one value; widen it")
        if self.reference is not None and not low <= self.reference <= high:
            raise ValueError("the reference lies outside the range; move it inside")
        return self


class SelectorTable(Table):
    group: Any = None
    """Selects mesh groups by a name, a number or a list. The default is the table's NAME."""
    where: Formula = None
    """Selects the cells or outer facets whose middle meets a condition, such as `"x < 0.5"`."""
    at: list[list[Number]] | None = None
    """Selects the solid or the face at a point, or at each point of a list."""

    @field_validator("at", mode="before")
    @classmethod
    def _several_points(cls, given: Any) -> Any:
        points = given if isinstance(given, list) and given and type(given[0]) is list else [given]
        if not all(isinstance(p, list) and {*map(type, p)} <= {int, float} and p for p in points):
            raise ValueError(
                "give a point in metres, such as [0.01, 0, 0.005], or a list of points"
            )
        return points

    @model_validator(mode="after")
    def _one_selector(self) -> Self:
        self._at_most_one("group", "where", "at")
        _check_groups(self.group)
        return self


class ContactTable(Table):
    between: Any
    """The two regions or cell groups that touch."""

    @model_validator(mode="after")
    def _two_regions(self) -> Self:
        names = self.between if isinstance(self.between, list) else []
        if len(names) != 2 or names[0] == names[1] or {*map(type, names)} - {int, str}:
            raise ValueError('between names two regions or cell groups, as in ["chip", "plate"]')
        return self


class SourceTable(Table):
    group: Any = None
    """The group of points or lines that is heated. The default is the table's NAME."""
    point: list[Formula] | None = None
    """The coordinates of the point that is heated, in place of a group."""

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        self._at_most_one("group", "point")
        _check_groups(self.group)
        if self.point == []:
            raise ValueError("point needs one value for each axis")
        return self


def _check_groups(group: Any) -> None:
    groups = group if isinstance(group, list) else [group]
    if group is not None and not (groups and all(type(g) in (int, str) for g in groups)):
        raise ValueError("group is a name, a number, or a list of those")


class MapTable(Table):
    x: Formula = "x"
    """The new x of a mesh point, as an expression of its position and the parameters."""
    y: Formula = "y"
    """The new y of a mesh point."""
    z: Formula = None
    """The new z of a mesh point. By default z does not change."""


class FileTable(Table):
    file: str
    """The file that holds the matrix or the vector."""
    variable: str | None = None
    """The name of the array, if the file holds several."""


class MatrixTable(FileTable):
    symmetric: bool | None = None
    """True if the file holds one triangle of a symmetric matrix and does not say so."""


class LoadTable(FileTable):
    coefficient: Formula = 1
    """The expression of the parameters that multiplies the vector."""


class ImportedTable(MatrixTable):
    coefficient: Formula = 1
    """The expression of the parameters that multiplies the matrix."""


class StateSpaceTable(Table):
    file: str
    """The file that holds A and B, and optionally C, D and E."""


class Document(Table):
    """Each equation narrows the tables from `equation` to `source` to its own keys."""

    name: str | None = None
    """The name of the problem. By default it is that of the file."""
    description: str = ""
    """A sentence that says what the problem is."""
    parameters: dict[str, VariableTable] = {}
    """A quantity that may vary from one query to the next."""
    data: dict[str, VariableTable] = {}
    """A variable that describes a family of typical loads and boundary values."""
    random_field: dict[str, RandomFieldTable] = {}
    """A Gaussian random field for use in expressions. Each of its modes adds a parameter."""
    definitions: dict[str, Formula] = {}
    """Each `NAME = "expression"` here can be used in any other expression, in any order."""
    mesh: MeshTable | None = None
    """The shape of the part, and how it is divided into cells."""
    equation: Table = Table()
    """The material and the loads of the whole part."""
    region: Mapping[str, SelectorTable] = {}
    """A set of cells with values of its own, which replace those of `[equation]`."""
    boundary: Mapping[str, SelectorTable] = {}
    """A set of faces, and the condition that holds on them."""
    contact: Mapping[str, ContactTable] = {}
    """A joint between two regions, across which the temperature jumps."""
    source: Mapping[str, SourceTable] = {}
    """Heat that enters at a point or along a line."""
    power_map: dict[str, PowerMapTable] = {}
    """A grid of tiles or a floorplan, whose watts come with each query."""
    output: dict[str, OutputTable] = {}
    """A number that the model computes from the solution, with its error bound."""
    map: MapTable | None = None
    """A formula that moves the points of the mesh, so that parameters can change the shape."""
    time: TimeTable | None = None
    """The span of time to simulate. Without this table the problem is steady."""
    operator: list[ImportedTable] = []
    """One matrix of a system that another program assembled."""
    load: list[LoadTable] = []
    """One load vector of an imported system."""
    mass: MatrixTable | None = None
    """The matrix of the L2 norm of an imported system."""
    state_space: StateSpaceTable | None = None
    """A whole imported system, E du/dt = A u + B q and y = C u + D q."""
    capacity: list[ImportedTable] = []
    """One matrix that multiplies du/dt in an imported system."""
    eim: settings.EimSettings = settings.EimSettings()
    modes: settings.ModesSettings = settings.ModesSettings()
    snapshots: settings.SnapshotsSettings = settings.SnapshotsSettings()
    greedy: settings.GreedySettings = settings.GreedySettings()
    converge: settings.ConvergeSettings = settings.ConvergeSettings()
    pod: settings.PodSettings = settings.PodSettings()
    train: settings.TrainSettings = settings.TrainSettings()
    eval: settings.EvalSettings = settings.EvalSettings()


STAGE_TABLES = ("eim", "modes", "snapshots", "greedy", "converge", "pod", "train", "eval")

# For keys of a problem file, what each one is, and the words that an engineer may try for it.
_USUAL_WORDS = {
    "diffusion": ("the conductivity", "conductivity thermal_conductivity k lambda"),
    "capacity": ("density times specific heat", "density rho specific_heat heat_capacity cp"),
    "dirichlet": ("a held value", "temperature fixed"),
    "coefficient": ("the film coefficient", "h htc film"),
    "young": ("Young's modulus", "e modulus youngs_modulus elastic_modulus"),
    "poisson": ("Poisson's ratio", "nu"),
    "displacement": ("a support, with 0 for each held component", "fixed clamped support"),
}


def validate(document: type[Document], content: dict[str, Any]) -> Document:
    try:
        return document.model_validate(content)
    except ValidationError as error:
        # A misspelt key also makes the right one missing: the misspelling is the better message.
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        place = first["loc"]
        key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in place).lstrip(".")
        if first["type"] == "extra_forbidden":
            word, known = str(place[-1]), _keys_at(document, place[:-1])
            remedy = suggestion(word, known, "keys here")
            for name, (meaning, words) in _USUAL_WORDS.items():
                if name in known and word.lower() in words.split():
                    remedy = f"Use '{name}', which is {meaning}."
            raise InputError(f"{key}: unknown key '{place[-1]}'.", remedy) from error
        if first["type"] == "missing":
            raise InputError(f"{key} is missing.", "Add it.") from error
        cause = first["msg"].removeprefix("Value error, ")
        if first["type"] in ("model_type", "dict_type"):
            cause = "should be a table"
        remedy = "" if first["type"] == "value_error" else f"Replace {first['input']!r:.80}."
        raise InputError(f"{key}: {cause}.", remedy) from error


def _keys_at(hint: Any, place: tuple[int | str, ...]) -> list[str]:
    for part in place:
        is_model = isinstance(hint, type) and issubclass(hint, BaseModel)
        hint = hint.model_fields[part].annotation if is_model else typing.get_args(hint)[-1]
        if type(None) in typing.get_args(hint):
            hint = typing.get_args(hint)[0]
    return list(hint.model_fields)
