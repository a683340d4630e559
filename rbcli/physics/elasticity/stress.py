"""Stresses from a displacement, and how far an error of its energy can move them.

The stress is taken at the stiffness's quadrature points p, and a site s has sum_p w_sp sigma_p.
The energy at k is exactly sum_p V_p eps_p : C : eps_p, and |sigma_p|^2 <= c eps_p : C : eps_p for
a modulus c. By Cauchy and Schwarz, |sigma_s|^2 <= (sum_p w_sp^2 c / V_p) times the energy.
A principal stress changes by no more than the largest normal stress of the error (Weyl).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from math import isqrt

import numpy as np

from rbcli.arrays import Array, Sparse
from rbcli.bounds.certificate import Certificate
from rbcli.bounds.state import State
from rbcli.expressions.evaluate import compiled
from rbcli.expressions.tree import ONE, Expr
from rbcli.fem.elements import Element
from rbcli.fem.pullback import at_points, inverse_map, point_measures, stretch
from rbcli.fem.strains import trace
from rbcli.outputs.output import Context, Output, OutputEstimate, Sample
from rbcli.parameters.variables import Columns, batches, take
from rbcli.physics.elasticity.principal import PRINCIPAL, principal_slope, principal_stress

COMPONENTS = ("sxx", "syy", "szz", "sxy", "syz", "sxz")  # in ParaView's order
VON_MISES, ALL = "von_mises", "all"
_FEW = 20_000  # entries of G, or of a gather, that are worth compiling
_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (1, 2), (0, 2))
# The norm of these combinations of the components is the von Mises stress.
_DEVIATORS = np.block(
    [
        [np.array([[1, -0.5, -0.5], [0, 0.75**0.5, -(0.75**0.5)]]), np.zeros((2, 3))],
        [np.zeros((3, 3)), 3**0.5 * np.eye(3)],
    ]
)


@dataclass
class Material:
    """A material with sigma = `shear` eps + (`lame` tr eps - `swelling`) I.

    Its volume is weighted by `depth`, which is a thickness or a circumference.
    """

    shear: Expr
    lame: Expr
    swelling: Expr
    depth: Expr = ONE


@dataclass
class Zone:
    """The part of a stress output that lies in one material.

    Its samples are the quadrature points of the cells at `vertices`, and `gather` (sites, samples)
    turns them into its sites. A zone with no map and a uniform material has no vertices: it was
    gathered beforehand, and its samples are its sites. `volumes` lack the map and the depth.

    A mean or an integral has a site at each quadrature point of the simplices `over`. If it was
    gathered beforehand, it has a single site of the size `area`.
    """

    material: Material
    volumes: Array
    vertices: Array | None = None
    gather: Sparse | None = None
    over: Array | None = None
    area: float = 1.0

    @cached_property
    def spread(self) -> tuple[Sparse, Sparse, Sparse]:
        """gather^T, its entries' squares, and |gather|. Small ones are dense, for the kernel."""
        assert self.gather is not None
        matrices = self.gather.T, self.gather.power(2).T, abs(self.gather)
        is_small = np.prod(self.gather.shape) <= _FEW
        return tuple(matrix.toarray() for matrix in matrices) if is_small else matrices


@cache
def _rows(quantity: str, size: int, is_thin: bool) -> tuple[Array, Array]:
    """The quantity's parts (parts, m) for sigma = eps, and (parts,) for sigma = I."""
    d, strain = isqrt(size), np.zeros((6, size))
    for row, (i, j) in enumerate(_PAIRS):
        if j < d:
            np.add.at(strain[row], [i * d + j, j * d + i], 0.5)
    strain[2, d * d :] = 1
    parts = {VON_MISES: _DEVIATORS[: 2 * d - 1], ALL: np.eye(6)}.get(quantity)
    parts = np.eye(6)[: 2 * d] if quantity in PRINCIPAL else parts
    parts = np.eye(6)[[COMPONENTS.index(quantity)]] if parts is None else parts
    return parts @ strain, parts @ [1, 1, not is_thin, 0, 0, 0]


def von_mises(components: Array) -> Array:
    """The von Mises stress of the `components` (..., 6)."""
    return np.linalg.norm(components @ _DEVIATORS.T, axis=-1)


