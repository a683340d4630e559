"""Project an affine system onto a growing trunk, with the data behind its residual's norm."""

from dataclasses import dataclass, replace

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.residual import EimShare, Residual
from rbcli.parameters.variables import batches, reference_of
from rbcli.reduction.bases.orthonormal import OrthonormalBasis
from rbcli.solvers.lanes import inner_products
from rbcli.solvers.unknowns import EPSILON
from rbcli.system.expansion import Weights
from rbcli.system.reduced import ReducedBlocks
from rbcli.truth.system import LiftedSystem

_DEPENDENT = 2e-13
_HELD = 2e7  # numbers in the images of the vectors that are added together
_SHARE = 1e-3  # of a sample's target, for the remainder of each of some hundred functionals


@dataclass
class Targets:
    """Samples, with the norm of the residual at which each would meet the greedy's tolerance.

    They tell how early an iterative solver may stop. They decide only how sharp the bound is:
    whatever a solve leaves is measured, and enters the bound at every parameter.
    """

    weights: Weights
    residuals: Array

    def allowed_errors(self, system: ReducedBlocks, count: int) -> Array:
        """Return the error (count, blocks) that each image of the last `count` vectors may have."""
        theta = self.weights.operator
        coefficients = system.solve(theta, system.rhs(self.weights))[:, -count:]
        # Other answers, such as a network's, differ from these by about the target.
        sizes = np.nan_to_num(np.abs(coefficients) / self.residuals[:, None]) + 1
        largest = (sizes[:, :, None] * np.abs(theta)[:, None]).max(axis=0)
        return np.divide(_SHARE, largest, out=np.zeros_like(largest), where=largest > 0)


