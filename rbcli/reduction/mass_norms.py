"""The offline part of the energy bound in time: the constants of `MassNorms`.

They all rest on the diagonal D of the mass matrix, which has c D <= M for a c near 1/2. So the only
solves are those that find the slowest rate of decay and the norms of SUPG's blocks.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy.sparse import diags

from rbcli.arrays import Array, Indices, Sparse
from rbcli.bounds.coercivity import AnchoredGroup, Coercivity
from rbcli.bounds.mass_norms import MassNorms
from rbcli.expressions.tree import ZERO
from rbcli.outputs.extremum import ExtremumOutput
from rbcli.parameters.variables import reference_of
from rbcli.solvers.solver import Solver, is_positive_definite
from rbcli.solvers.sums import combine, symmetric_part
from rbcli.truth.system import AffineSystem, LiftedSystem


class ReferenceMass:
    """The capacity's `matrix` M at the reference: the `blocks` of the operator times `weights`.

    `scales` holds s with |v / s|^2 <= |v|_M^2 for each v that is zero on the Dirichlet boundary.
    It is 0 at the fixed degrees of freedom, and at those that `is_massless` marks with 1.
    """

    def __init__(self, system: AffineSystem) -> None:
        expansion, free = system.expansion, system.space.free
        self.weights = expansion.mass_weights(reference_of(expansion.parameters)).operator[0]
        self.blocks = np.setdiff1d(np.flatnonzero(expansion.in_mass), system.structure.stabilising)
        self.matrix = combine([system.operator[q] for q in self.blocks], self.weights[self.blocks])
        diagonal = self.matrix.diagonal()
        self.scales, self.is_massless = np.zeros((2, len(diagonal)))
        self.is_massless[free] = diagonal[free] <= 0
        if len(stores := free[diagonal[free] > 0]):
            solver = Solver(diags(diagonal[stores], format="csr"), "scipy")
            inner = symmetric_part(self.matrix[stores][:, stores])
            least = max(solver.extreme_eigenvalues(inner, 1e-3)[0], 1e-14)
            self.scales[stores] = (0.9 * least * diagonal[stores]) ** -0.5

    def rate(self, matrix: Sparse) -> float:
        """Return an upper limit of a matrix's norm beside M, from its row and column sums."""
        sizes, scales = abs(matrix), self.scales
        return float(np.sqrt((scales * (sizes @ scales)).max() * (scales * (scales @ sizes)).max()))

    def at_nodes(self, dofs: Indices) -> float:
        """Return the largest value at these dofs of a function whose norm in M is 1."""
        return np.inf if self.is_massless[dofs].any() else float(self.scales[dofs].max(initial=0))


def build_mass_norms(lifted: LiftedSystem, coercivity: Coercivity) -> MassNorms:
    system, space, structure = lifted.system, lifted.space, lifted.system.structure
    reference, is_mass = ReferenceMass(system), system.expansion.in_mass
    weights, own, mass = reference.weights, reference.blocks, reference.matrix
    rate, at_nodes, is_massless = reference.rate, reference.at_nodes, reference.is_massless
    is_symmetric = abs(mass - mass.T).max() <= 1e-10 * mass.diagonal().max()

    def beside_energy(matrix: Sparse) -> float:
        return float(np.abs(lifted.solver.extreme_eigenvalues(matrix, 1e-2)).max())

    upwind_norms, has_upwind_time = np.zeros(len(weights)), structure.upwind_time is not ZERO
    for q in (q for q in structure.stabilising if has_upwind_time and not is_mass[q]):
        upwind_norms[q] = beside_energy(symmetric_part(lifted.blocks[q]))
    rows, extrema, nodes = abs(system.functionals), system.extrema, system.nonlinear.nodes
    peaks = {name: cast(ExtremumOutput, own.output).dofs for name, own in extrema.items()}
    inside = combine([lifted.blocks[q] for q in own], weights[own])
    return MassNorms(
        _capacity(
            coercivity,
            {q: lifted.blocks[q] for q in own},
            weights,
            1 / system.expansion.require_interval().end,
        ),
        1 / beside_energy(symmetric_part(inside)),
        rate(space.inner_product),
        np.array([rate(block) for block in system.operator]),
        np.array([rate(matrix) for matrix in system.reference_norms]),
        np.array([rate(term.gram) for term in system.nonlinear.terms]),
        upwind_norms,
        np.where(rows @ is_massless > 0, np.inf, np.sqrt(rows.power(2) @ reference.scales**2)),
        np.array([at_nodes(peaks[o.name]) if o.peak else 0 for o in system.outputs]),
        at_nodes(nodes.dofs) * nodes.overshoot if system.nonlinear else 0.0,
        float(np.sqrt(mass.sum())),
        np.sqrt(np.vecdot(lifted.liftings @ mass, lifted.liftings)),
        not is_massless.any(),
        structure.upwind_time,
        # A coercivity bound that counts on SUPG's blocks leaves nothing for the term in du/dt.
        bool(is_symmetric and (not has_upwind_time or coercivity.margin >= structure.loss)),
    )


def _capacity(
    coercivity: Coercivity, blocks: dict[int, Sparse], weights: Array, rate: float
) -> Coercivity:
    """Return the groups of the mass matrix's `blocks`, whose reference weights are in `weights`.

    The groups of `coercivity` are compared with the norm, in which the mass matrix has the factor
    `rate`. A block that is in none of them stands alone, if it is semi-definite. Otherwise it gets
    a group whose limits are 0 and infinity.
    """
    groups = [
        replace(group, spans=rate * group.spans)
        for group in coercivity.anchored
        if blocks.keys() >= set(group.blocks)
    ]
    grouped, singles = {q for group in groups for q in group.blocks}, []
    for q in (q for q in blocks if q not in grouped):
        block = symmetric_part(weights[q] * blocks[q])
        shift = diags(np.where(block.diagonal(), 1e-12 * block.diagonal(), 1))
        if weights[q] and (q in coercivity.singles or is_positive_definite(block + shift)):
            singles.append(q)
        elif q not in coercivity.idle:
            groups.append(AnchoredGroup(np.array([q]), *np.zeros((4, 0, 0))))
    none = np.zeros(0, int)
    return Coercivity(np.array(singles, int), weights[singles], none, none, groups)
