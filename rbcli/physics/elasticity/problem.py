"""-div sigma = force, with sigma = 2 mu eps + (lambda tr eps - beta thermal_strain) I.

The energy is split as 2 mu |dev eps|^2 + bulk (tr eps)^2. Both parts are semi-definite for every
Poisson's ratio, so the coercivity bound is the least ratio of their moduli to the reference's.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

from pydantic import StrictBool, model_validator

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.expressions.parse import suggestion
from rbcli.expressions.tree import COORDINATES, ONE, ZERO, Expr, add, apply, multiply, number
from rbcli.fem.operators import FieldKind
from rbcli.physics.elasticity.principal import PRINCIPAL
from rbcli.physics.elasticity.stress import COMPONENTS, VON_MISES, Material
from rbcli.problem import mesh_table, outputs, schema
from rbcli.problem.forms import DIRICHLET, EXCHANGE, SUPPLY, Form, Refuse
from rbcli.problem.model import Problem
from rbcli.problem.outputs import OutputKind, OutputSpec
from rbcli.problem.parts import Part
from rbcli.problem.table import Formula, Table
from rbcli.problem.wording import Wording
from rbcli.system.expansion import Role
from rbcli.system.nonlinearity import U

MATERIAL = ("young", "poisson", "thermal_strain")
_VECTORS = ("force", "displacement", "traction", "spring", "moment")
TOTALS = ("force", "moment")  # on a boundary
_MOMENTS = ("mx", "my", "mz")
_REFUSED = {
    "time": "Remove it: only the static equilibrium is solved.",
    "contact": "Parts that share faces are bonded. Mesh a soft joint as a thin region.",
    "source": "Put the force on a small face, in a [boundary].",
    "operator": "An imported system needs no [equation].",
    "power_map": "Its tiles supply heat. Give a solid its loads as force or traction.",
}


class ElasticMeshTable(mesh_table.MeshTable):
    order: Literal[1, 2] = 2
    """Elasticity has quadratic elements by default, because linear ones are too stiff."""


class MaterialTable(Table):
    young: Formula = None
    """Young's modulus."""
    poisson: Formula = None
    """Poisson's ratio, above -1 and at most 0.499."""
    thermal_strain: Formula = None
    """The expansion coefficient times the rise in temperature."""
    force: Any = None
    """A force per volume, such as weight."""
    thickness: Formula = None
    """The thickness of a plane body. It is 1 if no table gives it."""


class ElasticRegionTable(schema.SelectorTable, MaterialTable):
    pass


class ElasticDomainTable(MaterialTable):
    plane: Literal["stress", "strain"] | None = None
    """Plane stress suits a thin plate, and plane strain a long body."""


class ElasticBoundaryTable(schema.SelectorTable):
    displacement: Any = None
    """The components of the displacement that are held, as a list or as in `{ y = 0 }`."""
    traction: Any = None
    """A force per area, as a vector."""
    pressure: Formula = None
    """A pressure, which pushes on the body where it is positive."""
    spring: Any = None
    """A stiffness per area between the face and the ground: one value, or a vector."""
    force: Any = None
    """The total force on the face, as a vector."""
    moment: Any = None
    """The total moment about the face's centroid: a vector in 3D, and one number in 2D."""
    slide: StrictBool = False
    """True lets the face slide without friction, but not move along its normal."""


