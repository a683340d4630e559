"""Rigid motions: they have no energy, so supports must stop them, and multigrid needs them."""

from itertools import combinations

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.errors import InputError
from rbcli.expressions.tree import COORDINATES
from rbcli.fem.pullback import move
from rbcli.mesh.simplex import linked, twin_facets
from rbcli.parameters.variables import at_sample, take
from rbcli.physics.elasticity.sliding import Sliding
from rbcli.system.expansion import Role
from rbcli.truth.diagnostics.checks import centre_text, how_to_join, samples
from rbcli.truth.form_terms import FormTerm, variables_of, with_role
from rbcli.truth.layout import Layout

_FREE = 1e-11  # of a motion of size 1: the sum of its squares at the supports


def motions(points: Array, is_ring: bool = False) -> Array:
    """The rigid motions (nodes, components, motions): the translations, then the rotations."""
    count, d = points.shape
    modes = np.zeros((count, d, d * (d + 1) // 2))
    modes[:, :, :d] = np.eye(d)
    for column, (i, j) in enumerate(combinations(range(d), 2), d):
        modes[:, i, column], modes[:, j, column] = -points[:, j], points[:, i]
    return modes[:, :, 1:2] if is_ring else modes


def check_held(layout: Layout, form_terms: list[FormTerm], sliding: Sliding | None) -> None:
    """Refuse a body that can still move rigidly.

    Cells that share faces move as one body. Bodies that share only nodes are hinged there.
    """
    space, cells = layout.space, layout.mesh.cells
    twins = twin_facets(cells)[1]
    inner = np.flatnonzero(twins >= 0)
    body = linked(inner % len(cells), twins[inner] % len(cells), len(cells))
    members = np.column_stack(
        np.divmod(np.unique(space.grid.cells * len(cells) + body[:, None]), len(cells))
    )
    springs = [form_term for form_term in form_terms if form_term.is_exchange]
    names = variables_of(springs)
    names = names.union(*(formula.variables for formula in layout.mapping))
    values, count = samples(layout.problem.parameters, names, 10**9)
    for sample in (take(values, [row]) for row in range(count)):
        held = np.zeros(space.size, bool)
        for support in with_role(form_terms, Role.DIRICHLET):
            held[support.assembler.signed_dofs()[0][0]] = True
        for spring in springs:
            is_active = spring.field(spring.entries, sample)[0].max(axis=0) > 0
            held[spring.assembler.signed_dofs()[0][0][is_active]] = True
        points = move(space.points, layout.mapping, sample, 1)[0]
        if free := _free(points, members, held.reshape(points.shape), space.is_ring, sliding):
            first, motion = free
            when = at_sample(sample, 0)
            where = centre_text(space.points[cells[np.argmax(body == first)]])
            what = f"the part at {where}" if body.max() else "the body"
            join = how_to_join(layout) if body.max() else ""
            raise InputError(
                f"boundary: {what} can still move rigidly{when}: it is free to {motion}.",
                "Hold it with a displacement, a slide or a spring. A plane of symmetry holds "
                f"the component across it, as displacement = {{ x = 0 }} does.{join}",
            )


def _free(
    points: Array, members: Indices, held: Array, is_ring: bool, sliding: Sliding | None
) -> tuple[int, str] | None:
    """A body that can move, and how. `members` has a row for each node and body that meet."""
    centre, size, (nodes, bodies) = points.mean(axis=0), np.ptp(points, axis=0).max(), members.T
    shared = np.flatnonzero(np.diff(nodes) == 0)
    basis = motions((points - centre) / size, is_ring)
    count, width = bodies.max() + 1, basis.shape[2]
    gram, supported = np.zeros((count, count, width, width)), held[nodes].any(axis=1)
    own = (basis * held[:, :, None])[nodes[supported]]
    np.add.at(gram, (bodies[supported],) * 2, own.swapaxes(1, 2) @ own)
    if sliding:
        # A motion that crosses curved faces by less than the error of their normals is free. The
        # small weight keeps that allowance from outweighing any other support.
        is_on = np.isin(nodes, sliding.nodes)
        own = basis[nodes[is_on]]
        across = sliding.normals[sliding.nodes.searchsorted(nodes[is_on])] @ own
        energies = across.swapaxes(1, 2) @ across - sliding.doubt**2 * own.swapaxes(1, 2) @ own
        np.add.at(gram, (bodies[is_on],) * 2, 0.01 / is_on.sum() * energies)
    joints, ends = basis[nodes[shared]].swapaxes(1, 2) @ basis[nodes[shared]], (shared, shared + 1)
    for i, j in np.ndindex(2, 2):
        np.add.at(gram, (bodies[ends[i]], bodies[ends[j]]), (-1) ** (i + j) * joints)
    energies, vectors = np.linalg.eigh(gram.swapaxes(1, 2).reshape(count * width, -1))
    free = vectors[:, energies < _FREE + 1e-14 * energies[-1]].reshape(count, width, -1)
    if not free.size:
        return None
    body = int(np.linalg.norm(free, axis=(1, 2)).argmax())
    spans, sizes, _ = np.linalg.svd(free[body], full_matrices=False)
    spans = spans[:, sizes > 1e-6]
    return body, "move along y, the axis" if is_ring else _named(spans, centre, size)


def _named(free: Array, centre: Array, size: float) -> str:
    """Describe the orthonormal motions `free`, given about the `centre` in units of `size`."""
    d, is_free = len(centre), (free**2).sum(axis=1) > 1 - 1e-6
    axes = [axis for axis, own in zip(COORDINATES, is_free[:d], strict=False) if own]
    phrases = [f"move along {' and '.join(axes)}"] * bool(axes)
    if free.shape[1] > len(axes):
        shift, turn = np.split(free @ free[d + np.linalg.norm(free[d:], axis=1).argmax()], [d])
        if np.linalg.norm(turn) < 1e-6:  # along a slope
            return "move along " + _numbers(free[:d, 0])
        spin = np.array([0, 0, turn[0]] if d == 2 else [turn[2], -turn[1], turn[0]])
        point = centre + size * np.cross(spin, np.pad(shift, (0, 3 - d)))[:d] / (spin @ spin)
        point, spin = np.where(np.abs(point) < 1e-6 * size, 0, point), spin / np.linalg.norm(spin)
        along = (
            COORDINATES[np.abs(spin).argmax()] if np.abs(spin).max() > 1 - 1e-9 else _numbers(spin)
        )
        phrases.append(
            f"rotate about {f'an axis along {along} through ' * (d == 3)}{_numbers(point)}"
        )
    return ", and to ".join(phrases)


def _numbers(vector: Array) -> str:
    return f"({', '.join(f'{value:.4g}' for value in vector)})"
