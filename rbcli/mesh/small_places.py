"""Choose smaller cells for the small loaded faces and regions of a problem, and for thin regions.

Heat spreads from a small place, and so does a force. The solution changes there over the width of
the place, whatever the size of the part. A first mesh shows where those places are.
"""

from collections.abc import Iterator
from copy import copy
from functools import reduce
from math import prod

import numpy as np

from rbcli.arrays import Array, Indices, Mask
from rbcli.errors import InputError
from rbcli.expressions.interval import enclose
from rbcli.expressions.tree import ONE, ZERO, Expr, apply
from rbcli.fem.elements import edges
from rbcli.mesh.at_points import with_groups_at
from rbcli.mesh.graded_grid import grid_axes
from rbcli.mesh.guides import GROWTH, Guide, around
from rbcli.mesh.selector import Selector
from rbcli.mesh.simplex import Mesh, linked
from rbcli.mesh.thin import alternatives
from rbcli.problem.layers import stacked
from rbcli.problem.model import Problem
from rbcli.problem.parts import Part
from rbcli.problem.shapes import Shape
from rbcli.system.expansion import Role

CELLS_ACROSS = {1: 16, 2: 3}  # a small loaded place, by the order of the elements
_SMALL = 0.5  # of the part's extent along the same axis
_THIN = 0.25  # of the cell size
_SPARE_NODES = {1: 30_000, 2: 3_000}  # corners that may be added to a mesh that has fewer
_FOUND, _SEARCHED, _HALVINGS = 2000, 50_000, 60  # limits of the search for a condition's place


def small_places(problem: Problem, mesh: Mesh, size: float) -> list[Guide]:
    """Return a guide for each small place whose cells should be smaller than `size`."""
    table = problem.document.mesh
    assert table
    across = CELLS_ACROSS[problem.order] if table.cells_across is None else table.cells_across
    if not across:
        return []
    finder = _Finder(with_groups_at(problem, mesh), size, across)
    layers, guides = stacked(table.layers), list[Guide]()
    chosen = {shape.name for shape in table.shapes + layers if shape.size}
    for parts, on_cells in ((problem.regions, True), (problem.boundaries, False)):
        for part in parts:
            if _is_loaded(problem, part) and (part.where or chosen.isdisjoint(part.groups)):
                guides += finder.of_table(part, on_cells)
    for group in mesh.cell_groups if not layers else []:  # a grid has flat cells for them
        if group.name not in chosen:
            guides += finder.of_thin(mesh.cells[group.members])
    spare = max(_SPARE_NODES[problem.order], len(mesh.points))
    while guides and _added_nodes(guides, mesh, size, layers) > spare:
        guides = [g._replace(size=1.1 * g.size) for g in guides if g.size < size]
    return guides


def _is_loaded(problem: Problem, part: Part) -> bool:
    """Whether a table has a load. An ambient temperature is none, nor is radiation."""
    return any(
        problem.forms[key].role is Role.LOAD and not problem.forms[key].coefficient
        for key, value in part.values.items()
        if value != [ZERO] and key != "radiation"
    )


def _added_nodes(guides: list[Guide], mesh: Mesh, size: float, layers: list[Shape]) -> float:
    """Estimate the nodes that the guides add. On the grid of layers, they refine whole planes."""
    part = np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)])
    if layers:
        before, after = (map(len, grid_axes(part, size, layers, own)) for own in ([], guides))
        return len(mesh.points) * (prod(after) / prod(before) - 1)
    boxes, sizes = np.array([(g.low, g.high) for g in guides]), np.array([[g.size] for g in guides])
    # Cells that grow in all directions count as a few more of the small ones on each side.
    ratios = 1 + GROWTH * np.abs(boxes - part) / sizes[:, None]
    transitions = (1 - ratios**-2).sum(axis=1) / (2 * GROWTH)
    return float((np.ptp(boxes, axis=1) / sizes + 1 + transitions).prod(axis=1).sum())


