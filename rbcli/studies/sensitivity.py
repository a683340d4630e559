"""`sensitivity`: how much uncertain parameters spread each output, and which matter most."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from rbcli.arrays import Array, Rows
from rbcli.errors import InputError
from rbcli.online.answer import Answer
from rbcli.online.model import Model
from rbcli.parameters.distributions import Distribution, distribution
from rbcli.parameters.variables import Columns, batches, take
from rbcli.progress import Reporter
from rbcli.studies.space import (
    Space,
    check_count,
    margins,
    mesh_notices,
    require_steady,
    sobol,
    variable,
)

QUANTILES = (0.01, 0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975, 0.99)
_CHECKED = 16  # samples of each replicate that get a bound, where a bound is costly
_REPLICATES = 16  # quasi-random points are not independent, but their scramblings are


@dataclass
class Sensitivity:
    """A study's result. `outputs` holds each output's statistics, and `draws` its samples.

    `certification` says how many of the samples were given a bound, and what those bounds were.
    """

    outputs: dict[str, dict[str, Any]]
    samples: int
    queries: int
    notices: list[str]
    draws: Columns = field(repr=False, compare=False)
    certification: dict[str, Any] = field(default_factory=dict)


class _Replicate(NamedTuple):
    """The outputs (outputs, 2 + free, size) at Saltelli's A, B and each AB, and their errors.

    Some or all of the samples A and B are checked. They have the outputs' `bounds` and `margins`,
    both (outputs, checked), and the field's `relative` bounds.
    """

    values: Array
    bounds: Array
    margins: Array
    relative: Array


def sensitivity(
    model: Model,
    *,
    distributions: Mapping[str, Any] | None = None,
    fixed: Mapping[str, float] | None = None,
    samples: int | None = None,
    seed: int = 0,
    reporter: Reporter | None = None,
    powers: Mapping[str, Any] | None = None,
) -> Sensitivity:
    """Estimate moments, quantiles and Sobol indices for independent parameters.

    Each follows its entry in `distributions`, else the problem file's, else the uniform one.
    It takes `samples` x (free parameters + 2) queries, with `samples` rounded up to a power of 2.
    `powers` holds each power map at one set of watts.
    """
    require_steady(model, "sensitivity")
    model = model.with_powers(powers)
    if not model.outputs:
        raise InputError(
            f"{model.name} has no outputs.", "Add an [output.NAME] to its problem file."
        )
    space, given = Space.of(model, fixed), distributions or {}
    for name in (name for name in given if variable(model, name).name in space.held):
        raise InputError(f"{name} is held, and has a distribution.", "Give only one of the two.")
    marginals = [
        distribution(v.name, v.low, v.high, given.get(v.name, v.distribution)) for v in space.free
    ]
    if samples is None:  # a pass over the mesh makes a query a hundred times dearer
        samples = 8192 if space.is_smooth and not model._bundle.family else 1024
        samples = 256 if _is_spot_checked(model) and _method(model) == "galerkin" else samples
    check_count("samples", samples, 128, 2**20)
    check_count("seed", seed, 0, 2**32)
    size, rng = 2 ** (int(samples) - 1).bit_length() // _REPLICATES, np.random.default_rng(seed)
    notices = [
        f"{name}: {100 * each.lost:.2g}% of its distribution is outside its range, and is cut off."
        for name, each in zip(space.names, marginals, strict=True)
        if each.lost > 1e-3
    ]
    parts = []
    with (reporter or Reporter()).task("Sampling", _REPLICATES) as advance:
        for done in range(_REPLICATES):
            parts.append(_replicate(space, marginals, size, rng))
            advance(done + 1, "")
    values = np.stack([part.values for part in parts], axis=-2)
    _, bounds, errors, relative = (np.concatenate(own, axis=-1) for own in zip(*parts, strict=True))
    certification = {
        "method": _method(model),
        "samples": 2 * size * _REPLICATES,
        "checked": len(relative),
        "certified": int(np.isfinite(relative).sum()),
        "largest_relative_bound": float(relative.max()),
        "largest_output_bounds": dict(zip(model.outputs, bounds.max(axis=1).tolist(), strict=True)),
    }
    outputs = {
        name: _statistics(values[i], errors[i], space.names) for i, name in enumerate(model.outputs)
    }
    notices += [text for name, row in outputs.items() for text in _doubts(name, row)]
    draws = {name: values[i, :2].ravel() for i, name in enumerate(model.outputs)}
    notices = [*model._bundle.notices, *mesh_notices(model), *notices]
    return Sensitivity(outputs, size * _REPLICATES, values[0].size, notices, draws, certification)


def _is_spot_checked(model: Model) -> bool:
    """Whether the model's bounds are so costly that only a random subset of samples gets one."""
    return model._bundle.quadrature_blocks is not None


