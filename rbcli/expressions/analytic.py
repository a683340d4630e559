"""How well a polynomial fits a formula, proved by ball arithmetic and Cauchy's estimate.

A ball is a real centre and a radius in the complex plane. If a formula stays within R of its
central value while its argument roams rho times the half-width of an interval, its derivative of
order n is at most n! R / (rho - 1)^n in units of that half-width. Interpolation at n Chebyshev
points therefore errs by at most 2 R / (2 rho - 2)^n. No sample is taken, so nothing can be aliased.

Functions with branches, such as `abs` and `where`, follow the branch at the centre. `branches`
tells where those change. The exported C is a trace of this code, so it never branches on a value.
"""

from collections.abc import Iterator, Mapping, Set
from functools import cache, reduce
from itertools import combinations
from math import inf
from typing import Any

import numpy as np

from rbcli.expressions.tree import COMPARISONS, OPERATIONS, ZERO, Expr, apply

Ball = tuple[Any, Any]
_STEPPED = {*COMPARISONS, "and", "or", "not", "sign", "floor", "ceil"}
_WIDENINGS = np.array([4.0, 16.0, 64.0])[:, None, None]  # the values of rho that are tried


def branches(node: Expr, changing: Set[str]) -> Iterator[Expr]:
    """Yield piecewise constant formulas, one of which changes at each jump or kink of `node`."""
    if node.names.isdisjoint(changing):
        return
    first = node.args[:1]
    if node.op in _STEPPED:
        yield node
    elif node.op in ("abs", "atan2"):
        yield apply("<", *first, ZERO)
    elif node.op == "where":
        yield apply("!=", *first, ZERO)
    elif node.op in ("min", "max"):
        yield from (apply("<", *pair) for pair in combinations(node.args, 2))
    elif node.op == "interp":
        yield from (apply("<", *first, knot) for knot in node.args[1 : 1 + len(node.args) // 2])
    for arg in node.args:
        yield from branches(arg, changing)


def polynomial_degree(node: Expr, degrees: Mapping[str, int]) -> float:
    """The degree of each branch of a formula, or inf. Names without `degrees` are constant."""
    if node.op == "name":
        return degrees.get(node.name, 0)
    if node.op in _STEPPED or node.names.isdisjoint(degrees):
        return 0
    parts = [polynomial_degree(arg, degrees) for arg in node.args]
    if node.op in ("+", "abs", "min", "max", "where") or not any(parts):
        return max(parts[node.op == "where" :])
    if node.op == "*" or (node.op in ("/", "interp") and not any(parts[1:])):
        return sum(parts)
    return parts[0] * node.args[1].value if _is_whole_power(node) else inf


def fit_error(formula: Expr, lines: Mapping[str, Ball], degree: int) -> tuple[Any, Any]:
    """Return the value at the middle of some intervals, and a bound of the interpolation error.

    Each name is linear in each interval, and `lines` gives its middle value and half of its change.
    They broadcast to (points, intervals). A name that is constant has the number 0.0 as its change.
    """

    @cache
    def ball(node: Expr) -> Ball:
        if node.is_number:
            return np.float64(node.value), 0.0
        if node.op == "name":
            middle, half = lines[node.name]
            return middle, half if isinstance(half, float) else np.abs(half) * _WIDENINGS
        parts = [ball(arg) for arg in node.args]
        centre = OPERATIONS[node.op](*(c for c, _ in parts))
        if node.op in _STEPPED or all(isinstance(r, float) for _, r in parts):
            return centre, 0.0
        radius = _radius(node, parts, centre)
        is_still = reduce(np.add, (r for _, r in parts)) == 0
        return centre, np.where(is_still, 0.0, np.where(radius >= 0, radius, np.inf))

    with np.errstate(all="ignore"):
        centre, radius = ball(formula)
        return centre, (2 * radius / (2 * _WIDENINGS - 2) ** (degree + 1)).min(axis=0)


def _is_whole_power(node: Expr) -> bool:
    exponent = node.args[-1]
    return node.op == "^" and exponent.is_number and exponent.value % 1 == 0 < exponent.value


def _radius(node: Expr, parts: list[Ball], value: Any) -> Any:
    """How far an operation can move from its central `value`. NaN or less than 0 means no limit."""
    op, (c, r) = node.op, parts[0]
    if op == "+":
        return reduce(np.add, (radius for _, radius in parts))
    if op == "*":
        return reduce(_times, parts)[1]
    if op == "/":
        return _times(parts[0], _power(parts[1], -1.0))[1]
    if _is_whole_power(node):
        return (np.abs(c) + r) ** node.args[1].value - np.abs(value)
    if op == "^" and isinstance(parts[1][1], float):
        return _power(parts[0], parts[1][0])[1]
    if op == "^":
        logarithm, spread = _times((np.log(c), -np.log(1 - r / c)), parts[1])
        return np.exp(logarithm + spread) - np.exp(logarithm)
    if op == "hypot":
        squares = [_times(part, part) for part in parts]
        return _power((value * value, squares[0][1] + squares[1][1]), 0.5)[1]
    if op == "atan2":
        return -np.log(1 - (r + parts[1][1]) / np.hypot(c, parts[1][0]))
    if op == "where":
        return np.where(c, parts[1][1], parts[2][1])
    if op in ("min", "max"):
        return reduce(np.maximum, (np.where(own == value, radius, 0.0) for own, radius in parts))
    if op == "interp":
        return _table(parts[0], parts[1 : 1 + len(parts) // 2], parts[1 + len(parts) // 2 :])
    return _function(op, c, r, value)


def _function(op: str, c: Any, r: Any, value: Any) -> Any:
    if op == "abs":
        return r
    if op == "sqrt":
        return _power((c, r), 0.5)[1]
    if op == "exp":
        return np.exp(c + r) - value
    if op in ("log", "log10"):
        return -np.log(1 - r / c)
    if op in ("sin", "cos", "sinh", "cosh"):
        return (np.cosh(c) if op.endswith("h") else 1) * (np.exp(r) - 1)
    if op == "atan":
        return r / np.maximum(np.hypot(1, c) - r, 0) ** 2
    if op in ("asin", "acos"):
        return r / (1 - np.abs(c) - r)
    if op not in ("tan", "tanh"):
        return np.inf + r
    most = np.where(r < 1.5, np.tan(r), np.nan)  # of the tangent of the displacement
    near = (1 + value * value) * most / np.maximum(1 - np.abs(value) * most, 0)
    if op == "tan":
        return near
    return np.fmin(near, 4 / np.maximum(np.exp(2 * (np.abs(c) - r)) - 1, 0))  # far out it is flat


def _times(left: Ball, right: Ball) -> Ball:
    (a, r), (b, s) = left, right
    return a * b, np.abs(a) * s + np.abs(b) * r + r * s


def _power(base: Ball, exponent: Any) -> Ball:
    c, r = base
    value = np.power(c, exponent)
    return value, np.abs(value) * (np.maximum(1 - r / np.abs(c), 0) ** -np.abs(exponent) - 1)


def _table(argument: Ball, knots: list[Ball], values: list[Ball]) -> Any:
    def difference(left: Ball, right: Ball) -> Ball:
        return left[0] - right[0], left[1] + right[1]

    radius = values[0][1]
    for low, high, first, last in zip(knots, knots[1:], values, values[1:], strict=False):
        share = _times(difference(argument, low), _power(difference(high, low), -1.0))
        inside = first[1] + _times(share, difference(last, first))[1]
        radius = np.where(argument[0] < low[0], radius, inside)
    return np.where(argument[0] < knots[-1][0], radius, values[-1][1])
