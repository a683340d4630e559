"""The estimate of each output's distance from the PDE's, at any parameters.

`converge` solves the problem in several ways at some samples of the operator, each for a few loads.
A query's loads are a combination of those. So its error at each sample follows by superposition,
also for an extreme, and a regression carries that error from the samples to the query's operator.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from rbcli.arrays import Array
from rbcli.expressions.derivative import derivative
from rbcli.expressions.evaluate import compiled
from rbcli.expressions.tree import Expr
from rbcli.online.carried_waves import CarriedWaves
from rbcli.online.error_regression import Regression, unit_sites
from rbcli.online.mesh_error_in_time import Skin
from rbcli.online.reduced import ReducedModel
from rbcli.online.signed_error_fit import ErrorFit, from_signed_errors
from rbcli.outputs.formula import spread
from rbcli.outputs.output import signed_sizes
from rbcli.outputs.record import OutputRecord
from rbcli.parameters.power_maps import POWERS
from rbcli.parameters.variables import Columns, Variable, batches, take

Causes = dict[str, list[str | None]]  # for each output and query, why the error is unknown
_ACROSS = 0.2  # the share that counts, of a change in a stress across its own direction
_NEVER_CANCELS = 0.05  # of the sum of the errors in a formula
_BEYOND = 0.1  # the share of a range by which the regression may extrapolate
_OUTSIDE = (
    "The query is outside the ranges in which the mesh's error was measured. Widen the ranges, "
    "and build the model again."
)
_OUTDATED = (
    "The mesh's error was estimated by rbdo 0.2, whose estimates can be far too small. Run "
    "`rbdo converge` on the store, and export the model again."
)
_UNCOVERED = "The estimate of the mesh's error does not cover"  # how rbdo 0.2 said so


@dataclass
class SampledError:
    """One output's readings (loads, samples, parts, sites), as in convergence/comparison.py.

    Its error is sum_v `weights`[v] |`others`[v] - `base`|, plus what the norm of `floor` adds to
    the extreme of `others`[0]. It has no `regression` if it is exact at every sample.
    """

    sign: int
    base: Array
    others: list[Array]
    weights: Array
    floor: Array
    regression: Regression | None = None

    def changes(self, loads: Array) -> tuple[Array, Array]:
        """The weighted changes (others, queries, samples) with their signs, and the floor.

        `loads` (queries, loads) are the weights of the loads that were solved for.
        """
        base, rich, *rest = (
            signed_sizes(np.tensordot(loads, own, 1), self.sign)
            for own in (self.base, *self.others)
        )
        extremes = np.array([sizes.max(axis=2) for sizes in (rich, *rest)])
        changes = self.sign * self.weights[:, None, None] * (extremes - base.max(axis=2))
        return changes, (rich - extremes[0][..., None] + self._floors(loads)).max(axis=2)

    def terms(self, loads: Array) -> Array:
        """The magnitudes of the `changes`. The floor is part of the first."""
        changes, floor = self.changes(loads)
        terms = np.abs(changes)
        terms[0] += floor
        return terms

    def batches(self, count: int) -> list[slice]:
        return batches(count, min(1000, 1e6 / self.floor[0].size))

    def _floors(self, loads: Array) -> Array:
        """(queries, samples, sites). A change across a norm's direction hardly changes the norm."""
        changes, parts = np.tensordot(loads, self.floor, 1), self.base.shape[2]
        squares = (changes**2).sum(axis=2)
        if parts == 1:
            return np.sqrt(squares)
        direction = np.tensordot(loads, self.others[0], 1)
        direction /= np.linalg.norm(direction, axis=2, keepdims=True).clip(1e-300)
        changes = changes.reshape(*changes.shape[:2], -1, *direction.shape[2:])
        along = ((changes * direction[:, :, None]).sum(axis=3) ** 2).sum(axis=2)
        return np.sqrt(along + _ACROSS**2 * (squares - along).clip(0))

    def at(self, values: Columns, loads: Array) -> Array:
        """The estimate for each query. It is inf well outside the ranges."""
        estimates = np.zeros(len(loads))
        for rows in self.batches(len(loads)):
            errors = self.terms(loads[rows]).sum(axis=0)
            estimates[rows] = self.between_samples(take(values, rows), errors)
        return estimates

    def between_samples(self, values: Columns, errors: Array) -> Array:
        """Carry `errors` (queries, samples) from the samples to each query's own parameters."""
        if self.regression is None:
            return np.zeros(len(errors))
        estimates = self.regression.at(values, errors)
        sites = unit_sites(self.regression.variables, values, len(errors))
        return np.where(np.abs(sites).max(axis=1, initial=0) > 0.5 + _BEYOND, np.inf, estimates)


