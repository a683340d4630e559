"""A problem file with its names resolved and its expressions parsed."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from math import sqrt
from typing import Any, ClassVar, Self

import numpy as np

from rbcli.errors import InputError
from rbcli.expressions.scope import Scope, check_name
from rbcli.expressions.tree import COORDINATES, ZERO, Expr, apply, multiply, symbol
from rbcli.parameters.distributions import distribution
from rbcli.parameters.power_maps import PowerMap
from rbcli.parameters.time_interval import RATE, START, TimeInterval
from rbcli.parameters.variables import Variable
from rbcli.problem import schema
from rbcli.problem.forms import SUPPLY, Form
from rbcli.problem.outputs import OutputKind, OutputSpec, OutputTable
from rbcli.problem.parts import Part, Stack, VectorField
from rbcli.problem.power_map import check_power_map_tables
from rbcli.problem.wording import Wording
from rbcli.system.expansion import Role
from rbcli.system.nonlinearity import U

_RESULT_COLUMNS = ("error_bound", "relative_error_bound", "certified", "method", "eim_share")


class Problem:
    """A parsed problem file. Each equation in `physics` has a subclass with its own keys.

    Errors name the key, and the caller adds the name of the file.
    """

    document_type: ClassVar[type[schema.Document]]
    forms: ClassVar[dict[str, Form]]  # by the key within [equation], a region or a boundary
    default_values: ClassVar[dict[str, Expr]] = {}  # of the keys of [equation]
    output_form: ClassVar[Form] = replace(SUPPLY, role=Role.OUTPUT)  # of a mean or an integral
    wording: ClassVar[Wording] = Wording()
    # Later tables may take facets from a boundary with one of these conditions without a notice.
    overridable_roles: ClassVar[frozenset[Role]] = frozenset()
    # Whether an output's point that moves exactly as the [map] does counts as fixed in the mesh.
    points_may_ride: ClassVar[bool] = False
    upwinds_rate: bool = True  # whether SUPG tests du/dt, which it does not in a store of format 2
    physics: Callable[..., Any]  # its subclass of `Physics`, which `read_problem` sets

    def __init__(self, content: dict[str, Any]) -> None:
        self._content = content
        self.document = document = _with_random_fields(schema.validate(self.document_type, content))
        self.parameters = _variables("parameters", document.parameters, [])
        self.data = _variables("data", document.data, list(document.parameters))
        names = [*document.parameters, *document.data]
        self._time = "time__" if "time" in (*names, *document.definitions) else "time"
        names += [self._time] if document.time else []
        self._scope = Scope([*COORDINATES, *names], document.definitions, {"u": U})
        self.radiating: dict[str, tuple[float, Expr]] = {}  # by boundary: offset and ambient
        self.definitions = self._scope.definitions
        self._check_kind()
        self.equation = self._part("equation", "domain", document.equation)
        for inner, default in self.default_values.items():
            self.equation.values.setdefault(inner, [default])
        self.regions = [self._part(f"region.{n}", n, t) for n, t in document.region.items()]
        self.boundaries = [self._part(f"boundary.{n}", n, t) for n, t in document.boundary.items()]
        self.contacts = [self._part(f"contact.{n}", n, t) for n, t in document.contact.items()]
        self.sources = [self._part(f"source.{n}", n, t) for n, t in document.source.items()]
        self.outputs = [self._output(name, table) for name, table in document.output.items()]
        axes = document.map.model_dump(exclude_none=True) if document.map else {}
        self._map = {axis: self._of_parameters(f"map.{axis}", axes[axis]) for axis in axes}
        self.operator_factors, self.load_factors = (
            [
                self._factor(f"{key}[{i}].coefficient", coefficient, in_time=True)
                for i, coefficient in enumerate(coefficients, 1)
            ]
            for key, coefficients in (
                ("operator", [table.coefficient for table in document.operator]),
                ("load", [table.coefficient for table in document.load]),
            )
        )
        self.interval = self._interval()
        self.parameters += self.interval.variables if self.interval else []
        self.power_maps: list[PowerMap] = []  # They are known once they are placed on the mesh.
        check_power_map_tables(
            document.power_map, bool(self.interval), self.has_data, self.nonlinear_keys
        )

    def with_power_maps(self, power_maps: list[PowerMap]) -> Self:
        """Return the problem with the tiles of its [power_map] tables, as they lie on its mesh."""
        problem = copy(self)
        problem.power_maps = power_maps
        return problem

    def with_fields(self, formulas: dict[str, Expr]) -> Self:
        """Return the problem with these formulas for its random fields."""
        if not formulas:
            return self
        definitions = self._content.get("definitions", {}) | formulas
        problem = type(self)(self._content | {"definitions": definitions})
        problem.physics, problem.power_maps = self.physics, self.power_maps
        return problem

    @property
    def units(self) -> dict[str, str]:
        """The units that the file gives, by the name of the parameter or output."""
        tables = self.document.parameters | self.document.data | self.document.output
        return {name: table.unit for name, table in tables.items() if table.unit}

    @property
    def capacities(self) -> list[schema.ImportedTable]:
        """The capacity matrices of an imported system. Without [[capacity]], its [mass] serves."""
        document = self.document
        if not document.time or document.capacity or not document.mass:
            return document.capacity
        return [schema.ImportedTable(**document.mass.model_dump())]

    def _interval(self) -> TimeInterval | None:
        document, initial = self.document, getattr(self.document.equation, "initial", None)
        given = {
            f"region.{n}.initial": getattr(t, "initial", None) for n, t in document.region.items()
        }
        given = {key: value for key, value in given.items() if value is not None}
        parts = (self.equation, *self.regions)
        stores = [f"{p.key}.{n}" for p in parts for n in p.values if self.forms[n].stores]
        stores += ["capacity"] * bool(self.capacities)
        if not document.time:
            for key in [
                *self._idle_when_steady(stores),
                *["equation.initial"] * (initial is not None),
                *given,
            ]:
                raise InputError(
                    f"{key}: it has no effect without [time].", "Add end and step there."
                )
            return None
        if self.has_data:
            raise InputError(
                "time: a problem in time cannot have [data] or representative fields.",
                "Move the variables to [parameters]: those of the loads may then have any history.",
            )
        initial = next(iter(given.values()), None) if initial is None else initial
        if not stores or initial is None:
            raise InputError(
                f"equation.{'initial' if stores else 'capacity'} is missing, which [time] needs.",
                'Give initial, a temperature or "steady", and capacity, which is density times '
                "specific heat; for an imported system, [[capacity]] tables with a file.",
            )
        is_steady = initial == "steady" and initial not in (*document.parameters, *self.definitions)
        if given and (
            is_steady or ("steady" in given.values() and "steady" not in document.parameters)
        ):
            raise InputError(
                f'{min(given)}: a "steady" start is of the whole part, so no region has its own.',
                "Give a temperature in [equation] and in each region, or none in the regions.",
            )
        read = self._factor if document.operator else self._of_parameters
        start = None if is_steady else read("equation.initial", initial)
        for index, table in enumerate(self.capacities, 1):
            factor = self._factor(f"capacity[{index}].coefficient", table.coefficient)
            self.operator_factors.append(multiply(symbol(RATE), factor))
            self.load_factors.append(multiply(symbol(START), factor, start or ZERO))
        regional = [read(key, value) for key, value in given.items()]
        time = document.time
        return TimeInterval(time.end, time.step, self._time, start, regional=regional)

    def _idle_when_steady(self, capacities: list[str]) -> list[str]:
        """The keys among the given `capacities` that have no effect on a steady problem."""
        return capacities

    @property
    def stacks(self) -> dict[str, Stack]:
        return {
            f"{part.key}.{key}": value
            for part in (self.equation, *self.regions, *self.boundaries)
            for key, value in part.values.items()
            if isinstance(value, Stack)
        }

    @property
    def vector_fields(self) -> dict[str, VectorField]:
        parts = (self.equation, *self.regions)
        return {f"{p.key}.{inner}": vector for p in parts for inner, vector in p.vectors.items()}

    @property
    def has_data(self) -> bool:
        """Whether this is the paper's Case II."""
        return bool(self.data or self.stacks)

    @property
    def nonlinear_keys(self) -> set[str]:
        """The keys whose formulas depend on u."""
        return {
            f"{part.key}.{inner}"
            for part in (self.equation, *self.regions, *self.boundaries)
            for inner, formulas in part.formulas().items()
            if any(U in formula.names for formula in formulas)
        }

    @property
    def is_nonlinear(self) -> bool:
        return bool(self.nonlinear_keys)

    @property
    def components(self) -> int:
        """The number of components of u."""
        return 1

    @property
    def order(self) -> int:
        """The polynomial order of the elements."""
        return self.document.mesh.order if self.document.mesh else 1

    @property
    def is_axisymmetric(self) -> bool:
        return bool(self.document.mesh and self.document.mesh.axisymmetric)

    @property
    def is_symmetric(self) -> bool:
        """Whether every term of the operator is part of the norm."""
        return True

    @property
    def is_ring(self) -> bool:
        """Whether the gradient of u has a hoop part, as that of a vector about an axis has."""
        return False

    def defaults(self, stage: str) -> dict[str, Any]:
        return dict(getattr(self.document, stage).model_dump(exclude_unset=True))

    def mapping(self, dimension: int) -> list[Expr]:
        if not self._map:
            return []
        if dimension == 2 and "z" in self._map:
            raise InputError("map.z: the mesh is 2D.", "Remove the key.")
        return [
            self._map.get(axis) or self._scope.formula("map", axis)
            for axis in COORDINATES[:dimension]
        ]

    def _check_kind(self) -> None:
        document = self.document
        given = document.model_fields_set
        if document.operator:
            own = {"mesh", "equation", "region", "boundary", "contact", "source", "map", "data"}
            own.add("power_map")
            own -= {"equation"} if document.equation.model_fields_set == {"initial"} else set()
            for key in sorted(given & own):
                raise InputError(
                    f"{key}: [[operator]] takes the place of a mesh and an equation.",
                    f"Remove [{key}], or the [[operator]] tables.",
                )
            if not document.load:
                raise InputError("load is missing.", "Add a [[load]] table with a file.")
        elif document.mesh is None:
            raise InputError(
                "mesh is missing.", "Add a [mesh] table, or [[operator]] and [[load]]."
            )
        elif given & {"load", "mass", "capacity"}:
            key = min(given & {"load", "mass", "capacity"})
            raise InputError(f"{key}: it belongs with [[operator]].", "Use the keys of [equation].")

    def _of_parameters(self, key: str, value: Any, in_time: bool = False) -> Expr:
        formula = self._scope.formula(key, value)
        self._refuse_u(key, formula)
        if self._time in formula.names and not in_time:
            raise InputError(
                f"{key}: it cannot change in time.",
                "Use a parameter. Loads, boundary values, film coefficients, contacts, reactions "
                "and conductivities may use time.",
            )
        for name in sorted(formula.names & self.document.data.keys()):
            raise InputError(
                f"{key}: the data variable '{name}' may appear in loads and Dirichlet values only.",
                f"Move {name} to [parameters].",
            )
        return formula

    def _refuse_u(self, key: str, formula: Expr) -> Expr:
        inner = key.rpartition(".")[2]
        if U in formula.names and not (inner in self.forms and self.forms[inner].takes_u):
            raise InputError(
                f"{key}: u may appear in diffusion, source, flux and power only.",
                "Write the whole term as one of those: a flux of h * (ambient - u), for instance.",
            )
        return formula

    def _factor(self, key: str, value: Any, in_time: bool = False) -> Expr:
        formula = self._of_parameters(key, value, in_time)
        if formula.is_spatial:
            raise InputError(f"{key}: x, y and z have no meaning here.", "Use parameters only.")
        return formula

    def _part(self, key: str, name: str, table: schema.Table) -> Part:
        given = table.model_dump(exclude_none=True, exclude={"initial"})
        for outer in [outer for outer, value in table if isinstance(value, schema.Table)]:
            given |= {f"{outer}.{inner}": value for inner, value in given.pop(outer).items()}
        group, where = given.pop("group", given.pop("between", name)), given.pop("where", None)
        if where is not None:
            where = self._refuse_u(f"{key}.where", self._scope.formula(f"{key}.where", where))
            if where.variables:
                raise InputError(
                    f"{key}.where: a selection cannot depend on {min(where.variables)}.",
                    "Use [map] to move a shape, or where(...) in a coefficient.",
                )
        point = [self._factor(f"{key}.point", axis) for axis in given.pop("point", [])]
        for variable in sorted(frozenset().union(*(axis.variables for axis in point))):
            raise InputError(
                f"{key}.point: a point source cannot depend on {variable}.",
                "Move the mesh with [map], or write a narrow equation.source that moves.",
            )
        if (thickness := given.pop("thickness", None)) is not None:
            thickness = self._of_parameters(f"{key}.thickness", thickness)
        if at := given.pop("at", []):
            group = [f"at {own}" for own in at]
        values = {inner: self._value(f"{key}.{inner}", inner, given[inner]) for inner in given}
        groups = group if isinstance(group, list) else [group]
        return Part(key, name, groups, where, values, thickness, point, at=at)

    def _value(self, key: str, inner: str, value: Any) -> list[Expr] | Stack:
        if self.forms[inner].role == Role.OPERATOR:
            return [self._of_parameters(key, value, in_time=not self.forms[inner].stores)]
        if self.forms[inner].is_total:
            if (total := self._refuse_u(key, self._scope.formula(key, value))).is_spatial:
                raise InputError(
                    f"{key}: a total cannot depend on x, y or z.", "Use source or flux for that."
                )
            return [total]
        if not isinstance(value, dict):
            return [self._refuse_u(key, self._scope.formula(key, value))]
        texts = all(isinstance(item, str) for item in value.values())
        if not texts or set(value) - {"field"} != {"fields"}:
            raise InputError(
                f"{key}: a table here names representative fields.",
                'Write { fields = "folder or file", field = "name" }.',
            )
        return Stack(value["fields"], value.get("field"))

    def _of_outputs(self, chain: list[str]) -> Expr:
        """The last output's formula, with those of the outputs that it names written out."""
        tables, key = self.document.output, f"output.{chain[-1]}.formula"
        if chain[-1] in chain[:-1]:
            raise InputError(
                f"{key}: the formulas form a cycle: {' -> '.join(chain)}.", "Break it."
            )
        names = [*tables, *self.document.parameters]
        usable = {
            n: f
            for n, f in self.definitions.items()
            if n not in tables and not f.is_spatial and U not in f.names
        }
        formula = Scope(names, usable).formula(key, tables[chain[-1]].formula)
        self._of_parameters(key, formula)

        def written_out(node: Expr) -> Expr:
            if node.name in tables and tables[node.name].formula is not None:
                return self._of_outputs([*chain, node.name])
            return apply(node.op, *map(written_out, node.args)) if node.args else node

        return written_out(formula)

    def _output(self, name: str, table: OutputTable) -> OutputSpec:
        document, key = self.document, f"output.{name}"
        bounds = [f"{other}_bound" for other in document.output]
        variables = [*document.parameters, *document.data]
        columns = [*variables, *_RESULT_COLUMNS]
        if name in (*columns, *bounds) or f"{name}_bound" in columns:
            raise InputError(f"{key}: the name clashes with another result column.", "Rename it.")
        kind = table.kind
        if kind is OutputKind.FORMULA:
            return OutputSpec(name, kind, formula=self._of_outputs([name]))
        if bool(table.vector) != bool(document.operator):
            raise InputError(
                f"{key}: an imported system's outputs, and no others, are vectors.",
                'Write vector = "c.mtx" with [[operator]]; otherwise mean, integral or point.',
            )
        if table.point is not None:
            return OutputSpec(
                name, OutputKind.POINT, point=[self._factor(f"{key}.point", p) for p in table.point]
            )
        weight = self._of_parameters(f"{key}.weight", 1 if table.weight is None else table.weight)
        return OutputSpec(name, kind, getattr(table, kind), weight)


