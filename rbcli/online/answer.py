"""The result of `Model.predict`."""

from copy import copy
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from rbcli.arrays import AnyArray, Array, Indices, Mask
from rbcli.caching import cached_property
from rbcli.errors import InputError
from rbcli.fem.pullback import move
from rbcli.online.bundle import Bundle
from rbcli.online.map_results import MapResults, hottest_name
from rbcli.online.mesh_error import Causes
from rbcli.online.tile_mesh_error import tile_mesh_errors
from rbcli.outputs.record import OutputRecord
from rbcli.parameters.power_maps import POWERS, by_map
from rbcli.parameters.variables import Columns, take
from rbcli.system.stability import SAMPLED_AMPLIFICATION


@dataclass(repr=False)
class Answer:
    """The answers to some queries. Every array has a row for each query, even if there is only one.

    `error_bound` bounds the distance of u from the finite element solution, in the energy norm at
    the reference parameters; it is inf where `certified` is False. `method` is "network",
    "refined", "galerkin", or "given" after `certify`. `eim_share` is "estimated" if any bound rests
    on an estimate of EIM's error, and otherwise None. `proved` marks the bounds that rest on no
    estimate. `modal` holds the data's modal coordinates in Case II. A nonlinear problem's answers
    have estimates too, which equal the bounds where those hold. Its `failures` say why each query
    has no value, as "runaway" does, or are None. Its `amplification` is how many times feedback
    multiplies a small disturbance.
    """

    parameters: Columns
    outputs: Columns
    output_bounds: Columns
    error_bound: Array
    relative_error_bound: Array
    certified: Mask
    method: Indices
    coefficients: Array
    modal: Array | None
    eim_share: str | None
    notices: list[str]
    proved: Mask
    _offsets: Array = field(repr=False)
    _liftings: Array = field(repr=False)
    _bundle: Bundle = field(repr=False)
    times: Array | None = field(default=None, kw_only=True)
    error_estimate: Array | None = field(default=None, kw_only=True)
    relative_error_estimate: Array | None = field(default=None, kw_only=True)
    output_estimates: Columns | None = field(default=None, kw_only=True)
    failures: AnyArray | None = field(default=None, kw_only=True)
    amplification: Array | None = field(default=None, kw_only=True)
    gradients: dict[str, Columns] | None = field(default=None, kw_only=True)
    _maps: MapResults | None = field(default=None, repr=False, kw_only=True)
    _has_new_data: bool = field(default=False, repr=False, kw_only=True)

    def __len__(self) -> int:
        return len(self.error_bound)

    def __repr__(self) -> str:
        return (
            f"Answer(outputs={self.outputs}, error_bound={self.error_bound}, method={self.method})"
        )

    def _without_bounds(self) -> Self:
        """Mark the answers as not certified, because the caller asked for values alone."""
        self.error_bound, self.relative_error_bound = np.full((2, len(self)), np.inf)
        self.certified, self.proved = np.zeros((2, len(self)), bool)
        self.output_bounds = {n: np.full(own.shape, np.inf) for n, own in self.outputs.items()}
        self._maps = self._maps and self._maps.without_bounds()
        self.eim_share = self.output_estimates = None
        self.error_estimate = self.relative_error_estimate = None
        self.notices.append("No bound was asked for, so the answers are not certified.")
        return self

    @cached_property
    def mesh_errors(self) -> Columns | None:
        """An estimate, not a bound, of how far the mesh puts each output from the PDE's.

        It is inf where the error is unknown, and `mesh_error_causes` then says why. It is None
        unless `rbdo converge` has measured it, and for data that replace the problem file's.
        """
        estimate = self._bundle.mesh_errors()
        if estimate is None or self._has_new_data:
            return None
        if any(variable.name not in self.parameters for variable in estimate.variables):
            return None
        errors = estimate.at(self._bundle.model.functionals.outputs, self._values, self.outputs)
        if self.amplification is None:
            return errors
        # Towards runaway, feedback multiplies both the solution and its relative error.
        growth = np.fmax(1, self.amplification / SAMPLED_AMPLIFICATION) ** 2
        return {name: growth * error for name, error in errors.items()}

    @cached_property
    def mesh_error_causes(self) -> Causes | None:
        """For each output and query, why the mesh's error is unknown; None where it is known."""
        estimate, errors = self._bundle.mesh_errors(), self.mesh_errors
        if estimate is None or errors is None:
            return None
        return estimate.causes(self._bundle.model.functionals.outputs, errors)

    @property
    def _values(self) -> Columns:
        """A steady answer's parameters, with the watts of any power maps."""
        return self.parameters | ({POWERS: self._maps.watts} if self._maps else {})

    @property
    def powers(self) -> Columns:
        """For each power map, the watts of each query, and in time of each row."""
        return self._by_map(self._maps.watts) if self._maps else {}

    @property
    def tile_means(self) -> Columns:
        """For each power map, the mean of u over each tile, in the shape of its `powers`."""
        return self._by_map(self._maps.means) if self._maps else {}

    @property
    def tile_bounds(self) -> Columns:
        """The bound of each of the `tile_means`."""
        return self._by_map(self._maps.bounds) if self._maps else {}

    @cached_property
    def tile_mesh_errors(self) -> Columns | None:
        """An estimate of the mesh's error in each of the `tile_means`, as in `mesh_errors`."""
        estimate = self._bundle.mesh_errors() if self._maps else None
        return self._by_map(tile_mesh_errors(estimate, self._values)) if estimate else None

    @cached_property
    def hottest(self) -> dict[str, dict[str, Any]]:
        """For each power map, the hottest node of its face or region.

        The keys are "value", "bound", "mesh_error", "point", and "tile" for the name of its tile.
        """
        places = self._maps.hottest if self._maps else {}
        peaks = {hottest_name(name): place["value"] for name, place in places.items()}
        errors = self._mesh_errors_of(peaks) if peaks else {}
        return {n: own | {"mesh_error": errors.get(hottest_name(n))} for n, own in places.items()}

    def _with_hottest(self) -> Self:
        """This answer with each map's hottest place as one more output, as `converge` names it."""
        if not self._maps:
            return self
        places, answer = {hottest_name(n): own for n, own in self.hottest.items()}, copy(self)
        values, bounds, errors = (
            {n: own[key] for n, own in places.items()} for key in ("value", "bound", "mesh_error")
        )
        answer.outputs, answer.output_bounds = self.outputs | values, self.output_bounds | bounds
        answer.mesh_errors = None if self.mesh_errors is None else self.mesh_errors | errors
        return answer

    def _mesh_errors_of(self, peaks: Columns) -> Columns:
        """The mesh's errors of the maps' hottest places, if they have been measured."""
        estimate, records = self._bundle.mesh_errors(), [OutputRecord(name) for name in peaks]
        return estimate.at(records, self._values, peaks) if estimate else {}

    def _by_map(self, values: Array) -> Columns:
        return by_map(self._bundle.model.expansion.power_maps, values)

    def fields(self, rows: slice | int = slice(None)) -> Array:
        """u at the nodes, (queries, nodes), or (queries, nodes, components) if it has several."""
        coordinates = np.hstack([self._liftings[rows], self.coefficients[rows]])
        means = self._bundle.model.functionals.means
        level = self._offsets[rows] - (0 if means is None else coordinates @ means)
        u, geometry = coordinates @ self._bundle.basis() + level[..., None], self._bundle.geometry()
        nodes = len(geometry.points) if geometry else u.shape[-1]
        return u if nodes == u.shape[-1] else u.reshape(*u.shape[:-1], nodes, u.shape[-1] // nodes)

    def stresses(self, rows: slice | int = slice(None)) -> Array:
        """An elastic problem's xx, yy, zz, xy, yz and xz at the nodes, (queries, nodes, 6)."""
        if (stresses := self._derived_fields(rows).get("stress")) is None:
            raise InputError("Only elasticity has stresses.", "Use fields().")
        return stresses

    def principal_stresses(self, rows: slice | int = slice(None)) -> Array:
        """An elastic problem's s1, s2 and s3 at the nodes, greatest first, (queries, nodes, 3)."""
        from rbcli.physics.elasticity.recovery import principal_stresses

        return principal_stresses(self.stresses(rows))

    def _derived_fields(self, rows: slice | int) -> dict[str, Array]:
        """The fields that the equation derives from u, by name."""
        geometry, chosen = self._bundle.geometry(), np.arange(len(self))[rows]
        if geometry is None or geometry.solid is None:
            return {}
        u = self.fields(rows).reshape(chosen.size, -1)
        values = take(self.parameters, chosen.ravel())
        mapping = self._bundle.model.expansion.mapping
        fields = geometry.solid.fields(geometry.points, geometry.cells, mapping, values, u)
        return {name: own if chosen.ndim else own[0] for name, own in fields.items()}

    def _named_fields(self, rows: slice) -> dict[str, Array]:
        """All fields, by their names in a field file."""
        return {"u": self.fields(rows), **self._derived_fields(rows)}

    def points(self, rows: slice | int = slice(None)) -> Array:
        """The nodes' physical positions, (queries, nodes, dimension). Only a [map] moves them."""
        geometry = self._bundle.geometry()
        if geometry is None:
            raise InputError("An imported system has no mesh.", "Use fields() for its unknowns.")
        mapping, chosen = self._bundle.model.expansion.mapping, np.arange(len(self))[rows]
        moved = move(geometry.points, mapping, take(self.parameters, chosen.ravel()), chosen.size)
        return moved if chosen.ndim else moved[0]