@dataclass
class MeshErrors:
    """The model of every output's mesh error, as `converge` measured it.

    The `amounts` times `mixing` are the weights of the loads that were solved for.

    `unknown` says why an output has no estimate, and `notices` say that and more to the user.

    In time the error depends on the history, so nothing is `sampled`. Each query is stepped again
    by the reduced model of the `richer` space. The difference is multiplied by the output's
    `margins`, and its `floors` add what that space shares with the mesh, such as flat facets.
    Its `skins` give what both spaces miss before heat has crossed a cell, and its `waves` what
    both miss of a fast change that a flow carries.

    A model of rbdo 0.2 has no `mixing`. It has `fits`, which are also multiplied by the margins.
    """

    variables: list[Variable]
    loads: list[Expr]
    fits: dict[str, ErrorFit] = field(default_factory=dict)
    margins: dict[str, float] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    richer: ReducedModel | None = None
    sampled: dict[str, SampledError] = field(default_factory=dict)
    mixing: Array | None = None
    unknown: dict[str, str] = field(default_factory=dict)
    floors: dict[str, float] = field(default_factory=dict)
    skins: dict[str, Skin] = field(default_factory=dict)
    waves: CarriedWaves | None = None

    def amounts(self, values: Columns, count: int) -> Array:
        """The values of the formulas `loads`, followed by the watts of any power maps."""
        factors = compiled(*self.loads).columns(values, count)
        return np.hstack([factors, values[POWERS]]) if POWERS in values else factors

    @np.errstate(all="ignore")
    def at(self, outputs: list[OutputRecord], values: Columns, answers: Columns) -> Columns:
        """The estimates for the outputs' `answers` at `values`. An unknown error is inf."""
        if not answers:
            return {}
        count = len(next(iter(answers.values())))
        loads = self.amounts(values, count)
        primary = {own.name: answers[own.name] for own in outputs if own.formula is None}
        lost = {name: np.full(count, np.inf) for name in primary if self._why_unknown(name)}
        if self.mixing is None:
            sites = unit_sites(self.variables, values, count)
            signed = {n: self.margins[n] * fit.at(sites, loads) for n, fit in self.fits.items()}
            signed |= {name: np.array([np.zeros(count), own]) for name, own in lost.items()}
            errors = from_signed_errors(signed, outputs, values, answers)
        else:
            errors = {
                n: own.at(values, loads @ self.mixing)
                for n, own in self.sampled.items()
                if n in primary
            } | lost
            for name, formula in ((own.name, own.formula) for own in outputs if own.formula):
                errors[name] = spread(formula, answers[name], values, primary, errors)
                errors[name] *= self.uncancelled_share(formula, values, primary, count)
        known = {name: np.where(np.isnan(errors[name]), np.inf, errors[name]) for name in answers}
        return {name: np.where(np.isnan(answers[name]), np.nan, known[name]) for name in answers}

    @np.errstate(all="ignore")
    def uncancelled_share(
        self, formula: Expr, values: Columns, known: Columns, count: int
    ) -> Array:
        """How much of a formula's error remains when errors that its outputs share cancel.

        In a difference of two temperatures, for example, what raises both alike drops out. The
        formula is linearised at the `known` outputs. The outputs' floors never cancel.
        """
        used = {n: own for n, own in self.sampled.items() if n in formula.names and own.regression}
        regressions = [own.regression for own in used.values() if own.regression]
        if len(used) < 2 or any(
            not np.array_equal(r.sites, regressions[0].sites) for r in regressions
        ):
            return np.ones(count)
        slopes = compiled(*(derivative(formula, n) for n in used)).columns(values | known, count)
        loads, shares = self.amounts(values, count) @ np.asarray(self.mixing), []
        for rows in max((own.batches(count) for own in used.values()), key=len):
            each = zip(*(own.changes(loads[rows]) for own in used.values()), strict=True)
            changes, floors = (np.stack(part, axis=-1) * slopes[rows, None] for part in each)
            floor = np.abs(floors).sum(axis=-1)
            apart = np.abs(changes).sum(axis=(0, -1)) + floor
            together = np.abs(changes.sum(axis=-1)).sum(axis=0) + floor + _NEVER_CANCELS * apart
            at = partial(regressions[0].at, take(values, rows))
            shares.append(at(together) / at(apart))
        return np.fmin(np.concatenate(shares), 1)

    @np.errstate(all="ignore")
    def over_time(
        self, outputs: list[OutputRecord], times: Array, gaps: Columns, unresolved: Columns
    ) -> Columns:
        """The estimates (queries, times), given the `richer` model's answers less the mesh's.

        `unresolved` holds what both spaces miss.
        """
        errors = {}
        for output in outputs:
            used = output.formula.names & gaps.keys() if output.formula else {output.name}
            margins = (np.inf if self._why_unknown(name) else self.margins[name] for name in used)
            error = max(margins, default=0) * np.abs(gaps[output.name])
            error = nearby(error + unresolved.get(output.name, 0), times)
            error += self.floors.get(output.name, 0)
            errors[output.name] = np.where(np.isnan(error), np.inf, error)
        return errors

    @property
    def all_notices(self) -> list[str]:
        """What a user should read beside the estimates."""
        return self.notices + [_OUTDATED] * (self.mixing is None)

    def _why_unknown(self, name: str) -> str | None:
        """Why an output that is no formula has no estimate at any parameters, if so."""
        if self.mixing is not None:
            return self.unknown.get(name)
        starts = _UNCOVERED if name in self.margins else f"{name} does not converge"
        stored = next((text for text in self.notices if text.startswith(starts)), None)
        return stored or (None if name in self.margins else f"{name} does not converge.")

    def causes(self, outputs: list[OutputRecord], errors: Columns) -> Causes:
        """Why each of the `errors` that `at` or `over_time` gave is infinite."""
        primary = {output.name for output in outputs if output.formula is None}
        unknown = {n: np.isinf(own).reshape(len(own), -1).sum(axis=1) for n, own in errors.items()}

        def cause(output: OutputRecord, row: int) -> str:
            used = sorted(output.formula.names & primary) if output.formula else [output.name]
            for name in (name for name in used if unknown[name][row]):
                return self._why_unknown(name) or _OUTSIDE
            return f"The formula of {output.name} may be infinite within its outputs' errors."

        return {
            output.name: [
                cause(output, r) if n else None for r, n in enumerate(unknown[output.name])
            ]
            for output in outputs
        }


def nearby(gaps: Array, times: Array | None = None) -> Array:
    """For `gaps` (queries, times), the largest magnitude within a step or a fiftieth of the time.

    Two solutions cross now and then, and are no more exact there. Of uneven `times`, only the next
    row on each side counts, and only if it is within a factor of 2.
    """
    from scipy.ndimage import maximum_filter1d

    sizes = np.fmax(np.abs(gaps), 0)  # a row with no value does not spoil its neighbours
    if (
        times is None
        or len(times) < 2
        or (len(times) > 2 and np.ptp(np.diff(times)) < 1e-6 * times[1])
    ):
        result = maximum_filter1d(sizes, 1 + 2 * max(1, gaps.shape[1] // 50), axis=1)
    else:
        pairs = np.maximum(sizes[:, 1:], sizes[:, :-1]) * (times[1:] <= 2 * times[:-1])
        sides = (np.pad(pairs, [(0, 0), side]) for side in ((0, 1), (1, 0)))
        result = np.maximum.reduce([sizes, *sides])
    return result + 0 * gaps
