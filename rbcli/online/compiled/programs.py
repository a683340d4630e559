"""Answer queries with the compiled kernel, and say which of them NumPy has to look at."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from rbcli.arrays import Array, Indices, Mask
from rbcli.kernel.library import Runner, VectorPath, chosen_path
from rbcli.kernel.tape import Program
from rbcli.online.answer import Answer
from rbcli.online.batch import METHOD_NAMES, BatchResult, Method, QueryOptions
from rbcli.online.bundle import Bundle
from rbcli.online.compiled.tracing import Unserved, trace
from rbcli.outputs.output import Outputs
from rbcli.parameters.variables import Columns
from rbcli.system.inputs import NO_COLUMNS

_NUMBERS = frozenset([float, int, np.float64])
_COMMON_ROWS = 9  # of the results of every program, before those of the outputs
_YES = np.ones(1, bool)
_SEARCHED = 20_000  # cells times queries, beyond which NumPy's walk beats the kernel's search
_SMALL_SEARCH = 300  # cells that the kernel always searches faster
_SMALL_TRUNK = 128  # Beyond this size, BLAS multiplies the dense blocks of a power map faster.


@dataclass
class QueryResults:
    """What an Answer is made of, with one row for each query.

    `offsets` holds T0, `liftings` the liftings' weights, and `coordinates` and `lost` are as in
    Supplied. `ordinary` marks the kernel's answers that are certified, defined and in range.
    """

    values: Columns
    result: BatchResult
    offsets: Array
    liftings: Array
    coordinates: Array
    lost: Array
    ordinary: Mask


def methods(bundle: Bundle, options: QueryOptions) -> tuple[Method, ...]:
    """The methods that are tried in turn until one meets the tolerance."""
    if not options.network or bundle.branch is None:
        return (Method.GALERKIN,)
    return (Method.NETWORK, Method.REFINED, Method.GALERKIN) if options.tol else (Method.NETWORK,)


class Kernel:
    """A bundle's programs, one for each method. Each is recorded when it is first needed.

    `path` is the vector path, or the reason why NumPy answers; then `one` and `many` return None.
    """

    def __init__(self, bundle: Bundle, path: VectorPath | str) -> None:
        self._bundle, self.path, model = bundle, path, bundle.model
        self._runners: dict[tuple[Method, bool], Runner] = {}
        self._parameters = [parameter.name for parameter in model.expansion.parameters]
        self._outputs = [output.name for output in model.functionals.outputs]
        self._searched = model.functionals.searched_cells
        self._liftings, self._size = len(model.system.lifting), model.system.size
        self._names = [METHOD_NAMES.take([method]) for method in Method]
        self._estimated = model.expansion.interpolates
        self._has_tiles = bool(model.expansion.power_maps)

    def runner(self, method: Method, bounds: bool = True) -> Runner | None:
        if runner := self._runners.get((method, bounds)):
            return runner
        if isinstance(self.path, VectorPath):
            try:
                self._runners[method, bounds] = Runner(self._program(method, bounds), self.path)
            except Unserved as error:
                self.path = str(error)
        return self._runners.get((method, bounds))

    def _program(self, method: Method, bounds: bool) -> Program:
        traced = trace(self._bundle, method, bounds)
        result, weights = traced.result, traced.weights
        values = [result.outputs.values[name] for name in self._outputs]
        limits = [result.outputs.bounds[name] if bounds else result.bound for name in self._outputs]
        tests = [weights.inside, *(~np.isnan(value) for value in values)]
        tests += [result.bound < np.inf] * bounds
        return traced.inputs.program(
            *(reduce(np.logical_and, tests), result.relative, result.bound, weights.offset),
            *(
                result.residual,
                result.rounding,
                result.alpha,
                result.size,
                result.holds,
                *values,
                *limits,
            ),
            *(weights.dirichlet, result.coefficients),
        )

    def one(self, parameters: dict[str, Any], options: QueryOptions) -> Answer | None:
        """Answer one query of plain numbers, or return None if it needs checks or notices.

        Making arrays takes as long as the kernel's work, so this makes only those of the Answer.
        """
        given = [*map(parameters.get, self._parameters)]
        count = len(given)
        if len(parameters) != count or not _NUMBERS.issuperset(map(type, given)):
            return None
        for method in methods(self._bundle, options):
            if not (runner := self.runner(method, options.bounds)):
                return None
            table = np.empty((runner.rows, 1))
            table[:count, 0] = given
            runner(table)
            if not table.item(count):
                return None
            if not options.tol or table.item(count + 1) <= options.tol:
                break
        row, values, bounds = table.T, {}, {}
        for index, name in enumerate(self._outputs, count + _COMMON_ROWS):
            values[name], bounds[name] = table[index], table[index + len(self._outputs)]
        return Answer(
            {name: table[index] for index, name in enumerate(self._parameters)},
            values,
            bounds,
            table[count + 2],
            table[count + 1],
            _YES.copy(),
            self._names[method].copy(),
            row[:, -self._size :],
            None,
            "estimated" if self._estimated else None,
            self._bundle.notices.copy(),
            ~_YES if self._estimated else _YES.copy(),
            table[count + 3],
            row[:, -self._size - self._liftings : -self._size],
            self._bundle,
        )

    def many(
        self, values: Columns, count: int, options: QueryOptions, columns: Array = NO_COLUMNS
    ) -> QueryResults | None:
        """Answer a batch. `columns` are those of its Input."""
        first, *later = methods(self._bundle, options)
        is_slower = self._searched > _SMALL_SEARCH and self._searched * count > _SEARCHED
        is_slower |= self._has_tiles and self._size > _SMALL_TRUNK
        if is_slower or not (runner := self.runner(first, options.bounds)):
            return None
        codes = np.full(count, first, np.uint8)
        table, inputs = np.empty((runner.rows, count)), runner.program.inputs
        for row, name in enumerate(self._parameters):
            table[row] = values[name]
        table[len(self._parameters) : inputs] = columns.T
        runner(table)
        for method in later:
            rows = np.flatnonzero((table[inputs] != 0) & ~(table[inputs + 1] <= options.tol))
            if not len(rows):
                break
            if not (runner := self.runner(method)):
                return None
            runner(part := table.take(rows, axis=1))
            table[:, rows], codes[rows] = part, method
        # Whoever keeps only an output should not keep the coefficients alive with it.
        return self._unpacked(table, table[: -self._size - self._liftings].copy(), codes)

    def _unpacked(self, table: Array, head: Array, codes: Indices) -> QueryResults:
        end = len(table) - self._size
        start, names = end - self._liftings, self._outputs
        inputs = len(head) - 2 * len(names) - _COMMON_ROWS
        given, rows = head[:inputs], head[inputs:]
        ordinary, relative, bound, offsets, residual, rounding, alpha, size, holds, *rest = rows
        outputs = Outputs(
            dict(zip(names, rest, strict=False)), dict(zip(names, rest[len(names) :], strict=True))
        )
        ordinary = ordinary.astype(bool)
        proved = np.zeros(len(codes), bool) if self._estimated else ordinary.copy()
        result = BatchResult(
            table[end:].T,
            codes,
            bound,
            relative,
            proved,
            residual,
            rounding,
            alpha,
            size,
            outputs,
            holds != 0,
        )
        values = dict(zip(self._parameters, given, strict=False))
        modal, liftings = given[len(values) :].T, table[start:end].T
        return QueryResults(values, result, offsets, liftings, modal, modal[:, :0], ordinary)


def engine(bundle: Bundle) -> tuple[str, str | None]:
    """What answers an ordinary query here: a vector path, or "numpy" with the reason."""
    kernel = Kernel(bundle, chosen_path())
    kernel.runner(methods(bundle, QueryOptions())[0])
    return ("numpy", kernel.path) if isinstance(kernel.path, str) else (kernel.path.name, None)
