"""The estimate of the mesh's error in the mean of each tile of the power maps.

At each sample, `converge` has the tiles' means for every load, on the mesh and in each other way
that it solves. A query's differences follow by superposition. The floor sums what each load
contributes without its sign, so it remains where the errors of neighbouring tiles cancel.
"""

import numpy as np

from rbcli.arrays import Array
from rbcli.online.mesh_error import MeshErrors, SampledError
from rbcli.outputs.tiles import TILE_MEANS
from rbcli.parameters.variables import Columns, batches, row_count, take


def errors_at_samples(error: SampledError, amounts: Array, mixing: Array) -> Array:
    """Return the errors (queries x tiles, samples) for some `MeshErrors.amounts`.

    The sites of `error` are the tiles, and its floor has a row for each of the amounts.
    """
    total = np.tensordot(np.abs(amounts), error.floor, 1)
    for weight, other in zip(error.weights, error.others, strict=True):
        total += weight * np.abs(np.tensordot(amounts @ mixing, other - error.base, 1))
    return total[:, :, 0].swapaxes(1, 2).reshape(-1, total.shape[1])


def tile_mesh_errors(estimate: MeshErrors, values: Columns) -> Array:
    """Return the estimates (queries, tiles). They are inf where the error is unknown."""
    error, count = estimate.sampled[TILE_MEANS], row_count(values)
    tiles, amounts = error.base.shape[-1], estimate.amounts(values, count)
    if TILE_MEANS in estimate.unknown:
        return np.full((count, tiles), np.inf)
    parameters, parts = {own.name: values[own.name] for own in estimate.variables}, []
    for rows in batches(count, 1e6 / error.base[0].size):
        errors = errors_at_samples(error, amounts[rows], np.asarray(estimate.mixing))
        queries = np.arange(count)[rows].repeat(tiles)
        parts.append(error.between_samples(take(parameters, queries), errors))
    return np.concatenate(parts).reshape(count, tiles)
