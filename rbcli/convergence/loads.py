"""Split the variables into those that only scale loads, and the rest.

The solution is linear in the loads. So at one value of the other variables, a few solutions with
chosen loads give the solution for any loads by superposition, and its error too.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from rbcli.arrays import Array
from rbcli.convergence.level import Level
from rbcli.expressions.evaluate import compiled
from rbcli.expressions.tree import ONE, Expr, number, substitute
from rbcli.online.mesh_error import MeshErrors
from rbcli.parameters.power_maps import POWERS, PowerMap, draw_powers, watts_from_unit
from rbcli.parameters.variables import Columns, Variable, cover, draw, row_count, stream, take
from rbcli.system.expansion import Role

_INDEPENDENT = 1e-9  # of a scaled factor, the part outside the others' span that counts
_RANDOM_MAPS = 128


@dataclass
class Superposition:
    """The solution for any loads is the sum of those at the `solved` values of the load variables.

    Its weights are the values of the `factors`, and the watts of any power maps, times `mixing`.
    `others` are the remaining variables. `typical` values of the load variables start with their
    reference.
    """

    factors: list[Expr]
    mixing: Array
    solved: Columns
    typical: Columns
    others: list[Variable]

    @cached_property
    def typical_weights(self) -> Array:
        return self.amounts(self.typical) @ self.mixing

    def amounts(self, values: Columns) -> Array:
        return MeshErrors([], self.factors).amounts(values, row_count(values))

    def with_tiles(self, maps: list[PowerMap]) -> "Superposition":
        """Add a solve for each tile. The typical maps are random ones, and each tile alone."""
        if not maps:
            return self
        loads, count = len(self.mixing), sum(power_map.size for power_map in maps)
        alone = watts_from_unit(maps, np.eye(count))
        watts = np.vstack([np.zeros((loads, count)), np.diag(alone.diagonal())])
        solved = take(self.solved, np.r_[np.arange(loads), np.zeros(count, int)]) | {POWERS: watts}
        watts = np.vstack([draw_powers(maps, _RANDOM_MAPS, stream(0, "maps"))[POWERS], alone])
        rows = np.arange(len(watts)) % row_count(self.typical)
        typical = take(self.typical, rows) | {POWERS: watts}
        mixing = np.asarray(np.linalg.inv(self.amounts(solved)), float)
        return replace(self, mixing=mixing, solved=solved, typical=typical)


def superposition(level: Level, variables: list[Variable]) -> Superposition:
    factors, excluded = _factors(level, variables)
    while True:
        loads = [v for v in variables if v.name not in excluded and v.high > v.low]
        others = [v for v in variables if v not in loads]
        trials = cover(loads, 40 + 4 * len(factors), stream(0, "loads"))
        fixed = draw(others, 4, stream(0, "others"))
        numbers = [{name: number(k[row]) for name, k in fixed.items()} for row in range(4)]
        candidates = {substitute(f, own): None for own in numbers[:3] for f in (ONE, *factors)}
        kept, table = _independent([*candidates], trials)
        # A factor such as exp(a * b) is no sum of products of a function of a and one of b.
        mixed = [f for f in factors if not _is_spanned(substitute(f, numbers[3]), table, trials)]
        if not (more := frozenset().union(*(f.variables for f in mixed)) - excluded):
            break
        excluded |= more
    rows = qr((table / np.abs(table).max(axis=0)).T, mode="r", pivoting=True)[1][: len(kept)]
    return Superposition(
        kept, np.linalg.inv(table[rows]), take(trials, rows), _typical(loads), others
    ).with_tiles(level.problem.power_maps)


def _factors(level: Level, variables: list[Variable]) -> tuple[list[Expr], frozenset[str]]:
    """The factors of the loads, and the names of the variables that do more than scale a load."""
    truth, factors, excluded = level.truth, [level.offset], frozenset[str]()
    for form_term in truth.form_terms:
        if form_term.role not in (Role.LOAD, Role.DIRICHLET):
            excluded |= form_term.variables(form_term.entries)
            continue
        for term in form_term.terms(variables):
            factors.append(term.factor)
            excluded |= form_term.variables(term.entries)
    is_affine = not level.problem.is_nonlinear
    for spec in level.problem.outputs:
        excluded = excluded.union(*(formula.variables for formula in (spec.weight, *spec.point)))
    is_affine &= all(own.output.has_affine_readings for own in truth.output_functionals)
    every = frozenset(variable.name for variable in variables)
    return [*dict.fromkeys(factors)], excluded if is_affine else every


def _table(factors: list[Expr], trials: Columns) -> Array:
    return compiled(*factors).columns(trials, row_count(trials))


def _is_spanned(factor: Expr, table: Array, trials: Columns) -> bool:
    column, scaled = _table([factor], trials)[:, 0], table / np.abs(table).max(axis=0)
    rest = column - scaled @ np.linalg.lstsq(scaled, column)[0]
    return bool(np.linalg.norm(rest) <= 10 * _INDEPENDENT * np.linalg.norm(column))


def _independent(factors: list[Expr], trials: Columns) -> tuple[list[Expr], Array]:
    """Return independent factors that span all the others, and their values (trials, factors)."""
    table = _table(factors, trials)
    triangle, order = qr(
        table / np.linalg.norm(table, axis=0).clip(1e-300), mode="r", pivoting=True
    )
    kept = np.sort(order[: (np.abs(np.diag(triangle)) > _INDEPENDENT).sum()])
    return [factors[index] for index in kept], table[:, kept]


def _typical(loads: list[Variable]) -> Columns:
    """Return typical loads: the reference, corners, random values, and each load alone."""
    values = cover(loads, 8 + 60 * int(np.clip(len(loads) - 1, 0, 2)), stream(0, "typical"))
    for index, variable in enumerate(loads):
        least = np.clip(0, variable.low, variable.high)
        alone = np.where(
            np.arange(len(loads)) == index, max(variable.low, variable.high, key=abs), least
        )
        values[variable.name] = np.r_[values[variable.name], alone]
    return values
