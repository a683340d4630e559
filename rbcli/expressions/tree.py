"""Formulas as immutable trees, built through constructors that fold constants."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import numpy as np

from rbcli.errors import InputError
from rbcli.expressions.series import Mode

COORDINATES = ("x", "y", "z")
MAX_NODES = 50_000
MAX_DEPTH = 120


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    # A comparison is 0.0 or 1.0, so that it adds and subtracts like any other number.
    return lambda *values: test(*values) * 1.0


def _interp(t: Any, *table: Any) -> Any:
    """Piecewise linear through (knots, values), constant outside; both may vary by sample."""
    knots, values = table[: len(table) // 2], table[len(table) // 2 :]
    if isinstance(t, np.ndarray) and all(isinstance(entry, float) for entry in table):
        return np.interp(t, knots, values) if (np.diff(knots) > 0).all() else np.nan * t
    result = values[0]
    for low, high, end in zip(knots, knots[1:], values[1:], strict=False):
        share = np.clip((t - low) / (high - low), 0.0, 1.0)
        result = np.where(high > low, (1 - share) * result + share * end, np.nan)
    return result


# name: (number of arguments or None for any, implementation)
FUNCTIONS: dict[str, tuple[int | None, Callable[..., Any]]] = {
    **{
        name: (1, getattr(np, name))
        for name in (
            *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
            *("exp", "log", "log10", "sqrt", "abs", "sign", "floor", "ceil"),
        )
    },
    "atan2": (2, np.arctan2),
    "hypot": (2, np.hypot),
    "min": (None, lambda *values: reduce(np.minimum, values)),
    "max": (None, lambda *values: reduce(np.maximum, values)),
    "where": (3, np.where),
    "interp": (None, _interp),
}
COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}


class _Operations(dict[str, Callable[..., Any]]):
    """The implementation of each operation. A Mode is its own implementation."""

    def __missing__(self, op: str) -> Mode:
        if not isinstance(op, Mode):
            raise KeyError(op)
        return op


OPERATIONS = _Operations(
    {
        "+": lambda *values: reduce(np.add, values),
        "*": lambda *values: reduce(np.multiply, values),
        "/": np.divide,
        "^": np.power,
        "and": _truth(np.logical_and),
        "or": _truth(np.logical_or),
        "not": _truth(np.logical_not),
        **{name: _truth(test) for name, test in COMPARISONS.items()},
        **{name: function for name, (_, function) in FUNCTIONS.items()},
    }
)


class Expr:
    """A number, a name, or an operation on other formulas. Equal formulas are one object."""

    __slots__ = ("__weakref__", "args", "depth", "name", "names", "op", "size", "value")
    _known: ClassVar["WeakValueDictionary[Any, Expr]"] = WeakValueDictionary()

    op: str
    args: tuple["Expr", ...]
    value: float
    name: str
    names: frozenset[str]
    size: int
    depth: int

    def __new__(
        cls, op: str, args: tuple["Expr", ...] = (), value: float = 0.0, name: str = ""
    ) -> "Expr":
        key = (op, args, value, name)
        known = cls._known.get(key)
        if known is not None:
            return known
        self = super().__new__(cls)
        self.op, self.args, self.value, self.name = key
        self.names = frozenset([name] if name else []).union(*(arg.names for arg in args))
        self.size = 1 + sum(arg.size for arg in args)
        self.depth = 1 + max((arg.depth for arg in args), default=0)
        if self.size > MAX_NODES or self.depth > MAX_DEPTH:
            raise InputError(
                f"Written out with its definitions and derivatives, the expression passes the "
                f"limit of {MAX_NODES:,} operations or {MAX_DEPTH} levels.",
                "Simplify it.",
            )
        cls._known[key] = self
        return self

    def __reduce__(self) -> tuple[Any, ...]:  # Dask sends formulas to its workers
        return Expr, (self.op, self.args, self.value, self.name)

    @property
    def is_number(self) -> bool:
        return self.op == "number"

    @property
    def is_spatial(self) -> bool:
        return not self.names.isdisjoint(COORDINATES)

    @property
    def variables(self) -> frozenset[str]:
        """The names other than coordinates."""
        return self.names.difference(COORDINATES)

    def __str__(self) -> str:
        """Text that parses back to this formula, unless it has a Mode: see `parse.stored`."""
        if self.is_number:
            text = repr(self.value).removesuffix(".0")
            return f"({text})" if self.value < 0 else text
        if self.op == "name":
            return self.name
        parts = [str(arg) for arg in self.args]
        if self.op == "interp":
            middle = 1 + len(parts) // 2
            knots, values = ", ".join(parts[1:middle]), ", ".join(parts[middle:])
            return f"interp({parts[0]}, [{knots}], [{values}])"
        if self.op in FUNCTIONS or isinstance(self.op, Mode):
            return f"{self.op}({', '.join(parts)})"
        if self.op == "not":
            return f"(not {parts[0]})"
        return "(" + f" {self.op} ".join(parts) + ")"

    def __repr__(self) -> str:
        return f"Expr({self})"


def number(value: float) -> Expr:
    if not math.isfinite(value):
        raise InputError(
            "A constant part of the expression is not a finite number.",
            "Look for a division by zero, a huge power, or the root or log of a negative number.",
        )
    return Expr("number", value=float(value) + 0.0)


def symbol(name: str) -> Expr:
    return Expr("name", name=name)


ZERO, ONE, MINUS_ONE = number(0), number(1), number(-1)


def _flatten(op: str, parts: Iterable[Expr]) -> tuple[list[float], list[Expr]]:
    flat = [arg for part in parts for arg in (part.args if part.op == op else (part,))]
    return [p.value for p in flat if p.is_number], [p for p in flat if not p.is_number]


def add(*terms: Expr) -> Expr:
    constants, rest = _flatten("+", terms)
    constant = number(sum(constants))
    if constant is not ZERO or not rest:
        rest.append(constant)
    return rest[0] if len(rest) == 1 else Expr("+", tuple(rest))


def multiply(*factors: Expr) -> Expr:
    constants, rest = _flatten("*", factors)
    constant = number(math.prod(constants))
    if constant is ZERO or not rest:
        return constant
    if constant is not ONE:
        rest.insert(0, constant)
    return rest[0] if len(rest) == 1 else Expr("*", tuple(rest))


def negate(formula: Expr) -> Expr:
    return multiply(MINUS_ONE, formula)


def subtract(left: Expr, right: Expr) -> Expr:
    return add(left, negate(right))


def substitute(formula: Expr, names: Mapping[str, Expr]) -> Expr:
    if formula.names.isdisjoint(names):
        return formula
    if formula.op == "name":
        return names[formula.name]
    return apply(formula.op, *(substitute(arg, names) for arg in formula.args))


def replaced(formula: Expr, parts: Mapping[Expr, Expr]) -> Expr:
    """The formula with other formulas in place of some of its parts."""
    if formula in parts or not formula.args:
        return parts.get(formula, formula)
    return apply(formula.op, *(replaced(arg, parts) for arg in formula.args))


def apply(op: str, *args: Expr) -> Expr:
    """The formula `op(args)`, simplified where that is exact."""
    if op == "+":
        return add(*args)
    if op == "*":
        return multiply(*args)
    if all(arg.is_number for arg in args):
        with np.errstate(all="ignore"):
            return number(float(OPERATIONS[op](*(np.float64(arg.value) for arg in args))))
    if op in ("/", "^") and args[1] is ONE:
        return args[0]
    if op == "/" and args[0] is ZERO:
        return ZERO
    if op == "^" and args[1] is ZERO:
        return ONE
    if op == "where" and (args[0].is_number or args[1] is args[2]):
        return args[2] if args[0] is ZERO else args[1]
    return Expr(op, args)
