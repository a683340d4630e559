"""What can be proved about the operator's blocks, for the coercivity bound."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Protocol

import numpy as np

from rbcli.arrays import Array, Indices, Sparse
from rbcli.errors import SolverError
from rbcli.expressions.interval import enclose
from rbcli.expressions.tree import COORDINATES, Expr
from rbcli.fem.tensors import eigenvalue_ends, spectra_beside
from rbcli.parameters.variables import Variable
from rbcli.solvers.solver import Solver
from rbcli.solvers.sums import combine


@dataclass
class Spectra:
    """The extreme eigenvalues of some sums of blocks, relative to one such sum S.

    `span` holds the extreme eigenvalues of S relative to X_g.
    """

    lows: Array
    highs: Array
    span: tuple[float, float]


class Pencil(Protocol):
    """A group of blocks that are not semi-definite one by one. `floor` is as in AnchoredGroup."""

    blocks: Indices
    floor: float

    def spectra(self, combinations: Array, reference: Array) -> Spectra | None:
        """The spectra of each row's combination of the blocks, relative to the first row's.

        None if the first combination, or the one at `reference`, is not positive definite.
        """


@dataclass
class FloorPencil:
    """A group of blocks of which only a `floor` is known. It has no anchors.

    The group is the whole operator, and `estimate` is as in Coercivity.
    """

    blocks: Indices
    floor: float
    estimate: Expr

    def spectra(self, combinations: Array, reference: Array) -> Spectra | None:
        return None


def semidefinite_sign(field: Array) -> int:
    """1 or -1 for a field (components, points) of one sign throughout, else 0."""
    low, high = eigenvalue_ends(field)
    slack = 1e-14 * np.maximum(np.abs(low), np.abs(high))
    return 1 if (low >= -slack).all() else -1 if (high <= slack).all() else 0


@dataclass
class PointwisePencil:
    """Blocks assembled from `fields` (blocks, components, points) with positive weights.

    An inequality between the fields at every point then holds between the matrices.
    """

    blocks: Indices
    fields: Array
    floor: float

    def spectra(self, combinations: Array, reference: Array) -> Spectra | None:
        fields, base = (np.tensordot(w, self.fields, 1) for w in (combinations, reference))
        here = fields[0]
        if not all((eigenvalue_ends(field)[0] > 0).all() for field in (here, base)):
            return None
        lows, highs = spectra_beside(fields, here)
        low, high = spectra_beside(here[None], base)
        return Spectra(lows, highs, (low[0], high[0]))


def _direct_solver(matrix: Sparse) -> Solver:
    return Solver(matrix, "scipy", scalar=False)


@dataclass
class MatrixPencil:
    """Spectra by Lanczos, each end then confirmed by a test for definiteness.

    `base` is X_g, if that is not the blocks' sum at the reference.
    """

    blocks: Indices
    matrices: list[Sparse]
    base: Sparse = None
    floor: float = -np.inf
    solver_of: Callable[[Sparse], Solver] = _direct_solver

    def spectra(self, combinations: Array, reference: Array) -> Spectra | None:
        base, here, *others = (combine(self.matrices, w) for w in (reference, *combinations))
        if not (here.diagonal() > 0).all():
            return None
        solver = self.solver_of(here)
        try:
            solver.norm_limits(np.zeros((1, here.shape[0])))
        except SolverError:  # `here` is not positive definite.
            return None
        lows, highs = np.array([(1.0, 1.0), *(_confirmed(solver, m) for m in others)]).T
        highest = _confirmed(solver, base if self.base is None else self.base)[1]
        return Spectra(lows, highs, (1 / highest, np.inf))


def _confirmed(solver: Solver, matrix: Sparse) -> tuple[float, float]:
    ends = list(solver.extreme_eigenvalues(matrix, 1e-2))
    margin = 1e-3 * max(map(abs, ends))
    for index, side in enumerate((-1, 1)):
        step = margin
        ends[index] += side * step
        while margin and not solver.is_definite(
            (side * (ends[index] * solver.inner_product - matrix)).tocsr()
        ):
            step *= 4
            ends[index] += side * step
    return ends[0], ends[1]


def proved_minimum(formula: Expr, points: Array, parameters: list[Variable]) -> Array:
    """A lower limit at `points` (dimension, ...), over the parameter ranges."""
    box = {axis: (p, p) for axis, p in zip(COORDINATES, points, strict=False)}
    used = [parameter for parameter in parameters if parameter.name in formula.names]
    boxes = min(256, max(1, 2e7 / points[0].size / formula.size))
    parts = int(boxes ** (1 / max(1, len(used))) + 1e-9)  # smaller boxes give tighter limits
    edges = [p.from_unit(np.linspace(0, 1, parts + 1)) for p in used]
    least = np.full(points[0].shape, np.inf)
    for choice in product(range(parts), repeat=len(used)):
        for parameter, edge, index in zip(used, edges, choice, strict=True):
            box[parameter.name] = (edge[index], edge[index + 1])
        least = np.minimum(least, enclose(formula, box)[0])
    return least
