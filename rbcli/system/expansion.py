"""The coefficient functions of an affine system: from parameters to the weight of each block."""

from collections.abc import Set
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property

import numpy as np

from rbcli.arrays import Array, Indices, Mask, Rows
from rbcli.errors import InputError
from rbcli.expressions.evaluate import CompiledFormulas
from rbcli.expressions.jumps import jumps
from rbcli.expressions.tree import ZERO, Expr
from rbcli.fem.elements import LINEAR, Element
from rbcli.fem.operators import FieldKind, pull_back
from rbcli.parameters.power_maps import POWERS, PowerMap
from rbcli.parameters.time_interval import RATE, TimeInterval
from rbcli.parameters.variables import Columns, Variable, take

EIM_SAFETY = 2.0


class Role(StrEnum):
    """The part of the system that a term belongs to."""

    OPERATOR = "operator"
    LOAD = "load"
    DIRICHLET = "dirichlet"
    OUTPUT = "output"


@dataclass
class ErrorRecord:
    """The largest errors of an interpolant on the offline samples, of the field and at the probes.

    `relative` errors are divided by each sample's size, which is its largest value at the points,
    but at least `floor`. `vanished` is the largest field error where that value is 0.
    """

    absolute: list[float]
    relative: list[float]
    floor: float
    vanished: float

    def estimate(self, sizes: Array, missed: Array) -> Array:
        """Estimate the field error of queries that have these errors, `missed`, at the probes.

        A query that does worse there than any sample is assumed to do as much worse everywhere.
        """
        scaled = [
            field * np.maximum(scale, missed / probe)
            for (field, probe), scale in (
                (self.absolute, 1),
                (self.relative, sizes.clip(self.floor)),
            )
        ]
        return EIM_SAFETY * np.where(sizes == 0, self.vanished, np.minimum(*scaled))


@dataclass
class Interpolant:
    """The online part of EIM for one field (Barrault, Maday, Nguyen and Patera, 2004).

    The field is evaluated on `vertices` (points, nodes, dimension), and point p keeps its
    component `components[p]`. The first `size` points are the pivots, and `weights` (size, size)
    turns their values into block weights. The others are probes: the pivots that would have come
    next. `at_probes` (size, probes) holds the basis there, so that a query sees its own error.

    A field that needs too many blocks gets one that `is_placeholder`. Its only block is the term
    at the reference parameters, with the weight 1, and every query evaluates the true term instead.
    A field `rides` if all its jumps move with the mesh, so that it is smooth in the parameters.
    """

    kind: FieldKind
    entries: list[Expr]
    vertices: Array
    components: Indices
    weights: Array
    at_probes: Array
    errors: ErrorRecord
    element: Element = LINEAR
    rides: bool = False
    is_placeholder: bool = field(default=False, kw_only=True)

    @property
    def size(self) -> int:
        return len(self.weights)

    def evaluate(self, mapping: list[Expr], values: Columns, count: int) -> tuple[Array, Array]:
        """Block weights (count, size) and the estimated field error (count,)."""
        if self.is_placeholder:
            return np.ones((count, 1)), np.zeros(count)
        samples = pull_back(
            self.kind, self.entries, self.vertices, mapping, values, count, self.element
        )
        samples = samples.reshape(
            count, samples.shape[1] * samples.shape[2] // len(self.vertices), len(self.vertices)
        )
        samples = samples[:, self.components, np.arange(len(self.components))]
        weights = samples[:, : self.size] @ self.weights
        missed = np.abs(samples[:, self.size :] - weights @ self.at_probes).max(axis=1, initial=0)
        return weights, self.errors.estimate(np.abs(samples).max(axis=1), missed)


