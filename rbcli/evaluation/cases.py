"""Unseen queries, drawn uniformly as in the paper, with their exact data."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from rbcli.arrays import Array
from rbcli.expressions.tree import Expr
from rbcli.online.batch import Batch
from rbcli.online.projection import Projected
from rbcli.online.reduced import Surrogate
from rbcli.online.steady_states import clear_of_runaway
from rbcli.parameters.power_maps import POWERS, draw_powers
from rbcli.parameters.variables import Columns, Variable, draw, stream, take
from rbcli.system.expansion import Expansion
from rbcli.truth.discretisation import Discretisation
from rbcli.truth.imported import ImportedProblem
from rbcli.truth.jobs import Cases


@dataclass
class _Sample:
    """Drawn queries. `picks` (count, 3) chooses two representative fields and their mixture."""

    values: Columns
    picks: Array


class CaseSource:
    """Draws test cases. The operator and data share one sample, or take three if `independent`."""

    def __init__(
        self,
        problem: Discretisation | ImportedProblem,
        expansion: Expansion,
        data_variables: list[Variable],
        stacks: dict[str, Array],
        projection: Callable[[Array, Array], Projected] | None,
        model: Surrogate | None = None,
    ) -> None:
        self.problem, self.expansion, self.projection = problem, expansion, projection
        self.variables, self.stacks = [*expansion.parameters, *data_variables], stacks
        self.model = model

    def draws_differ(self) -> bool:
        """Whether the operator, the loads and the Dirichlet values share any variable."""
        if self.projection is None or isinstance(self.problem, ImportedProblem):
            return False
        loads, held = (
            frozenset().union(
                *(
                    datum.formula.variables if isinstance(datum.formula, Expr) else {""}
                    for datum in self.problem.data
                    if datum.is_dirichlet == kind
                )
            )
            for kind in (False, True)
        )
        return bool(loads & held or (loads | held) & {p.name for p in self.expansion.parameters})

    def draw(self, count: int, seed: int, independent: bool) -> list[_Sample]:
        """Draw the samples of the operator, the loads and the Dirichlet values.

        Samples that the `model` finds past runaway, or close to it, are left out.
        """
        rng = stream(seed, "independent test" if independent else "test")
        samples = [
            _Sample(draw(self.variables, count, rng, uniform=True), rng.random((count, 3)))
            for _ in range(3 if independent else 1)
        ]
        if self.model and self.expansion.nonlinear:  # It has no data modes, and so one sample.
            rows = clear_of_runaway(self.model, self.expansion.weights(samples[0].values, count))
            samples = [_Sample(take(samples[0].values, rows), samples[0].picks[rows])]
        samples[0].values |= draw_powers(self.expansion.power_maps, count, rng)
        return samples if independent else samples * 3

    def cases(self, samples: list[_Sample], rows: slice) -> tuple[Cases, Batch]:
        values, count = take(samples[0].values, rows), rows.stop - rows.start
        weights = self.expansion.weights(values, count)
        if isinstance(self.problem, ImportedProblem):
            loads, dirichlet = self.problem.data_at(values, count)
        else:
            loads, dirichlet = (
                self.problem.data_assembler.total(
                    kind, self._fields(sample.picks[rows]), take(sample.values, rows), count
                )
                for kind, sample in ((False, samples[1]), (True, samples[2]))
            )
            loads = loads + values[POWERS] @ self.problem.tile_loads if POWERS in values else loads
        batch = Batch(weights)
        if self.projection:
            modal = self.projection(loads, dirichlet)
            batch = Batch(replace(weights, load=modal.source, dirichlet=modal.boundary), modal.data)
        return Cases(values, batch.weights, loads, dirichlet), batch

    def _fields(self, picks: Array) -> dict[str, Array]:
        """Mix pairs of the user's fields, which are all that is known of their family."""
        share = picks[:, 2:]
        return {
            key: share * stack[(picks[:, 0] * len(stack)).astype(int)]
            + (1 - share) * stack[(picks[:, 1] * len(stack)).astype(int)]
            for key, stack in self.stacks.items()
        }
