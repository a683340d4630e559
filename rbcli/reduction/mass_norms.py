"""The offline part of the energy bound in time: the constants of `MassNorms`.

They all rest on the diagonal D of the mass matrix, which has c D <= M for a c near 1/2. So the only
solves are those that find the slowest rate of decay and the norms of SUPG's blocks.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import diags

from rbcli.arrays import Array, Indices, Sparse
from rbcli.bounds.coercivity import AnchoredGroup, Coercivity
from rbcli.bounds.mass_norms import MassNorms
from rbcli.expressions.tree import ZERO
from rbcli.parameters.time_interval import RATE
from rbcli.parameters.variables import reference_of
from rbcli.solvers.solver import Solver, is_positive_definite
from rbcli.solvers.sums import combine, symmetric_part
from rbcli.system.expansion import Role
from rbcli.truth.system import LiftedSystem


def build_mass_norms(lifted: LiftedSystem, coercivity: Coercivity) -> MassNorms:
    system, space, structure = lifted.system, lifted.space, lifted.system.structure
    reference = reference_of(system.expansion.parameters)
    weights = system.expansion.mass_weights(reference).operator[0]
    terms = [term for term in system.expansion.terms if term.role is Role.OPERATOR]
    is_mass = np.repeat([term.has_rate for term in terms], [term.size for term in terms])
    own = np.setdiff1d(np.flatnonzero(is_mass), structure.stabilising)
    mass = combine([system.operator[q] for q in own], weights[own])
    is_symmetric = abs(mass - mass.T).max() <= 1e-10 * mass.diagonal().max()
    scales, is_massless = _nodal_scales(mass, space.free)

    def rate(matrix: Sparse) -> float:
        """An upper limit of a matrix's norm beside M, by its sums over rows and columns."""
        sizes = abs(matrix)
        return float(np.sqrt((scales * (sizes @ scales)).max() * (scales * (scales @ sizes)).max()))

    def at_nodes(dofs: Indices) -> float:
        return np.inf if is_massless[dofs].any() else float(scales[dofs].max(initial=0))

    def beside_energy(matrix: Sparse) -> float:
        return float(np.abs(lifted.solver.extreme_eigenvalues(matrix, 1e-2)).max())

    upwind_norms, has_upwind_time = np.zeros(len(weights)), structure.upwind_time is not ZERO
    for q in (q for q in structure.stabilising if has_upwind_time and not is_mass[q]):
        upwind_norms[q] = beside_energy(symmetric_part(lifted.blocks[q]))
    rows, extrema, nodes = abs(system.functionals), system.extrema, system.nonlinear.nodes
    inside = combine([lifted.blocks[q] for q in own], weights[own])
    return MassNorms(
        _capacity(coercivity, {q: lifted.blocks[q] for q in own}, weights, reference[RATE][0]),
        1 / beside_energy(symmetric_part(inside)),
        rate(space.inner_product),
        np.array([rate(block) for block in system.operator]),
        np.array([rate(matrix) for matrix in system.reference_norms]),
        np.array([rate(term.gram) for term in system.nonlinear.terms]),
        upwind_norms,
        np.where(rows @ is_massless > 0, np.inf, np.sqrt(rows.power(2) @ scales**2)),
        np.array([at_nodes(extrema[o.name].output.dofs) if o.peak else 0 for o in system.outputs]),
        at_nodes(nodes.dofs) * nodes.overshoot if system.nonlinear else 0.0,
        float(np.sqrt(mass.sum())),
        np.sqrt(np.vecdot(lifted.liftings @ mass, lifted.liftings)),
        not is_massless.any(),
        structure.upwind_time,
        # A coercivity bound that counts on SUPG's blocks leaves nothing for the term in du/dt.
        bool(is_symmetric and (not has_upwind_time or coercivity.margin >= structure.loss)),
    )


def _nodal_scales(mass: Sparse, free: Indices) -> tuple[Array, Array]:
    """Return s with |v / s|^2 <= |v|_M^2, and 1 at each free degree of freedom without capacity.

    s is 0 there, and where a degree of freedom is fixed.
    """
    diagonal, (scales, is_massless) = mass.diagonal(), np.zeros((2, mass.shape[0]))
    is_massless[free] = diagonal[free] <= 0
    stores = free[diagonal[free] > 0]
    if len(stores):
        solver = Solver(diags(diagonal[stores], format="csr"), "scipy")
        least = solver.extreme_eigenvalues(mass[stores][:, stores], 1e-3)[0]
        scales[stores] = (0.9 * max(least, 1e-30) * diagonal[stores]) ** -0.5
    return scales, is_massless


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