@dataclass
class Term:
    """One term of an affine sum: factor(k) times one block, or times an interpolant's blocks."""

    role: Role
    factor: Expr
    interpolant: Interpolant | None = None

    @property
    def size(self) -> int:
        return self.interpolant.size if self.interpolant else 1

    @property
    def names(self) -> frozenset[str]:
        """The names in the term's formulas."""
        entries = self.interpolant.entries if self.interpolant else []
        return self.factor.names.union(*(entry.names for entry in entries))

    @property
    def has_rate(self) -> bool:
        """Whether the term multiplies du/dt."""
        return RATE in self.names


@dataclass
class Weights:
    """The weights of the blocks for a batch of queries, with one row for each query.

    `operator` is the paper's Theta^a. `load` is Theta^f, or the source coordinates a in Case II;
    `dirichlet` likewise, or the boundary coordinates b. `eim_errors` has one column an interpolant.
    `inside` says which queries lie in the parameter ranges, and `offset` is the constant T0 that is
    taken out of u. `assembled` (queries, N or 0) is what the loads without weights add to F_rb.
    """

    values: Columns
    operator: Array
    load: Array
    dirichlet: Array
    output: Array
    eim_errors: Array
    inside: Mask
    offset: Array
    assembled: Array

    def __len__(self) -> int:
        return len(self.inside)

    def __getitem__(self, rows: Rows | list[int]) -> "Weights":
        _, *arrays = vars(self).values()
        return Weights(take(self.values, rows), *(array[rows] for array in arrays))

    @classmethod
    def joined(cls, parts: list["Weights"]) -> "Weights":
        values = {name: np.concatenate([p.values[name] for p in parts]) for name in parts[0].values}
        _, *columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(values, *map(np.concatenate, columns))


