"""Recover the stress at the nodes from the displacement's gradient at the quadrature points."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rbcli.arrays import Array, Indices, Sparse
from rbcli.expressions.jumps import switches
from rbcli.expressions.tree import COORDINATES, Expr
from rbcli.fem.assembly import sampler
from rbcli.fem.elements import Element, edges
from rbcli.fem.operators import vector_gradients
from rbcli.fem.pullback import at_points
from rbcli.parameters.variables import Columns, batches, take
from rbcli.physics.elasticity.principal import PRINCIPAL, principal_stress
from rbcli.physics.elasticity.stress import ALL, Material, Stress, Zone, von_mises


def extrapolation(element: Element, nodes: int) -> Array:
    """The matrix (corners, points) of the linear function that best fits values at the points."""
    points, weights = element.rule(nodes, gradients=True)
    return np.linalg.solve(points.T * weights @ points, points.T * weights).astype(float)


def switches_of(material: Material) -> list[Expr]:
    """The piecewise constant parts of a material's formulas. It can jump only where one does."""
    formulas = vars(material).values()
    return list(dict.fromkeys(s for formula in formulas for s in switches(formula, {*COORDINATES})))


def sides_of(
    material: Material, vertices: Array, mapping: list[Expr], values: Columns, element: Element
) -> Indices:
    """A label for each quadrature point, (points, cells).

    Two points share a label if they are on the same side of every jump in the material's formulas.
    A point that changes sides between the samples in `values` has a label of its own.
    """
    shape = len(element.rule(vertices.shape[1], gradients=True).weights), len(vertices)
    sides, is_passed = np.zeros(np.prod(shape), int), np.zeros(np.prod(shape), bool)
    for switch in switches_of(material):
        steps = partial(at_points, [switch], vertices, mapping, element=element, gradients=True)
        first = steps(take(values, [0]))[0][0]
        levels = np.unique(first, return_inverse=True)[1]
        sides = np.unique(sides * (levels.max() + 1) + levels, return_inverse=True)[1]
        for rows in batches(_distinct_samples([switch], mapping, values), 1e6 / len(sides)):
            is_passed |= (steps(take(values, rows))[0] != first).any(axis=0)
    sides[is_passed] = sides.max() + 1 + np.arange(is_passed.sum())
    return sides.reshape(shape)


def _distinct_samples(formulas: list[Expr], mapping: list[Expr], values: Columns) -> int:
    """How many samples must be examined: all if the parameters move a jump, and otherwise one."""
    moving = [name for f in formulas + mapping * bool(formulas) for name in f.variables]
    return len(values[moving[0]]) if moving else 1


def at_corners(cells: Indices, element: Element, sides: Indices) -> tuple[Sparse, Indices]:
    """The matrix (sites, samples) that recovers the stress, and each site's node and side.

    A corner has one site for each side around it: the mean over the `cells` on that side. A cell
    that a jump cuts is not extrapolated across it, but gives the mean of its points on each side.
    """
    from scipy.sparse import csr_matrix

    fit = extrapolation(element, cells.shape[1])
    weights = element.rule(cells.shape[1], gradients=True).weights
    side_weights = np.array([weights @ (sides == row) for row in sides])
    entries = np.where(np.ptp(sides, axis=0), weights[:, None] / side_weights, fit[:, :, None])
    count = int(sides.max()) + 1
    keys = count * cells[:, : len(fit)].T[:, None].astype(np.int64) + sides
    sites, rows = np.unique(keys.ravel(), return_inverse=True)
    entries = (
        entries.ravel() / np.bincount(rows, entries.ravel())[rows]
    )  # a cell's entries sum to 1
    gather = csr_matrix((entries, (rows, np.tile(np.arange(sides.size), len(fit)))))
    return gather, np.array(np.divmod(sites, count))


def gathered(points: Array, cells: Indices, element: Element, gather: Sparse | None) -> Sparse:
    """The matrix that gives the gradient at some cells' samples, or at the sites of `gather`."""
    from scipy.sparse import vstack

    d, shape = points.shape[1], (len(element.rule(cells.shape[1], True).weights), len(cells))

    def of(rows: slice) -> Sparse:
        dofs = (cells[rows, :, None] * d + np.arange(d)).reshape(len(cells[rows]), -1)
        places = element.rule(cells.shape[1], gradients=True).points
        return sampler(vector_gradients(points[cells[rows]], element, places), dofs, points.size)

    if gather is None:
        return of(slice(None))
    columns, entries = gather.tocsc(), list[Sparse]()
    for rows in batches(len(cells), 5000):  # so that the samples of a large mesh are never all held
        own, block = columns[:, np.arange(np.prod(shape)).reshape(shape)[:, rows].ravel()], of(rows)
        step, own = own.shape[1], own.tocsr()
        parts = [own @ block[start : start + step] for start in range(0, block.shape[0], step)]
        entries = [vstack(parts, format="csr") + sum(entries)]
    return entries[0]


