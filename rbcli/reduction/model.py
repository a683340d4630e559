"""From the trunks as they stand to the model that answers queries."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from rbcli.arrays import Array, Indices
from rbcli.bounds.coercive import CoerciveEstimator
from rbcli.bounds.dual import Dual
from rbcli.bounds.full_order import FullSystem
from rbcli.bounds.mass_norms import MassNorms
from rbcli.online.functionals import Extremum, Functionals
from rbcli.online.reduced import ReducedModel, Surrogate
from rbcli.outputs.record import OutputRecord
from rbcli.outputs.tiles import TileReadings
from rbcli.parameters.variables import batches
from rbcli.reduction.coercivity import build_coercivity
from rbcli.reduction.mass_norms import build_mass_norms
from rbcli.reduction.reducer import Reducer
from rbcli.solvers.unknowns import EPSILON
from rbcli.store.codec import Lazy
from rbcli.system.expansion import Role
from rbcli.system.point_terms import PointNonlinearTerms
from rbcli.truth.embedding import NodalEmbedding
from rbcli.truth.system import AffineSystem, LiftedSystem


def full_system(system: AffineSystem, has_modes: bool) -> FullSystem:
    """What a pass over the mesh needs. Only new data for the modes ever meet EIM's blocks."""
    space, sampled, blocks = system.space, system.sampled(), list(system.operator)
    for term in () if has_modes else (term for term in sampled if term.role is Role.OPERATOR):
        for index in term.blocks:
            blocks[index] = type(blocks[index])(blocks[index].shape)
    return FullSystem(
        space.inner_product,
        space.fixed,
        space.boundary_mass,
        blocks,
        system.functionals,
        system.loads if sampled or system.nonlinear or system.heated_nodes else system.loads[:0],
        system.dirichlet,
        sampled,
        system.nonlinear.terms,
        scalar=space.scalar,
        coarse=space.coarse,
        symmetric=space.symmetric,
        parts=space.parts,
        pins=space.pins,
        ties=space.ties,
        exchange=space.exchange,
    )


