"""The steps that kernel.c runs: record each once, drop the unused, and reuse registers."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rbcli.arrays import AnyArray, Array, Indices
from rbcli.kernel.build import FOLDER

SOURCE = (FOLDER / "kernel.c").read_text("ascii")
_ENUM = SOURCE.partition("enum operation {")[2].partition("}")[0]
OPERATIONS = {name.lower(): code for code, name in enumerate(re.findall(r"OP_(\w+)", _ENUM))}
WIDE, NARROW, TILE = 24, 4, 4
_LINE = 8  # doubles in a cache line, on which each table starts


@dataclass
class Program:
    """Plain data for kernel.c. The inputs are the first registers; the results start at `first`.

    `products` counts one query's multiply-adds in products with matrices and in solves.
    """

    steps: Indices
    numbers: Array
    registers: int
    inputs: int
    first: int
    results: int
    products: int

    @property
    def cost(self) -> int:
        """The rough cost of one query, in multiply-adds."""
        return self.products + 4 * len(self.steps)


@dataclass
class Instruction:
    """One step, which writes its block from `offset` on. `table` holds any constants."""

    operation: str
    size: int
    reads: Indices
    argument: int = 0
    table: AnyArray | None = None
    offset: int = 0

    @property
    def products(self) -> int:
        if self.operation in ("cholesky", "lu"):
            return self.size**3 // (3 if self.operation == "lu" else 6) + self.size**2
        if self.operation == "repeat":
            return 0
        return self.size * (self.argument if self.table is None else len(self.reads))


class Tape:
    """The record of a program's steps.

    Registers are written once, in blocks, and arrays of their numbers stand for arrays of values.
    """

    def __init__(self, inputs: int) -> None:
        self._starts = [0, inputs]
        self._blocks: list[list[Instruction]] = [[]]
        self._known: dict[object, int] = {}

    def record(self, size: int, *steps: Instruction) -> AnyArray:
        """Return the registers of a block that `steps` fill. An equal earlier block is reused."""
        key = tuple(
            (s.operation, s.size, s.reads.tobytes(), s.table is None or s.table.tobytes())
            for s in steps
        )
        if key not in self._known:
            self._known[key] = self._starts[-1]
            self._starts.append(self._starts[-1] + size)
            self._blocks.append(list(steps))
        return self._known[key] + np.arange(size)

    def constant(self, values: AnyArray) -> AnyArray:
        table = np.array(values, float).ravel()
        step = Instruction("constant", len(table), np.zeros(0, int), table=table)
        return self.record(len(table), step).reshape(np.shape(values))

    def map(self, operation: str, *operands: Indices) -> AnyArray:
        reads = np.stack(np.broadcast_arrays(*operands), axis=-1)
        size = reads.size // len(operands)
        return self.record(size, Instruction(operation, size, reads.ravel())).reshape(
            reads.shape[:-1]
        )

    def total(self, *factors: AnyArray) -> AnyArray:
        """The sum along the last axis of one array, or of the product of two."""
        reads = np.stack(np.broadcast_arrays(*factors), axis=-1)
        size, terms = int(np.prod(reads.shape[:-2])), reads.shape[-2]
        step = Instruction("dot" if len(factors) == 2 else "sum", size, reads.ravel(), terms)
        return self.record(size, step).reshape(reads.shape[:-2])

    def product(self, row: AnyArray, matrix: AnyArray) -> AnyArray:
        """row @ matrix, by panels of columns. After the first, each skips its rows of zeros."""
        steps, start, columns = [], 0, matrix.shape[1]
        while start < columns:
            name, width = ("wide", WIDE) if columns - start > WIDE // 2 else ("narrow", NARROW)
            table = np.zeros((len(row), width))
            table[:, : columns - start] = matrix[:, start : start + width]
            used = table.any(axis=1) if start else slice(None)
            steps.append(
                Instruction(name, width, row[used], table=table[used].ravel(), offset=start)
            )
            start += width
        return self.record(start, *steps)[:columns]

    def solve(self, operation: str, matrix: AnyArray, load: AnyArray) -> AnyArray:
        """`matrix` is one `product`. The copy of the solution frees the factors' registers."""
        step = Instruction(operation, len(load), np.append(load, matrix[0]))
        return self.map("positive", self.record(len(load) + len(matrix), step)[: len(load)])

    def eigen(self, stiffness: AnyArray, mass: AnyArray, shift: AnyArray) -> AnyArray:
        """Each matrix is one `product`. The result's rows are the vectors, then two diagonals."""
        size = len(stiffness)
        step = Instruction("eigen", size, np.array([stiffness[0, 0], mass[0, 0], shift[0]]))
        return self.record(2 * size * (size + 1), step)[: size * (size + 2)].reshape(-1, size)

    def loop(self, start: AnyArray, body: Callable[[AnyArray], AnyArray]) -> AnyArray:
        """`body` records the next values of `start`, and after them whether to go on."""
        size, head = start.size, len(self._blocks)
        carried = self._starts[-1] + np.arange(size)
        self._starts.append(self._starts[-1] + size)
        self._blocks.append([Instruction("positive", size, start.ravel())])
        following = body(carried.reshape(start.shape))
        # The last step reads one register of each block from before, which keeps it alive.
        reads = np.hstack([carried, *(s.reads for block in self._blocks[head:] for s in block)])
        used = np.unique(np.searchsorted(self._starts, reads[reads < carried[0]], "right") - 1)
        reads = np.hstack([following, carried[0], np.array(self._starts)[used]])
        return self.record(size, Instruction("repeat", size, reads, head)).reshape(start.shape)

    def program(self, results: AnyArray) -> Program:
        first = self.map("positive", results)[0]
        starts = np.array(self._starts)
        last = int(np.searchsorted(starts, first, "right")) - 1
        needed, ending = {last}, {}
        for block in range(last, 0, -1):
            if block in needed:
                reads = np.concatenate([np.zeros(0, int), *(s.reads for s in self._blocks[block])])
                ending[block] = set((np.searchsorted(starts, reads, "right") - 1).tolist()) - needed
                needed |= ending[block]

        place, taken = np.arange(starts[-1]), {0: (0, self._starts[1])}
        code, tables, filled, registers, products = [], [np.zeros(0)], 0, self._starts[1], 0
        length, ends = 0, dict[int, int]()
        for block in sorted(ending):
            start, stop = self._starts[block : block + 2]
            at = _first_gap(sorted(taken.values()), stop - start)
            place[start:stop] += at - start
            taken[block], registers = (at, at + stop - start), max(registers, at + stop - start)
            for step in self._blocks[block]:
                argument = ends[step.argument] if step.operation == "repeat" else step.argument
                if step.table is not None:
                    gap = np.zeros(-filled % _LINE if len(step.reads) else 0)
                    tables += [gap, step.table]
                    argument, filled = filled + len(gap), filled + len(gap) + len(step.table)
                head = OPERATIONS[step.operation], at + step.offset, step.size, argument
                code += [np.array([*head, len(step.reads)]), place[step.reads]]
                products, length = products + step.products, length + 5 + len(step.reads)
            ends[block] = length
            for finished in ending[block] - {
                0
            }:  # the inputs stay, so that a caller may run it again
                del taken[finished]
        room = np.empty(filled + _LINE)
        numbers = np.concatenate(tables, out=room[-room.ctypes.data // 8 % _LINE :][:filled])
        steps = np.concatenate(code).astype(np.int32)
        return Program(
            steps, numbers, registers, self._starts[1], int(place[first]), len(results), products
        )


def pooled(programs: list[Program]) -> tuple[AnyArray, list[AnyArray]]:
    """Numbers that hold each table of the programs once, and each program's steps for them."""
    places: dict[bytes, int] = {}
    filled, all_steps = 0, [program.steps.copy() for program in programs]
    for program, steps in zip(programs, all_steps, strict=True):
        at = 0
        while at < len(steps):
            operation, _, size, argument, count = steps[at : at + 5].tolist()
            if operation <= OPERATIONS["narrow"]:
                length = size if operation == OPERATIONS["constant"] else size * count
                table = program.numbers[argument : argument + length].tobytes()
                if table not in places:
                    places[table], filled = filled, filled + length
                steps[at + 3] = places[table]
            at += 5 + count
    return np.frombuffer(b"".join(places)), all_steps


def _first_gap(taken: list[tuple[int, int]], size: int) -> int:
    free = 0
    for start, stop in taken:
        if start - free >= size:
            break
        free = max(free, stop)
    return free
