"""Numbers with no more digits than their errors justify."""

from decimal import ROUND_CEILING, Context
from math import floor, isfinite, log10

_MOST = 10


def rounded(value: float, error: float) -> str:
    """The last digit shown is the first that the error can change."""
    if not isfinite(value) or value == 0:
        return f"{value + 0:g}"
    if not isfinite(error):
        return f"{value:.3g}"
    leading = floor(log10(abs(value)))
    last = max(floor(log10(error)) if error > 0 else leading - _MOST, leading - _MOST + 1)
    value = round(value, -last) + 0
    if -4 <= max(leading, last) < 7 and last <= 0:
        return f"{value:.{-last}f}"
    return f"{value:.{max(0, floor(log10(abs(value))) - last)}e}" if value else "0"


def upward(error: float) -> str:
    """Two digits, rounded up, so that a bound stays one."""
    if not isfinite(error) or error == 0:
        return f"{error:g}"
    return f"{float(Context(2, ROUND_CEILING).create_decimal(repr(float(error)))):.1e}"


def mesh_error(error: float | None) -> str:
    if error is None:
        return "not measured"
    return upward(error) if isfinite(error) else "does not converge"
