"""What drives one query in time: its parameters at any time, and the times at which they break."""

from collections.abc import Iterator, Set
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rbcli.arrays import Array, Mask
from rbcli.errors import InputError
from rbcli.expressions.analytic import Ball, branches, fit_error, polynomial_degree
from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.interval import Interval, enclose
from rbcli.expressions.tree import COORDINATES, Expr, substitute
from rbcli.parameters.time_interval import RATE, START, TimeInterval
from rbcli.parameters.variables import Columns
from rbcli.system.expansion import Expansion
from rbcli.system.history import History

DEGREE = 7  # of the polynomials that stand for a formula between two breakpoints
RESOLUTION = 1e-8  # their largest error, relative to the formula's largest value
MOST_PIECES = 50_000_000  # into which formulas may cut the time
_CHUNK = 4096  # the number of pieces that are handled at a time
_TRIAL = 50_000  # pieces, after which their number is extrapolated to the whole time


@dataclass
class Schedule:
    """One query from time 0 to `end`. Each parameter has one of the `values`, or a `history`.

    `formulas` are those that may change in time. If some depend on the place, `points` holds the
    coordinates, by name, of the places at which they are resolved.

    A piece is the time between two breakpoints. In a piece the history is linear, and each formula
    is within RESOLUTION of a polynomial.
    """

    interval: TimeInterval
    values: Columns
    history: History
    end: float
    formulas: list[Expr]
    points: Columns = field(default_factory=dict)

    @classmethod
    def of(cls, expansion: Expansion, values: Columns, history: History, end: float) -> "Schedule":
        """The schedule of an affine system. Interpolated fields are resolved at their pivots."""
        formulas, centres = [term.factor for term in expansion.terms], []
        moved = dict(zip(COORDINATES, expansion.mapping, strict=False))
        for interpolant in (term.interpolant for term in expansion.interpolated):
            assert interpolant
            formulas += [substitute(entry, moved) for entry in interpolant.entries]
            centres.append(interpolant.vertices.mean(axis=1))
        points = dict(zip(COORDINATES, np.vstack(centres).T, strict=False)) if centres else {}
        formulas += expansion.nonlinearities
        return cls(expansion.require_interval(), values, history, end, formulas, points)

    @cached_property
    def changing(self) -> set[str]:
        """The names whose values change."""
        return {self.interval.name, *self.history.columns}

    @cached_property
    def _parts(self) -> list[Expr]:
        """The formulas that change, or their largest parts that do not depend on the solution."""
        known = {*self.changing, *self.values, *self.points, RATE, START}
        parts = (part for f in self.formulas for part in _known_parts(f, known, self.changing))
        return list(dict.fromkeys(parts))

    @cached_property
    def _degrees(self) -> list[float]:
        degrees = dict.fromkeys(() if self.history.hold else self.history.columns, 1)
        return [polynomial_degree(part, degrees | {self.interval.name: 1}) for part in self._parts]

    @cached_property
    def degree(self) -> int:
        """The degree of the polynomials that fit all loads in a piece."""
        ramps = bool(self.history.columns) and not self.history.hold
        return int(min(DEGREE, max([ramps, *self._degrees])))

    @cached_property
    def switches(self) -> list[Expr]:
        """Piecewise constant formulas, which change where any formula jumps or has a kink."""
        each = (switch for part in self._parts for switch in branches(part, self.changing))
        return list(dict.fromkeys(each))

    @cached_property
    def sizes(self) -> dict[Expr, float]:
        """The largest value seen so far of each formula that is no polynomial."""
        return {f: 0.0 for f, n in zip(self._parts, self._degrees, strict=True) if n > DEGREE}

    def values_at(self, times: Array, after: Mask | bool = False, start: float = 0.0) -> Columns:
        """All parameters at `times`. At a jump they have the earlier value, unless `after`."""
        if self.switches:  # their times are known only up to rounding
            times = (times + np.where(after, 8, -8) * self.grain(times)).clip(0, self.end)
        values = self.values | self.history.at(times, after)
        return self.interval.values_at(values, times, np.full(len(times), start))

    def values_within(self, edges: Array, shares: Array) -> Columns:
        """All parameters at these shares of each piece between the `edges`, piece after piece."""
        values = dict(self.values)
        for name, (first, last) in self._ends(edges[:-1], edges[1:]).items():
            weights = shares.reshape(-1, *[1] * (first.ndim - 1))
            inside = first[:, None] + weights * (last - first)[:, None]
            values[name] = inside.reshape(-1, *first.shape[1:])
        times = values.pop(self.interval.name)
        return self.interval.values_at(values, times, np.zeros(len(times)))

    def grain(self, times: Array) -> Array:
        """The length below which a piece is not divided, which is a few units of rounding."""
        return 1e-15 * (times + 1e-9 * self.end)

    def breakpoints(self) -> Iterator[Array]:
        """Yield the breakpoints from 0 to `end` in chunks. Each begins where the last one ended."""
        self._added = 0
        for rows in self.history.breakpoints(self.end, _CHUNK):
            for edges in self._with_switches(rows):
                yield from self._resolved(edges, np.full(len(edges) - 1, not self.sizes))

    def _ends(self, starts: Array, stops: Array) -> dict[str, Interval]:
        first = self.history.at(starts, True)
        last = first if self.history.hold else self.history.at(stops)
        return {n: (first[n], last[n]) for n in first} | {self.interval.name: (starts, stops)}

    @cached_property
    def _constants(self) -> Columns:
        points = {name: column[:, None] for name, column in self.points.items()}
        return self.values | points | {RATE: np.ones(1), START: np.zeros(1)}

    def undecided(self, starts: Array, stops: Array) -> Mask:
        """Mark the pieces in which a formula may jump or have a kink."""
        box, marks = self._box(starts, stops), np.zeros(len(starts), bool)
        for switch in self.switches:
            low, high = enclose(switch, box)
            marks = marks | ((low != high) & np.ones((1, 1), bool)).any(axis=0)
        return marks

    def _box(self, starts: Array, stops: Array) -> dict[str, Interval]:
        ends = self._ends(starts, stops).items()
        box = {name: (column, column) for name, column in self._constants.items()}
        return box | {name: (np.minimum(*both), np.maximum(*both)) for name, both in ends}

    def fit_errors(self, starts: Array, stops: Array) -> Iterator[tuple[Expr, Array, Array]]:
        """Yield each formula of `sizes`, its size in the middle of each piece, and its misfit."""
        lines: dict[str, Ball] = {name: (c, 0.0) for name, c in self._constants.items()}
        for name, (first, last) in self._ends(starts, stops).items():
            lines[name] = (first + last) / 2, (last - first) / 2
        for formula in self.sizes:
            middle, error = fit_error(formula, lines, DEGREE)
            yield formula, (np.abs(middle) + np.zeros((1, 1))).max(axis=0), error.max(axis=0)

    def _with_switches(self, edges: Array) -> Iterator[Array]:
        """Add the times at which formulas jump or have kinks, unless they are at an edge."""
        for times in self._switch_times(edges[:-1], edges[1:]) if self.switches else ():
            self._count(len(times), times[-1], self.switches)
            near, after = 4 * self.grain(times), np.searchsorted(edges, times).clip(1)
            previous = np.maximum(edges[after - 1], np.append(0, times[:-1]))
            times = times[(times - previous > near) & (edges[after] - times > near)]
            if len(times):
                passed = edges < times[-1]
                yield np.union1d(edges[passed], times)
                edges = np.append(times[-1], edges[~passed])
        yield edges

    def _switch_times(self, starts: Array, stops: Array) -> Iterator[Array]:
        while len(starts) <= _CHUNK:
            undecided = self.undecided(starts, stops)
            starts, stops = starts[undecided], stops[undecided]
            if not (is_wide := stops - starts > self.grain(stops)).any():
                yield from [starts] if len(starts) else []
                return
            parts = np.clip(512 // len(starts), 2, 32)
            cuts = starts[:, None] + np.outer(is_wide * (stops - starts), np.arange(parts) / parts)
            ends = np.column_stack([cuts[:, 1:], stops])
            starts, stops = cuts[ends > cuts], ends[ends > cuts]
        for half in np.array_split(np.arange(len(starts)), 2):
            yield from self._switch_times(starts[half], stops[half])

    def _resolved(self, edges: Array, is_fine: Mask) -> Iterator[Array]:
        """Halve the pieces until a polynomial fits each formula in each of them."""
        while not is_fine.all():
            if len(is_fine) > _CHUNK:
                half = len(is_fine) // 2
                yield from self._resolved(edges[: half + 1], is_fine[:half])
                yield from self._resolved(edges[half:], is_fine[half:])
                return
            tried = np.flatnonzero(~is_fine)
            is_fine[tried] = self._fits(edges[tried], edges[tried + 1])
            wide = np.flatnonzero(~is_fine)
            edges = np.insert(edges, wide + 1, (edges[wide] + edges[wide + 1]) / 2)
            is_fine = np.insert(is_fine, wide, False)
        if self.sizes:
            rows = np.searchsorted(self.history.times, edges[[0, -1]])
            self._count(max(0, len(edges) - int(np.ptp(rows))), edges[-1], list(self.sizes))
        yield edges

    def _fits(self, starts: Array, stops: Array) -> Mask:
        fits, is_narrow = np.ones(len(starts), bool), stops - starts <= 16 * self.grain(stops)
        for formula, size, error in self.fit_errors(starts, stops):
            is_bad = ~np.isfinite(size)
            if is_narrow.any():
                is_bad |= is_narrow & self._is_unbounded(formula, starts, stops, size)
            if is_bad.any():
                raise InputError(
                    f"The formula {formula} has no finite value near the time "
                    f"{starts[is_bad][0]:.6g}.",
                    "Limit it with min, max or where, so that it is finite at all times.",
                )
            self.sizes[formula] = max(self.sizes[formula], size.max())
            fits &= error <= RESOLUTION * self.sizes[formula]
        return fits | is_narrow

    def _is_unbounded(self, formula: Expr, starts: Array, stops: Array, size: Array) -> Mask:
        """Tell a pole from a point such as that of sin(time) / time, by the value beside it."""
        low, high = enclose(formula, self._box(starts, stops))
        beside = stops + 1e6 * (stops - starts) * np.where(2 * stops > self.end, -1, 1)
        values = np.abs(evaluate(formula, self._constants | self.values_at(beside)))
        is_open = ~np.isfinite(np.atleast_2d(high - low)).all(axis=0)
        return is_open & (size > 1.2 * np.atleast_2d(values).max(axis=0))

    def _count(self, pieces: int, time: float, formulas: list[Expr]) -> None:
        self._added += pieces
        if self._added > _TRIAL and self._added * self.end > MOST_PIECES * time:
            named = ", ".join(map(str, formulas[:3]))
            raise InputError(
                f"The time cannot be resolved: {named:.200} changes so often that the time up to "
                f"{self.end:g} would take more than {MOST_PIECES:,} pieces.",
                "Give an earlier --end, or replace what changes that fast by its mean.",
            )


def _known_parts(node: Expr, known: Set[str], changing: Set[str]) -> Iterator[Expr]:
    if node.names.isdisjoint(changing):
        return
    if node.names <= known:
        yield node
        return
    for arg in node.args:
        yield from _known_parts(arg, known, changing)
