"""The temperatures of a model's power maps: each tile's mean, and each map's hottest node."""

from dataclasses import dataclass

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.outputs.output import ROUNDING
from rbcli.store.codec import Lazy

TILE_MEANS = "means of the tiles"  # their name where they stand among outputs, as none can have it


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
        """The means (..., tiles) of solutions, given by their weights in the basis."""
        count = liftings.shape[-1]
        means = coefficients @ self.sampler[count:]
        if count:
            means += liftings @ self.sampler[:count]
        means += offset[..., None]
        return means

    def bounds(self, means: Array, errors: Array, sharper: Array | None = None) -> Array:
        """The bounds of the `means`, from bounds of the solutions' `errors` in the energy norm.

        Any `sharper` bounds of the means are used where they are smaller.
        """
        rounding = ROUNDING * np.maximum(means.max(axis=-1), -means.min(axis=-1))
        bounds = np.where(np.isnan(rounding), np.inf, errors)[..., None] * self.norms.clip(1e-300)
        if sharper is not None:
            np.fmin(bounds, sharper, out=bounds)
        bounds += np.nan_to_num(rounding)[..., None]
        return bounds
