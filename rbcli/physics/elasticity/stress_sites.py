"""The sites at which an output reads the stress, and the matrix that samples the gradient there."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix, vstack

from rbcli.arrays import Array, Indices, Sparse
from rbcli.errors import InputError
from rbcli.expressions.evaluate import compiled
from rbcli.expressions.tree import COORDINATES, ONE, Expr
from rbcli.fem.pullback import at_points, move, point_measures
from rbcli.mesh.contacts import holders
from rbcli.outputs.record import OutputRecord
from rbcli.parameters.variables import Columns, cover, stream
from rbcli.physics.elasticity.recovery import (
    at_corners,
    extrapolation,
    gathered,
    sides_of,
    switches_of,
)
from rbcli.physics.elasticity.stress import VON_MISES, Stress, StressOutput, Zone
from rbcli.problem.outputs import PEAKS, OutputKind, OutputSpec
from rbcli.truth import points
from rbcli.truth.outputs import FUNCTIONALS, OutputFunctional
from rbcli.truth.physics import Physics

_SAMPLES = 512  # of the parameters, which show the cells that a moving jump passes
_INSIDE = 1e-5  # the share of the way to a cell's centre that takes a point off the cell's faces


class StressFunctional(OutputFunctional):
    """A stress output on the mesh. Finding its sites is costly, so that waits for their use."""

    layout: Physics
    reads_gradient = True

    @cached_property
    def _sampled(self) -> tuple[Stress, Sparse, Array]:
        """The stress, the matrix (entries, dofs) that gives its gradients, and its places."""
        spec, layout = self.spec, self.layout
        solid, space = layout.recovery, layout.space
        size = space.components**2 + solid.element.is_ring
        sign = PEAKS.get(spec.kind, int(spec.kind is OutputKind.POINT))
        stress = Stress(spec.stress, size, solid.is_thin, solid.element, layout.mapping, [], sign)
        stress.weight, stress.mean = spec.weight, spec.kind is OutputKind.MEAN
        samplers, places = [], []
        for index, cells, gather, over in (_at_sites if sign else _over_simplices)(spec, layout):
            nodes = space.grid.cells[cells]
            vertices = space.points[nodes]
            volumes = point_measures(vertices, solid.element, True).ravel()
            zone = Zone(solid.materials[index], volumes, vertices, gather, over)
            shapes = solid.element.values(solid.element.rule(nodes.shape[1], True).points)
            samples = np.einsum("pn,cnd->pcd", shapes, vertices).reshape(len(volumes), -1)
            places.append(samples if gather is None else gather @ samples)
            zone, before = _gathered(stress, zone)
            stress.zones.append(zone)
            samplers.append(gathered(space.points, nodes, solid.element, before))
        return stress, vstack(samplers, format="csr"), np.vstack(places)

    @cached_property
    def output(self) -> StressOutput:
        stress, sampler, _ = self._sampled
        return StressOutput(OutputRecord(self.spec.name, peak=stress.sign or 1), sampler.T, stress)

    @property
    def places(self) -> Array:
        return self._sampled[2]

    @cached_property
    def surroundings(self) -> OutputFunctional | None:
        everywhere = replace(self.spec, kind=OutputKind.MAX, over="equation", point=[])
        return StressFunctional(everywhere, self.layout, []) if self.spec.point else None

    @property
    def can_hide_singularity(self) -> bool:
        """The least von Mises stress cannot, because a singularity only raises it."""
        return self.is_extreme and (self.output.sign > 0 or self.spec.stress != VON_MISES)

    def embedding_constant(self, at_nodes: Callable[[Indices], float]) -> float:
        zero = np.zeros((1, self.output.sampler.shape[1]))
        return float(self.output.stress.evaluate(zero, self.layout.reference, np.ones(1))[1][0])

    def check(self) -> None:
        super().check()
        of_displacement = FUNCTIONALS[self.spec.kind](self.spec, self.layout, [])
        if moving := of_displacement.moving:
            raise InputError(
                f"{self.spec.key}: a stress needs a point that stays with the material, and this "
                f"one moves against the mesh with {moving[0].name}.",
                "Write the point as the [map] moves it, or use max or mean over a small region.",
            )
        of_displacement.check()


Sites = list[tuple[int, Indices, Sparse | None, Array | None]]  # material, cells, gather, over


def _at_sites(spec: OutputSpec, layout: Physics) -> Sites:
    """The corners of a region or boundary, in each material and on each side of its jumps."""
    samples = cover(layout.problem.parameters, _SAMPLES, stream(0, "jumps"))
    if spec.kind is OutputKind.POINT:
        return _at_point(spec, layout, samples)
    owner, subdomain = layout.recovery.owner, layout.subdomain(spec.key, spec.over)
    rows, within = (
        holders(layout.mesh.cells, subdomain.simplices)
        if subdomain.cells is None
        else (..., subdomain.cells)
    )
    zones: Sites = []
    for index in np.unique(owner[within]).tolist():
        corners, cells = (
            each[owner[within] == index] for each in (subdomain.simplices[rows], within)
        )
        near, sides, gather, sites = _around(layout, index, corners, samples)
        count = int(sides.max()) + 1
        wanted = count * corners.astype(np.int64) + sides[:, np.searchsorted(near, cells), None]
        zones.append((index, near, gather[np.isin(count * sites[0] + sites[1], wanted)], None))
    return zones


def _around(
    layout: Physics, material: int, corners: Indices, samples: Columns
) -> tuple[Indices, Indices, Sparse, Indices]:
    """A material's cells that have any of the corners, with their `sides_of` and `at_corners`."""
    solid, space = layout.recovery, layout.space
    near = np.flatnonzero(
        np.isin(layout.mesh.cells, corners).any(axis=1) & (solid.owner == material)
    )
    nodes = space.grid.cells[near]
    sides = sides_of(
        solid.materials[material], space.points[nodes], layout.mapping, samples, space.shape
    )
    return near, sides, *at_corners(nodes, space.shape, sides)


