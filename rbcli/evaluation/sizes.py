"""The reference sizes by which the outputs' errors are divided."""

import numpy as np

from rbcli.arrays import Array
from rbcli.problem.outputs import PEAKS, OutputKind, OutputSpec

_LEVELS = (OutputKind.MEAN, OutputKind.POINT, *PEAKS)


def output_sizes(specs: list[OutputSpec], outputs: Array, offsets: Array) -> Array:
    """Return a positive reference size for each of `outputs` (samples, outputs).

    A temperature is measured from the offset where that is nearer than zero, so kelvin do not
    shrink its relative error. An output that changes sign counts as at least 10 % of its median.
    """
    shifts = offsets[:, None] * [spec.kind in _LEVELS for spec in specs]
    sizes = np.full(outputs.shape, np.inf)
    for own in map(np.nan_to_num, (outputs, outputs - shifts)):
        crosses = own.min(axis=0) * own.max(axis=0) <= 0
        typical = np.array([np.median(np.abs(c[c != 0])) if c.any() else np.inf for c in own.T])
        sizes = np.minimum(sizes, np.maximum(np.abs(own), np.where(crosses, 0.1, 1e-3) * typical))
    return np.where(np.isfinite(sizes), sizes, 1)


def with_floor_for_extremes(specs: list[OutputSpec], sizes: Array) -> Array:
    """Give each extreme at least the size of the largest temperature, in (samples, outputs).

    In time, the coldest place of a heated part may stay as it began, and so have no size itself.
    """
    largest = (sizes * [spec.kind in _LEVELS for spec in specs]).max(axis=1, keepdims=True)
    return np.where([spec.kind in PEAKS for spec in specs], largest, sizes)
