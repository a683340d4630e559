"""Interval arithmetic: limits that a formula provably keeps while its variables roam a box."""

from collections.abc import Mapping
from functools import cache, reduce
from typing import Any

import numpy as np

from rbcli.expressions.tree import COMPARISONS, OPERATIONS, Expr

Interval = tuple[Any, Any]
_EVERYTHING = (-np.inf, np.inf)
_INCREASING = {
    *("+", "min", "max", "exp", "log", "log10", "sqrt", "tanh", "sinh", "atan", "asin"),
    *("sign", "floor", "ceil"),
}


def enclose(formula: Expr, box: Mapping[str, Interval]) -> Interval:
    """(low, high) around every value of `formula` on `box`; infinite where nothing is known."""

    @cache
    def limits(node: Expr) -> Interval:
        if node.is_number:
            return node.value, node.value
        if node.op == "name":
            return box[node.name]
        parts = [limits(arg) for arg in node.args]
        if all(low is high for low, high in parts):
            exact = OPERATIONS[node.op](*(low for low, _ in parts))
            return exact, exact
        low, high = _rule(node, parts)
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

    with np.errstate(all="ignore"):
        return limits(formula)


def _rule(node: Expr, parts: list[Interval]) -> Interval:
    op, (low, high) = node.op, parts[0]
    if op in _INCREASING:
        lows, highs = zip(*parts, strict=True)
        return OPERATIONS[op](*lows), OPERATIONS[op](*highs)
    if op == "*":
        return reduce(_times, parts)
    if op == "/":
        return _times(parts[0], _reciprocal(parts[1]))
    if op == "^":
        return _power(parts[0], parts[1], node.args[1])
    if op in ("abs", "cosh", "hypot"):
        lows, highs = zip(*map(_magnitude, parts), strict=True)
        return OPERATIONS[op](*lows), OPERATIONS[op](*highs)
    if op in ("sin", "cos"):  # neither has a slope above 1
        middle, radius = OPERATIONS[op]((low + high) / 2), (high - low) / 2
        return np.fmax(middle - radius, -1.0), np.fmin(middle + radius, 1.0)
    if op == "where":
        (always, maybe), either = _truth(parts[0]), _hull(parts[1:])
        low, high = (
            np.where(always, parts[1][end], np.where(maybe, either[end], parts[2][end]))
            for end in (0, 1)
        )
        return low, high
    if op == "interp":
        return _hull(parts[1 + len(parts) // 2 :])
    if op in COMPARISONS:
        return _compared(op, *parts)
    if op in ("and", "or", "not"):
        low, high = (OPERATIONS[op](*ends) for ends in zip(*map(_truth, parts), strict=True))
        return (high, low) if op == "not" else (low, high)
    return _EVERYTHING


def _truth(part: Interval) -> Interval:
    """Whether it is nowhere 0, and whether it may be other than 0."""
    low, high = part
    return (low > 0) | (high < 0), (low != 0) | (high != 0)


def _compared(op: str, left: Interval, right: Interval) -> Interval:
    """An infinite end may stand for a value that is undefined, so it decides nothing."""
    gaps = left[0] - right[1], left[1] - right[0]
    ends = [OPERATIONS[op](gap, 0) for gap in gaps]
    is_decided = (ends[0] == ends[1]) & np.isfinite(gaps[0] + gaps[1])
    is_decided = is_decided & ((gaps[0] >= 0) | (gaps[1] <= 0))
    return np.where(is_decided, ends[0], 0.0), np.where(is_decided, ends[0], 1.0)


def _hull(parts: list[Interval]) -> Interval:
    lows, highs = zip(*parts, strict=True)
    return reduce(np.minimum, lows), reduce(np.maximum, highs)


def _times(left: Interval, right: Interval) -> Interval:
    """An end of 0 times an infinite one is NaN, and lies between the other products."""
    products = [a * b for a in left for b in right]
    return reduce(np.fmin, products), reduce(np.fmax, products)


def _reciprocal(part: Interval) -> Interval:
    low, high = part
    safe = (low > 0) | (high < 0)
    return np.where(safe, np.divide(1, high), -np.inf), np.where(safe, np.divide(1, low), np.inf)


def _magnitude(part: Interval) -> Interval:
    low, high = part
    return np.maximum(np.maximum(low, -high), 0.0), np.maximum(-low, high)


def _power(base: Interval, exponent: Interval, formula: Expr) -> Interval:
    if formula.is_number and formula.value.is_integer():
        low, high = _magnitude(base) if formula.value % 2 == 0 else base
        result = np.power(low, abs(formula.value)), np.power(high, abs(formula.value))
        return result if formula.value > 0 else _reciprocal(result)
    base = (np.where(base[0] >= 0, base[0], np.nan), base[1])
    return _hull([(np.power(a, b),) * 2 for a in base for b in exponent])