class ElasticOutputTable(outputs.OutputTable):
    of: str | None = None
    """The quantity, such as `"uy"`, `"sxx"`, `"von_mises"` or `"s1"`; for a reaction, `"x"` or
    `"mz"`."""
    reaction: str | None = None
    """The force or the moment that this boundary puts on the body."""
    about: list[Formula] | None = None
    """The point about which a reaction's moment is taken. By default it is the centroid."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        kinds = ("point", "mean", "integral", "max", "min", "reaction", "formula")
        if self.flow or self.vector or not self._at_most_one(*kinds):
            raise ValueError(f"give one of {', '.join(kinds)}")
        if (self.of is None) == (self.formula is None):
            raise ValueError('give of, such as "uy" or "von_mises", with all but a formula')
        if self.weight is not None and self.kind not in (OutputKind.MEAN, OutputKind.INTEGRAL):
            raise ValueError("weight goes with mean or integral")
        if self.about is not None and not (self.reaction and self.of in _MOMENTS):
            raise ValueError('about goes with the moment of a reaction, such as of = "mz"')
        return self

    @property
    def kind(self) -> OutputKind:
        return super().kind if self.reaction is None else OutputKind.FLOW


class ElasticDocument(schema.Document):
    mesh: ElasticMeshTable | None = None
    equation: ElasticDomainTable
    region: dict[str, ElasticRegionTable] = {}
    boundary: dict[str, ElasticBoundaryTable] = {}
    output: dict[str, ElasticOutputTable] = {}  # type: ignore[assignment]


def _positive(field: Array, refuse: Refuse) -> None:
    refuse(field.min(axis=1) <= 0, "is not positive", "Change it or narrow the parameter ranges.")


def _compressible(field: Array, refuse: Refuse) -> None:
    remedy = "Keep it within: the elements lock as it comes near 0.5."
    refuse((field.min(axis=1) <= -1) | (field.max(axis=1) > 0.499), "leaves (-1, 0.499]", remedy)


SHEAR = Form(Role.OPERATOR, FieldKind.SHEAR)
BULK = Form(Role.OPERATOR, FieldKind.BULK, controls_gradient=False)
SWELLING = Form(Role.LOAD, FieldKind.DIVERGENCE)
_BY_COMPONENT = {
    "force": SUPPLY,
    "displacement": DIRICHLET,
    "traction": SUPPLY,
    "moment": SUPPLY,
    "spring": EXCHANGE,
}


@dataclass
class Moduli:
    """The coefficients of SHEAR, BULK and SWELLING, and the `material` that gives the stress."""

    shear: Expr
    bulk: Expr
    material: Material


@dataclass
class MomentSpec(OutputSpec):
    """A reaction's moment about the axis `component`, through the centroid or a point `about`."""

    about: list[Expr] = field(default_factory=list)


