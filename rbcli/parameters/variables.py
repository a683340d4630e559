"""Parameters and data variables: their ranges, and samples from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rbcli.arrays import Array, Mask, Rows
from rbcli.parameters.distributions import distribution

Columns = dict[str, Array]  # one (samples,) array a variable
MAX_CORNERS = 256
_FEW_RANDOM = 3
_LISTED = 12  # variables in a message


@dataclass
class Variable:
    """A parameter or data variable with its range, which is sampled in decades if `log`.

    `distribution` is text such as "normal(0, 1)", if the problem file gives one.
    """

    name: str
    low: float
    high: float
    reference: float
    log: bool = False
    distribution: str | None = None

    def quantiles(self, unit: Array, uniform: bool = False) -> Array:
        """Map probabilities to values by the distribution or, without one, by `from_unit`."""
        if self.distribution is None:
            return self.from_unit(unit, uniform)
        return distribution(self.name, self.low, self.high, self.distribution).from_unit(unit)

    def from_unit(self, unit: Array, uniform: bool = False) -> Array:
        """Map [0, 1] onto the range, by the variable's scale unless `uniform`."""
        if self.log and not uniform:
            values = self.low * (self.high / self.low) ** unit
        else:
            values = self.low + (self.high - self.low) * unit
        return np.where(unit == 1, self.high, values.clip(self.low, self.high))

    def from_decades(self, unit: Array) -> Array:
        """Map [0, 1] onto the range evenly in decades, down to a millionth where it reaches 0."""
        near, far = sorted((self.low, self.high), key=abs)
        least = near if near * far > 0 else 1e-6 * far
        values = least * (far / least) ** unit if far else 0 * unit
        return np.where(unit == 0, near, values).clip(self.low, self.high)

    def to_unit(self, values: Array) -> Array:
        if self.high == self.low:
            return np.full(np.shape(values), 0.5)
        if self.log:  # an extrapolated value may not be positive
            return np.log(np.maximum(values / self.low, 1e-300)) / np.log(self.high / self.low)
        return (values - self.low) / (self.high - self.low)

    def contains(self, values: Array) -> Mask:
        """Mark the values in the range, allowing for rounding such as that of `logspace`."""
        low, high = self.low - 1e-14 * abs(self.low), self.high + 1e-14 * abs(self.high)
        return (values >= low) & (values <= high)


def stream(seed: int, purpose: str) -> np.random.Generator:
    """A separate generator for each purpose, so that test samples are never training samples."""
    return np.random.default_rng([seed, *purpose.encode()])


def draw(
    variables: Sequence[Variable], count: int, rng: np.random.Generator, uniform: bool = False
) -> Columns:
    """Draw independent samples, each variable from its distribution if it has one."""
    unit = rng.random((count, len(variables)))
    return {v.name: v.quantiles(unit[:, i], uniform) for i, v in enumerate(variables)}


def cover(variables: Sequence[Variable], count: int, rng: np.random.Generator) -> Columns:
    """The reference, the corners of the box (in up to half of the samples), then random points.

    A tenth of the random coordinates lie on a face, where errors tend to peak.
    """
    dimension = len(variables)
    unit = (rng.random((count, dimension)) * 1.1 - 0.05).clip(0, 1)
    room = min(MAX_CORNERS, count // 2)
    if 2**dimension <= room:
        unit[1 : 1 + 2**dimension] = (np.arange(2**dimension)[:, None] >> np.arange(dimension)) & 1
    else:
        unit[1 : 1 + room // 2] = rng.integers(0, 2, (room // 2, dimension))
        unit[1:3] = np.arange(len(unit[1:3]))[:, None]
    columns = {v.name: v.from_unit(unit[:, i]) for i, v in enumerate(variables)}
    for variable in variables:
        columns[variable.name][0] = variable.reference
    return columns


def likely(variables: Sequence[Variable], count: int, rng: np.random.Generator) -> Columns:
    """Sample as `cover` does, but draw each variable that has a distribution from it."""
    random = [variable for variable in variables if variable.distribution]
    columns = cover([v for v in variables if not v.distribution], count, rng)
    columns |= draw(random, count, rng)
    for variable in random:
        columns[variable.name][0] = variable.reference
    return {variable.name: columns[variable.name] for variable in variables}


def plausible(variables: Sequence[Variable], count: int, rng: np.random.Generator) -> Columns:
    """Sample as `cover` does, unless so many variables are random that no query nears a corner."""
    is_random = sum(bool(variable.distribution) for variable in variables) > _FEW_RANDOM
    return (likely if is_random else cover)(variables, count, rng)


def reference_of(variables: Sequence[Variable]) -> Columns:
    return {variable.name: np.array([variable.reference]) for variable in variables}


def take(columns: Mapping[str, Array], rows: Rows | list[int]) -> Columns:
    return {name: column[rows] for name, column in columns.items()}


def row_count(columns: Mapping[str, Array]) -> int:
    """The number of samples, which is 1 for a problem without variables."""
    return max(map(len, columns.values()), default=1)


def describe(columns: Mapping[str, Array], row: int) -> str:
    """One sample as text for a message. Names that end in __ are rbdo's own."""
    shown = {name: column for name, column in columns.items() if not name.endswith("__")}
    parts = [f"{name} = {column[row]:.6g}" for name, column in shown.items()]
    return abbreviated(parts) or "any k"


def abbreviated(parts: list[str]) -> str:
    """Join what is said of each variable, and cut a long list short, as that of a random field."""
    rest = len(parts) - _LISTED
    return ", ".join(parts if rest < 2 else [*parts[:_LISTED], f"and {rest} more"])


def at_sample(columns: Mapping[str, Array], row: int, words: str = "at") -> str:
    """A clause for a message, which is empty if nothing varies."""
    return f" {words} {describe(columns, row)}" if columns else ""


def batches(count: int, size: float) -> list[slice]:
    step = max(1, int(size))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]