@dataclass
class Stress:
    """One `quantity` of the stress, as a function of the displacement's gradients G.

    G has `size` entries at each sample. `is_thin` means plane stress. The result is the greatest
    (`sign` = 1) or least (-1) value at the sites. With the sign 0 it is their integral with the
    `weight`, or their `mean`.
    """

    quantity: str
    size: int
    is_thin: bool
    element: Element
    mapping: list[Expr]
    zones: list[Zone] = field(default_factory=list)
    sign: int = 1
    weight: Expr = ONE
    mean: bool = False

    @property
    def is_small(self) -> bool:
        gathers = [np.prod(zone.gather.shape) for zone in self.zones if zone.gather is not None]
        return max([self.size * sum(len(z.volumes) for z in self.zones), *gathers]) <= _FEW

    def split(self, gradients: Array) -> Iterator[tuple[Zone, Array]]:
        """Split the gradients (queries, entries) by zone, each as (queries, size, samples)."""
        start = 0
        for zone in self.zones:
            own = gradients[:, start : (start := start + self.size * len(zone.volumes))]
            yield zone, own.reshape(len(own), self.size, len(zone.volumes))

    def _at(self, zone: Zone, formulas: list[Expr], values: Columns) -> list[Array]:
        """The formulas at the zone's samples, each as (1 or queries, 1 or samples)."""
        if zone.vertices is None:
            return [np.reshape(value, (-1, 1)) for value in compiled(*formulas)(values)]
        return at_points(formulas, zone.vertices, self.mapping, values, self.element, True)

    def parts(self, zone: Zone, gradient: Array, values: Columns) -> Array:
        """The quantity's parts (queries, parts, sites): one, or those that `at_sites` takes."""
        material, (strain, identity) = zone.material, _rows(self.quantity, self.size, self.is_thin)
        formulas = [material.shear, material.lame, material.swelling]
        shear, lame, swelling = self._at(zone, formulas, values)
        if self.mapping and zone.vertices is not None:
            inverse, hoop = inverse_map(zone.vertices, self.mapping, values, self.element)
            d, given = len(inverse), gradient.reshape(*gradient.shape[:2], -1, len(zone.vertices))
            moved = [
                sum(given[:, i * d + k] * inverse[k][j] for k in range(d))
                for i in range(d)
                for j in range(d)
            ]
            moved += [given[:, -1] * ratio for ratio in hoop]
            gradient = np.stack(moved, axis=1).reshape(gradient.shape)
        pressure = lame[:, None] * (trace(self.size)[None] @ gradient) - swelling[:, None]
        parts = shear[:, None] * (strain @ gradient) + identity[:, None] * pressure
        if zone.gather is None:
            return parts
        return (parts.reshape(-1, parts.shape[2]) @ zone.spread[0]).reshape(*parts.shape[:2], -1)

    @property
    def is_linear(self) -> bool:
        return self.quantity in COMPONENTS

    def at_sites(self, parts: Array) -> Array:
        """The quantity (queries, sites), given its `parts`."""
        if self.quantity in PRINCIPAL:
            return principal_stress(self.quantity, [parts[:, i] for i in range(parts.shape[1])])
        return parts[:, 0] if self.is_linear else np.sqrt((parts**2).sum(axis=1))

    def _slope_at_sites(self, parts: Array, sizes: Array) -> Array:
        """The derivative of one query's quantity `sizes` (sites,) by its `parts` (parts, sites)."""
        if self.quantity in PRINCIPAL:
            return principal_slope(self.quantity, parts)
        return np.ones((1, 1)) if self.is_linear else parts / sizes.clip(1e-300)

    def _squared_embedding(self, zone: Zone, values: Columns) -> Array:
        """c / V at each sample, where c is 3 mu or the entry of C that gives the component."""
        material = zone.material
        shear, lame, depth = self._at(zone, [material.shear, material.lame, material.depth], values)
        if self.quantity == VON_MISES:
            modulus = 1.5 * shear
        else:
            modulus = shear + lame if self.quantity not in COMPONENTS[3:] else 0.5 * shear
        return modulus / (depth * zone.volumes * self._stretch(zone.vertices, values))

    def _stretch(self, vertices: Array | None, values: Columns) -> Array | float:
        if vertices is None or not self.mapping:
            return 1.0
        ratios = stretch(vertices, self.mapping, values, self.element, True)
        points = len(self.element.rule(vertices.shape[1], True).weights)
        return (ratios * np.ones((points, 1))).reshape(len(ratios), -1)

    def weights(self, zone: Zone, values: Columns) -> Array:
        """The sites' weights in an integral, (1 or queries, sites)."""
        formulas = [self.weight, zone.material.depth]
        if zone.over is None:
            weight, depth = self._at(zone, formulas, values)
            return weight * depth * zone.area
        weight, depth = at_points(formulas, zone.over, self.mapping, values, self.element, True)
        sizes = point_measures(zone.over, self.element, True).ravel()
        return weight * depth * sizes * self._stretch(zone.over, values)

    def evaluate(self, gradients: Array, values: Columns, energy: Array) -> tuple[Array, Array]:
        """The result, and its bound for an error whose energy at k is at most `energy` squared."""
        sizes, spreads, shares = [], [], []
        for zone, gradient in self.split(gradients):
            parts = self.parts(zone, gradient, values)
            squares = self._squared_embedding(zone, values)
            sizes.append(self.at_sites(parts))
            if self.sign:
                squares = squares if zone.gather is None else squares @ zone.spread[1]
            else:
                shares.append(weights := self.weights(zone, values))
                weights = weights if zone.gather is None else abs(weights) @ zone.spread[2]
                squares = squares * weights**2
            spreads.append(squares + 0 * energy[:, None])
        sites, squares = np.hstack(sizes), np.hstack(spreads)
        if self.sign:
            sites, margins = self.sign * sites, np.sqrt(squares) * energy[:, None]
            peak = sites.max(axis=1)[:, None]
            above = (sites - peak + margins).max(axis=1)
            below = (peak - sites + margins).min(axis=1)
            return self.sign * peak[:, 0], np.maximum(above, below)
        weights = np.hstack([share + np.zeros((len(sites), 1)) for share in shares])
        measure = weights.sum(axis=1) if self.mean else 1.0
        bound = np.sqrt(squares.sum(axis=1)) * energy / abs(measure)
        return (weights * sites).sum(axis=1) / measure, bound

    def slope(self, gradients: Array, values: Columns, within: float) -> Array:
        """The result's derivative by the `gradients` (1, entries) of one query.

        For an extreme, it is the mean over the sites that come `within` that share of it.
        """
        pairs = [
            (zone, own, self.parts(zone, own, values)[0]) for zone, own in self.split(gradients)
        ]
        sites = [self.at_sites(parts[None])[0] for *_, parts in pairs]
        if self.sign:
            peak = max((self.sign * own).max() for own in sites)
            seeds = [1.0 * (self.sign * own >= peak - within * abs(peak)) for own in sites]
        else:
            seeds = [self.weights(zone, values)[0] for zone in self.zones]
        total = sum(seed.sum() for seed in seeds) if self.mean or self.sign else 1.0
        slopes = []
        for (zone, own, parts), size, seed in zip(pairs, sites, seeds, strict=True):
            seed = seed / total * self._slope_at_sites(parts, size)
            seed = seed if zone.gather is None else seed @ zone.gather
            # At its samples the stress is affine in G, so unit gradients give its matrix.
            plain = Zone(zone.material, zone.volumes, zone.vertices)
            units = np.eye(self.size + 1, self.size)[:, :, None] + 0 * own
            columns = self.parts(plain, units, values)
            slopes.append(((columns[:-1] - columns[-1]) * seed).sum(axis=1).ravel())
        return np.concatenate(slopes)


