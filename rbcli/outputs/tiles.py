"""The temperatures of a model's power maps: each tile's mean, and each map's hottest node."""

from dataclasses import dataclass

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.outputs.output import ROUNDING
from rbcli.store.codec import Lazy


@dataclass
class TileReadings:
    """What reads the tiles from a reduced solution.

    `sampler` (liftings + N, tiles) holds the tiles' means of each basis vector. An error of energy
    norm 1 moves a tile's mean by at most its entry in `norms`. For each map, such an error moves u
    at the map's `nodes` by at most its entry in `embedding_constants`.
    """

    sampler: Array
    norms: Array
    nodes: Lazy[list[Indices]]
    embedding_constants: list[float]

    def means(self, liftings: Array, coefficients: Array, offset: Array) -> Array:
        """The means (queries, tiles) of solutions, given by their weights in the basis."""
        means = coefficients @ self.sampler[liftings.shape[1] :]
        if liftings.shape[1]:
            means += liftings @ self.sampler[: liftings.shape[1]]
        means += offset[:, None]
        return means

    def bounds(self, means: Array, error: Array) -> Array:
        """The bounds of the `means`, given a bound of each `error` in the energy norm."""
        rounding = ROUNDING * np.maximum(means.max(axis=-1), -means.min(axis=-1))
        bounds = np.where(np.isnan(rounding), np.inf, error)[..., None] * self.norms
        bounds += np.nan_to_num(rounding)[..., None]
        return np.where(np.isnan(bounds), np.inf, bounds) if not self.norms.all() else bounds
