"""The offline part of the coercivity bound."""

import numpy as np

from rbcli.arrays import Array
from rbcli.online.coercivity import AnchoredGroup, Coercivity
from rbcli.online.variables import cover, stream
from rbcli.truth.definiteness import Pencil, Spectra
from rbcli.truth.system import LiftedSystem, combine

_SAMPLES = 4000
_LOOSENESS = 0.3  # anchors are added until radius / centre is below this at every sample


def build_coercivity(lifted: LiftedSystem) -> Coercivity:
    expansion, structure = lifted.system.expansion, lifted.system.structure
    values = cover(expansion.operator_parameters, _SAMPLES, stream(0, "anchors"))
    values = {p.name: np.full(_SAMPLES, p.reference) for p in expansion.parameters} | values
    weights = expansion.weights(values, _SAMPLES)
    theta, reference = weights.operator, weights.operator[0]
    singles = np.array([q for q in structure.signs if reference[q] != 0], int)
    idle = np.array([q for q in structure.signs if reference[q] == 0], int)
    bound = Coercivity(
        singles,
        reference[singles],
        idle,
        np.array([structure.signs[q] for q in idle], int),
        [_anchor(pencil, theta[:, pencil.blocks]) for pencil in structure.pencils],
        defects=structure.defects,
    )
    groups = [[q] for q in singles] + [list(group.blocks) for group in bound.anchored]
    lower = bound.group_limits(theta, weights.inside)[0]
    principal = np.array([group[0] in structure.principal for group in groups])
    steady = lower.min(axis=0) > 1e-3
    # Sets of groups that may be coercive by themselves, and so carry alpha when the rest fade.
    candidates = [steady, *([principal] if len(lifted.space.fixed) else [])]
    candidates += [steady | (np.arange(len(groups)) == g) for g in np.flatnonzero(~steady)[:16]]
    subsets, shares = [], []
    for subset in candidates:
        if not subset.any() or subset.all():
            continue
        known = bound.lower_bound(theta, weights.inside)
        if not (lower[:, subset].min(axis=1) > 4 * known).any() or (subsets and known.min() > 1e-3):
            continue
        rest = [q for group, kept in zip(groups, subset, strict=True) if not kept for q in group]
        others = combine([lifted.blocks[q] for q in rest], reference[rest])
        share = 1 - lifted.solver.extreme_eigenvalues(others, 1e-4)[1]
        if share > 1e-6:
            subsets.append(subset)
            shares.append(0.98 * share)
            bound.subsets, bound.shares = np.array(subsets), np.array(shares)
    return bound


def _anchor(pencil: Pencil, weights: Array) -> AnchoredGroup:
    """Put an anchor at the reference, then wherever the bound is loosest."""
    found: list[tuple[Array, Spectra]] = []
    usable = np.ones(len(weights), bool)
    limit = 60 if pencil.floor >= 0 else 600  # with a floor, anchors only sharpen the bound
    group, worst, failures = _group(pencil, found), 0, 0
    while len(found) < limit and failures < 20:
        usable[worst] = False
        if spectra := pencil.spectra(weights[worst], weights[0]):
            found.append((weights[worst], spectra))
            group = _group(pencil, found)
        elif not found:
            break
        else:
            failures += 1
        _, centre, radius = group.near_anchor(weights)
        looseness = np.where(usable, radius / np.maximum(centre, 1e-9 * radius + 1e-300), 0)
        worst = int(looseness.argmax())
        if looseness[worst] <= _LOOSENESS:
            break
    return group


def _group(pencil: Pencil, found: list[tuple[Array, Spectra]]) -> AnchoredGroup:
    shape = (len(found), len(pencil.blocks))
    lows = np.reshape([spectra.lows for _, spectra in found], shape)
    highs = np.reshape([spectra.highs for _, spectra in found], shape)
    anchors = np.reshape([weights for weights, _ in found], shape)
    spans = np.reshape([spectra.span for _, spectra in found], (-1, 2))
    return AnchoredGroup(
        pencil.blocks, anchors, (highs + lows) / 2, (highs - lows) / 2, spans, pencil.floor
    )