@dataclass
class Expansion:
    """The affine expansion of a system, which turns parameter values into Weights.

    `terms` are sorted by role. In Case II there are no load or Dirichlet terms.
    The terms are those of u less `offset`. `assembled` names the loads that have no term, because
    they cannot be interpolated: each query assembles them. With an `interval`, the last parameters
    are its variables. `nonlinear` names the terms in u, which are always interpolated, and
    `nonlinearities` are their formulas. The tiles of the `power_maps` are the last loads. They have
    no terms, since their weights are the watts that a query gives.
    """

    parameters: list[Variable]
    terms: list[Term]
    mapping: list[Expr] = field(default_factory=list)
    offset: Expr = ZERO
    assembled: list[str] = field(default_factory=list)
    interval: TimeInterval | None = None
    nonlinear: list[str] = field(default_factory=list)
    nonlinearities: list[Expr] = field(default_factory=list)
    power_maps: list[PowerMap] = field(default_factory=list, kw_only=True)

    @cached_property
    def tile_count(self) -> int:
        return sum(power_map.size for power_map in self.power_maps)

    @cached_property
    def factors(self) -> CompiledFormulas:
        return CompiledFormulas([*(term.factor for term in self.terms), self.offset])

    @cached_property
    def columns(self) -> list[slice]:
        """Where the weights of each role lie among all weights."""
        sizes = [sum(term.size for term in self.terms if term.role == role) for role in Role]
        ends = np.cumsum([0, *sizes]).tolist()
        return [slice(ends[i], ends[i + 1]) for i in range(len(Role))]

    @cached_property
    def with_rate(self) -> Mask:
        """Mark the weights, among those of all roles, whose terms multiply du/dt."""
        return np.array([t.has_rate for t in self.terms for _ in range(t.size)], bool)

    @property
    def in_mass(self) -> Mask:
        """Mark the operator's blocks that belong to the mass matrix."""
        return self.with_rate[self.columns[0]]

    @property
    def in_output_rates(self) -> Mask:
        """Mark the outputs' weights whose functionals are applied to du/dt."""
        return self.with_rate[self.columns[3]]

    @cached_property
    def interpolated(self) -> list[Term]:
        return [term for term in self.terms if term.interpolant]

    @cached_property
    def jumps(self) -> bool:
        """Whether an interpolated term can jump as a parameter, or u, moves.

        In time, a term in u jumps only as a whole, at a breakpoint.
        """
        return (not self.interval and jumps(self.nonlinearities, self.mapping)) or any(
            jumps(each.entries, self.mapping) for each in self._eim if not each.rides
        )

    @property
    def _eim(self) -> list[Interpolant]:
        return [term.interpolant for term in self.terms if term.interpolant]

    @cached_property
    def placeholders(self) -> set[Role]:
        """The roles in which a term has only a placeholder in place of an interpolant."""
        return {t.role for t in self.terms if t.interpolant and t.interpolant.is_placeholder}

    @property
    def assembles(self) -> bool:
        """Whether some term has no blocks that approximate it, so that only the true one serves."""
        return bool(self.assembled or self.placeholders)

    @property
    def needs_mesh(self) -> bool:
        """Whether every query's bound takes a pass over the mesh."""
        return self.assembles or self.jumps

    @property
    def is_smooth(self) -> bool:
        """False if the outputs may move in steps, as a jump crosses the quadrature points."""
        return not (self.jumps or self.assembled)

    @property
    def interpolates(self) -> bool:
        return bool(self.interpolated or self.nonlinear)

    @property
    def is_estimated(self) -> bool:
        """Whether an ordinary query's bound rests on EIM's estimate."""
        return self.interpolates and not self.needs_mesh

    @cached_property
    def _sampled_parameters(self) -> list[Variable]:
        formulas = [*(e for each in self._eim for e in each.entries), *self.mapping]
        used = self._used_by([*formulas, *self.nonlinearities])
        changes_u = self.own_parameters if self.nonlinear else []
        return [p for p in self.parameters if p in used or p in changes_u]

    def sampled(self, weights: Weights) -> Mask:
        """Mark the queries that lie in the ranges on which EIM's error was sampled."""
        covered = np.full(len(weights), not self.jumps)
        for parameter in () if weights.inside.all() else self._sampled_parameters:
            covered &= parameter.contains(weights.values[parameter.name])
        return covered

    def _used_by(self, formulas: list[Expr]) -> list[Variable]:
        return [p for p in self.parameters if any(p.name in f.names for f in formulas)]

    def _parameters_of(self, *roles: Role, only_mass: bool = False) -> list[Variable]:
        formulas = []
        for term in (t for t in self.terms if t.role in roles and (t.has_rate or not only_mass)):
            formulas.append(term.factor)
            formulas += [*term.interpolant.entries, *self.mapping] if term.interpolant else []
        return self._used_by(formulas)

    @property
    def operator_parameters(self) -> list[Variable]:
        """The parameters that change the operator."""
        return self._parameters_of(Role.OPERATOR)

    @property
    def data_parameters(self) -> list[Variable]:
        """The parameters that change the weights of the loads or of the boundary values."""
        return self._parameters_of(Role.LOAD, Role.DIRICHLET)

    @property
    def own_parameters(self) -> list[Variable]:
        """The parameters of the problem file, without those that time adds."""
        return (
            self.parameters[: -len(self.interval.variables)] if self.interval else self.parameters
        )

    def require_interval(self, problem_name: str = "This") -> TimeInterval:
        """Return the time interval, and refuse a steady problem."""
        if not self.interval:
            raise InputError(
                f"{problem_name} is a steady problem.",
                "Add [time], capacity and initial to its file, and run it again.",
            )
        return self.interval

    @cached_property
    def inputs(self) -> list[Variable]:
        """The parameters in neither the operator nor `initial`. A history of them is a load."""
        fixed = self.operator_parameters + self._used_by(self.require_interval().initial_values)
        return [p for p in self.own_parameters if p not in fixed]

    @cached_property
    def changeable(self) -> list[Variable]:
        """The parameters that may have a history: those in neither the mass nor `initial`."""
        fixed = self._parameters_of(Role.OPERATOR, only_mass=True)
        fixed += self._used_by(self.require_interval().initial_values)
        return [p for p in self.own_parameters if p not in fixed]

    def operator_changes(self, names: Set[str]) -> bool:
        """Whether the operator depends on any of these parameters, among which may be the time."""
        return any(p.name in names for p in self.operator_parameters)

    @cached_property
    def initial_rise(self) -> Expr | None:
        """The part of the initial state that the offset leaves, if there is one."""
        return self.interval.initial_rise(self.offset) if self.interval else None

    def one_datum(self, weights: Weights, shares: Array) -> Weights:
        """Leave each query one load or lifting, chosen by its share in [0, 1).

        A history mixes them in any proportion, so each has to be resolved by itself. The
        query's watts in the power maps count as one load.
        """
        terms = [term for term in self.terms if term.role in (Role.LOAD, Role.DIRICHLET)]
        load, watts = np.hsplit(weights.load, [weights.load.shape[1] - self.tile_count])
        table, errors = np.hstack([load, weights.dirichlet]), weights.eim_errors.copy()
        start, choices = 0, (shares * (len(terms) + bool(self.power_maps))).astype(int)
        for index, term in enumerate(terms):
            chosen = choices == index
            part = table[:, start : (start := start + term.size)]
            part[:] = chosen[:, None] * (part if term.interpolant else 1)
            for column in (i for i, other in enumerate(self.interpolated) if other is term):
                errors[:, column] *= chosen
        load, dirichlet = np.hsplit(table, [load.shape[1]])
        load = np.hstack([load, (choices == len(terms))[:, None] * watts])
        return replace(weights, load=load, dirichlet=dirichlet, eim_errors=errors)

    def weights(self, values: Columns, count: int, inside: Mask | None = None) -> Weights:
        """The weights of all blocks for `count` queries. The kernel traces this method."""
        table = self.factors.columns(values, count)
        table, offset, none = table[:, :-1], table[:, -1], table[:, :0]
        errors = none
        if self.interpolated:
            parts, estimates = [], []
            for term, factor in zip(self.terms, table.T, strict=True):
                parts.append(factor[:, None])
                if term.interpolant:
                    weights, error = term.interpolant.evaluate(self.mapping, values, count)
                    parts[-1] = parts[-1] * weights
                    estimates.append(np.abs(factor) * error)
            table, errors = np.hstack(parts), np.column_stack(estimates)
        operator, load, dirichlet, output = (table[:, columns] for columns in self.columns)
        inside = np.ones(count, bool) if inside is None else inside
        plain = Weights(values, operator, load, dirichlet, output, errors, inside, offset, none)
        if not self.power_maps:
            return plain
        return self.with_powers(plain, values.get(POWERS, np.zeros((1, self.tile_count))))

    def with_powers(self, weights: Weights, watts: Array) -> Weights:
        """Return the weights with these `watts` (1 or queries, tiles) in the power maps' tiles."""
        of_terms = self.columns[1].stop - self.columns[1].start
        watts = np.broadcast_to(watts, (len(weights), self.tile_count))
        load = np.concatenate([weights.load[:, :of_terms], watts], axis=1)
        return replace(weights, values=weights.values | {POWERS: watts}, load=load)

    def mass_weights(self, values: Columns) -> Weights:
        """The weights of the mass matrix M, and of the outputs' terms in du/dt, for one query.

        They are the weights at RATE = 1 of the terms that contain RATE, and 0 for all others.
        """
        weights = self.weights(values | {RATE: np.ones(1)}, 1)
        errors = np.array([term.has_rate for term in self.interpolated], bool)
        return replace(
            weights,
            operator=np.where(self.in_mass, weights.operator, 0),
            load=np.zeros(weights.load.shape),
            output=np.where(self.in_output_rates, weights.output, 0),
            eim_errors=np.where(errors, weights.eim_errors, 0),
        )
