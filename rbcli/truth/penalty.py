"""Recognise the rows of an imported system that a penalty holds, and lift their values.

A code that holds u = g by a penalty P exports (K + P) u = F + P g. The energy of u is then nearly
all g P g, so an error that is small beside it can be as large as the field itself. Here each such
row is split as u = g + d, where g is a Dirichlet value on an added degree of freedom and d stays an
unknown. The penalty then acts on d alone, and P g leaves the load.

This is a change of variables and no approximation: the solution and its bounds are those of the
files' own system, for a penalty of any size. A row that only resembles a penalty takes no harm.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import bmat, csr_matrix, diags
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from rbcli.arrays import Array, Indices, Mask, Sparse
from rbcli.expressions.evaluate import compiled
from rbcli.expressions.tree import Expr, add, apply, multiply, number
from rbcli.parameters.variables import cover, stream
from rbcli.problem.model import Problem
from rbcli.solvers.solver import is_positive_definite
from rbcli.solvers.sums import combine, symmetric_part

_RATIO = 1e5  # of a penalty to the entries that couple its row to the rest of the system
_RIGID = 1e14  # the same ratio, from which the penalty holds its rows to rounding
_ORDINARY = 100  # times the coupling: how much of a penalty may stay among the ordinary entries
_LEAST_EIGENVALUE = 0.2  # relative to the diagonal; a boundary mass matrix is above it
_ROUNDING = 1e-14
_MAX_GROUPS = 32


@dataclass
class HeldValues:
    """The values that a penalty holds, as Dirichlet data.

    The system has one added degree of freedom for each of the file's `rows`, after the file's own.
    Their values are the sum of `factors[m]` times `values[m]`. `coupling` is the size of each row's
    ordinary entries. The penalty has overwritten the ordinary diagonal, so `added_diagonal` is put
    into the inner product there if the energy could otherwise be negative.
    """

    rows: Indices
    factors: list[Expr]
    values: Array
    coupling: Array
    added_diagonal: Array

    def in_file_unknowns(self, fields: Array) -> Array:
        """u = g + d for each row of `fields`, without the added degrees of freedom."""
        joined = fields[:, : -len(self.rows)].copy()
        joined[:, self.rows] += fields[:, -len(self.rows) :]
        return joined

    def extended_vectors(self, vectors: Array) -> Array:
        """The same functionals of u, on all degrees of freedom."""
        return np.hstack([vectors, vectors[:, self.rows]])

    def extended_matrix(self, matrix: Sparse, ordinary: Sparse) -> Sparse:
        """The matrix on all degrees of freedom. Only its `ordinary` part acts on held values."""
        below = ordinary[self.rows]
        return bmat([[matrix, ordinary[:, self.rows]], [below, below[:, self.rows]]], format="csr")


def lift_penalties(
    problem: Problem,
    operator: list[Sparse],
    loads: Array,
    is_announced: Mask,
    notice: Callable[[str], None],
) -> tuple[list[Sparse], Array, HeldValues | None]:
    """The operator's blocks and the loads with the held values lifted, and those values.

    Penalties that hold only zeros add nothing to the energy, and leave the system as it is. The
    user already knows of the rows that `is_announced` marks.
    """
    samples = cover(problem.parameters, 2000, stream(0, "check"))
    theta = compiled(*problem.operator_factors).columns(samples, 2000)
    steady, own_loads = len(problem.document.operator), len(problem.document.load)
    reference = combine(operator[:steady], theta[0, :steady]).tocsr()
    clusters, coupling = _find_clusters(reference)
    if not (is_penalty := clusters >= 0).any():
        return operator, loads, None
    penalties = [_penalty_part(block, clusters) for block in operator]
    sizes = np.array([part.diagonal() for part, _ in penalties]) * theta[0, :, None]
    least = np.minimum(_RATIO * coupling, 0.01 * reference.diagonal())
    shares_penalty = is_penalty & (np.abs(sizes) > least)
    if (np.abs(sizes[steady:]) > _RATIO * coupling)[:, is_penalty].any():
        notice(
            "The capacity holds a penalty too, so its rows only drift towards their values, and "
            "relative bounds say little about the other rows. Export it without the penalty."
        )
    shares_penalty[steady:] = False

    ordinary, loads = list(operator), loads.copy()
    is_lifted, factors, values = np.zeros_like(is_penalty), [], []
    ordinary_energy = loads[:, ~is_penalty] ** 2 @ (1 / _diagonal(operator, theta[0])[~is_penalty])
    is_left = is_penalty.copy()
    for members, lead, ratios in _groups(penalties, clusters, shares_penalty, coupling, theta):
        is_left &= ~members
        select = diags(1.0 * members)
        penalty = (select @ penalties[lead][0]).tocsr()
        held = spsolve(penalty[members][:, members].tocsc(), loads[:own_loads, members].T)
        held = held.reshape(-1, own_loads).T
        # A load that merely also reaches these rows stays an ordinary load.
        energy = np.abs(np.vecdot(held, loads[:own_loads, members]) / theta[0, lead])
        if not len(holding := np.flatnonzero(energy > ordinary_energy[:own_loads])):
            continue
        weight = add(*(multiply(number(r), problem.operator_factors[q]) for q, r in ratios.items()))
        for index in holding:
            factors.append(apply("/", problem.load_factors[index], weight))
            values.append(np.zeros(len(members)))
            values[-1][members], loads[index, members] = held[index], 0
        for q, ratio in ratios.items():
            own, rest = penalties[q]
            left = select @ own - ratio * penalty
            left = left.multiply(abs(left) > _ROUNDING * abs(own))
            ordinary[q] = (diags(1.0 * ~members) @ ordinary[q] + select @ rest + left).tocsr()
        is_lifted |= members
    _report(is_penalty & ~is_left & ~is_announced, is_left, reference.diagonal() / coupling, notice)
    # Where d is below rounding, its own heat would only add a rate far beyond those of the system.
    is_rigid = is_penalty & ~is_left & (reference.diagonal() > _RIGID * coupling)
    is_rigid &= (np.abs(sizes[steady:]) <= _RATIO * coupling).all(axis=0)
    if not factors:
        return *_without_capacity(operator, loads, is_rigid, steady, own_loads), None
    rows = np.flatnonzero(is_lifted)
    held_values = HeldValues(
        rows, factors, np.array(values)[:, rows], coupling[rows], np.zeros(len(rows))
    )
    operator = list(map(held_values.extended_matrix, operator, ordinary))
    held_values.added_diagonal = _added_diagonal(combine(operator, theta[0]), coupling[rows])
    is_rigid, loads = np.pad(is_rigid, (0, len(rows))), held_values.extended_vectors(loads)
    return *_without_capacity(operator, loads, is_rigid, steady, own_loads), held_values


def _without_capacity(
    operator: list[Sparse], loads: Array, rows: Mask, steady: int, own_loads: int
) -> tuple[list[Sparse], Array]:
    """Clear some rows and columns of the capacities, which follow the steady blocks and loads."""
    rest = diags(1.0 * ~rows)
    capacities = [(rest @ block @ rest).tocsr() for block in operator[steady:]]
    return operator[:steady] + capacities, np.vstack([loads[:own_loads], loads[own_loads:] * ~rows])


def _diagonal(operator: list[Sparse], weights: Array) -> Array:
    return weights @ np.array([block.diagonal() for block in operator])


def _find_clusters(matrix: Sparse) -> tuple[Indices, Array]:
    """Each row's cluster of penalty rows, or -1; and the cluster's largest coupling to the rest.

    A penalty on the diagonal makes each row a cluster. One that is integrated over a boundary joins
    the boundary's rows. A stiff material or a tie between unknowns also joins rows, but it has
    motions of little energy and so prescribes no values.
    """
    size, diagonal = matrix.shape[0], matrix.diagonal()
    entries = abs(matrix).maximum(abs(matrix.T)).tocoo()
    i, j, sizes = entries.row, entries.col, entries.data
    is_strong = _RATIO * sizes > np.maximum(diagonal[i], diagonal[j])
    graph = csr_matrix((sizes[is_strong], (i[is_strong], j[is_strong])), matrix.shape)
    labels = connected_components(graph, directed=False)[1]
    coupling, crosses = np.zeros(labels.max() + 1), labels[i] != labels[j]
    np.maximum.at(coupling, labels[i[crosses]], sizes[crosses])
    coupling = coupling[labels]
    # A row that was cleared before it took the penalty is compared with an ordinary row.
    largest = np.zeros(size)
    np.maximum.at(largest, i[i != j], sizes[i != j])
    typical = np.quantile(largest[largest > 0], 0.25, method="lower") if largest.any() else np.inf
    coupling[coupling < 1e-12 * typical] = typical
    counts = np.bincount(labels)
    is_cluster = (np.bincount(labels, diagonal < _RATIO * coupling) == 0) & (2 * counts <= size)
    for label in np.flatnonzero(is_cluster & (counts > 1)):
        rows = np.flatnonzero(labels == label)
        block = symmetric_part(matrix[rows][:, rows]) - diags(_LEAST_EIGENVALUE * diagonal[rows])
        is_cluster[label] = is_positive_definite(block.tocsr())
    return np.where(is_cluster[labels], labels, -1), coupling


def _penalty_part(block: Sparse, clusters: Indices) -> tuple[Sparse, Sparse]:
    """The block as P + K, where P lies within the clusters and K's rows there sum to zero.

    Stiffness matrices of heat flow and of solids have such rows, so K is usually the block as it
    was before the penalty. Any other split would give the same solution.
    """
    entries = block.tocoo()
    is_inside = (clusters[entries.row] >= 0) & (clusters[entries.row] == clusters[entries.col])
    inside, outside = (
        csr_matrix((entries.data[part], (entries.row[part], entries.col[part])), block.shape)
        for part in (is_inside, ~is_inside)
    )
    sums = diags((outside @ np.ones(len(clusters))) * (clusters >= 0))
    return (inside + sums).tocsr(), (outside - sums).tocsr()


def _groups(
    penalties: list[tuple[Sparse, Sparse]],
    clusters: Indices,
    shares_penalty: Mask,
    coupling: Array,
    theta: Array,
) -> Iterator[tuple[Mask, int, dict[int, float]]]:
    """Sets of clusters whose penalty is one matrix times one formula of the parameters.

    Each comes as its rows, the block that holds that matrix, and the multiple of it in each block.
    """
    waiting, ones = clusters >= 0, np.ones(len(clusters))
    for _ in range(_MAX_GROUPS):
        if not waiting.any():
            return
        first = int(waiting.argmax())
        blocks = np.flatnonzero(shares_penalty[:, first]).tolist()
        sizes = {q: penalties[q][0][first, first] for q in blocks}
        lead = max(blocks, key=lambda q: abs(theta[0, q] * sizes[q]))
        ratios = {q: sizes[q] / sizes[lead] for q in blocks}
        fits = (shares_penalty == shares_penalty[:, [first]]).all(axis=0)
        for q, ratio in ratios.items():
            own = penalties[q][0]
            excess = (abs(own - ratio * penalties[lead][0]) - _ROUNDING * abs(own)) @ ones
            fits &= abs(theta[0, q]) * excess <= _ORDINARY * coupling
        members = waiting & ~np.isin(clusters, clusters[~fits])
        waiting &= ~members & (clusters != clusters[first])
        weights = theta[:, blocks] @ list(ratios.values())
        if members.any() and (weights * weights[0] > 0).all():  # the held values divide by these
            yield members, lead, ratios


def _added_diagonal(inner_product: Sparse, coupling: Array) -> Array:
    """About the least multiple of `coupling` on the held values that makes the product definite."""
    inner_product = symmetric_part(inner_product)
    diagonal = diags(np.concatenate([np.zeros(inner_product.shape[0] - len(coupling)), coupling]))
    for share in (0, 1e-4, 1e-2, 1, 10):
        if is_positive_definite((inner_product + (share + 1e-8) * diagonal).tocsr()):
            return share * coupling
    return 10 * _ORDINARY * coupling


def _report(is_held: Mask, is_left: Mask, ratios: Array, notice: Callable[[str], None]) -> None:
    def named(rows: Mask) -> str:
        return (
            f"A penalty of at least {ratios[rows].min():.0e} times the other entries is on "
            f"{rows.sum():,} of the {len(rows):,} rows, first on row {rows.argmax() + 1}."
        )

    if is_held.any():
        notice(f"{named(is_held)} They are treated as held values, and stay out of the norm.")
    if is_left.any():
        notice(
            f"{named(is_left)} Their values cannot be separated, because the penalty can vanish or "
            "mixes the coefficients differently from row to row. Unless they hold zeros, relative "
            "bounds say little about the other rows. Export the penalty as an [[operator]] of its "
            "own, with a constant coefficient."
        )
