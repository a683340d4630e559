"""Send checked queries to the kernel where it serves, and the rest to NumPy in batches."""

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from rbcli.arrays import Array, Indices, Mask, assign, room_for
from rbcli.kernel.library import chosen_path
from rbcli.limits import require_memory
from rbcli.online.batch import Batch, QueryOptions, assembled, reads_mesh, solve
from rbcli.online.bundle import Bundle
from rbcli.online.compiled.programs import Kernel, QueryResults
from rbcli.online.responses import Superposer
from rbcli.parameters.variables import Columns, batches, take
from rbcli.system.inputs import Input
from rbcli.system.reduced import ReducedBlocks


class QuerySolver:
    """Answers the steady queries of one bundle."""

    def __init__(self, bundle: Bundle) -> None:
        self._bundle, self._superposer = bundle, Superposer(bundle.model)

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self._bundle, chosen_path())

    def solve(
        self, values: Columns, inside: Mask, given: Input, options: QueryOptions
    ) -> QueryResults:
        """NumPy answers again any query that the kernel finds out of range or uncertified."""
        count, answers = len(inside), None
        needs_proof = options.strict and self._bundle.model.expansion.interpolates
        may_superpose = (
            not (needs_proof or options.insists_on_network) and given.coefficients is None
        )
        if may_superpose and (model := self._superposer.model_for(values, count)):
            bundle = replace(self._bundle, model=model, branch=None)
            return QuerySolver(bundle)._in_numpy(values, inside, given, np.arange(count), options)
        if given.columns is not None and given.coefficients is None and not needs_proof:
            answers = self.kernel.many(values, count, options, given.columns)
        if not answers:
            return self._in_numpy(values, inside, given, np.arange(count), options)
        if len(rows := np.flatnonzero(~answers.ordinary)):
            again = self._in_numpy(take(values, rows), inside[rows], given, rows, options)
            assign(answers.result, rows, again.result)
        return answers

    def systems(self, values: Columns, inside: Mask, given: Input) -> tuple[Array, Array]:
        """Return the reduced matrices (queries, N, N) and right-hand sides (queries, N)."""
        bundle, count, size = self._bundle, len(inside), self._bundle.model.system.size
        require_memory(count * size**2, "The reduced matrices", "Ask for fewer at a time.")
        matrices, rhs = np.empty((count, size, size)), np.empty((count, size))
        for rows in batches(
            count, bundle.pass_size if given.columns is None else bundle.batch_size
        ):
            weights = bundle.model.expansion.weights(
                take(values, rows), len(rhs[rows]), inside[rows]
            )
            supplied = given.supply(weights, rows)
            system = bundle.at(assembled(bundle, Batch(supplied.weights, supplied.exact)).weights)
            matrices[rows] = cast(ReducedBlocks, system.blocks).matrices(system.operator)
            rhs[rows] = system.rhs
        return matrices, rhs

    def _in_numpy(
        self, values: Columns, inside: Mask, given: Input, queries: Indices, options: QueryOptions
    ) -> QueryResults:
        """Answer these `queries` of the input in batches, so that only the results take memory."""
        count, bundle = len(inside), self._bundle
        results: Any = None
        size = bundle.pass_size if reads_mesh(bundle, options) else bundle.model.batch_size
        size = 2 * bundle.pass_size if given.columns is None else size
        for rows in batches(count, size):
            length = rows.stop - rows.start
            part = values if length == count else take(values, rows)
            weights = bundle.model.expansion.weights(part, length, inside[rows])
            supplied = given.supply(weights, queries[rows])
            weights = supplied.weights
            own = None if given.coefficients is None else given.coefficients[queries[rows]]
            result = solve(bundle, Batch(weights, supplied.exact, own), options)
            data = weights.offset, weights.dirichlet, supplied.coordinates, supplied.lost
            batch = QueryResults(part, result, *data, np.zeros(length, bool))
            if length == count:
                return batch
            assign(results := results or room_for(batch, count), rows, batch)
        return results
