"""The search for the best design, by SciPy's local optimisers."""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import optimize as solvers

from rbcli.arrays import Array, Indices
from rbcli.errors import InputError
from rbcli.expressions.evaluate import compiled
from rbcli.expressions.interval import enclose
from rbcli.expressions.tree import Expr
from rbcli.online.answer import Answer
from rbcli.outputs.formula import propagate
from rbcli.studies.goals import Constraint
from rbcli.studies.space import Space, margins, spread_starts

_CLEARANCE = 1e-9  # of a constraint's spread: a solver stops within rounding, on either side
_UNDEFINED = 1e6  # spreads; what a solver is told where a formula has no value
_ROUNDS = 12  # restarts from the best design, before the search says that it has not converged
_NEGLIGIBLE = 1e-8  # a gain, relative to the local scale of what is minimised
_RADII = np.logspace(-1, -6, 6)  # in the cube, at which the best design's neighbours are tried


def _miss(rows: Array) -> Array:
    """Return how far each row is from meeting its constraints."""
    return np.linalg.norm(rows[..., 1:].clip(0), axis=-1)


def _ranking(rows: Array) -> Indices:
    """Order the feasible rows by their cost, then the others by how far they miss."""
    return np.lexsort([rows[:, 0], _miss(rows)])


class Search:
    """A search that keeps its best design. A row is a cost, then each constraint's worst excess.

    Where the part can run away, staying stable is one more constraint, and the errors' estimates
    stand in for the bounds that such a part lacks.

    A `lenient` search takes an estimate, or else 0, for an error that has no bound. The search has
    `converged` if its best design is feasible, and a restart there succeeds without a gain.
    """

    def __init__(
        self, space: Space, goal: Expr, sign: int, limits: list[Constraint], lenient: bool = False
    ) -> None:
        self.space, self.goal, self.sign, self.limits = space, goal, sign, limits
        self.lenient, self.strict = lenient, False
        self.converged = False
        columns = 1 + len(limits) + space.may_run_away
        self.origin, self.scales = np.zeros(columns), np.ones(columns)
        self.best, self.best_row = np.zeros(len(space.free)), np.full(columns, np.inf)
        self._row = lru_cache(1)(lambda *point: self.scaled(np.array([point]))[0])
        self._slopes = lru_cache(1)(lambda *point: space.slopes(self.scaled, np.array(point)))

    @property
    def is_feasible(self) -> bool:
        return bool(self.best_row[1:].max(initial=0) <= 0)

    def explore(self, points: Array, count: int) -> None:
        starts = spread_starts(points, _ranking(self.set_scales(points)), count)
        for start in starts:
            self.descend(start)
        for start in () if self.is_feasible else (self.best, *starts):
            self.approach(start)
        self.refine()

    def refine(self) -> None:
        """Restart at the best design, with scales that fit there, until nothing more is gained.

        The errors in a constraint have kinks, at which SLSQP can fail or stop early. So COBYLA
        takes over when it fails, and a poll of the neighbours checks either without slopes.
        """
        self.converged, rng = False, np.random.default_rng(0)
        for _ in range(_ROUNDS):
            self.rescale()
            before = self.best_row
            if not self.is_feasible:
                self.approach(self.best)
            succeeded = self.descend(self.best)
            if self.is_feasible and self.space.is_smooth and not succeeded:
                succeeded = self.descend(self.best, with_slopes=False)
            self.poll(rng)
            if not self._has_gained(before) and (succeeded or not self.is_feasible):
                self.converged = self.is_feasible
                return

    def _has_gained(self, before: Array) -> bool:
        """Whether the cost fell by more than rounding and 1 % of the objective's own error."""
        if miss := _miss(before):
            return self.is_feasible or bool(_miss(self.best_row) < (1 - 1e-4) * miss)
        answer = self.at(self.best[None])
        errors = margins(answer, estimates=True)
        (value,), (error,) = propagate(self.goal, answer.parameters, answer.outputs, errors, 1)
        noise = 1e-12 * abs(value) + (error / 100 if np.isfinite(error) else 0)
        return bool(before[0] - self.best_row[0] > _NEGLIGIBLE + noise / self.scales[0])

    def poll(self, rng: np.random.Generator) -> None:
        """Try the best design's neighbours along the axes and in random directions."""
        size = len(self.best)
        directions = np.vstack([np.eye(size), rng.normal(size=(8, size)) / np.sqrt(size)])
        moves = np.multiply.outer([*_RADII, *-_RADII], directions).reshape(-1, size)
        self.scaled(self.best + moves)

    def rescale(self) -> None:
        """Scale each column by its slope around the best design, and count the cost from there."""
        moves = _RADII[1] * np.eye(len(self.best))
        points = np.vstack([self.best, self.best + moves, self.best - moves])
        rows = self.rows(self.at(points), self.lenient)
        with np.errstate(invalid="ignore"):
            slopes = np.nan_to_num(np.abs(rows - rows[0]), posinf=0).max(axis=0) / _RADII[1]
        # A column that is flat there keeps its scale, which would otherwise be that of rounding.
        self.scales = np.where(slopes > 1e-9 * np.abs(rows[0]), slopes, self.scales)
        self.origin[0] = np.nan_to_num(rows[0, 0], posinf=0)
        self._forget()

    def _forget(self) -> None:
        """Evaluate the best design again, after a change in how rows are computed."""
        self.best_row = np.full(len(self.best_row), np.inf)
        self._row.cache_clear()
        self._slopes.cache_clear()
        self.scaled(self.best[None])

    def prove(self) -> None:
        """Replace EIM's estimate by a pass over the mesh, and move the design if it then fails."""
        self.strict = True
        self._forget()
        if not self.is_feasible:
            self.refine()

    def unbounded(self, points: Array) -> float:
        """Return the share of the points at which a constraint has a value but no bound."""
        answer = self.at(points)
        lost = np.isinf(self.rows(answer, False)) & np.isfinite(self.rows(answer, True))
        return float(lost.any(axis=1).mean())

    def rows(self, answer: Answer, lenient: bool) -> Array:
        """Return the rows. An excess is inf if it has no value or an output's error is unknown."""
        box = {name: (column, column) for name, column in answer.parameters.items()}
        errors = margins(answer, lenient or self.space.may_run_away)
        for name, error in errors.items():
            errors[name] = error = np.nan_to_num(error, posinf=0) if lenient else error
            box[name] = answer.outputs[name] - error, answer.outputs[name] + error
        values = answer.parameters | answer.outputs
        columns = [self.sign * compiled(self.goal)(values)[0]]
        for excess in (limit.excess for limit in self.limits):
            used = excess.names & errors.keys()
            is_known = np.isfinite(compiled(excess)(values)[0] + sum(errors[n] for n in used))
            columns.append(np.where(is_known, enclose(excess, box)[1], np.inf))
        if self.space.may_run_away and answer.amplification is not None:
            columns.append(self.space.most_amplification**-2 - answer.amplification**-2)
        if answer.amplification is not None:  # a design with no steady state has no cost either
            columns[0] = columns[0] + 0 * answer.amplification
        rows = np.column_stack(np.broadcast_arrays(*columns))
        return np.where(np.isfinite(rows), rows, np.inf)

    def at(self, points: Array) -> Answer:
        return self.space.predict(self.space.values(points.clip(0, 1)), self.strict)

    def set_scales(self, points: Array) -> Array:
        """Scale each column by its typical spread, so that units do not matter to the solvers."""
        rows = self.rows(answer := self.at(points), self.lenient)
        if answer.failures is not None and answer.failures.all():
            raise InputError(
                f"No design has a steady state: the cause is {answer.failures[0]}.",
                "Hold the other parameters at values with less load or better cooling.",
            )
        if not np.isfinite(rows[:, 0]).any():
            raise InputError(
                f"'{self.goal}' has no value anywhere in the ranges.",
                "Look for a division by zero, or a root or logarithm of a negative number.",
            )
        for i, column in enumerate(rows.T):
            if len(finite := column[np.isfinite(column)]):
                low, middle = np.quantile(finite, [0, 0.5])
                self.origin[i] = 0 if i else low
                self.scales[i] = (middle - low) or np.ptp(finite) or abs(low) or 1
        return self.scaled(points)

    def scaled(self, points: Array) -> Array:
        rows = (self.rows(self.at(points), self.lenient) - self.origin) / self.scales
        rows[np.isinf(rows[:, 0])] = np.inf
        if first := _ranking(np.vstack([self.best_row, rows]))[0]:
            self.best, self.best_row = points[first - 1].clip(0, 1), rows[first - 1]
        return np.where(np.isinf(rows), _UNDEFINED, rows)

    def descend(self, start: Array, with_slopes: bool = True) -> bool:
        """Run SLSQP, or else COBYLA, which needs no slopes. Return whether the solver succeeded."""
        slack: dict[str, Any] = {"type": "ineq", "fun": lambda x: -self._row(*x)[1:] - _CLEARANCE}
        method: dict[str, Any] = {"method": "COBYLA"}
        if not self.space.is_smooth:  # The outputs move in steps, which a small radius would see.
            method["options"] = {"rhobeg": 0.2, "tol": 1e-4, "maxiter": 60 + 40 * len(start)}
        elif not with_slopes:
            method["options"] = {"rhobeg": 1e-2, "tol": 1e-6, "maxiter": 100 + 50 * len(start)}
        else:
            tolerance = max(1e-12, 1e-14 * abs(self.origin[0]) / self.scales[0])
            options = {"ftol": tolerance, "maxiter": 40 + 10 * len(start)}
            method = {"method": "SLSQP", "options": options}
            method["jac"] = lambda x: self._slopes(*x)[0].copy()
            slack["jac"] = lambda x: -self._slopes(*x)[1:]
        with warnings.catch_warnings(action="ignore"):  # of steps that it clips to the cube
            result = solvers.minimize(
                lambda x: self._row(*x)[0],
                start,
                bounds=[(0, 1)] * len(start),
                constraints=[slack] if len(self.scales) > 1 else [],
                **method,
            )
        end = np.nan_to_num(result.x).clip(0, 1)
        row = self._row(*end)
        if self.is_feasible and _miss(row) and row[0] < self.best_row[0]:
            # The solver has ended outside a constraint. Keep as much of its gain as is feasible.
            self.scaled(end + np.outer(0.5 ** np.arange(1, 30), self.best - end))
            if _miss(row) < 1e-3:
                self.approach(end)
        return bool(result.success)

    def approach(self, start: Array) -> None:
        """Move towards feasibility by reducing the squared excesses, aiming a little inside."""

        def excess(x: Array) -> tuple[float, Array]:
            over = (self._row(*x)[1:] + 1e3 * _CLEARANCE).clip(0)
            return over @ over, 2 * over @ self._slopes(*x)[1:]

        options = {"ftol": 1e-12, "gtol": 1e-14, "maxfun": 60}
        solvers.minimize(excess, start, jac=True, bounds=[(0, 1)] * len(start), options=options)

    def profiles(self) -> dict[str, tuple[Array, Array]]:
        profiles, signs = {}, np.array([self.sign, *[-1] * len(self.limits)])
        for i, name in enumerate(self.space.names):
            points = np.tile(self.best, (201, 1))
            points[:, i] = np.linspace(0, 1, len(points))
            answer = self.space.predict(self.space.values(points))
            profiles[name] = (
                answer.parameters[name],
                (signs * self.rows(answer, False)[:, : len(signs)]).T,
            )
        return profiles
