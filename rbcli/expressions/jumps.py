"""Whether a formula can jump as a parameter moves. Samples cannot vouch for one that does."""

from collections.abc import Iterator, Sequence, Set
from itertools import islice
from math import pi

from rbcli.expressions.tree import (
    COMPARISONS,
    COORDINATES,
    ZERO,
    Expr,
    apply,
    multiply,
    negate,
    number,
    replaced,
    subtract,
    symbol,
)

_STEPPED = {*COMPARISONS, "and", "or", "not", "sign", "floor", "ceil"}
_MOST_BRANCHES = 16


def jumps(entries: Sequence[Expr], mapping: Sequence[Expr], riding: Sequence[Expr] = ()) -> bool:
    """Whether a jump of the physical formulas `entries` moves with the parameters or the map.

    The steps in `riding` are known to stay where they are in the mesh.
    """
    fixed = dict.fromkeys(riding, symbol("riding__"))
    moved = {axis for axis, formula in zip(COORDINATES, mapping, strict=False) if formula.variables}
    return any(
        any(switches(replaced(entry, fixed) if fixed else entry, entry.variables | moved))
        for entry in entries
    ) or any(any(switches(formula, formula.variables)) for formula in mapping)


def switches(node: Expr, moving: Set[str]) -> Iterator[Expr]:
    """Return piecewise constant formulas, one of which changes where `moving` causes a jump."""
    if node.names.isdisjoint(moving):
        return
    if node.op in _STEPPED:
        yield node
        return
    if node.op == "atan2":
        yield apply("sign", node.args[0])
    elif node.op == "where" and node.args[0].names & moving:
        yield apply("!=", node.args[0], ZERO)
    for arg in node.args:
        yield from switches(arg, moving)


def parts(formula: Expr) -> Iterator[Expr]:
    """The formula and all its parts that depend on the coordinates."""
    if formula.is_spatial:
        yield formula
        for arg in formula.args:
            yield from parts(arg)


def steps(formula: Expr) -> list[Expr]:
    """The comparisons, signs and roundings that can make the formula jump in space."""
    wanted = _STEPPED - {"and", "or", "not"}
    return list(dict.fromkeys(part for part in parts(formula) if part.op in wanted))


def argument(step: Expr) -> Expr:
    """Return a step's argument, which for a comparison is the difference of its sides."""
    return subtract(*step.args) if step.op in COMPARISONS else step.args[0]


def level_sets(step: Expr) -> list[Expr]:
    """Formulas such that the step jumps only where one of them changes its sign.

    Each branch of an `abs`, `min` or `max` has its own, so abs(x - 1) < 0.1 gives two planes.
    """
    whole = argument(step)
    if step.op in ("floor", "ceil"):
        return [apply("sin", multiply(number(pi), whole))]
    branches = list(islice(_branches(whole), _MOST_BRANCHES + 1))
    branches = branches if len(branches) <= _MOST_BRANCHES else [whole]
    return [branch for branch in dict.fromkeys(branches) if branch.is_spatial]


def _branches(formula: Expr) -> Iterator[Expr]:
    kink = next((part for part in parts(formula) if part.op in ("abs", "min", "max")), None)
    if kink is None:
        yield formula
        return
    for choice in (*kink.args, *([negate(kink.args[0])] if kink.op == "abs" else [])):
        yield from _branches(replaced(formula, {kink: choice}))
