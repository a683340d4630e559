"""What the studies share: the held variables, and the unit cube of the free variables."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.errors import InputError
from rbcli.expressions.parse import suggestion
from rbcli.online.answer import Answer
from rbcli.online.model import Model
from rbcli.parameters import queries
from rbcli.parameters.time_interval import refuse_in_time
from rbcli.parameters.variables import Columns, Variable
from rbcli.system.nonlinearity import U

_DECADES = 100  # a positive range this wide is searched by its logarithm, whatever its scale
_FINE, _WIDE = 1e-5, 2e-2  # steps in the cube; the wide one spans the stairs of a moving jump


def variable(model: Model, name: str) -> Variable:
    if name not in model._variables:
        raise InputError(
            f"Unknown parameter '{name}'.", suggestion(str(name), model._variables, "names")
        )
    return model._variables[name]


def check_range(known: Variable, column: Array) -> None:
    if not (inside := known.contains(column)).all():
        raise InputError(
            f"{known.name} = {column[inside.argmin()]:g} is outside its range "
            f"[{known.low:g}, {known.high:g}].",
            "Use a value in the range, or widen it in the problem file and build the model again.",
        )


def held_values(model: Model, fixed: Mapping[str, Any] | None) -> dict[str, float]:
    held = {}
    for name, column in queries.columns(fixed or {}, model._variables).items():
        if len(column) != 1:
            raise InputError(f"{name} is held at {len(column)} values.", "Give one number.")
        check_range(model._variables[name], column)
        held[name] = float(column[0])
    return held


def check_count(name: str, value: Any, least: int, most: int) -> None:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} is {value!r}.", f"Give a whole number from {least} to {most:,}.")


def require_steady(model: Model, what: str) -> None:
    refuse_in_time(
        model._expansion.interval,
        f"{what} is for steady problems, and {model.name} has [time].",
        "Build the problem without [time] for its steady state, or use `rbdo predict`.",
    )


def margins(answer: Answer, estimates: bool = False) -> Columns:
    """How far each output may be from the PDE's: its bound, and its mesh error where known.

    With `estimates`, a nonlinear problem's estimate stands in for a bound that it lacks.
    """
    mesh, own = answer.mesh_errors, (estimates and answer.output_estimates) or answer.output_bounds
    return {name: bound + (np.abs(mesh[name]) if mesh else 0) for name, bound in own.items()}


def mesh_notices(model: Model) -> list[str]:
    return estimate.all_notices if (estimate := model._bundle.mesh_errors()) else []


def single(columns: Columns) -> dict[str, float]:
    return {name: float(column[0]) for name, column in columns.items()}


def sobol(dimension: int, count: int, rng: np.random.Generator) -> Array:
    """Scrambled Sobol points (count, dimension); `count` is a power of 2."""
    from scipy.stats import qmc

    return qmc.Sobol(dimension, seed=rng).random(count)


@dataclass
class Space:
    """The space of a study. A point of the unit cube gives a value to each `free` variable."""

    model: Model
    held: dict[str, float]
    free: list[Variable]

    @classmethod
    def of(
        cls, model: Model, fixed: Mapping[str, Any] | None, known: Collection[str] = ()
    ) -> "Space":
        """Free every variable that is not `fixed` or `known` and has more than one value."""
        held, free = held_values(model, fixed), []
        for each in (v for v in model._variables.values() if v.name not in [*held, *known]):
            if each.low == each.high:
                held[each.name] = each.low
            else:
                free.append(replace(each, log=each.log or 0 < _DECADES * each.low <= each.high))
        if not free:
            raise InputError("No parameter is free to vary.", "Hold fewer of them with --set.")
        return cls(model, held, free)

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.free]

    @property
    def may_run_away(self) -> bool:
        terms = self.model._bundle.model.nonlinear
        return bool(terms and terms.may_run_away)

    @property
    def most_amplification(self) -> float:
        """The amplification up to which a design counts as stable.

        It is reached about 1 % below the load of runaway if the feedback is linear in u, and else
        about 0.2 % below it. That leaves room for the mesh's error in that load.
        """
        laws = [term.nonlinearity for term in self.model._bundle.model.point_terms]
        return 15.0 if any(U in law.slope.names for law in laws if law.may_feed_back) else 100.0

    @property
    def is_smooth(self) -> bool:
        return self.model._expansion.is_smooth

    def values(self, unit: Array) -> Columns:
        """Return the values of the free variables at points (count, free)."""
        return {v.name: v.from_unit(column) for v, column in zip(self.free, unit.T, strict=True)}

    def stretch(self, point: Array) -> Array:
        """Return the derivative of each value with respect to its coordinate in the cube."""
        pairs = zip(self.free, self.values(point[None]).values(), strict=True)
        return np.array(
            [x[0] * np.log(v.high / v.low) if v.log else v.high - v.low for v, x in pairs]
        )

    def predict(self, values: Columns, strict: bool = False) -> Answer:
        """Return the Galerkin answer, which is smoother than a network's and has smaller bounds."""
        return self.model.predict(self.held | values, method="galerkin", strict=strict)

    def scatter(self, count: int, seed: int) -> Array:
        """Return the reference point, then `count` points that fill the cube."""
        check_count("seed", seed, 0, 2**32)
        reference = [v.to_unit(np.array(v.reference)) for v in self.free]
        return np.vstack([reference, sobol(len(self.free), count, np.random.default_rng(seed))])

    def slopes(self, function: Callable[[Array], Array], point: Array) -> Array:
        """The Jacobian (results, free) of a function of points, by central differences.

        One batch costs little more than one query, and this differentiates the bounds as well.
        """
        step = _FINE if self.is_smooth else _WIDE
        centre, moves = point.clip(step, 1 - step), step * np.eye(len(point))
        ahead, behind = np.split(function(np.vstack([centre + moves, centre - moves])), 2)
        return (ahead - behind).T / (2 * step)

    def at_ends(self, point: Array) -> list[str]:
        return [name for name, x in zip(self.names, point, strict=True) if min(x, 1 - x) < 1e-6]


def spread_starts(points: Array, order: Indices, count: int) -> Array:
    """Choose the best of `points`, then each next best that lies apart, or else the farthest."""
    ranked, apart = points[order], 0.25 * np.sqrt(points.shape[1])
    chosen, distance = [0], np.full(len(ranked), np.inf)
    while len(chosen) < min(count, len(ranked)):
        distance = np.minimum(distance, np.linalg.norm(ranked - ranked[chosen[-1]], axis=1))
        chosen.append(int(np.minimum(distance, apart).argmax()))
    return ranked[chosen]