@dataclass
class StressOutput(Output):
    """A stress at a point, or its extreme, mean or integral. The sampler gives the gradients G."""

    stress: Stress
    embedding_constant: float = np.inf

    has_adjoint = False

    @property
    def has_affine_readings(self) -> bool:
        return self.stress.is_linear or bool(self.stress.sign and self.stress.quantity == VON_MISES)

    @property
    def obstacle(self) -> str | None:
        if self.stress.is_small:
            return None
        return "takes a pass over the stresses in a large part of the mesh"

    def readings(self, at: Sample, u: Array) -> Array:
        stress, gradients = self.stress, u @ self.sampler
        if not stress.sign:
            return stress.evaluate(gradients, at.values, np.zeros(len(u)))[0][:, None, None]
        zones = stress.split(gradients)
        parts = np.concatenate([stress.parts(zone, own, at.values) for zone, own in zones], axis=2)
        return parts if self.has_affine_readings else stress.at_sites(parts)[:, None]

    def derivative(self, at: Sample, u: Array, within: float = 0.02) -> Array:
        """All sites `within` this share of an extreme count, so that refinement sees them all."""
        return self.sampler @ self.stress.slope(u[None] @ self.sampler, at.values, within)

    def estimate(self, state: State, certificate: Certificate, context: Context) -> OutputEstimate:
        """The error is e + l, where l lifts the boundary values that the answer misses.

        The energy of e is a(e, e; k) = r(e) <= alpha `from_residual`^2. That of l is computed on
        the mesh, with the true operator in place of an interpolated one.
        """
        u, weights = state.coefficients_with_lifting, state.weights
        energy = np.sqrt(np.abs(certificate.alpha)) * certificate.from_residual
        energy = energy + certificate.storage
        if state.full:
            energy += replace(state.full, has_true_terms=True).lost_work
        parts = [
            self.stress.evaluate(u[rows] @ self.sampler, take(weights.values, rows), energy[rows])
            for rows in batches(len(u), 200_000 / self.sampler.shape[1])
        ]
        value, bound = map(np.concatenate, zip(*parts, strict=True))
        norm = np.full(len(u), self.embedding_constant)
        return self._with_level(value, weights.offset, bound, norm, context)
