"""The parts of an exported program that power maps add to: the range check, and the results."""

from typing import Any

import numpy as np

from rbcli.arrays import Array, Mask
from rbcli.online.bundle import Bundle
from rbcli.outputs.output import ROUNDING, Outputs
from rbcli.parameters.power_maps import tile_variables


def watts_inside(bundle: Bundle, watts: Any) -> Mask:
    """Whether the `watts` (1, tiles) of all tiles are in their ranges."""
    if not (tiles := tile_variables(bundle.model.expansion.power_maps)):
        return np.ones(1, bool)
    low, high = np.array([(tile.low, tile.high) for tile in tiles]).T
    return ((watts >= low - 1e-14 * abs(low)) & (watts <= high + 1e-14 * abs(high))).all(axis=1)


def listed_results(
    bundle: Bundle,
    outputs: Outputs,
    u: Array,
    offset: Array,
    error: Array,
    sharper: Array | None = None,
) -> list[Array]:
    """The bounds of the outputs and of the tiles' means, and then their values.

    `error` bounds that of u in the energy norm, and `sharper` those of the means.
    """
    names = [output.name for output in bundle.model.functionals.outputs]
    bounds, values = ([part[name] for name in names] for part in (outputs.bounds, outputs.values))
    if tiles := bundle.model.functionals.tiles:
        values.append(u @ tiles.sampler + offset[:, None])
        plain = error[:, None] * tiles.norms.clip(1e-300)
        bounds.append(
            np.fmin(plain, plain if sharper is None else sharper) + ROUNDING * abs(values[-1])
        )
    return bounds + values
