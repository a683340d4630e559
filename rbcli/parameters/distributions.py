"""The distribution of a parameter, cut to its range."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from inspect import signature
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError, naming


def _families() -> dict[str, Callable[..., Any]]:
    from scipy import stats  # It takes a second to import, and most problems do not need it.

    return {
        "uniform": lambda low, high: stats.uniform(low, high - low),
        "loguniform": lambda low, high: stats.loguniform(low, high),
        "normal": lambda mean, std: stats.norm(mean, std),
        "lognormal": lambda log_mean, log_std: stats.lognorm(log_std, scale=np.exp(log_mean)),
        "triangular": lambda low, peak, high: stats.triang(
            (peak - low) / (high - low), low, high - low
        ),
    }


@dataclass
class Distribution:
    """A quantile function, and the first and last probabilities that it maps into the range."""

    low: float
    high: float
    quantile: Callable[[Any], Any]
    first: float
    last: float

    @property
    def lost(self) -> float:
        return 1 - (self.last - self.first)

    def from_unit(self, unit: Array) -> Array:
        values = np.asarray(self.quantile(self.first + (self.last - self.first) * unit), float)
        return values.clip(self.low, self.high)


@np.errstate(all="ignore")
def distribution(name: str, low: float, high: float, given: Any) -> Distribution:
    """Read text such as "normal(2, 0.1)", a SciPy distribution, or None for uniform.

    It is cut to the range from `low` to `high`. Errors begin with `name`.
    """
    with naming(name):
        return (_from_text if isinstance(given, str) else _truncated)(low, high, given)


@lru_cache(maxsize=1024)
def _from_text(low: float, high: float, text: str) -> Distribution:
    return _truncated(low, high, text)


def _truncated(low: float, high: float, given: Any) -> Distribution:
    source = _families()["uniform"](low, high) if given is None else given
    # SciPy's frozen distributions call their quantile function `ppf`, and its newer ones `icdf`.
    quantile = getattr(source, "ppf", None) or getattr(source, "icdf", None)
    quantile = quantile or _parsed(str(source)).ppf
    try:
        median = np.asarray(quantile(0.5), float)
    except (TypeError, ValueError) as error:
        raise InputError(
            "its distribution lacks parameters.",
            "Give them, as in scipy.stats.poisson(3) or scipy.stats.Normal(mu=2, sigma=0.1).",
        ) from error
    if median.ndim:
        raise InputError("its distribution has arrays as parameters.", "Give one number for each.")
    if not np.isfinite(median):
        raise InputError(
            f"{given} is no distribution.",
            "Give a positive spread, and limits in rising order; those of loguniform are positive.",
        )
    first = _bisect(lambda probability: quantile(probability) < low)[1]
    last = _bisect(lambda probability: quantile(probability) <= high)[0]
    truncated = Distribution(low, high, quantile, first, last)
    if truncated.lost > 0.5 + 1e-9:
        raise InputError(
            f"{truncated.lost:.0%} of its distribution is outside [{low:g}, {high:g}].",
            "Check its units, or widen the range in the problem file and build the model again.",
        )
    return truncated


def _bisect(holds: Callable[[float], Any]) -> tuple[float, float]:
    """Return two probabilities, within 1e-12, that enclose the one where `holds` turns false.

    The CDF cannot give these for a discrete distribution. At the range's lower end it includes
    that end's own mass, and between whole numbers some of SciPy's are interpolated or NaN.
    """
    below, above = 0.0, 1.0
    while above - below > 1e-12:
        middle = (below + above) / 2
        below, above = (middle, above) if holds(middle) else (below, middle)
    return below, above


def _parsed(text: str) -> Any:
    if match := re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text):
        try:
            return _families()[match[1].lower()](*map(np.float64, match[2].split(",")))
        except (KeyError, TypeError, ValueError):
            pass
    forms = ", ".join(f"{family}{signature(make)}" for family, make in _families().items())
    raise InputError(f"cannot read the distribution '{text}'.", f"Write one of {forms}.")
