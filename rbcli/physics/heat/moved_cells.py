"""Fields on cells that a [map] moves, written as sums of fixed fields times formulas.

On the moved cells, (F . grad u, v) equals (G . grad u, v) on the cells as given, where
G = adj(J) F and J is the Jacobian of the moved nodes. A density gains the factor det J.

Such a field is often a short sum of products f(x) g(k) although its formula does not show it:
sin(pi y / H) under the map y = H y is one product. So the sum is found from samples, by empirical
interpolation that is continued until nothing is left (Barrault, Maday, Nguyen and Patera, 2004).
The factors are the field's own formulas at the interpolation points.
"""

from typing import Any, NamedTuple

import numpy as np

from rbcli.arrays import Array, Rows
from rbcli.expressions.evaluate import compiled
from rbcli.expressions.polynomial import expand, formula_of
from rbcli.expressions.tree import COORDINATES, ONE, Expr, add, multiply, number, substitute, symbol
from rbcli.fem.pullback import move, shape_gradients
from rbcli.parameters.variables import Columns, batches, cover, row_count, stream, take
from rbcli.truth.assembler import Assembler
from rbcli.truth.layout import Layout

_TOLERANCE = 1e-9  # of a field's largest value; the rounding of J lies below it
_UNSEEN_TOLERANCE, _UNSEEN_SAMPLES = 1e-7, 1000
_MAJOR = 0.1  # terms of at least this size are parts of the field, and the others corrections
_NEAR_TIE = 0.937


class AffineTerm(NamedTuple):
    """`factor`(k) times a `field` (entries, points, cells).

    `size` is the largest share of the whole field that the terms before this one leave out.
    """

    factor: Expr
    field: Array
    size: float = 1.0