def _at_point(spec: OutputSpec, layout: Physics, samples: Columns) -> Sites:
    """A point's one site, which interpolates its cell's corners on its side of every jump."""
    solid, space, cells = layout.recovery, layout.space, layout.mesh.cells
    cell, shares = points.locate(spec.key, spec.point, space, layout.mapping, layout.reference)
    index, within = int(solid.owner[cell]), holders(cells, cells[[cell]][:, shares > 1e-6])[1]
    material = solid.materials[index]

    def evaluated(formulas: list[Expr], places: Array, holder: Indices | int) -> Array:
        """The formulas (samples, formulas, places) at barycentric `places` in `holder` cells."""
        nodes = space.points[space.grid.cells[holder]]
        mesh_points = (space.shape.values(places)[:, :, None] * nodes).sum(axis=1)
        moved = move(mesh_points, layout.mapping, samples, _SAMPLES)
        values = {name: column[:, None] for name, column in samples.items()}
        values |= dict(zip(COORDINATES, np.moveaxis(moved, 2, 0), strict=False))
        columns = [np.broadcast_to(each, moved.shape[:2]) for each in compiled(*formulas)(values)]
        return np.stack(columns, axis=1)

    inside = (cells[within, :, None] == cells[cell]) @ shares * (1 - _INSIDE) + _INSIDE / len(
        shares
    )
    has_two_values = bool(np.ptp(solid.owner[within]))
    if steps := switches_of(material):
        moduli = evaluated(list(vars(material).values()), inside, within)
        differs = np.ptp(moduli, axis=2) > 100 * _INSIDE * np.abs(moduli).max(axis=2)
        has_two_values |= differs.any(axis=1).mean() > 0.5  # a moving jump only passes the point
    if has_two_values:
        raise InputError(
            f"{spec.key}: it lies between two materials, where the stress has two values.",
            "Move it a little into one of them.",
        )
    near, sides, gather, (nodes, site_sides) = _around(layout, index, cells[cell], samples)
    side = 0
    if steps:  # the side of the quadrature point that agrees with it most often
        rule = space.shape.rule(space.grid.cells.shape[1], gradients=True).points
        others = evaluated(steps, rule.repeat(len(near), axis=0), np.tile(near, len(rule)))
        agreement = (
            (others == evaluated(steps, inside[within == cell], cell)).all(axis=1).sum(axis=0)
        )
        own = agreement * np.tile(near == cell, len(rule))
        # A sliver of the cell may have no quadrature point, and then a neighbour's serves.
        side = int(sides.flat[np.argmax(agreement if agreement.any() and not own.any() else own)])
    weights = (nodes[:, None] == cells[cell]) @ np.where(shares > 0, shares, 1e-300)
    weights *= site_sides == side
    return [(index, near, csr_matrix(weights[None] / weights.sum()) @ gather, None)]


