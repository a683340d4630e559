"""`sensitivity`: how much uncertain parameters spread each output, and which matter most."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.online.model import Model
from rbcli.parameters.distributions import Distribution, distribution
from rbcli.parameters.variables import Columns, batches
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
_REPLICATES = 16  # quasi-random points are not independent, but their scramblings are


@dataclass
class Sensitivity:
    """A study's result. `outputs` holds each output's statistics, and `draws` its samples."""

    outputs: dict[str, dict[str, Any]]
    samples: int
    queries: int
    notices: list[str]
    draws: Columns = field(repr=False, compare=False)


def sensitivity(
    model: Model,
    *,
    distributions: Mapping[str, Any] | None = None,
    fixed: Mapping[str, float] | None = None,
    samples: int | None = None,
    seed: int = 0,
    reporter: Reporter | None = None,
) -> Sensitivity:
    """Estimate moments, quantiles and Sobol indices for independent, by default uniform, inputs.

    It takes `samples` x (free parameters + 2) queries, with `samples` rounded up to a power of 2.
    """
    require_steady(model, "sensitivity")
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
    values, errors = np.stack(parts, axis=-2)  # each (outputs, 2 + free, replicates, size)
    outputs = {
        name: _statistics(values[i], errors[i], space.names) for i, name in enumerate(model.outputs)
    }
    notices += [text for name, row in outputs.items() for text in _doubts(name, row)]
    draws = {name: values[i, :2].ravel() for i, name in enumerate(model.outputs)}
    notices = [*model._bundle.notices, *mesh_notices(model), *notices]
    return Sensitivity(outputs, size * _REPLICATES, values[0].size, notices, draws)


def _replicate(
    space: Space, marginals: list[Distribution], size: int, rng: np.random.Generator
) -> Array:
    """Return values and margins (2, outputs, 2 + free, size) at Saltelli's A, B and each AB."""
    unit, columns = sobol(2 * len(marginals), size, rng), {}
    for i, own in enumerate(marginals):
        a, b = own.from_unit(unit[:, [i, len(marginals) + i]].T)
        mixed = [b if i == j else a for j in range(len(marginals))]
        columns[space.names[i]] = np.hstack([a, b, *mixed])
    parts = []
    for rows in batches(size * (2 + len(marginals)), 50_000):
        answer = space.predict({name: column[rows] for name, column in columns.items()})
        parts.append([list(answer.outputs.values()), list(margins(answer).values())])
    return np.concatenate(parts, axis=-1).reshape(2, -1, 2 + len(marginals), size)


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
        "model_error": float(np.sqrt(np.mean(errors[:2] ** 2))),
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
