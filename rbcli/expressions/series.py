"""Functions of the coordinates that are given by numbers, such as the modes of a random field.

Each function is a sum of one covariance kernel, centred at many points. It is defined everywhere
in space, so it is the same function on every mesh.
"""

import base64
import hashlib
from collections.abc import Callable
from functools import cached_property, lru_cache
from operator import is_
from typing import Any, Self

import numpy as np

from rbcli.arrays import Array

# The correlation of two points, from their distance in correlation lengths.
KERNELS: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda r: np.exp(-0.5 * r * r),
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
}
_CACHED_NUMBERS = 6e7  # values that are kept for the point sets that were used last
_CHUNK = 100_000  # kernel values that are computed at a time


def correlations(kernel: str, points: Array, centres: Array) -> Array:
    """Return the kernel (points, centres). Both are given in correlation lengths."""
    from scipy.spatial.distance import cdist

    return KERNELS[kernel](cdist(points, centres))


class KernelSeries:
    """The functions f_i(p) = sum_j `weights`[j, i] kernel(|p / `lengths` - `centres`[j]|)."""

    def __init__(self, kernel: str, lengths: Array, centres: Array, weights: Array) -> None:
        self.kernel, self.lengths, self.centres, self.weights = kernel, lengths, centres, weights
        self._cache: dict[bytes, Array] = {}
        self._last: tuple[tuple[Any, ...], Array] = (), np.zeros(0)

    @cached_property
    def text(self) -> str:
        """The series as one word, which docs/format.md describes."""
        numbers = np.concatenate([self.lengths, self.centres.ravel(), self.weights.ravel()])
        data = base64.b64encode(numbers.astype("<f8").tobytes()).decode()
        return f"{self.kernel},{len(self.lengths)},{len(self.centres)},{data}"

    @cached_property
    def name(self) -> str:
        return f"mode_{hashlib.sha256(self.text.encode()).hexdigest()[:16]}"

    def __reduce__(self) -> tuple[Any, ...]:
        return read_series, (self.text,)

    @property
    def modes(self) -> list["Mode"]:
        return [Mode(self, index) for index in range(self.weights.shape[1])]

    def at(self, coordinates: tuple[Any, ...]) -> Array:
        """Return all functions (functions, ...) at the points with these coordinates.

        The result is kept, because every assembly asks for the same quadrature points again.
        """
        last, values = self._last
        if len(last) == len(coordinates) and all(map(is_, last, coordinates)):
            return values
        points = np.stack(np.broadcast_arrays(*coordinates), axis=-1) / self.lengths
        key = hashlib.sha1(np.ascontiguousarray(points).data, usedforsecurity=False).digest()
        if (known := self._cache.pop(key, None)) is None:
            known = self._evaluate(points.reshape(-1, len(self.lengths)))
        while self._cache and sum(own.size for own in self._cache.values()) > _CACHED_NUMBERS:
            del self._cache[next(iter(self._cache))]
        self._cache[key], values = known, known.reshape(len(known), *points.shape[:-1])
        self._last = coordinates, values
        return values

    def _evaluate(self, points: Array) -> Array:
        values, step = np.empty((self.weights.shape[1], len(points))), _CHUNK // len(self.centres)
        for start in range(0, len(points), step):
            kernel = correlations(self.kernel, points[start : start + step], self.centres)
            values[:, start : start + step] = (kernel @ self.weights).T
        values.flags.writeable = False
        return values


@lru_cache(maxsize=8)
def read_series(text: str) -> KernelSeries:
    """Return the series with this `text`."""
    kernel, dimension, count, data = text.split(",")
    if kernel not in KERNELS:
        raise ValueError(f"'{kernel:.40}' is no covariance")
    numbers, axes = np.frombuffer(base64.b64decode(data), "<f8"), int(dimension)
    lengths, centres, weights = np.split(numbers, [axes, axes + axes * int(count)])
    return KernelSeries(kernel, lengths, centres.reshape(-1, axes), weights.reshape(int(count), -1))


class Mode(str):
    """The name of one function of a series. It serves as a formula's operation, and is callable."""

    series: KernelSeries
    position: int

    def __new__(cls, series: KernelSeries, position: int) -> Self:
        self = super().__new__(cls, f"{series.name}_{position + 1}")
        self.series, self.position = series, position
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Mode, (self.series, self.position)

    def __call__(self, *coordinates: Any) -> Array:
        return self.series.at(coordinates)[self.position]