class _Finder:
    def __init__(self, mesh: Mesh, size: float, across: int) -> None:
        self.mesh, self.size, self.across = mesh, size, across
        self.selector, self.extent = Selector(mesh), np.ptp(mesh.points, axis=0)
        self.exact = copy(self.selector)
        self.exact.tolerance = 1e-12 * self.extent.max()

    def of_table(self, part: Part, on_cells: bool) -> Iterator[Guide]:
        if part.where is None:
            try:
                members = self.selector.members(part, on_cells)
            except InputError:
                return  # `select` reports it
            for own in self._pieces(self.mesh.cells[members] if on_cells else members):
                yield from self._around(own)
        elif part.where.names <= set(self.selector.axes):
            simplices = self.mesh.cells if on_cells else self.selector.exterior
            for terms in alternatives(part.where):
                yield from self._of_condition(terms, simplices)

    def of_thin(self, cells: Indices) -> Iterator[Guide]:
        """Give a thin region half as many cells across its width as a loaded one."""
        for own in self._pieces(cells):
            if np.ptp(own, axis=(0, 1)).min() < _THIN * self.size:
                yield from self._around(own, 0.5)

    def _pieces(self, simplices: Indices) -> Iterator[Array]:
        """The vertices of each connected piece of some simplices."""
        labels = self._labels(simplices)
        return (self.mesh.points[simplices[labels == label]] for label in np.unique(labels))

    def _labels(self, simplices: Indices) -> Indices:
        pairs = simplices[:, :-1].ravel(), simplices[:, 1:].ravel()
        return linked(*pairs, len(self.mesh.points))[simplices[:, 0]]

    def _around(self, vertices: Array, share: float = 1) -> Iterator[Guide]:
        """A guide for a place that is small along an axis other than that of its thickness."""
        low, high = vertices.min(axis=(0, 1)), vertices.max(axis=(0, 1))
        high = np.where(high - low > self.selector.tolerance, high, low)
        axes = np.argsort(high - low)[1:]
        widths = (high - low)[axes][(high - low)[axes] <= _SMALL * self.extent[axes]]
        if len(widths) and 0 < (size := widths.min() / (share * self.across)) < 0.9 * self.size:
            yield Guide(low.tolist(), high.tolist(), float(size))

    def _of_condition(self, terms: list[Expr], simplices: Indices) -> Iterator[Guide]:
        """Find where all terms hold, even within one simplex, by halving where they may."""
        points, tolerance = self.mesh.points, self.selector.tolerance
        for term in (term for term in terms if term.op == "=="):
            simplices = simplices[self.selector.holds(term, points[simplices])]
        others = [term for term in terms if term.op != "=="] or [ONE]
        condition = reduce(lambda left, right: apply("and", left, right), others)
        vertices, parents = points[simplices], np.arange(len(simplices))
        for step in range(_HALVINGS + 1):
            ends = zip(vertices.min(axis=1).T, vertices.max(axis=1).T, strict=True)
            box = [(low - tolerance, high + tolerance) for low, high in ends]
            least, most = enclose(condition, dict(zip(self.selector.axes, box, strict=True)))
            may_hold = np.broadcast_to((least != 0) | (most != 0), len(vertices))
            vertices, parents = vertices[may_hold], parents[may_hold]
            holds = self.selector.holds(condition, vertices)
            if holds.sum() > _FOUND or not 0 < len(holds) < _SEARCHED or step == _HALVINGS:
                break
            vertices, parents = _halved(vertices), np.tile(parents, 2)
        found, touched = vertices[holds], simplices[parents[holds]]
        for label in np.unique(labels := self._labels(touched)):
            for guide in self._around(own := found[labels == label]):
                if guide.size > 100 * tolerance:  # or else it is a point or a line
                    yield self._outlined(guide, condition, own, points[touched[labels == label]])

    def _outlined(self, guide: Guide, condition: Expr, found: Array, touched: Array) -> Guide:
        """Add the outline of a condition to its guide, if it is a rectangle, cuboid or circle."""
        box = np.array([guide.low, guide.high])
        axes = np.flatnonzero(box[1] > box[0])
        if len(axes) >= found.shape[1]:  # a face that is not flat along an axis
            return guide

        def holds(points: Array) -> Mask:
            return self.exact.holds(condition, points[:, None])

        middles = found.mean(axis=1)
        centre = middles[np.linalg.norm(middles - box.mean(axis=0), axis=1).argmin()]
        reach = np.array([-1.2, 1.2])[:, None, None] * np.diag(box[1] - box[0])[axes]
        reach, exact = reach.reshape(-1, len(centre)), box.copy()
        for _ in range(2):  # the middles of a circle's chords give its centre
            shares = np.zeros((len(reach), 1))
            for step in 0.5 ** np.arange(1, 50):
                shares += step * holds(centre + (shares + step) * reach)[:, None]
            ends = (centre + shares * reach).reshape(2, len(axes), -1)[:, range(len(axes)), axes]
            exact[:, axes] = np.where(shares.reshape(2, -1) < 0.999, ends, box[:, axes])
            centre = exact.mean(axis=0)
        places = np.random.default_rng(0).uniform(-1, 1, (2000, len(centre))) * (box[1] > box[0])
        inside, widths = holds(centre + places * (exact[1] - centre)), exact[1] - exact[0]
        guide, margin = around(exact, guide.size), guide.size / 10
        if inside.all() and np.all(widths > 0.7 * (box[1] - box[0]) - margin):
            # A line that the mesh nearly has already would only cut off slivers.
            low, high = touched.min(axis=1) + margin, touched.max(axis=1) - margin
            lines = [
                [end for end in own if ((low[:, axis] < end) & (end < high[:, axis])).any()]
                for axis, own in enumerate(exact.T.tolist())
            ]
            return guide._replace(lines=lines)
        is_circle = len(axes) == 2 and np.ptp(widths[axes]) < 1e-6 * widths.max()
        if is_circle and np.array_equal(inside, (places**2).sum(axis=1) < 1):
            gaps = np.linalg.norm(touched - centre, axis=2) - widths.max() / 2
            return guide._replace(is_round=bool(gaps.max() > margin))
        return around(box, guide.size)


def _halved(vertices: Array) -> Array:
    """Cut each simplex at the middle of its longest edge. Returns first halves, then the others."""
    pairs, rows = np.array(edges(vertices.shape[1])), np.arange(len(vertices))
    lengths = np.linalg.norm(vertices[:, pairs[:, 0]] - vertices[:, pairs[:, 1]], axis=2)
    ends, halves = pairs[lengths.argmax(axis=1)].T, np.stack([vertices, vertices])
    halves[0, rows, ends[0]] = halves[1, rows, ends[1]] = vertices[rows, ends].mean(axis=0)
    return halves.reshape(-1, *vertices.shape[1:])