def principal_stresses(stresses: Array) -> Array:
    """The principal stresses (..., 3) of stresses (..., 6), greatest first."""
    components = [*np.moveaxis(stresses, -1, 0)]
    return np.stack([principal_stress(name, components) for name in PRINCIPAL], axis=-1)


@dataclass
class StressRecovery:
    """Turns nodal displacements into nodal stresses. Cell c has the `materials[owner[c]]`."""

    materials: list[Material]
    owner: Indices
    is_thin: bool
    element: Element

    def fields(
        self, points: Array, cells: Indices, mapping: list[Expr], values: Columns, u: Array
    ) -> dict[str, Array]:
        """The stress, von Mises stress and principal stresses, by their names in a field file."""
        stress = self.stresses(points, cells, mapping, values, u)
        principal = dict(
            zip(PRINCIPAL, np.moveaxis(principal_stresses(stress), -1, 0), strict=True)
        )
        return {"stress": stress, "von_mises": von_mises(stress)} | principal

    def stresses(
        self, points: Array, cells: Indices, mapping: list[Expr], values: Columns, u: Array
    ) -> Array:
        """The stresses (queries, nodes, 6) of `u`, which are linear between the corners' means.

        A node between materials, or on a jump, takes the side with the greater von Mises stress.
        """
        size = points.shape[1] ** 2 + self.element.is_ring
        stress = Stress(ALL, size, self.is_thin, self.element, mapping)
        nodal, greatest = np.zeros((len(u), len(points), 6)), np.full((len(u), len(points)), -1.0)
        for index in np.unique(self.owner):
            material = self.materials[index]
            in_material = partial(
                _in_material, stress, material, points, cells[self.owner == index]
            )
            is_moving = _distinct_samples(switches_of(material), mapping, values) > 1
            for rows in batches(len(u), 1 if is_moving else len(u)):
                nodes, sites = in_material(take(values, rows), u[rows])
                for query, own in enumerate(sites, rows.start):
                    sizes = np.nan_to_num(von_mises(own), nan=np.inf)
                    np.maximum.at(greatest[query], nodes, sizes)
                    is_greatest = sizes == greatest[query, nodes]
                    nodal[query, nodes[is_greatest]] = own[is_greatest]
        return nodal


def _in_material(
    stress: Stress, material: Material, points: Array, cells: Indices, values: Columns, u: Array
) -> tuple[Indices, Array]:
    """The node of each site in one material's cells, and the stress there (queries, sites, 6)."""
    element, corners = stress.element, points.shape[1] + 1
    sides = sides_of(material, points[cells], stress.mapping, values, element)
    gather, (nodes, site_sides) = at_corners(cells, element, sides)
    columns, samples = gather.tocsc(), np.arange(sides.size).reshape(sides.shape)
    at_sites = np.zeros((len(u), 6, len(nodes)))
    for rows in batches(len(cells), 5000):
        gradient = u @ gathered(points, cells[rows], element, None).T
        own = columns[:, samples[:, rows].ravel()].tocsr()
        zone = Zone(material, np.zeros(0), points[cells[rows]], own)
        at_sites += stress.parts(zone, gradient.reshape(len(u), stress.size, -1), values)
    if element.order == 2:  # a mid-node takes the mean of its edge's ends, on each side
        count = int(sides.max()) + 1
        keys = count * cells.astype(np.int64) + sides[:, :, None]
        middles, first = np.unique(keys[:, :, corners:], return_index=True)
        ends = keys[:, :, edges(corners)].reshape(-1, 2)[first]
        means = at_sites[:, :, np.searchsorted(count * nodes + site_sides, ends)].mean(axis=-1)
        nodes, at_sites = (
            np.append(nodes, middles // count),
            np.concatenate([at_sites, means], axis=2),
        )
    return nodes, at_sites.swapaxes(1, 2)
