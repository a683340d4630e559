"""The reduced blocks in a trace, where solves and loops are steps of the kernel."""

from dataclasses import replace
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.kernel.tape import TILE
from rbcli.online.reduced import ReducedModel
from rbcli.system.reduced import ReducedBlocks
from rbcli.system.system import Iteration, System


class TracedBlocks(ReducedBlocks):
    """Blocks that solve by the kernel's own steps. Once A_rb(k) is formed, `apply` uses it."""

    _formed: tuple[Any, Any] = None, None

    @classmethod
    def of(cls, system: ReducedBlocks, symmetric: bool) -> "TracedBlocks":
        kind = cls if symmetric else _Unsymmetric
        return kind(**{name: getattr(system, name) for name in system.__dataclass_fields__})

    def solve(self, theta: Any, rhs: Any) -> Any:
        size, load = self.size, theta.registers(rhs)[0]
        if self.is_symmetric:  # in tiles; the rows that fill the last one repeat A_00
            blocks = np.pad(self.operator, [(0, 0), *[(0, -size % TILE)] * 2])
            extra = np.arange(size, blocks.shape[1])
            blocks[:, extra, extra] = blocks[:, :1, 0]
            load = np.append(load, theta.registers(0 * extra))
            band, column, row = np.indices((len(load) // TILE, len(load), TILE)).reshape(3, -1)
            row, column = np.array([TILE * band + row, column])[:, column // TILE <= band]
        else:
            blocks, (row, column) = self.operator, np.indices((size, size)).reshape(2, -1)
        packed = (theta @ blocks[:, row, column]).index[0]
        matrix = np.empty(blocks.shape[1:], int)
        matrix[column, row] = packed
        matrix[row, column] = packed
        self._formed = theta, theta.like(matrix[None, :size, :size])
        solution = theta.tape.solve("cholesky" if self.is_symmetric else "lu", packed, load)
        return theta.like(solution[None, :size])

    def modes(self, steady: Any, mass: Any, shift: Any) -> tuple[Any, Any, Any]:
        size, flat = self.size, self.operator.reshape(len(self.operator), -1)
        matrices = ((theta @ flat).index.reshape(size, size) for theta in (steady, mass))
        rows = steady.like(steady.tape.eigen(*matrices, steady.registers(shift)))
        return rows[:size], rows[size], rows[size + 1]

    def apply(self, theta: Array, x: Array) -> Array:
        if theta is self._formed[0]:
            return np.vecdot(self._formed[1], x[:, None])
        return super().apply(theta, x)

    def iterate(self, step: Iteration, system: System, state: Array) -> Array:
        """Record the loop. A further column says whether the query still goes on."""

        def body(old: Array) -> tuple[Array, Array]:
            new = np.where(old[:, -1:], np.column_stack(step(system, old[:, :-1])), old)
            return new, new[:, -1]

        start: Any = np.column_stack([state, np.ones(1)])
        return start.repeated(body)[:, :-1]


class _Unsymmetric(TracedBlocks):
    """Blocks that solve by LU, however small their skew part is, as does Newton's Jacobian."""

    is_symmetric = False


def with_traced_blocks(model: ReducedModel) -> ReducedModel:
    """The same model, whose primal and dual systems are solved by the kernel's own steps."""
    duals = model.functionals.duals and [
        dual and replace(dual, system=TracedBlocks.of(dual.system, model.symmetric))
        for dual in model.functionals.duals
    ]
    system = TracedBlocks.of(model.system, model.symmetric)
    return replace(model, system=system, functionals=replace(model.functionals, duals=duals))
