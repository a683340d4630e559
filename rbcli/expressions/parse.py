"""Text to formula, by precedence climbing over a fixed grammar. Nothing is run as Python."""

import difflib
import math
import re
from collections.abc import Callable, Collection

from rbcli.errors import InputError
from rbcli.expressions import tree
from rbcli.expressions.derivative import derivative
from rbcli.expressions.jumps import parts
from rbcli.expressions.series import Mode, read_series
from rbcli.expressions.tree import COMPARISONS, FUNCTIONS, Expr, apply, number

MAX_LENGTH = 20_000
MAX_NESTING = 60

NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME}|\*\*|[<>=!]=|\S)"
)
_BINDING = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6}
_NOT, _SIGN = 3, 7
_CONSTANTS = {"pi": math.pi, "true": 1.0, "false": 0.0}
_ALIASES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2"}
RESERVED = frozenset({*tree.COORDINATES, *_CONSTANTS, *FUNCTIONS, "diff", "and", "or", "not"})

Resolver = Callable[[str], Expr]


def parse(text: str, resolve: Resolver) -> Expr:
    """Parse a user's expression. `resolve` turns a name into a formula, or raises."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"The expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}.",
            "Move repeated parts into [definitions].",
        )
    return _Parser(text, resolve, MAX_NESTING).whole()


def stored(formula: Expr) -> str:
    """Return a formula's text. Each series that it uses follows, after a semicolon."""
    series = {p.op.series.name: p.op.series for p in parts(formula) if isinstance(p.op, Mode)}
    return ";".join([str(formula), *(own.text for own in series.values())])


def restore(text: str) -> Expr:
    """Parse what `stored` wrote, which may be longer and deeper than a user's text."""
    formula, *series = text.split(";")
    parser = _Parser(formula, tree.symbol, 2 * tree.MAX_DEPTH + 4)
    parser.modes = {str(mode): mode for own in series for mode in read_series(own).modes}
    return parser.whole()


def suggestion(word: str, known: Collection[str], kind: str) -> str:
    """The remedy for an unknown word: the nearest known one, and the list of them."""
    by_lower = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), list(by_lower), n=1)
    hint = f"Did you mean '{by_lower[near[0]]}'? " if near else ""
    return f"{hint}Known {kind}: {', '.join(known) or 'none'}."


class _Parser:
    def __init__(self, text: str, resolve: Resolver, nesting: int) -> None:
        matches = list(_TOKEN.finditer(text.rstrip()))
        self.tokens = [match[1] for match in matches] + [""]
        self.columns = [match.start(1) + 1 for match in matches]
        self.position = 0
        self.resolve = resolve
        self.levels_left = nesting
        self.modes: dict[str, Mode] = {}

    def whole(self) -> Expr:
        result = self.expression()
        self.expect("")
        return result

    def accept(self, *tokens: str) -> bool:
        is_next = self.tokens[self.position] in tokens
        self.position += is_next
        return is_next

    def expect(self, token: str) -> None:
        if not self.accept(token):
            raise self.unexpected(f"'{token}'" if token else "an operator")

    def unexpected(self, wanted: str) -> InputError:
        token = self.tokens[self.position]
        actual = f"'{token}' at character {self.columns[self.position]}" if token else "its end"
        return InputError(
            f"The expression has {actual} where {wanted} should be.",
            "Write arithmetic such as 2*k1 + sin(pi*x)^2, with == to compare and a decimal point.",
        )

    def expression(self, floor: int = 0) -> Expr:
        self.levels_left -= 1
        if self.levels_left < 0:
            raise InputError(
                f"The expression is nested beyond the limit of {MAX_NESTING} levels.", "Flatten it."
            )
        left = self.operand()
        while (binding := _BINDING.get(op := self.tokens[self.position], 0)) > floor:
            if op in COMPARISONS:
                left = self.comparison(left)
            elif op in ("+", "-"):
                terms = [left]
                while (op := self.tokens[self.position]) in ("+", "-"):
                    self.position += 1
                    term = self.expression(binding)
                    terms.append(term if op == "+" else tree.negate(term))
                left = tree.add(*terms)
            else:
                self.position += 1
                left = apply(op, left, self.expression(binding))
        self.levels_left += 1
        return left

    def comparison(self, left: Expr) -> Expr:
        """Parse comparisons. A chain such as 0 < x < 1 means that both hold."""
        result = None
        while (op := self.tokens[self.position]) in COMPARISONS:
            self.position += 1
            right = self.expression(_BINDING[op])
            link = apply(op, left, right)
            result, left = (link if result is None else apply("and", result, link)), right
        return result or left

    def operand(self) -> Expr:
        if self.accept("not"):
            return apply("not", self.expression(_NOT))
        if self.accept("-"):
            return tree.negate(self.expression(_SIGN))
        if self.accept("+"):
            return self.expression(_SIGN)
        if self.accept("("):
            base = self.expression()
            self.expect(")")
        else:
            base = self.word()
        return apply("^", base, self.expression(_SIGN)) if self.accept("**", "^") else base

    def word(self) -> Expr:
        token = self.tokens[self.position]
        if re.match(r"\.?[0-9]", token):
            self.position += 1
            return number(float(token))
        if not re.match(NAME, token) or token in _BINDING:
            raise self.unexpected("a number, a name or '('")
        self.position += 1
        if self.accept("("):
            return self.call(_ALIASES.get(token, token))
        return number(_CONSTANTS[token]) if token in _CONSTANTS else self.resolve(token)

    def items(self, closing: str) -> list[Expr]:
        formulas = [self.expression()]
        while self.accept(","):
            formulas.append(self.expression())
        self.expect(closing)
        return formulas

    def call(self, name: str) -> Expr:
        if name == "interp":
            return self.interpolation()
        if name in self.modes:
            return Expr(self.modes[name], tuple(self.items(")")))
        if name != "diff" and name not in FUNCTIONS:
            known = sorted([*FUNCTIONS, "diff"])
            raise InputError(f"Unknown function '{name}'.", suggestion(name, known, "functions"))
        args = self.items(")")
        if name == "diff":
            if len(args) != 2 or args[1].op != "name":
                raise InputError("diff takes an expression and a variable.", "Write diff(u, x).")
            return derivative(args[0], args[1].name)
        wanted = FUNCTIONS[name][0]
        if len(args) != (wanted or max(len(args), 2)):
            raise InputError(
                f"{name} is given {len(args)} argument(s).", f"Give it {wanted or 'two or more'}."
            )
        return apply(name, *args)

    def interpolation(self) -> Expr:
        argument = self.expression()
        lists = []
        for _ in range(2):
            self.expect(",")
            self.expect("[")
            lists.append(self.items("]"))
        self.expect(")")
        knots, values = lists
        fixed = [knot.value for knot in knots if knot.is_number]
        if len(knots) != len(values) or len(knots) < 2 or fixed != sorted(set(fixed)):
            raise InputError(
                "interp needs two or more increasing knots, and as many values.",
                "Write interp(t, [0, 1, 2], [5, 7, 6]).",
            )
        return apply("interp", argument, *knots, *values)
