"""The offline part of the coercivity bound."""

from bisect import bisect_left
from dataclasses import replace
from functools import partial

import numpy as np

from rbcli.arrays import Array, Mask, Sparse
from rbcli.bounds.coercivity import AnchoredGroup, Coercivity
from rbcli.parameters.variables import cover, stream
from rbcli.solvers.solver import Solver
from rbcli.solvers.sums import combine, symmetric_part
from rbcli.solvers.unknowns import EPSILON
from rbcli.system.expansion import Role, Weights
from rbcli.truth.definiteness import FloorPencil, MatrixPencil, Pencil, Spectra
from rbcli.truth.system import LiftedSystem

_SAMPLES = 4000
_MOST_BLOCKS = 30  # of an interpolated operator that is still bounded around anchors as a whole
_LOOSENESS = 0.25  # anchors are added until radius / centre is below this at every sample


def build_coercivity(lifted: LiftedSystem) -> Coercivity:
    expansion, structure = lifted.system.expansion, lifted.system.structure
    values = cover(expansion.operator_parameters, _SAMPLES, stream(0, "anchors"))
    rng = stream(0, "anchors by decade")
    for p in expansion.operator_parameters:  # a wide linear range hides its low end
        values[p.name][-_SAMPLES // 4 :] = p.from_decades(rng.random(_SAMPLES // 4))
    values = {p.name: np.full(_SAMPLES, p.reference) for p in expansion.parameters} | values
    weights = expansion.weights(values, _SAMPLES)
    theta, reference = weights.operator, weights.operator[0]
    singles = np.array([q for q in structure.signs if reference[q] != 0], int)
    idle = np.array([q for q in structure.signs if reference[q] == 0], int)
    # Where every query takes a pass over the mesh, the true fields stand in for the anchors.
    true_terms = lifted.system.sampled() if expansion.needs_mesh else []
    proved = [term.blocks[0] for term in true_terms if term.role is Role.OPERATOR]
    bound = Coercivity(
        singles,
        reference[singles],
        idle,
        np.array([structure.signs[q] for q in idle], int),
        [
            _group(pencil, [])
            if pencil.blocks[0] in proved
            else _anchor(pencil, theta[:, pencil.blocks])
            for pencil in structure.pencils
        ],
        defects=structure.defects,
        margin=_margin(lifted) + structure.loss,
        symmetric=lifted.space.symmetric,
        estimate=next((p.estimate for p in structure.pencils if isinstance(p, FloorPencil)), None),
    )
    groups = [[q] for q in singles] + [list(group.blocks) for group in bound.anchored]
    lower = bound.group_limits(theta, weights.inside)[0]
    principal = np.array([group[0] in structure.principal for group in groups])
    steady = lower.min(axis=0) > 1e-3
    # Sets of groups that may be coercive by themselves, and so carry alpha when the rest fade.
    candidates = [steady, *([principal] if len(lifted.space.fixed) else [])]
    candidates += [steady | (np.arange(len(groups)) == g) for g in np.flatnonzero(~steady)[:16]]
    subsets: list[Mask] = []
    shares: list[float] = []
    for subset in candidates:
        if not subset.any() or subset.all():
            continue
        known = bound.lower_bound(theta, weights.inside)
        if not (proved or (lower[:, subset].min(axis=1) > 4 * known).any()) or (
            subsets and known.min() > 1e-3
        ):
            continue
        rest = [q for group, kept in zip(groups, subset, strict=True) if not kept for q in group]
        others = symmetric_part(combine([lifted.blocks[q] for q in rest], reference[rest]))
        share = 1 - lifted.solver.extreme_eigenvalues(others, 1e-4)[1]
        if share > 1e-6:
            subsets.append(subset)
            shares.append(0.98 * share)
            bound.subsets, bound.shares = np.array(subsets), np.array(shares)
    if structure.unsymmetric and bound.margin < 1:
        return _with_unsymmetric(lifted, bound, weights)
    return bound


def _with_unsymmetric(lifted: LiftedSystem, bound: Coercivity, weights: Weights) -> Coercivity:
    """Extend the bound of the terms in the norm to the whole operator.

    The symmetric part of each further block is usually semi-definite up to a small defect. If it
    needs other terms to make up for it, the whole operator is bounded around anchors instead.
    """
    structure, theta = lifted.system.structure, weights.operator
    solver, space = lifted.solver, lifted.space
    known, defects = bound.lower_bound(theta, weights.inside), np.zeros(theta.shape[1])
    one_sided: dict[int, int] = {}
    for q in (q for q in structure.unsymmetric if theta[:, q].any()):
        block, signs = symmetric_part(lifted.blocks[q]), np.sign(theta[theta[:, q] != 0, q])
        small = 1e-3 * known.clip(1e-12).min() / np.abs(theta[:, q]).max()
        defects[q] = max(_defect(sign * block, solver, small) for sign in np.unique(signs))
        one_sided |= {q: int(signs[0])} if (signs == signs[0]).all() else {}
    extended = replace(
        bound,
        idle=np.append(bound.idle, [*one_sided]).astype(int),
        idle_signs=np.append(bound.idle_signs, [*one_sided.values()]).astype(int),
        defects=defects / (1 - structure.loss),
    )
    blocks = np.delete(np.arange(len(defects)), [] if structure.loss else structure.stabilising)
    is_tight = (extended.lower_bound(theta, weights.inside) >= 0.3 * known).all()
    expansion = lifted.system.expansion
    is_interpolated = any(term.role is Role.OPERATOR for term in expansion.interpolated)
    if is_tight or (is_interpolated and (expansion.needs_mesh or len(blocks) > _MOST_BLOCKS)):
        return extended
    matrices = [symmetric_part(lifted.blocks[q]) for q in blocks]
    pencil = MatrixPencil(blocks, matrices, solver.inner_product)
    if not solver.exact:
        coarse = space.coarse and space.coarse.on(space.free)
        pencil.solver_of = partial(Solver, name="amg", scalar=space.scalar, coarse=coarse)
    none, group = np.zeros(0, int), _anchor(pencil, theta[:, blocks])
    return Coercivity(
        none, none * 1.0, none, none, [group], margin=_margin(lifted), symmetric=False
    )


def _defect(block: Sparse, solver: Solver, small: float) -> float:
    """Return a d for which block + d X is definite: `small`, or within twice the least."""

    def holds(power: int) -> bool:
        return solver.is_definite((block + small * 2.0**power * solver.inner_product).tocsr())

    power = 0 if holds(0) else bisect_left(range(100), True, key=holds)
    return small * 2.0**power


def _margin(lifted: LiftedSystem) -> float:
    """Rounding moves X's diagonal D by a few epsilon; |X^-1 D| is about the most of X^-1 D 1."""
    solver = lifted.solver
    return 8 * EPSILON * float(np.abs(solver.riesz(solver.inner_product.diagonal()[None])).max())


def _anchor(pencil: Pencil, weights: Array) -> AnchoredGroup:
    """Put an anchor at the reference, then wherever the bound is loosest."""
    size, reference = len(pencil.blocks), weights[0]
    anchors: list[tuple[Array, Spectra]] = []
    plain = pencil.spectra(np.vstack([reference, np.eye(size)]), reference)
    if plain is None:
        return _group(pencil, anchors)
    scale = np.maximum(np.maximum(np.abs(plain.lows), np.abs(plain.highs))[1:], 1e-100)
    scaled = weights * scale
    units = scaled / np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1e-300)
    looseness = np.full(len(weights), np.inf)
    # With a floor, anchors only sharpen the bound. Each costs a query size^2 multiplications.
    limit = min(40 if pencil.floor >= 0 else 600, max(20, 4e6 / size**2))
    failures = 0
    while len(anchors) < limit and failures < 20 and looseness.max() > _LOOSENESS:
        worst = int(looseness.argmax())
        looseness[worst] = 0
        others = (
            _directions(units, worst)
            if anchors
            else np.delete(np.eye(size), np.abs(units[0]).argmax(), 0)
        )
        basis = np.vstack([scaled[worst], others])
        if spectra := pencil.spectra(basis / scale, reference):
            anchors.append((scale[:, None] * np.linalg.inv(basis), spectra))
            centre, radius = _group(pencil, anchors[-1:]).around_anchors(weights)
            ratio = radius / np.maximum(centre, 1e-9 * radius + 1e-300)
            looseness = np.minimum(looseness, ratio[:, 0])
        else:
            failures += 1
    return _group(pencil, anchors)