def _over_simplices(spec: OutputSpec, layout: Physics) -> Sites:
    """The quadrature points of cells, or of facets, which take the stress of their own cell."""
    owner, space, cells = layout.recovery.owner, layout.space, layout.mesh.cells
    subdomain, zones = layout.subdomain(spec.key, spec.over), Sites()
    if subdomain.cells is not None:
        for index in np.unique(owner[subdomain.cells]).tolist():
            own = subdomain.cells[owner[subdomain.cells] == index]
            zones.append((index, own, None, space.points[space.grid.cells[own]]))
        return zones
    rows, within = holders(cells, subdomain.simplices)
    if len(rows) > len(subdomain.simplices):
        raise InputError(
            f"{spec.key}: {spec.over} has faces inside the body, where the stress has two values.",
            "Name an outer boundary, or a thin region beside those faces.",
        )
    for index in np.unique(owner[within]).tolist():
        facets, own = (
            subdomain.simplices[rows[owner[within] == index]],
            within[owner[within] == index],
        )
        near, slot = np.unique(own, return_inverse=True)
        nodes = space.nodes(facets)
        places = space.shape.rule(nodes.shape[1], True).points @ (
            facets[:, :, None] == cells[own, None]
        )
        entries = (places @ extrapolation(space.shape, space.grid.cells.shape[1])).swapaxes(0, 1)
        columns = np.broadcast_to(
            slot[:, None] + len(near) * np.arange(entries.shape[2]), entries.shape
        )
        starts = np.arange(0, entries.size + 1, entries.shape[2])
        gather = csr_matrix((entries.ravel(), columns.ravel(), starts))
        zones.append((index, near, gather, space.points[nodes]))
    return zones


def _gathered(stress: Stress, zone: Zone) -> tuple[Zone, Sparse | None]:
    """Gather a zone's samples into its sites beforehand, if the gradient alone decides the stress.

    Return the new zone and the matrix that does so, or else the zone as it is and None.
    """
    material, gather, volumes, area = zone.material, zone.gather, zone.volumes, 1.0
    formulas = [material.shear, material.lame, material.swelling, stress.weight]
    is_fixed = material.depth.is_spatial and not material.depth.variables
    if stress.mapping or any(f.is_spatial for f in formulas + [material.depth] * (not is_fixed)):
        return zone, None
    assert zone.vertices is not None
    if not stress.sign:
        if not stress.is_linear:
            return zone, None
        fixed = replace(zone, material=material if is_fixed else replace(material, depth=ONE))
        weights = replace(stress, weight=ONE).weights(fixed, {})
        area = float(weights.sum())
        shares = csr_matrix(weights / (area or 1))
        gather = shares if gather is None else shares @ gather
    if is_fixed:
        volumes = (
            volumes * at_points([material.depth], zone.vertices, [], {}, stress.element, True)[0][0]
        )
        material = replace(material, depth=ONE)
    assert gather is not None
    return Zone(material, 1 / (gather.power(2) @ (1 / volumes)).clip(1e-300), area=area), gather
