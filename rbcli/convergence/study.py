"""Measure each output's mesh error at some samples, and model it across the ranges."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from rbcli.arrays import Array, Mask
from rbcli.convergence.comparison import SAFETY, Cause, Comparison, Readings
from rbcli.convergence.fit import fit
from rbcli.convergence.infinite import infinite_outputs
from rbcli.convergence.loads import Superposition, superposition
from rbcli.convergence.power_maps import tile_floors
from rbcli.convergence.singular import SLOW, Tail, hidden_peak, tails
from rbcli.convergence.sites import leading_sites
from rbcli.convergence.stable_samples import StableSamples
from rbcli.evaluation.sizes import output_sizes
from rbcli.mesh.positions import place
from rbcli.online.error_regression import unit_sites
from rbcli.online.mesh_error import MeshErrors, SampledError
from rbcli.online.tile_mesh_error import errors_at_samples
from rbcli.outputs.formula import propagate
from rbcli.outputs.output import extreme, signed_sizes
from rbcli.outputs.tiles import TILE_MEANS
from rbcli.parameters.variables import Columns, Variable, plausible, row_count, stream, take
from rbcli.problem.outputs import OutputSpec
from rbcli.progress import Advance

_SAMPLES_A_VARIABLE = 12
_SITES, _SITES_A_LOAD = 32, 400  # of an extreme; with more loads, it can lie in more places
_SITES_A_TILE = 3  # that an extreme keeps, however many tiles there are
_TILES = -1  # stands for the tiles' means among the indices of the outputs
_SOUGHT = 2  # further samples at the corners that seem worst, if the others miss some corners
_SINGULARITY_WORK = 4  # about what the refinements at singularities cost, in samples
_FITTED = 40  # typical loads, on which the regression's lengths are chosen
_STORED = 1_000_000  # numbers, for the readings of one extreme in one solution
_LASTING = {  # the errors that refinement does not lower, with their remedies
    Cause.SHAPE: "Refining does not make curved surfaces rounder than the first mesh has them. "
    "Give the geometry, or start from smaller cells along the curves.",
    Cause.MOVING: "A jump in a formula moves through the cells with a parameter. Start from "
    "smaller cells wherever it can go, or move the mesh along with it by a [map].",
}


@dataclass
class Study:
    """The mesh's estimated errors at some samples, and a model of them across the ranges.

    `parts` holds the estimates (samples, outputs) at `values` by cause, and `sizes` is what they
    are relative to. They are infinite for an output that does not converge. `why_unknown` is a
    cause that leaves every output without an estimate. `samples` counts the operator's samples.
    """

    estimate: MeshErrors
    values: Columns
    parts: dict[Cause, Array]
    sizes: Array
    samples: int
    unknowns: int
    why_unknown: str | None

    def relative(self, *causes: Cause) -> Array:
        """Return the relative errors (samples, outputs), summed over these causes or over all."""
        return np.sum([self.parts[cause] for cause in causes or self.parts], axis=0) / self.sizes

    def worst(self, *causes: Cause) -> float:
        """Return the largest relative error among the outputs that converge."""
        converges = np.isfinite(self.relative()).all(axis=0)
        return float(self.relative(*causes)[:, converges].max(initial=0))

    @property
    def remedy(self) -> str | None:
        """What to do instead of refining, if much of the error is of a kind that would stay."""
        lasting = (cause for cause in _LASTING if cause in self.parts)
        return next((_LASTING[c] for c in lasting if self.worst(c) > self.worst() / 3), None)


def spread_samples(variables: list[Variable], count: int, seed: int) -> Columns:
    """Choose the reference, then each time the candidate farthest from all samples so far."""
    candidates = plausible(variables, 1000, stream(seed, "converge"))
    sites = unit_sites(variables, candidates, 1000)
    rows, gaps = [0], cdist(sites[:1], sites)[0]
    while len(rows) < count and gaps.any():
        rows.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, cdist(sites[rows[-1:]], sites)[0])
    return take(candidates, rows)


def study(
    comparison: Comparison,
    count: int,
    seed: int,
    advance: Advance,
    variables: list[Variable] | None = None,
    is_count_given: bool = False,
) -> Study:
    """Measure at up to `count` samples of the operator. `variables` replace the problem's own.

    `advance` gets the share of the work that is done.
    """
    level, specs = comparison.base, comparison.level.problem.outputs
    variables = variables or level.problem.parameters + level.problem.data
    loads = superposition(level, variables)
    if not is_count_given:
        count = min(count, 1 + _SAMPLES_A_VARIABLE * sum(v.high > v.low for v in loads.others))
    samples, readings = spread_samples(loads.others, count, seed), dict[int, list[Readings]]()
    free, numbers = sum(v.high > v.low for v in loads.others), _STORED / (count * len(loads.mixing))
    numbers = max(numbers, _SITES_A_TILE * level.truth.tile_loads.shape[0])
    stable = StableSamples(level, loads.others)
    measure = partial(_measure, comparison, loads, numbers=numbers, readings=readings)
    sought = 0 if is_count_given or count > 2**free else _SOUGHT
    work = row_count(samples) + sought + _SINGULARITY_WORK
    for row in range(row_count(samples)):
        for name, value in stable.measured(take(samples, [row]), measure).items():
            samples[name][row] = value[0]
        advance((row + 1) / work, f"sample {row + 1} of {row_count(samples)}")
    errors, is_clear = _stacked(comparison, loads, readings)
    for _ in range(sought):
        if (worse := _worse_corner(comparison, loads, samples, errors, is_clear)) is None:
            break
        worse = stable.measured(worse, measure)
        samples = {name: np.r_[column, worse[name]] for name, column in samples.items()}
        advance(row_count(samples) / work, "further samples where the error seems worst")
        errors, is_clear = _stacked(comparison, loads, readings)
    values, typical = _combined(loads.typical, samples), loads.typical_weights
    outputs = {j: _values(error.base, error.sign, typical) for j, error in errors.items()}
    every = _with_formulas(specs, values, outputs, dict.fromkeys(outputs, 0.0))[0]
    sizes = output_sizes(specs, every, level.offset_at(values))

    def terms(index: int) -> Array:
        """Return the terms (alternatives, rows of `values`) of one output's estimate."""
        significant = is_clear[index] * errors[index].terms(typical)
        return significant.reshape(len(significant), -1)

    estimate, infinite = MeshErrors(variables, loads.factors), infinite_outputs(level, values)
    measured = {index: terms(index)[0] for index in errors if index not in infinite}
    probes = _probes({j: own / sizes[:, j] for j, own in measured.items() if own.any()})
    series = {
        j: [outputs[j][row], _values(errors[j].others[0], errors[j].sign, typical)[row]]
        for j, row in probes.items()
    }
    advance(1 - _SINGULARITY_WORK / work, "refining at singularities")
    for index, tail in _singularities(comparison, loads, samples, probes, series).items():
        if tail.error == np.inf:
            infinite[index] = _grows_near(tail.place)
            continue
        factor = max(1.0, SAFETY * tail.error / measured[index][probes[index]])
        errors[index].weights[0] *= factor
        errors[index].floor *= factor
        if tail.ratio > SLOW:
            estimate.notices.append(_converges_slowly(specs[index].name, tail))

    estimate.mixing, totals = loads.mixing, {index: terms(index) for index in errors}
    for index, error in errors.items():
        name, is_used = specs[index].name, is_clear[index].sum(axis=(0, 1)) > 0
        if index in infinite:
            estimate.unknown[name] = f"{name} does not converge{infinite[index]}"
            totals[index][0] = np.inf
        else:
            estimate.margins[name] = error.weights[0]
            estimate.sampled[name] = _with_regression(error, loads, samples, is_used)
    estimate.notices[:0] = estimate.unknown.values()
    if _TILES in readings:
        estimate.sampled[TILE_MEANS] = _of_tiles(comparison, loads, samples, readings[_TILES])
    if why := comparison.why_unknown():
        estimate.unknown |= {TILE_MEANS: why} if _TILES in readings else {}
        estimate.unknown = {specs[index].name: why for index in errors} | estimate.unknown
        estimate.notices.append(why)
    known = {specs[index].name: column for index, column in outputs.items()}
    parts, shares = {}, np.ones(sizes.shape)
    for index, formula in ((j, spec.formula) for j, spec in enumerate(specs) if spec.formula):
        shares[:, index] = estimate.uncancelled_share(formula, values, known, len(sizes))
    for cause in Cause:
        chosen = [other.cause is cause for other in comparison.alternatives]
        sums = {index: own[chosen].sum(axis=0) for index, own in totals.items()}
        parts[cause] = _with_formulas(specs, values, outputs, sums)[1] * shares
    unknowns = comparison.pair.rich.truth.functions.size
    return Study(estimate, values, parts, sizes, row_count(samples), unknowns, why)