def _method(model: Model) -> str:
    """Choose Galerkin, unless it costs a pass over the mesh and a sound network can spare that."""
    is_sound = model._bundle.branch and not model._bundle.refine_to
    return "network" if _is_spot_checked(model) and is_sound else "galerkin"


def _replicate(
    space: Space, marginals: list[Distribution], size: int, rng: np.random.Generator
) -> _Replicate:
    unit, columns = sobol(2 * len(marginals), size, rng), {}
    for i, own in enumerate(marginals):
        a, b = own.from_unit(unit[:, [i, len(marginals) + i]].T)
        mixed = [b if i == j else a for j in range(len(marginals))]
        columns[space.names[i]] = np.hstack([a, b, *mixed])
    model, checked = space.model, np.arange(2 * size)
    if is_spot_checked := _is_spot_checked(model):
        checked = rng.choice(checked, _CHECKED, replace=False)

    def answer(rows: Rows, bounds: bool) -> Answer:
        values = space.held | take(columns, rows)
        return model.predict(values, method=_method(model), bounds=bounds)

    everything = batches(size * (2 + len(marginals)), 50_000)
    values = np.hstack(
        [[*answer(rows, not is_spot_checked).outputs.values()] for rows in everything]
    )
    parts = [
        [*own.output_bounds.values(), *margins(own).values(), own.relative_error_bound]
        for own in (answer(checked[rows], True) for rows in batches(len(checked), 50_000))
    ]
    *errors, relative = np.hstack(parts)
    bounds, total = np.split(np.array(errors), 2)
    return _Replicate(values.reshape(len(values), -1, size), bounds, total, relative)


@np.errstate(all="ignore")
def _statistics(values: Array, errors: Array, names: list[str]) -> dict[str, Any]:
    """Summarise samples (2 + free, replicates, size). The replicates' scatter gives intervals."""
    # Twice over, because SciPy fails on a single index.
    pooled = _estimates(values.reshape(len(values), 1, -1).repeat(2, axis=1))[:, 0]
    scatter = _estimates(values).std(axis=1, ddof=1)
    half = stats.t.ppf(0.975, _REPLICATES - 1) * scatter / np.sqrt(_REPLICATES)
    table = np.column_stack([pooled, pooled - half, pooled + half])
    table[2:] = table[2:].clip(0, 1)

    def named(rows: list[Any]) -> dict[str, Any]:
        first, total = rows[2 : 2 + len(names)], rows[2 + len(names) :]
        return {
            "mean": rows[0],
            "std": rows[1],
            "first_order": dict(zip(names, first, strict=True)),
            "total": dict(zip(names, total, strict=True)),
        }

    quantiles = np.quantile(values[:2], QUANTILES).tolist()
    return named(table[:, 0].tolist()) | {
        "quantiles": dict(zip(map(str, QUANTILES), quantiles, strict=True)),
        "intervals": named(table[:, 1:].tolist()),
        "model_error": float(np.sqrt(np.mean(errors**2))),
    }


def _estimates(values: Array) -> Array:
    """Estimate each replicate's mean, spread and Sobol indices (Saltelli et al., 2010)."""
    free, (count, size) = len(values) - 2, values.shape[1:]
    mean, std = values[:2].mean(axis=(0, 2)), values[:2].std(axis=(0, 2))
    indices = np.full((2 * free, count), np.nan)
    if np.isfinite(values).all() and (std > 1e-12 * np.abs(mean)).any():
        a, b, *mixed = values - mean[:, None]
        result = stats.sobol_indices(func={"f_A": a, "f_B": b, "f_AB": np.array(mixed)}, n=size)
        indices = np.vstack(
            [np.reshape(x, (count, free)).T for x in (result.first_order, result.total_order)]
        )
    return np.vstack([mean, std, indices])


def _doubts(name: str, statistics: dict[str, Any]) -> list[str]:
    error, std = statistics["model_error"], statistics["std"]
    if not np.isfinite(std):
        return [f"{name} has no value at some samples, and so no statistics."]
    if np.isnan([*statistics["total"].values()]).any():
        return [f"{name} does not vary, or is undefined at some samples: it has no indices."]
    if not np.isfinite(error):
        return [f"{name} has no bound or no mesh error at some samples, so model_error is unknown."]
    if error > 0.1 * std:
        return [
            f"{name}: the model's own error, up to {error:.2g}, is not small beside the spread of "
            f"{std:.2g}. Use a larger trunk or a finer mesh."
        ]
    return []