class Reducer:
    """A trunk that grows, with the reduced `system` and the `residual` data that belong to it."""

    def __init__(self, lifted: LiftedSystem) -> None:
        self.lifted, self.solver = lifted, lifted.solver
        expansion, liftings = lifted.system.expansion, lifted.liftings
        self.trunk = OrthonormalBasis(self.solver.inner_product, 2e-14)
        self.reference = expansion.weights(reference_of(expansion.parameters), 1).operator[0]
        sizes = [
            abs(w * block.diagonal()).sum()
            for w, block in zip(self.reference, lifted.blocks, strict=True)
        ]
        self._derived = int(np.argmax(sizes))
        self._diagonal = self.solver.inner_product.diagonal()
        self._signs = np.random.default_rng(0).choice(
            [-1.0, 1.0], self.solver.inner_product.shape[0]
        )
        blocks = len(lifted.blocks)
        self.system = ReducedBlocks(
            np.zeros((blocks, 0, 0)),
            np.zeros((len(lifted.loads), 0)),
            np.zeros((len(liftings), blocks, 0)),
        )
        shares = [
            EimShare(
                term.role,
                embedding_constant,
                liftings @ (matrix @ liftings.T),
                abs(matrix.sum()) ** 0.5,
            )
            for term, matrix, embedding_constant in zip(
                expansion.interpolated,
                lifted.system.reference_norms,
                lifted.embedding_constants,
                strict=True,
            )
        ]
        self.residual = Residual(np.zeros((0, 0)), np.zeros(0), eim=shares)
        self._lifted_images = (
            [] if lifted.space.symmetric else [*map(lifted.sparse.images, liftings)]
        )
        self.recompute_residual()

    @property
    def size(self) -> int:
        return self.trunk.size

    def basis(self) -> Array:
        """Return the liftings, then the trunk, as rows on all degrees of freedom."""
        return np.vstack([self.lifted.liftings, self.lifted.space.extend(self.trunk.rows)])

    def recompute_residual(self) -> None:
        """Compute the residual's data for the trunk as it stands, with converged solves."""
        lifted = self.lifted
        self._representers = OrthonormalBasis(self.solver.inner_product, _DEPENDENT)
        self.residual = Residual(np.zeros((0, 0)), np.zeros(0), eim=self.residual.eim)
        noise = EPSILON * np.abs(lifted.loads)
        self._add_functionals(lifted.loads, noise, self.solver.riesz(lifted.loads))
        for rows in self._batches(len(lifted.liftings)):
            pairs = [lifted.sparse.products(z, z) for z in lifted.liftings[rows]]
            self._add_images(*self._restricted(pairs), 0)
        for rows in self._batches(self.size):
            pairs = [lifted.sparse.products_of(x) for x in self.trunk.rows[rows]]
            self._add_images(*self._restricted(pairs), self.trunk.rows[rows])

    def representers_of(self, factors: Array) -> Array:
        """Return, without a solve, the representer of each weighted sum of the first functionals.

        The loads come first, so an identity matrix of their number gives X^-1 F.
        """
        return factors @ self.residual.representers[: factors.shape[1]] @ self._representers.rows

    def release(self) -> None:
        """Free the representers, which take most of the memory. The trunk can then grow no more."""
        del self._representers

    def extend(self, vectors: Array, targets: Targets | None = None) -> int:
        """Add vectors of unknowns (count, unknowns), and return how many were new to the trunk.

        With `targets`, an iterative solver finds the representers only as well as they need.
        """
        size, vectors = self.size, np.atleast_2d(vectors)
        for rows in self._batches(len(vectors)):
            self._extend(vectors[rows], targets)
        return self.size - size

    def _batches(self, count: int) -> list[slice]:
        return batches(count, _HELD / (self.lifted.space.dofs * len(self.lifted.blocks)))

    def _extend(self, vectors: Array, targets: Targets | None) -> None:
        size, lifted = self.size, self.lifted
        coordinates = self.trunk.extend(vectors)[0]
        if self.size == size:
            return
        # A snapshot has no residual, so one of its images depends on the others. Rounding hides
        # that in proportion to how little of it is new; its coefficient will be as small.
        lengths = np.linalg.norm(coordinates, axis=1, keepdims=True).clip(1e-300)
        novelty = (np.abs(coordinates[:, size:]) / lengths).max(axis=0)
        new = self.trunk.rows[size:]
        pairs = [lifted.sparse.products_of(x) for x in new]
        on_liftings = np.array([lifted.liftings @ products.T for products, _ in pairs])
        images, noise = self._restricted(pairs)
        del pairs
        self._project_blocks(new, images, on_liftings.transpose(1, 2, 0))
        self._project_reference_norms(new)
        errors = targets.allowed_errors(self.system, len(new)) if targets else None
        self._add_images(images, noise, new, errors, np.minimum(_DEPENDENT / novelty, 1e-9))

    def _restricted(self, pairs: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        """Return the images and their rounding errors on the unknowns, (vectors, Q, unknowns)."""
        images, noise = np.empty((2, len(pairs), len(self.lifted.blocks), len(self._signs)))
        for index, pair in enumerate(pairs):
            images[index], noise[index] = map(self.lifted.space.restrict, pair)
        return images, noise

    def _project_blocks(self, new: Array, images: Array, lifting: Array) -> None:
        """Add the rows and columns of the `new` trunk vectors to the reduced system."""
        lifted, old, trunk = self.lifted, self.system, self.trunk.rows
        size, count, blocks = old.size, *images.shape[:2]
        columns = inner_products(images.reshape(count * blocks, -1), trunk)
        columns = columns.reshape(count, blocks, -1)
        operator = np.empty((blocks, self.size, self.size))
        operator[:, :size, :size], operator[:, :, size:] = old.operator, columns.transpose(1, 2, 0)
        if lifted.space.symmetric:
            operator[:, size:] = columns.transpose(1, 0, 2)
            operator = (operator + operator.mT) / 2
        else:
            operator[:, size:] = [new @ block @ trunk.T for block in lifted.blocks]
            lifting = np.reshape([each @ new.T for each in self._lifted_images], lifting.shape)
        load = np.hstack([old.load, lifted.loads @ new.T])
        self.system = ReducedBlocks(operator, load, np.dstack([old.lifting, lifting]))

    def _project_reference_norms(self, new: Array) -> None:
        lifted, space, count = self.lifted, self.lifted.space, len(new)
        for share, reference_norm in zip(
            self.residual.eim, lifted.system.reference_norms, strict=True
        ):
            images = space.extend(new, not space.conserves(reference_norm)) @ reference_norm
            inner = np.hstack(
                [images @ lifted.liftings.T, space.restrict(images) @ self.trunk.rows.T]
            )
            share.gram = np.pad(share.gram, (0, count))
            share.gram[-count:, :], share.gram[:, -count:] = inner, inner.T

    def ensure_not_empty(self) -> None:
        """Add an arbitrary vector to an empty trunk, as when the liftings are the solution."""
        if not self.size:
            self.extend(self.solver.riesz(self._diagonal[None]))

    def tested(self, rows: Array) -> Array:
        """Apply the residual's functionals to vectors of unknowns, (functionals, vectors)."""
        lifted = self.lifted
        parts = [
            lifted.loads @ rows.T,
            *(lifted.sparse.images(z) @ rows.T for z in lifted.liftings),
        ]
        for group in batches(self.size, len(rows) / len(lifted.blocks)):
            products = [lifted.sparse.products_of(x)[0] for x in self.trunk.rows[group]]
            parts.append(lifted.space.restrict(np.vstack(products)) @ rows.T)
        return np.vstack(parts)

    def _add_images(
        self,
        images: Array,
        noise: Array,
        known: Array | float,
        errors: Array | None = None,
        thresholds: Array | float = _DEPENDENT,
    ) -> None:
        """Add the `images` A_q z (vectors, Q, unknowns) to the residual.

        Symmetric blocks sum to X, whose representer is `known`: z itself, or 0 for a lifting.
        `errors` (vectors, Q) is how far each representer may be from the true one. A representer
        adds no direction if less than its vector's entry of `thresholds` is new.
        """
        (count, blocks, size), derived, reference = images.shape, self._derived, self.reference
        is_solved = (np.arange(blocks) != derived) | (not self.lifted.space.symmetric)
        functionals = images[:, is_solved].reshape(-1, size)
        if errors is None:
            solved = self.solver.riesz(functionals)
        else:
            # The derived representer inherits the errors of the others.
            inherited = errors[:, [derived]] * abs(reference[derived]) / abs(reference).clip(1e-100)
            allowed = np.minimum(errors, inherited)[:, is_solved].ravel()
            guess = self._representers.projections(functionals)
            solved = self.solver.riesz(functionals, allowed, guess)
            del guess
        representers = np.zeros(images.shape)
        representers[:, is_solved] = solved.reshape(count, -1, size)
        del functionals, solved
        if not is_solved.all():
            representers[:, derived] = (known - reference @ representers) / reference[derived]
        thresholds = np.repeat(np.broadcast_to(thresholds, count), blocks)
        images, noise, rows = (each.reshape(-1, size) for each in (images, noise, representers))
        errors = None if errors is None else errors.ravel()
        self._add_functionals(images, noise, rows, errors, thresholds)

    def _add_functionals(
        self,
        functionals: Array,
        noise: Array,
        representers: Array,
        errors: Array | None = None,
        thresholds: Array | None = None,
    ) -> None:
        """Add terms to the residual. `noise` is the size of each entry's rounding error.

        `errors` is given if the solves were stopped early, and is what each was allowed to leave.
        """
        basis, old = self._representers, self.residual
        coordinates, lost = basis.extend(representers, thresholds, 0 if errors is None else errors)
        defects, remainder = basis.images(representers), old.remainder
        np.subtract(functionals, defects, out=defects)
        if errors is None:
            defects += self._signs * noise
            early = np.zeros(len(lost))
        else:
            early = lost + self.solver.norm_limits(defects)
            lost, remainder = early, np.zeros(len(old.slack)) if remainder is None else remainder
            # Only rounding is left to measure: that of the functionals, and that of the defects.
            np.abs(representers, out=defects)
            defects *= 2 * EPSILON * self._diagonal
            defects += noise
            defects *= self._signs
        sizes = np.linalg.norm(coordinates, axis=1)
        slack = lost + 2 * self._defect_norms(defects, errors is not None) + 16 * EPSILON * sizes
        grown = np.zeros((len(old.slack) + len(coordinates), coordinates.shape[1]))
        grown[: len(old.slack), : old.representers.shape[1]] = old.representers
        grown[len(old.slack) :] = coordinates
        self.residual = replace(
            old,
            representers=grown,
            slack=np.append(old.slack, slack),
            remainder=None if remainder is None else np.append(remainder, early),
        )

    def _defect_norms(self, defects: Array, are_rounding: bool) -> Array:
        """Return how far the computed representers are from the true ones."""
        if not (self.solver.exact or are_rounding) or len(defects) < 3:
            return self.solver.dual_norms(defects, excess=0.3)
        # Rounding errors are uncorrelated, so one solve with their scaled sum measures them all.
        scales = np.sqrt([row @ (row / self._diagonal) for row in defects])
        inverses = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)
        groups = batches(len(defects), 8)
        sums = np.array([inverses[rows] @ defects[rows] for rows in groups])
        return scales * np.repeat(self.solver.norm_limits(sums), 8)[: len(defects)]
