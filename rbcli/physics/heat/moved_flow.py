"""A flow on cells that a [map] moves. Advection and SUPG are those of the pulled-back problem."""

from functools import cached_property

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.tree import Expr, apply, multiply, symbol
from rbcli.parameters.variables import Columns, row_count, take
from rbcli.physics.heat.moved_cells import AffineTerm, MovedFormulas
from rbcli.physics.heat.transport import FlowRegion
from rbcli.truth.form_terms import FieldTerm

_MOST_FLOW_TERMS, _MOST_DENSITY_TERMS = 12, 6
_SHAPES = 16  # samples at which each cell's conduction along the flow is compared


class MovedFlowRegion(FlowRegion):
    """Its `terms` are those of adj(J) F, and its densities include det J."""

    def _cells(self, name: str, vectors: Array) -> tuple[MovedFormulas, list[Expr]]:
        """The moved cells, with symbols for the components of fixed `vectors` at their points."""
        fixed = {f"{name}{axis}__": field for axis, field in enumerate(vectors)}
        return MovedFormulas(self.layout, self._assembler, fixed), [*map(symbol, fixed)]

    @cached_property
    def _moved(self) -> MovedFormulas:
        return MovedFormulas(self.layout, self._assembler, {})

    def _flow_terms(self, entries: list[Expr], from_file: Array | None) -> list[AffineTerm]:
        cells = self._moved
        if from_file is not None:
            cells, components = self._cells("velocity", from_file)
            entries = [multiply(entries[0], component) for component in components]
        terms = cells.affine_terms(cells.pulled_back(entries), _MOST_FLOW_TERMS)
        if terms is None:
            raise InputError(
                f"{self.key}: on the mesh as given, before the [map], this flow is not a sum of "
                f"at most {_MOST_FLOW_TERMS} products f(x, y, z) * g(parameters).",
                "Let its profile move with the shape, as in U * (1 - (y / H)^2) under y = H * y; "
                "or narrow the ranges of the parameters that change the profile.",
            )
        return terms

    def _density(self, formula: Expr) -> Array:
        pulled_back = multiply(formula, self._moved.determinant)
        return self._moved.sampled([pulled_back], self.layout.reference)[0, 0]

    def _density_terms(self, term: FieldTerm) -> list[tuple[Expr, Array]] | None:
        pulled_back = multiply(term.entries[0], self._moved.determinant)
        terms = self._moved.affine_terms([pulled_back], _MOST_DENSITY_TERMS)
        if terms is None or not all(np.isfinite(each.field).all() for each in terms):
            return None
        return [(multiply(term.factor, each.factor), each.field[0]) for each in terms]

    def _conduction(self, flow: Array, values: Columns) -> tuple[Expr, Array]:
        """Along a unit vector d of the cells as given, k conducts like k det J / |J d|^2."""
        speeds = np.linalg.norm(flow, axis=0)
        units = np.where(speeds > 0, flow / speeds.clip(1e-300), np.eye(len(flow), 1))
        cells, direction = self._cells("direction", units[:, None].repeat(len(self.weights), 1))
        scaled = multiply(self.conduction, cells.determinant)
        along = apply("/", scaled, cells.squared_stretch(direction))
        typical = cells.at_point(along, 0, int(speeds.argmax()))
        samples = (take(values, [row]) for row in range(min(_SHAPES, row_count(values))))
        ratios = [
            cells.sampled([along], k)[0, 0].mean(axis=0) / evaluate(typical, k) for k in samples
        ]
        return typical, np.min(ratios, axis=0)