def _directions(units: Array, anchor: int) -> Array:
    """The directions across an anchor, led by those in which its neighbours lie.

    A step along the parameters then has one large weight, not many that cancel.
    """
    across = np.linalg.svd(units[anchor][None])[2][1:]
    steps = units @ across.T
    distance = np.linalg.norm(units - units[anchor], axis=1)
    apart = np.sort(distance[distance > 1e-9])
    closest = apart[:10].max(initial=1e-9)
    near = steps * (closest / (distance[:, None] + closest)) ** 4
    return np.linalg.svd(near, full_matrices=False)[2] @ across if len(across) else across


def _group(pencil: Pencil, anchors: list[tuple[Array, Spectra]]) -> AnchoredGroup:
    count, size = len(anchors), len(pencil.blocks)
    lows = np.reshape([spectra.lows for _, spectra in anchors], (count, size))
    highs = np.reshape([spectra.highs for _, spectra in anchors], (count, size))
    frames = np.reshape([frame for frame, _ in anchors], (count, size, size)).swapaxes(0, 1).copy()
    spans = np.reshape([spectra.span for _, spectra in anchors], (count, 2))
    return AnchoredGroup(
        pencil.blocks, frames, (highs + lows) / 2, (highs - lows) / 2, spans, pencil.floor
    )
