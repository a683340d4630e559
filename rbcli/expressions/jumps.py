"""Whether a formula can jump as a parameter moves. Samples cannot vouch for one that does."""

from collections.abc import Iterator, Sequence, Set

from rbcli.expressions.tree import COMPARISONS, COORDINATES, ZERO, Expr, apply

_STEPPED = {*COMPARISONS, "and", "or", "not", "sign", "floor", "ceil"}


def jumps(entries: Sequence[Expr], mapping: Sequence[Expr]) -> bool:
    """`entries` are in physical coordinates, which `mapping` may move with the parameters."""
    moved = {axis for axis, formula in zip(COORDINATES, mapping, strict=False) if formula.variables}
    return any(any(switches(entry, entry.variables | moved)) for entry in entries) or any(
        any(switches(formula, formula.variables)) for formula in mapping
    )


def switches(node: Expr, moving: Set[str]) -> Iterator[Expr]:
    """Piecewise constant formulas. While each keeps its value, `moving` cannot make it jump."""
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
