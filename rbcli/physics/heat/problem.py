"""capacity du/dtime - div(diffusion grad u) + reaction u = source, with boundaries and contacts."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from rbcli.errors import InputError
from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.tree import ONE, ZERO, Expr, add, apply, multiply, number, subtract, symbol
from rbcli.fem.operators import FieldKind
from rbcli.parameters.variables import cover, stream
from rbcli.problem import schema
from rbcli.problem.forms import DIFFUSION, DIRICHLET, EXCHANGE, SUPPLY, Form
from rbcli.problem.model import Problem
from rbcli.problem.parts import Part, Stack, VectorField
from rbcli.problem.shapes import Number
from rbcli.problem.table import Formula, Table
from rbcli.problem.wording import Wording
from rbcli.system.expansion import Role
from rbcli.system.nonlinearity import U

STEFAN_BOLTZMANN = 5.670374419e-8  # W / (m^2 K^4)


class EquationTable(Table):
    diffusion: Formula = None
    """The conductivity: a positive scalar, a diagonal `[kx, ky]`, or a symmetric positive definite
    matrix. It is 1 if no table gives it."""
    reaction: Formula = None
    """The coefficient of a loss that is proportional to u. It cannot be negative."""
    source: Formula = None
    """The heat supplied per volume."""
    power: Formula = None
    """A total heat supply, which is spread evenly over the volume."""
    thickness: Formula = None
    """The depth of a 2D part. It is 1 if no table gives it."""
    capacity: Formula = None
    """The heat capacity per volume, which is density times specific heat."""
    velocity: Any = None
    """The velocity of a flow: an expression for each axis, or `{ file, field, scale }`."""
    initial: Formula = None
    """The value of u at time 0. In `[equation]`, `"steady"` starts from the steady state."""


class HeatRegionTable(schema.SelectorTable, EquationTable):
    pass


class RobinTable(Table):
    coefficient: Formula
    """The coefficient c."""
    value: Formula = 0
    """The value v."""


class ConvectionTable(Table):
    coefficient: Formula
    """The film coefficient, in W/(m^2 K)."""
    ambient: Formula
    """The temperature of the fluid."""


class RadiationTable(Table):
    emissivity: Formula
    """The emissivity of the surface."""
    ambient: Formula
    """The temperature of the surroundings."""
    offset: Number = 0
    """What is added to u and `ambient` to get kelvin: 273.15 if they are in Celsius."""


class HeatBoundaryTable(schema.SelectorTable):
    dirichlet: Formula = None
    """The value at which u is held. It excludes the other conditions."""
    flux: Formula = None
    """The heat that enters per area."""
    power: Formula = None
    """A total heat input, which is spread evenly over the area."""
    robin: RobinTable | None = None
    """The condition that the heat entering per area is v - c u."""
    convection: ConvectionTable | None = None
    """An exchange of heat with a fluid, in proportion to the difference of temperature."""
    radiation: RadiationTable | None = None
    """An exchange of heat with distant surroundings by radiation."""

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        for other in ("flux", "power", "robin", "convection", "radiation"):
            self._at_most_one("dirichlet", other)
        return self


class HeatContactTable(schema.ContactTable):
    conductance: Formula
    """The heat that crosses per area and per degree of the jump. It cannot be negative."""


class HeatSourceTable(schema.SourceTable):
    power: Formula
    """The total heat that enters."""


class HeatDocument(schema.Document):
    equation: EquationTable = EquationTable()
    region: dict[str, HeatRegionTable] = {}
    boundary: dict[str, HeatBoundaryTable] = {}
    contact: dict[str, HeatContactTable] = {}
    source: dict[str, HeatSourceTable] = {}


class HeatProblem(Problem):
    """A problem file of heat conduction, or of any other diffusion with an optional flow."""

    document_type: ClassVar[type[schema.Document]] = HeatDocument
    forms = {
        "diffusion": replace(DIFFUSION, takes_u=True),
        "reaction": EXCHANGE,
        "capacity": replace(EXCHANGE, stores=True),
        "source": replace(SUPPLY, takes_u=True),
        "dirichlet": DIRICHLET,
        "flux": replace(SUPPLY, takes_u=True),
        "radiation": SUPPLY,
        "robin.coefficient": EXCHANGE,
        "robin.value": replace(SUPPLY, coefficient="robin.coefficient"),
        "convection.coefficient": EXCHANGE,
        "convection.ambient": replace(SUPPLY, coefficient="convection.coefficient", scaled=True),
        "power": Form(Role.LOAD, FieldKind.NODAL, takes_u=True),
        "conductance": EXCHANGE,
    }
    default_values = {"diffusion": ONE, "source": ZERO}
    overridable_roles = frozenset({Role.DIRICHLET, Role.OPERATOR})
    wording = Wording(
        natural_condition="insulated",
        two_conditions="To heat and cool one face, give flux or power and convection = "
        "{ coefficient, ambient } in one table.",
        thin_support="If they carry heat, the result depends on the size of the cells there.",
        unresolved_load=" A point source is [source.NAME], with point and power.",
        unresolved_coefficient=" A thin layer between two regions is [contact.NAME].",
        flow_in_region="Name a boundary or a contact.",
        flow_inside_cause="no heat enters it",
        flow_inside_remedy="Name an outer boundary; or, for the heat between two regions, a "
        "[contact].",
    )

    @property
    def is_symmetric(self) -> bool:
        return not self.vector_fields

    def _idle_when_steady(self, capacities: list[str]) -> list[str]:
        return [] if self.vector_fields else capacities  # a capacity also scales the velocity

    def _part(self, key: str, name: str, table: Table) -> Part:
        plain = table.model_copy(update=dict.fromkeys(["radiation", "velocity"]))
        part = super()._part(key, name, plain)
        if radiation := getattr(table, "radiation", None):
            part.values["radiation"] = [self._radiation(key, radiation)]
        if (velocity := getattr(table, "velocity", None)) is not None:
            part.vectors["velocity"] = self._velocity(f"{key}.velocity", velocity)
        return part

    def _velocity(self, key: str, given: Any) -> VectorField:
        if isinstance(given, list) and len(given) in (2, 3):
            return VectorField([self._of_parameters(key, entry) for entry in given])
        if (
            isinstance(given, dict)
            and given.keys() <= {"file", "field", "scale"}
            and isinstance(given.get("file"), str)
            and isinstance(given.get("field", ""), str)
        ):
            scale = self._factor(f"{key}.scale", given.get("scale", 1))
            return VectorField([scale], Stack(given["file"], given.get("field")))
        raise InputError(
            f"{key}: neither a vector nor a field in a file.",
            'Write [vx, vy], or { file = "flow.vtu", field = "U", scale = "speed" }.',
        )

    def _radiation(self, key: str, given: RadiationTable) -> Expr:
        """The heat flux that a radiating boundary takes in."""
        emissivity, ambient = (
            self._of_parameters(f"{key}.radiation.{inner}", getattr(given, inner), in_time=True)
            for inner in ("emissivity", "ambient")
        )
        if emissivity.names <= {p.name for p in self.parameters}:
            values = evaluate(emissivity, cover(self.parameters, 200, stream(0, "check")))
            if not np.all((values >= 0) & (values <= 1)):
                raise InputError(f"{key}.radiation.emissivity leaves [0, 1].", "Keep it within.")
        sky, surface = (
            apply("^", add(t, number(given.offset)), number(4)) for t in (ambient, symbol(U))
        )
        self.radiating[key] = given.offset, ambient
        return multiply(number(STEFAN_BOLTZMANN), emissivity, subtract(sky, surface))

    def _value(self, key: str, inner: str, value: Any) -> list[Expr] | Stack:
        if inner != "diffusion" or not isinstance(value, list):
            return super()._value(key, inner, value)
        size = len(value)
        if not any(isinstance(entry, list) for entry in value):
            value = [[k if i == j else 0 for j in range(size)] for i, k in enumerate(value)]
        if size not in (2, 3) or not all(isinstance(r, list) and len(r) == size for r in value):
            raise InputError(
                f"{key}: not a 2 x 2 or 3 x 3 matrix.", "Write [[a, b], [b, c]], or [kx, ky]."
            )
        entries = [self._of_parameters(key, entry, in_time=True) for row in value for entry in row]
        if any(U in entry.names for entry in entries):
            raise InputError(f"{key}: a matrix cannot depend on u.", "Give one formula.")
        return entries