def _with_random_fields(document: schema.Document) -> schema.Document:
    """Add the parameters of each random field to the document, and the field as a definition."""
    parameters, definitions = dict(document.parameters), dict(document.definitions)
    for name, table in document.random_field.items():
        key = f"random_field.{name}"
        if document.operator or document.map:
            cause = "a mesh that a [map] moves" if document.map else "an imported system"
            raise InputError(
                f"{key}: its modes belong to a fixed mesh, so it cannot go with {cause}.",
                "Write the field as a formula in parameters that have a distribution.",
            )
        written = [other for other, value in definitions.items() if not isinstance(value, Expr)]
        for own in (name, *table.parameters(name)):
            check_name(key, own, [*parameters, *document.data, *written, *_RESULT_COLUMNS])
        parameters |= {n: schema.VariableTable(**t) for n, t in table.parameters(name).items()}
        definitions.setdefault(name, table.formula(name))
    document.parameters, document.definitions = parameters, definitions
    return document


def _variables(
    key: str, tables: dict[str, schema.VariableTable], taken: list[str]
) -> list[Variable]:
    variables = []
    for name, table in tables.items():
        check_name(f"{key}.{name}", name, [*taken, *_RESULT_COLUMNS])
        (low, high), log = table.range, table.scale == "log"
        middle = min(max(sqrt(low * high), low), high) if log else (low + high) / 2
        if (text := table.distribution) is not None:
            own = distribution(f"{key}.{name}.distribution", low, high, text)
            median = float(own.from_unit(np.array(0.5)))  # It is exact only to about 1e-12.
            middle = middle if abs(median - middle) < 1e-9 * (high - low) and not log else median
        reference = middle if table.reference is None else table.reference
        variables.append(Variable(name, float(low), float(high), float(reference), log, text))
    return variables