def _measure(
    comparison: Comparison,
    loads: Superposition,
    sample: Columns,
    numbers: float,
    readings: dict[int, list[Readings]],
) -> None:
    """Add one sample to the `readings` of each output that is no formula."""
    functionals, typical = comparison.base.truth.output_functionals, loads.typical_weights
    outputs = [index for index, own in enumerate(functionals) if not own.spec.formula]
    measured = comparison.measure(_combined(loads.solved, sample), typical, outputs)
    if comparison.base.problem.power_maps:
        readings.setdefault(_TILES, []).append(measured.pop())
    for index, reading in zip(outputs, measured, strict=True):
        kept = _leading(reading, functionals[index].output.sign, typical, numbers)
        readings.setdefault(index, []).append(kept)


def _worse_corner(
    comparison: Comparison,
    loads: Superposition,
    samples: Columns,
    errors: dict[int, SampledError],
    is_clear: dict[int, Mask],
) -> Columns | None:
    """Return the parameters at which the relative errors so far suggest a clearly larger one."""
    level, typical = comparison.base, loads.typical_weights
    outputs = np.column_stack([_values(own.base, own.sign, typical) for own in errors.values()])
    specs = [level.problem.outputs[index] for index in errors]
    sizes = output_sizes(specs, outputs, level.offset_at(_combined(loads.typical, samples)))
    totals = [(is_clear[j] * own.terms(typical)).sum(axis=0).ravel() for j, own in errors.items()]
    relative = (np.column_stack(totals) / sizes).max(axis=1).reshape(len(typical), -1).max(axis=0)
    if not relative.all():
        return None
    corners = plausible(loads.others, 200, stream(0, "corners"))
    regression = fit(loads.others, samples, relative[None])
    expected = regression.at(corners, np.tile(relative, (200, 1)))
    return (
        take(corners, [int(expected.argmax())]) if expected.max() > 1.5 * relative.max() else None
    )


