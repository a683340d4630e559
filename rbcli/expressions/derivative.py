"""Symbolic derivatives. Jumps contribute nothing: the result holds piece by piece."""

from collections.abc import Callable
from functools import cache
from itertools import permutations
from math import log

from rbcli.expressions.polynomial import expand
from rbcli.expressions.series import Mode
from rbcli.expressions.tree import (
    MINUS_ONE,
    ONE,
    ZERO,
    Expr,
    add,
    apply,
    multiply,
    negate,
    number,
    subtract,
)


def _square(u: Expr) -> Expr:
    return apply("^", u, number(2))


def _over(u: Expr) -> Expr:
    return apply("/", ONE, u)


_OUTER: dict[str, Callable[[Expr], Expr]] = {
    "sin": lambda u: apply("cos", u),
    "cos": lambda u: negate(apply("sin", u)),
    "tan": lambda u: _over(_square(apply("cos", u))),
    "asin": lambda u: _over(apply("sqrt", subtract(ONE, _square(u)))),
    "acos": lambda u: negate(_OUTER["asin"](u)),
    "atan": lambda u: _over(add(ONE, _square(u))),
    "sinh": lambda u: apply("cosh", u),
    "cosh": lambda u: apply("sinh", u),
    "tanh": lambda u: subtract(ONE, _square(apply("tanh", u))),
    "exp": lambda u: apply("exp", u),
    "log": _over,
    "log10": lambda u: _over(multiply(number(log(10)), u)),
    "sqrt": lambda u: apply("/", number(0.5), apply("sqrt", u)),
    "abs": lambda u: apply("sign", u),
}


def derivative(formula: Expr, name: str) -> Expr:
    """The partial derivative of `formula` by the variable `name`."""

    @cache
    def d(node: Expr) -> Expr:
        if name not in node.names:
            return ZERO
        op, args = node.op, node.args
        if op == "name":
            return ONE
        if op == "+":
            return add(*map(d, args))
        if op == "*":
            return add(*(_product(*args[:i], d(a), *args[i + 1 :]) for i, a in enumerate(args)))
        if op in _OUTER:
            return multiply(_OUTER[op](args[0]), d(args[0]))
        if op in ("min", "max"):
            result = d(args[-1])
            for arg in args[-2::-1]:
                result = apply("where", apply("==", arg, node), d(arg), result)
            return result
        if op == "where":
            return apply("where", args[0], d(args[1]), d(args[2]))
        if op == "interp":
            return d(_as_pieces(args))
        if isinstance(op, Mode):
            return add(*(multiply(d(arg), _slope(op, args, i)) for i, arg in enumerate(args)))
        if op not in ("/", "^", "atan2", "hypot"):
            return ZERO  # comparisons, logic and rounding are piecewise constant
        u, v = args
        if op == "/":
            return subtract(multiply(d(u), _over(v)), apply("/", multiply(u, d(v)), _square(v)))
        if op == "atan2":
            turn = subtract(multiply(v, d(u)), multiply(u, d(v)))
            return apply("/", turn, add(_square(u), _square(v)))
        if op == "hypot":
            return apply("/", add(multiply(u, d(u)), multiply(v, d(v))), node)
        by_base = multiply(v, apply("^", u, add(v, MINUS_ONE)), d(u))
        return by_base if d(v) is ZERO else add(by_base, multiply(node, apply("log", u), d(v)))

    return d(formula)


def _slope(mode: Mode, args: tuple[Expr, ...], axis: int) -> Expr:
    """Return a mode's slope along an axis, as a central difference with about seven digits."""
    step = 1e-4 * float(mode.series.lengths[axis])
    ahead, behind = (
        Expr(mode, (*args[:axis], add(args[axis], number(shift)), *args[axis + 1 :]))
        for shift in (step, -step)
    )
    return multiply(number(0.5 / step), subtract(ahead, behind))


def _product(*parts: Expr) -> Expr:
    """Multiply, writing |v| for v sign(v), so that intervals show that |v|^p v rises."""
    whole = multiply(*parts)
    factors = whole.args if whole.op == "*" else ()
    for (i, sign), (j, other) in permutations(enumerate(factors), 2):
        for side in (ONE, MINUS_ONE) if sign.op == "sign" else ():
            if expand(multiply(side, other)) == expand(sign.args[0]):
                rest = (factor for k, factor in enumerate(factors) if k not in (i, j))
                return multiply(side, apply("abs", *sign.args), *rest)
    return whole


def _as_pieces(args: tuple[Expr, ...]) -> Expr:
    """Rewrite `interp` as a sum of clipped ramps."""
    t, middle = args[0], 1 + len(args) // 2
    knots, values = args[1:middle], args[middle:]
    terms = [values[0]]
    for low, high, start, end in zip(knots, knots[1:], values, values[1:], strict=False):
        ramp = apply("/", subtract(t, low), subtract(high, low))
        share = apply(
            "where", apply("<", t, low), ZERO, apply("where", apply("<", t, high), ramp, ONE)
        )
        terms.append(multiply(subtract(end, start), share))
    return add(*terms)