class ElasticProblem(Problem):
    """The forms of `MATERIAL` only check those keys: `moduli` says what is assembled."""

    document_type = ElasticDocument
    document: ElasticDocument
    forms = {
        "young": Form(Role.OPERATOR, FieldKind.NODAL, check=_positive),
        "poisson": Form(Role.OPERATOR, FieldKind.NODAL, check=_compressible),
        "thermal_strain": Form(Role.OPERATOR, FieldKind.NODAL),
        "slide": Form(Role.OPERATOR, FieldKind.NODAL),
        "pressure": Form(Role.LOAD, FieldKind.PRESSURE),
    } | {
        f"{key}.{axis}": replace(form, component=component)
        for key, form in _BY_COMPONENT.items()
        for component, axis in enumerate(COORDINATES)
    }
    default_values = {"thermal_strain": ZERO}
    points_may_ride = True
    wording = Wording(
        thin_support="If they carry a load, the stress there grows with every refinement."
    )

    def __init__(self, content: dict[str, Any]) -> None:
        for key in (key for key in _REFUSED if key in content):
            raise InputError(f"{key}: it cannot go with elasticity.", _REFUSED[key])
        super().__init__(content)
        if self.plane and self.is_axisymmetric:
            raise InputError("equation.plane: the mesh is axisymmetric.", "Remove one of the two.")

    @property
    def plane(self) -> str | None:
        return self.document.equation.plane

    @property
    def components(self) -> int:
        return 2 if self.plane or self.is_axisymmetric else 3

    @property
    def is_ring(self) -> bool:
        return self.is_axisymmetric

    def moduli(self, young: Expr, poisson: Expr, thermal_strain: Expr) -> Moduli:
        def over(*shares: float) -> Expr:
            """E divided by each of 1 + share x nu."""
            divisors = (add(number(1), multiply(number(share), poisson)) for share in shares)
            return multiply(young, apply("/", number(1), multiply(*divisors)))

        shear = over(1)  # 2 mu
        beta, lame = (over(-1), over(1, -1)) if self.plane == "stress" else (over(-2), over(1, -2))
        bulk = multiply(number(0.5), beta if self.plane == "stress" else lame)  # lambda + mu
        material = Material(shear, multiply(poisson, lame), multiply(beta, thermal_strain))
        return Moduli(shear, bulk if self.plane else multiply(number(1 / 3), beta), material)

    def _part(self, key: str, name: str, table: Table) -> Part:
        vectors = {inner: getattr(table, inner) for inner in _VECTORS if hasattr(table, inner)}
        plain = table.model_copy(update=dict.fromkeys([*vectors, "plane", "slide"]))
        part = super()._part(key, name, plain)
        for inner, given in vectors.items():
            for axis, value in self._by_axis(f"{key}.{inner}", inner, given).items():
                own = f"{key}.{inner}.{axis}"
                part.values[f"{inner}.{axis}"] = entries = self._value(
                    own, f"{inner}.{axis}", value
                )
                is_total = inner in TOTALS and isinstance(table, ElasticBoundaryTable)
                if is_total and not (isinstance(entries, list) and not entries[0].is_spatial):
                    remedy = "Use traction for a load that varies over the face."
                    raise InputError(f"{own}: a total cannot depend on x, y or z.", remedy)
        if getattr(table, "slide", False):
            part.values["slide"] = [ONE]
        return part

    def _by_axis(self, key: str, inner: str, given: Any) -> dict[str, Any]:
        axes = COORDINATES[: self.components]
        if given is None:
            return {}
        if inner == "moment" and len(axes) == 2:
            if isinstance(given, list | dict):
                remedy = "Give one value, which turns from x towards y where it is positive."
                raise InputError(f"{key}: a moment in 2D is one number.", remedy)
            return {"z": given}
        if isinstance(given, list) and len(given) == len(axes):
            return dict(zip(axes, given, strict=True))
        if isinstance(given, dict) and given and given.keys() <= set(axes):
            return given
        if inner == "spring" and not isinstance(given, list | dict):
            return dict.fromkeys(axes, given)
        plane = ' For a 2D mesh, set plane = "stress" or "strain" in [equation].'
        raise InputError(
            f"{key}: not a vector in {len(axes)}D.",
            f"Write a value for each of [{', '.join(axes)}], or some of them as {{ y = 0 }}."
            + plane * (len(axes) == 3),
        )

    def _refuse_u(self, key: str, formula: Expr) -> Expr:
        if U in formula.names:
            remedy = "The material is linear. For an elastic support, use spring."
            raise InputError(f"{key}: u cannot appear in elasticity.", remedy)
        return formula

    def _output(self, name: str, table: Any) -> OutputSpec:
        spec = super()._output(name, table.model_copy(update={"flow": table.reaction}))
        if spec.formula:
            return spec
        axes = COORDINATES[: self.components]
        vector = [*axes] if table.reaction is not None else [f"u{axis}" for axis in axes]
        stresses = [*COMPONENTS[: 2 * len(axes)], VON_MISES, *PRINCIPAL] * (table.reaction is None)
        moments = [*_MOMENTS[2 * (len(axes) == 2) :]] * (table.reaction is not None)
        of = f"s{''.join(sorted(table.of[1:]))}" if table.of.startswith("s") else table.of
        if of in vector:
            written = "" if table.reaction is None else "reaction"
            return replace(spec, component=vector.index(of), written=written)
        if of in moments:
            about = [self._factor(f"output.{name}.about", own) for own in table.about or []]
            if table.about is not None and len(about) != len(axes):
                remedy = f"Give a value for each of {', '.join(axes)}."
                raise InputError(f"output.{name}.about: not a point in {len(axes)}D.", remedy)
            spec = replace(spec, component=_MOMENTS.index(of), written="reaction")
            return MomentSpec(**vars(spec), about=about)
        if of in stresses:
            return replace(spec, stress=of)
        raise InputError(
            f"output.{name}.of: there is no '{table.of}' here.",
            suggestion(table.of, vector + stresses + moments, "quantities"),
        )