class ModelBuilder:
    """`primal` is the trunk, and `duals` has one for each output that gets any, by its name."""

    def __init__(self, lifted: LiftedSystem, other: "ModelBuilder | None" = None) -> None:
        """`other` is one for the same operator, whose coercivity bound serves again."""
        self.lifted, self.primal = lifted, Reducer(lifted)
        self.nonlinear: PointNonlinearTerms | None = None
        self.duals: dict[str, Reducer] = {}
        system, space, liftings = lifted.system, lifted.space, lifted.liftings
        energy = liftings @ (space.inner_product @ liftings.T)
        self._estimator: CoerciveEstimator = CoerciveEstimator(
            np.zeros((0, 0)),
            np.zeros(0),
            other._estimator.coercivity if other else build_coercivity(lifted),
            energy,
            energy + (system.dirichlet * space.boundary_mass) @ system.dirichlet.T,
            np.array(
                [
                    abs(m[space.fixed][:, space.fixed]).sum()
                    for m in (*system.operator, space.inner_product)
                ]
            ),
        )
        self.mass_norms: MassNorms | None = other.mass_norms if other else None
        if system.expansion.interval and not self.mass_norms:
            self.mass_norms = build_mass_norms(lifted, self._estimator.coercivity)
        self._functionals = _functionals(lifted)
        self._embedding_constants = {
            name: own.embedding_constant(self._at_nodes) for name, own in system.extrema.items()
        }
        self._full = Lazy(self._full_system)

    def _full_system(self) -> FullSystem | None:
        if self.lifted.system.expansion.interval:  # no pass over the mesh serves a history
            return None
        full = full_system(self.lifted.system, has_modes=True)
        full.reference_solver = self.lifted.solver
        return full

    def nodal_embedding_constant(self, nodes: NodalEmbedding) -> float:
        space, solver = self.lifted.space, self.lifted.solver
        korn = nodes.gradient_constant(space, solver) if nodes.gradient_constant else 1.0
        return nodes.embedding_constant(self._norm_at, korn)

    def _norm_at(self, dof: int) -> float:
        space = self.lifted.space
        functional = np.eye(1, space.dofs, dof) - (0 if space.mean is None else space.mean)
        return float(self.lifted.solver.dual_norms(space.restrict(functional))[0])

    def _at_nodes(self, dofs: Indices) -> float:
        assert self.lifted.system.embedding
        return self.nodal_embedding_constant(self.lifted.system.embedding(dofs))

    def _extremum(self, name: str, basis: Array) -> Extremum | None:
        if not (functional := self.lifted.system.extrema.get(name)):
            return None
        projected = functional.output.project(self.lifted.space.centred(basis))
        return Extremum.of(projected, self._embedding_constants[name])

    def _tile_readings(self, basis: Array) -> TileReadings | None:
        """A tile's mean is its own load as a functional, so the residual's data hold its norm."""
        system, residual = self.lifted.system, self.primal.residual
        if not (count := system.expansion.tile_count):
            return None
        rows, nodes = slice(len(system.loads) - count, len(system.loads)), system.heated_nodes
        norms = np.linalg.norm(residual.representers[rows], axis=1) + residual.slack[rows]
        sampler = np.ascontiguousarray(basis @ csr_matrix(system.loads[rows]).T)
        return TileReadings(sampler, norms, Lazy.of(nodes), self._tile_constants)

    @cached_property
    def _tile_constants(self) -> list[float]:
        return [self._at_nodes(nodes) for nodes in self.lifted.system.heated_nodes]

    def needs_dual(self, output: OutputRecord) -> bool:
        """A compliant output has u for a dual, and a roaming point has none that is small."""
        if not self._functionals.dual_norms[output.rows].any():
            return False
        return not (output.locator or self._functionals.compliance[output.start])

    def surrogate(self, outputs: bool) -> Surrogate:
        """Without `outputs` it bounds the field only, and costs next to nothing to make."""
        primal, lifted, basis = self.primal, self.lifted, Lazy(self.primal.basis)
        residual, functionals = primal.residual, self._functionals
        estimator = replace(
            self._estimator,
            representers=residual.representers,
            slack=residual.slack,
            remainder=residual.remainder,
            eim=residual.eim,
        )
        if outputs:
            diagonal = lifted.space.inner_product.diagonal()
            squares = [diagonal.sum(), *(row**2 @ diagonal for row in basis())]
            estimator.grain = 4 * EPSILON * np.sqrt(squares)
            values = (lifted.system.functionals @ basis().T).reshape(-1, len(basis()))
            duals = [self._dual(output) for output in functionals.outputs]
            peaks = [self._extremum(output.name, basis()) for output in functionals.outputs]
            means = None if lifted.space.mean is None else basis() @ lifted.space.mean
            functionals = replace(functionals, values=values, duals=duals, peaks=peaks, means=means)
            functionals.tiles = self._tile_readings(basis())
        model = ReducedModel(
            lifted.system.expansion, primal.system, estimator, functionals, self.nonlinear
        )
        model.mass_norms = self.mass_norms
        return Surrogate(model, None, basis, full=self._full)

    def _dual(self, output: OutputRecord) -> Dual | None:
        if not (dual := self.duals.get(output.name)):
            return None
        tested = self.primal.tested(dual.trunk.rows)
        return Dual(dual.system, dual.residual, tested, Lazy(dual.basis))


def _functionals(lifted: LiftedSystem) -> Functionals:
    """All but their values on the trunk."""
    system, space, loads = lifted.system, lifted.space, lifted.loads
    rows, expansion = system.functionals, system.expansion
    dual_norms, compliance = np.zeros((2, rows.shape[0]))
    for part in batches(rows.shape[0], 2e6 / space.dofs):
        dual_norms[part] = lifted.solver.dual_norms(space.restrict(rows[part].toarray()))
    is_plain = not (len(system.dirichlet) or expansion.interpolates or expansion.assembled)
    if len(loads) == 1 and loads.any() and is_plain and space.symmetric:
        for output in (o for o in system.outputs if o.stop == o.start + 1 and not o.locator):
            vector = space.restrict(rows[output.start].toarray())[0]
            multiple = vector @ loads[0] / (loads[0] @ loads[0])
            if np.abs(vector - multiple * loads[0]).max() <= 1e-14 * np.abs(vector).max():
                compliance[output.start] = multiple
    return Functionals(
        system.outputs,
        np.zeros((rows.shape[0], 0)),
        rows @ np.ones(space.dofs),
        dual_norms,
        abs(rows[:, space.fixed]) @ np.ones(len(space.fixed)),
        compliance,
    )
