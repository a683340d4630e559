"""An affine system that another finite element code assembled."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.sparse import csr_matrix, diags, identity

from rbcli.arrays import Array, Sparse
from rbcli.errors import InputError
from rbcli.expressions.evaluate import compiled
from rbcli.expressions.tree import ONE, ZERO
from rbcli.outputs.formula import FormulaOutput, output_values
from rbcli.outputs.linear import LinearOutput
from rbcli.outputs.output import Output, Sample
from rbcli.outputs.record import OutputRecord
from rbcli.parameters.time_interval import RATE
from rbcli.parameters.variables import Columns, cover, describe, reference_of, stream, take
from rbcli.problem.model import Problem
from rbcli.solvers.solver import is_positive_definite
from rbcli.solvers.sums import combine, symmetric_part
from rbcli.system.expansion import Expansion, Role, Term
from rbcli.truth.definiteness import MatrixPencil
from rbcli.truth.identity_rows import as_penalties
from rbcli.truth.matrix_files import read_files, with_checked_symmetry
from rbcli.truth.penalty import HeldValues, lift_penalties
from rbcli.truth.system import AffineSystem, NormedSpace, Structure, TruthProblem

DEFECT = 1e-10  # a block counts as semi-definite if adding this much of X makes it definite


@dataclass
class Matrices:
    """The files' content. `signs` is each block's sign where it is semi-definite, else 0.

    With `held` values, all matrices and vectors include the degrees of freedom that those add.
    """

    operator: list[Sparse]
    loads: Array
    outputs: Array
    mass: Sparse
    signs: list[int]
    held: HeldValues | None = None

    @property
    def unknowns(self) -> int:
        """The number of rows in the files."""
        return self.loads.shape[1] - (len(self.held.rows) if self.held else 0)


def read_matrices(problem: Problem, folder: Path, notice: Callable[[str], None]) -> Matrices:
    """Read and check: blocks of one size, whose sum has a positive definite symmetric part."""
    files, is_identity = as_penalties(problem, read_files(problem, folder, notice), notice)
    files = with_checked_symmetry(problem, files, notice)
    operator, size = files.operator + files.capacity, files.loads.shape[1]
    loads = np.vstack([files.loads, *(capacity @ np.ones(size) for capacity in files.capacity)])
    functionals = files.outputs
    mass = identity(size, format="csr") if files.mass is None else files.mass
    signs = _check_definite(problem, [*map(symmetric_part, operator)])
    operator, loads, held = lift_penalties(problem, operator, loads, is_identity, notice)
    if held:
        functionals, mass = held.extended_vectors(functionals), held.extended_matrix(mass, mass)
    return Matrices(operator, loads, functionals, mass, signs, held)


def _check_definite(problem: Problem, blocks: list[Sparse]) -> list[int]:
    count = 2000
    values = cover(problem.parameters, count, stream(0, "check"))
    factors = [*problem.operator_factors, *problem.load_factors]
    table = compiled(*factors).columns(values, count)
    for sample, index in np.argwhere(~np.isfinite(table))[:1]:
        key = (
            f"operator[{index + 1}]" if index < len(blocks) else f"load[{index - len(blocks) + 1}]"
        )
        raise InputError(
            f"{key}.coefficient is not finite at {describe(values, sample)}.",
            "Change it or narrow the parameter ranges.",
        )
    theta = table[:, : len(blocks)]

    def require(sample: int) -> Sparse:
        matrix = combine(blocks, theta[sample])
        # A singular matrix can pass by rounding; it cannot once its diagonal is a little smaller.
        shifted = matrix - identity(matrix.shape[0]).multiply(1e-14 * matrix.diagonal())
        if not is_positive_definite(csr_matrix(shifted)):
            raise InputError(
                f"operator: the system is indefinite or singular, not positive definite, at "
                f"{describe(take(values, [sample]), 0)}.",
                "rbdo needs a coercive operator. Remove the constrained unknowns, check the signs, "
                "or narrow the parameter ranges.",
            )
        return matrix

    inner_product, signs = require(0), []
    for block, column in zip(blocks, theta.T, strict=True):
        sign = 1 if column.min() >= 0 else -1 if column.max() <= 0 else 0
        size = np.abs(column[0]) or np.abs(column).max()
        definite = sign and is_positive_definite(
            (sign * size * block + DEFECT * inner_product).tocsr()
        )
        signs.append(sign if definite else 0)
    if not all(signs) or not theta[:, theta[0] != 0].all():
        for sample in range(1, min(2 ** len(problem.parameters), 32) + 9):
            require(sample)
    return signs


def _unit_factor(at: Sample) -> Array:
    return np.ones((1, 1))


class ImportedProblem(TruthProblem):
    """A problem given by matrices, which offers the same methods as a Discretisation."""

    def __init__(self, problem: Problem, matrices: Matrices) -> None:
        self.matrices, self.parameters = matrices, problem.parameters
        self.interval, self.offset = problem.interval, ZERO
        self.factors, self.load_factors = problem.operator_factors, problem.load_factors
        self.outputs = problem.outputs
        none = np.zeros(0)
        self.held = matrices.held or HeldValues(none.astype(int), [], np.zeros((0, 0)), none, none)
        self.fixed = matrices.unknowns + np.arange(len(self.held.rows))

    def operator_parts(self, values: Columns) -> list[Sparse]:
        return [combine(self.matrices.operator, compiled(*self.factors).columns(values, 1)[0])]

    def mass_parts(self, values: Columns) -> list[Sparse]:
        weights = compiled(*self.factors).columns(values | {RATE: np.ones(1)}, 1)[0]
        terms = zip(self.factors, weights, self.matrices.operator, strict=True)
        return [weight * block for factor, weight, block in terms if RATE in factor.names]

    def data_at(self, values: Columns, count: int) -> tuple[Array, Array]:
        loads = compiled(*self.load_factors).columns(values, count) @ self.matrices.loads
        dirichlet = np.zeros_like(loads)
        weights = compiled(*self.held.factors).columns(values, count)
        dirichlet[:, self.fixed] = weights @ self.held.values
        return loads, dirichlet

    def outputs_at(
        self, values: Columns, solution: Array, offset: float = 0, change: Array | None = None
    ) -> Array:
        return output_values(self._outputs, Sample(values, np.zeros(1)), solution, {})

    @cached_property
    def _outputs(self) -> list[Output]:
        """Each output that is no formula is one of the given vectors."""
        outputs, row = list[Output](), 0
        for spec in self.outputs:
            if spec.formula:
                record = OutputRecord(spec.name, row, row, row, formula=spec.formula)
                outputs.append(FormulaOutput(record, None, spec.formula))
                continue
            record, row = OutputRecord(spec.name, row, row + 1, row), row + 1
            sampler = self.matrices.outputs[record.rows].T
            outputs.append(LinearOutput(record, sampler, sampler.sum(axis=0), _unit_factor))
        return outputs

    @cached_property
    def space(self) -> NormedSpace:
        (inner_product,) = self.operator_parts(reference_of(self.parameters))
        added = np.concatenate([np.zeros(self.matrices.unknowns), self.held.added_diagonal])
        symmetric = not any((block - block.T).count_nonzero() for block in self.matrices.operator)
        return NormedSpace(
            symmetric_part(inner_product + diags(added)),
            self.fixed,
            self.matrices.mass,
            self.held.coupling,
            scalar=False,
            symmetric=symmetric,
        )

    def system(self) -> AffineSystem:
        matrices = self.matrices
        roles = (
            (Role.OPERATOR, self.factors),
            (Role.LOAD, self.load_factors),
            (Role.DIRICHLET, self.held.factors),
            (Role.OUTPUT, [ONE] * len(matrices.outputs)),
        )
        terms = [Term(role, factor) for role, factors in roles for factor in factors]
        structure = Structure()
        skew = [
            q for q, a in enumerate(matrices.operator) if a.nnz > (a + a.T).count_nonzero() == 0
        ]
        if all(sign or q in skew for q, sign in enumerate(matrices.signs)):
            values = cover(self.parameters, 2000, stream(0, "check"))
            theta = np.abs(compiled(*self.factors).columns(values, 2000))
            sizes = np.where(theta[0] > 0, theta[0], theta.max(axis=0))
            structure.signs = {q: sign for q, sign in enumerate(matrices.signs) if q not in skew}
            structure.defects = np.divide(DEFECT, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        else:
            blocks = [symmetric_part(block) for block in matrices.operator]
            structure.pencils.append(MatrixPencil(np.arange(len(blocks)), blocks))
        return AffineSystem(
            self.space,
            Expansion(self.parameters, terms, interval=self.interval),
            matrices.operator,
            matrices.loads,
            self.held.values,
            [output.record for output in self._outputs],
            csr_matrix(matrices.outputs),
            structure,
        )
