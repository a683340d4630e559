"""Evaluate formulas on arrays, computing each shared part once."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.expressions.tree import OPERATIONS, ZERO, Expr, add, multiply, symbol

Values = Mapping[str, Any]
_KEPT_NUMBERS = 2e7  # of a series' fields
_LONG_SERIES = 8  # terms, from which on a sum of factor(k) field(x) is one matrix product


class CompiledFormulas:
    """Formulas as one straight-line list of NumPy calls. Values broadcast against each other."""

    def __init__(self, formulas: Sequence[Expr]) -> None:
        self._slots: dict[Expr, int] = {}
        self._start: list[Any] = []
        self._inputs: list[tuple[int, str]] = []
        self._steps: list[tuple[int, Callable[..., Any], list[int], list[int]]] = []
        self._results = [self._place(formula) for formula in formulas]
        needed = set(self._results)
        for _, _, args, finished in reversed(self._steps):  # free each array after its last use
            finished.extend(set(args) - needed)
            needed.update(args)

    def _place(self, node: Expr) -> int:
        if node not in self._slots:
            # Factors that vary only by sample or only in space are combined while still small.
            args, operation = node.args, OPERATIONS[node.op] if node.args else None
            if node.op == "+" and (series := _Series.of(args)):
                args, operation = series.args, series
            elif node.op in ("+", "*"):
                args = tuple(sorted(args, key=lambda a: (a.is_spatial, bool(a.variables))))
            slots = [self._place(arg) for arg in args]
            slot = self._slots[node] = len(self._start)
            self._start.append(np.float64(node.value))
            if node.op == "name":
                self._inputs.append((slot, node.name))
            elif operation:
                self._steps.append((slot, operation, slots, []))
        return self._slots[node]

    def __call__(self, values: Values) -> list[Any]:
        """Return each formula's values. They are NaN or infinite where it is undefined."""
        memory = self._start.copy()
        for slot, name in self._inputs:
            memory[slot] = values[name]
        if self._steps:
            with np.errstate(all="ignore"):
                for slot, operation, args, finished in self._steps:
                    memory[slot] = operation(*[memory[arg] for arg in args])
                    for arg in finished:
                        memory[arg] = None
        return [memory[slot] for slot in self._results]

    def columns(self, values: Values, count: int) -> Array:
        """The results side by side, (count, formulas), for values of shape (count,).

        If the kernel is tracing any of the values, the table is traced too.
        """
        results = self(values)
        for value in values.values():
            if hasattr(value, "tape"):
                columns = (np.broadcast_to(result, count) for result in results)
                return np.column_stack([value[:, None][:, :0], *columns])
        table = np.empty((count, len(results)))
        for column, result in enumerate(results):
            table[:, column] = result
        return table


class _Series:
    """A long sum of factor(k) field(x), such as a random field, as one matrix product.

    Its `args` are the other terms, the coordinates and the factors. The fields at the last points
    are kept, because batch after batch asks for the same quadrature points.
    """

    def __init__(self, rest: Expr, factors: list[Expr], fields: list[Expr]) -> None:
        self._axes = sorted(frozenset().union(*(field.names for field in fields)))
        self.args = rest, *map(symbol, self._axes), *factors
        self._fields = CompiledFormulas(fields)
        self._kept: tuple[tuple[Array, ...], Array] = (), np.zeros(0)

    @classmethod
    def of(cls, terms: tuple[Expr, ...]) -> "_Series | None":
        rest, factors, fields = [], [], []
        for term in terms:
            parts = term.args if term.op == "*" else ()
            in_space = [part for part in parts if part.is_spatial]
            if in_space and term.variables and not any(part.variables for part in in_space):
                factors.append(multiply(*(part for part in parts if not part.is_spatial)))
                fields.append(multiply(*in_space))
            else:
                rest.append(term)
        return cls(add(*rest), factors, fields) if len(fields) >= _LONG_SERIES else None

    def __call__(self, rest: Any, *values: Any) -> Any:
        axes, factors = values[: len(self._axes)], values[len(self._axes) :]
        if all(type(value) is np.ndarray and value.ndim for value in values):
            samples, points = (np.broadcast_shapes(*{v.shape for v in s}) for s in (factors, axes))
            # The samples must lie along the first axis, and the points along the others.
            if samples[1:] == (1,) * (len(points) - 1) and points[0] == 1:
                left = np.array(np.broadcast_arrays(*factors)).reshape(len(factors), -1)
                total = (left.T @ self._matrix(axes, points)).reshape(samples[0], *points[1:])
                return total if self.args[0] is ZERO else total + rest
        fields = self._fields(dict(zip(self._axes, axes, strict=True)))
        return sum((factor * field for factor, field in zip(factors, fields, strict=True)), rest)

    def _matrix(self, axes: tuple[Array, ...], shape: tuple[int, ...]) -> Array:
        """Return the fields (terms, points) at the points with these coordinates."""
        last, matrix = self._kept
        if not (last and all(map(np.array_equal, last, axes))):
            fields = self._fields(dict(zip(self._axes, axes, strict=True)))
            matrix = np.array([np.broadcast_to(field, shape).ravel() for field in fields])
            if matrix.size <= _KEPT_NUMBERS:
                self._kept = tuple(map(np.array, axes)), matrix
        return matrix


@lru_cache(maxsize=512)
def compiled(*formulas: Expr) -> CompiledFormulas:
    return CompiledFormulas(formulas)


def evaluate(formula: Expr, values: Values) -> Any:
    return compiled(formula)(values)[0]
