"""The tables of a problem file that select a part of the mesh and prescribe values on it."""

from dataclasses import dataclass, field, replace

from rbcli.expressions.tree import Expr, replaced


@dataclass
class Stack:
    """The user's own representative fields, in place of a formula."""

    path: str
    field: str | None


@dataclass
class VectorField:
    """A given vector field: a formula for each component, or one that scales a `file`'s field."""

    entries: list[Expr]
    file: Stack | None = None


@dataclass
class Part:
    """The domain, a region, a boundary, a contact or a source, with what is prescribed there.

    `key` is its table, and `values` is by the key within it, such as `robin.value`: one
    formula, or a matrix row by row. A contact's `groups` are its two sides. The `groups` of a
    table that selects `at` some points are named after those points.
    """

    key: str
    name: str
    groups: list[int | str]
    where: Expr | None
    values: dict[str, list[Expr] | Stack]
    thickness: Expr | None = None
    point: list[Expr] = field(default_factory=list)
    vectors: dict[str, VectorField] = field(default_factory=dict)
    at: list[list[float]] = field(default_factory=list)

    def formulas(self) -> dict[str, list[Expr]]:
        """Every formula that is evaluated on the part, by its key within the table."""
        formulas = {inner: own for inner, own in self.values.items() if isinstance(own, list)}
        formulas |= {"thickness": [self.thickness]} if self.thickness else {}
        return formulas | {inner: vector.entries for inner, vector in self.vectors.items()}

    def with_replaced(self, nodes: dict[Expr, Expr]) -> "Part":
        """The same part with some subexpressions replaced in each of its `formulas`."""
        new = {inner: [replaced(f, nodes) for f in own] for inner, own in self.formulas().items()}
        return replace(
            self,
            values={inner: new.get(inner, own) for inner, own in self.values.items()},
            thickness=self.thickness and new["thickness"][0],
            vectors={inner: replace(v, entries=new[inner]) for inner, v in self.vectors.items()},
        )