class MovedFormulas:
    """Evaluates formulas of the moved position and of J at an assembler's quadrature points.

    `jacobian` holds the symbols for J. A formula may also name the `fixed` arrays (points, cells).
    """

    def __init__(self, layout: Layout, assembler: Assembler, fixed: dict[str, Array]) -> None:
        self.mapping, self.parameters, self.fixed = layout.mapping, layout.problem.parameters, fixed
        self.vertices, axes = assembler.vertices, range(layout.mesh.dimension)
        self.shapes = layout.space.shape.values(assembler.rule.points)
        self.gradients = shape_gradients(self.vertices, layout.space.shape, assembler.rule.points)
        self.jacobian = [[symbol(f"jacobian{i}{j}__") for j in axes] for i in axes]

    @property
    def determinant(self) -> Expr:
        return _determinant(self.jacobian)

    def pulled_back(self, flow: list[Expr]) -> list[Expr]:
        """adj(J) F, by Cramer's rule."""
        rows = list(zip(self.jacobian, flow, strict=True))
        return [
            _determinant([[*row[:j], entry, *row[j + 1 :]] for row, entry in rows])
            for j in range(len(flow))
        ]

    def squared_stretch(self, direction: list[Expr]) -> Expr:
        """|J d|^2 for a direction d."""
        images = (add(*map(multiply, row, direction)) for row in self.jacobian)
        return add(*(multiply(image, image) for image in images))

    def sampled(self, formulas: list[Expr], values: Columns, cells: Rows = slice(None)) -> Array:
        """The formulas' values, (samples, formulas, points, cells)."""
        vertices, count = self.vertices[cells], row_count(values)
        moved = move(vertices.reshape(-1, vertices.shape[2]), self.mapping, values, count)
        names: dict[str, Any] = {name: column[:, None, None] for name, column in values.items()}
        names |= {name: field[:, cells] for name, field in self.fixed.items()}
        for axis, row, nodal in zip(COORDINATES, self.jacobian, moved.T, strict=False):
            nodal = nodal.reshape(*vertices.shape[:2], count)
            names[axis] = (self.shapes @ nodal).T
            slopes = self.gradients[cells] @ (nodal - nodal[:, :1])[:, None]
            names |= {entry.name: slopes[:, :, j].T for j, entry in enumerate(row)}
        shape = (count, len(self.shapes), len(vertices))
        return np.stack([np.broadcast_to(f, shape) for f in compiled(*formulas)(names)], axis=1)

    def at_point(self, formula: Expr, point: int, cell: int) -> Expr:
        """A formula at one quadrature point, as a formula of the parameters alone."""
        names = {name: number(field[point, cell]) for name, field in self.fixed.items()}
        nodes = [dict(zip(COORDINATES, map(number, x), strict=False)) for x in self.vertices[cell]]
        weights = np.vstack([self.shapes[point], self.gradients[cell, point]])
        for axis, row, mapped in zip(COORDINATES, self.jacobian, self.mapping, strict=False):
            nodal = [substitute(mapped, node) for node in nodes]
            sums = (formula_of(expand(_combination(own, nodal))) for own in weights)
            names |= dict(zip([axis, *(entry.name for entry in row)], sums, strict=True))
        return substitute(formula, names)

    def affine_terms(self, formulas: list[Expr], most: int) -> list[AffineTerm] | None:
        """A field as a sum of terms, largest first; None if it takes more than `most` terms."""
        names = frozenset().union(*(formula.names for formula in (*formulas, *self.mapping)))
        used = [parameter for parameter in self.parameters if parameter.name in names]
        if not used:
            return [AffineTerm(ONE, self.sampled(formulas, {})[0])]
        count = int(np.clip(2e7 / self.gradients.size, 2 * most + 8, 100))
        values = cover(used, count, stream(0, "moved cells"))
        snapshots = np.vstack([self.sampled(formulas, take(values, [k])) for k in range(count)])
        if not np.isfinite(snapshots).all():  # for the caller to refuse
            return [AffineTerm(ONE, snapshots.sum(axis=0))]
        shape = snapshots.shape[1:]
        basis, pivots, sizes = _interpolation(snapshots.reshape(count, -1), most + 1)
        if len(basis) > most:
            return None
        at_pivots = [
            self.at_point(formulas[entry], point, cell)
            for entry, point, cell in zip(*np.unravel_index(pivots, shape), strict=True)
        ]
        inverse = np.linalg.inv(basis[:, pivots])
        inverse[np.abs(inverse) < 1e-13] = 0
        terms = [
            AffineTerm(_combination(column, at_pivots), field.reshape(shape), size)
            for column, field, size in zip(inverse.T, basis, sizes, strict=True)
        ]
        unseen = cover(used, _UNSEEN_SAMPLES, stream(1, "moved cells"))
        return terms if self._reproduces(terms, formulas, unseen) else None

    def _reproduces(self, terms: list[AffineTerm], formulas: list[Expr], values: Columns) -> bool:
        """Whether the terms give the field at many more samples, on some of the cells."""
        cells = slice(None, None, 1 + len(self.vertices) // 200)
        factors = compiled(*(term.factor for term in terms)).columns(values, row_count(values))
        for rows in batches(len(factors), 100):
            exact = self.sampled(formulas, take(values, rows), cells)
            error = exact - sum(
                factor[:, None, None, None] * term.field[..., cells]
                for factor, term in zip(factors[rows].T, terms, strict=True)
            )
            allowed = _UNSEEN_TOLERANCE * np.abs(factors[rows]).max(axis=1, initial=0)
            if not (np.abs(error).max(axis=(1, 2, 3)) <= allowed).all():
                return False
        return True


def _interpolation(snapshots: Array, most: int) -> tuple[Array, list[int], list[float]]:
    """A basis of the rows, with its interpolation points and the error before each was added.

    Each major basis vector vanishes at the others' points, which separates independent flows.
    """
    errors = snapshots / np.abs(snapshots).max(axis=1, keepdims=True).clip(1e-300)
    vectors, pivots, sizes = list[Array](), list[int](), list[float]()
    while len(vectors) < most and (worst := np.abs(errors).max(axis=1)).max() > _TOLERANCE:
        error = errors[_first_large(worst)]
        pivots.append(_first_large(np.abs(error)))
        vectors.append(error / error[pivots[-1]])
        sizes.append(worst.max())
        errors -= errors[:, pivots[-1], None] * vectors[-1]
    basis = np.reshape(vectors, (len(vectors), errors.shape[1]))
    sizes = np.maximum.accumulate(sizes[::-1])[::-1].tolist()  # an error may rise for a step
    major = sum(size >= _MAJOR for size in sizes)
    basis[:major] = np.linalg.solve(basis[:major, pivots[:major]], basis[:major])
    return basis, pivots, sizes


def _first_large(sizes: Array) -> int:
    """Like argmax, but rounding cannot break a tie: a store must find the same terms again."""
    return int(np.argmax(sizes >= _NEAR_TIE * sizes.max()))


def _combination(weights: Array, formulas: list[Expr]) -> Expr:
    return add(*map(multiply, map(number, weights), formulas))


def _determinant(matrix: list[list[Expr]]) -> Expr:
    if len(matrix) == 1:
        return matrix[0][0]
    minors = ([row[:j] + row[j + 1 :] for row in matrix[1:]] for j in range(len(matrix)))
    signs = (number((-1) ** j) for j in range(len(matrix)))
    return add(*map(multiply, signs, matrix[0], map(_determinant, minors)))
