"""The parts of an exported program that power maps add to: the range check, and the results."""

from typing import Any

import numpy as np

from rbcli.arrays import Array, Mask
from rbcli.online.bundle import Bundle
from rbcli.outputs.output import ROUNDING, Outputs
from rbcli.parameters.power_maps import tile_ranges
from rbcli.parameters.variables import Variable


def watts_inside(bundle: Bundle, watts: Any) -> Mask:
    """Whether the `watts` (1, tiles) of all tiles are in their ranges."""
    maps, inside = bundle.model.expansion.power_maps, np.ones(1, bool)
    for each, tiles in zip(maps, tile_ranges(maps), strict=True):
        allowed = Variable(each.name, each.low, each.high, each.low)
        inside = inside & allowed.contains(watts[:, tiles]).all(axis=1)
    return inside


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