def _stacked(
    comparison: Comparison, loads: Superposition, readings: dict[int, list[Readings]]
) -> tuple[dict[int, SampledError], dict[int, Mask]]:
    """Return each output's readings at all samples, and which of its `terms` exceed rounding."""
    functionals, typical = comparison.base.truth.output_functionals, loads.typical_weights
    errors, is_clear = {}, {}
    for index, own in (item for item in readings.items() if item[0] != _TILES):
        errors[index] = _sampled_error(comparison, own, functionals[index].output.sign)
        rounding = np.abs(typical).sum(axis=1)[:, None] * [reading.rounding for reading in own]
        is_clear[index] = errors[index].terms(typical) > rounding
    return errors, is_clear


def _sampled_error(comparison: Comparison, readings: list[Readings], sign: int) -> SampledError:
    each = zip(*([own.base, own.floor, *own.others] for own in readings), strict=True)
    base, floor, *others = (np.stack(arrays, axis=1) for arrays in each)
    weights = np.array([other.weight for other in comparison.alternatives])
    return SampledError(sign, base, others, weights, floor)


def _of_tiles(
    comparison: Comparison, loads: Superposition, samples: Columns, readings: list[Readings]
) -> SampledError:
    """Return the errors of the tiles' means, as online/tile_mesh_error.py reads them."""
    error = _sampled_error(comparison, readings, 1)
    changes = np.tensordot(loads.mixing, error.floor, 1)
    error.floor = tile_floors(comparison.base.problem.power_maps, changes)
    errors = errors_at_samples(error, loads.amounts(loads.typical)[:_FITTED], loads.mixing)
    if errors.any():
        error.regression = fit(loads.others, samples, errors[:: 1 + len(errors) // (5 * _FITTED)])
    return error


def _singularities(
    comparison: Comparison,
    loads: Superposition,
    samples: Columns,
    probes: dict[int, int],
    series: dict[int, list[float]],
) -> dict[int, Tail]:
    """Return the `tails`, after a search for singular stresses that no extreme shows yet."""
    hidden, functionals = dict[int, Tail](), comparison.base.truth.output_functionals
    for index, row in probes.items():
        if functionals[index].can_hide_singularity:
            values = _combined(loads.solved, take(samples, [row % row_count(samples)]))
            where = hidden_peak(comparison.pair, index, values, loads.typical_weights)
            hidden |= {} if where is None else {index: Tail(np.inf, 1, where)}
    rest = {index: row for index, row in probes.items() if index not in hidden}
    values = _combined(loads.typical, samples)
    return hidden | tails(comparison.pair, values, rest, {index: series[index] for index in rest})


def _combined(loads: Columns, samples: Columns) -> Columns:
    """Pair each row of `loads` with each row of `samples`. The samples change fastest."""
    repeated = {name: column.repeat(row_count(samples), 0) for name, column in loads.items()}
    return repeated | {name: np.tile(column, row_count(loads)) for name, column in samples.items()}


def _leading(readings: Readings, sign: int, typical: Array, numbers: float) -> Readings:
    """Keep only the sites that may hold the extreme, in about `numbers` numbers for each load."""
    loads, parts, _ = readings.base.shape
    count = int(np.clip(numbers / parts, _SITES, _SITES + _SITES_A_LOAD * max(0, loads - 2)))
    rich, *rest = readings.others
    sites = leading_sites(rich, readings.floor, sign, typical, count)
    base, *rest = (
        own[:, :, leading_sites(own, None, sign, typical, count)] for own in (readings.base, *rest)
    )
    floor = readings.floor[:, :, sites] if readings.floor.shape[2] > 1 else readings.floor
    return replace(readings, base=base, others=[rich[:, :, sites], *rest], floor=floor)


def _values(readings: Array, sign: int, typical: Array) -> Array:
    """The output at each row of the study's `values`."""
    return extreme(signed_sizes(np.tensordot(typical, readings, 1), sign), sign).ravel()


@np.errstate(all="ignore")
def _with_formulas(
    specs: list[OutputSpec], values: Columns, outputs: dict[int, Array], errors: Mapping[int, Any]
) -> tuple[Array, Array]:
    """All outputs and their errors, (samples, outputs), from those that are no formulas."""
    count = row_count(values)
    known = {specs[index].name: column for index, column in outputs.items()}
    off = {specs[index].name: np.broadcast_to(errors[index], count) for index in outputs}
    pairs = [
        propagate(s.formula, values, known, off, count)
        if s.formula
        else (known[s.name], off[s.name])
        for s in specs
    ]
    results, spreads = np.array(pairs).transpose(1, 2, 0)
    return results, np.where(np.isnan(spreads), np.inf, spreads)


def _with_regression(
    error: SampledError, loads: Superposition, samples: Columns, is_used: Mask
) -> SampledError:
    """Fit the regression, leaving out samples at which the mesh is exact, as under no load."""
    rows = np.flatnonzero(is_used) if is_used.any() else np.zeros(1, int)
    others = [own[:, rows] for own in error.others]
    error = replace(error, base=error.base[:, rows], others=others, floor=error.floor[:, rows])
    if is_used.any():
        errors = error.terms(loads.typical_weights[:_FITTED]).sum(axis=0)
        error.regression = fit(loads.others, take(samples, rows), errors)
    return error


def _probes(relative: dict[int, Array]) -> dict[int, int]:
    """Choose for each output a sample where its error is near its largest, sharing samples."""
    probes: dict[int, int] = {}
    for index, errors in relative.items():
        shared = (row for row in probes.values() if errors[row] >= 0.7 * errors.max())
        probes[index] = next(shared, int(errors.argmax()))
    return probes


def _grows_near(where: Array) -> str:
    return (
        f", or too slowly to tell: it changes as much with every refinement near {place(where)}. "
        "Round that corner, widen that support, or smooth the jump in values or materials there; "
        "or ask for a value in a region away from it."
    )


def _converges_slowly(name: str, tail: Tail) -> str:
    return (
        f"{name} converges slowly, because of a singularity near {place(tail.place)}: half the "
        f"cell size leaves {tail.ratio:.0%} of the error. `rbdo mesh --tol` refines just there."
    )
