"""`optimize`: the best design that meets its constraints despite the model's errors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.expressions.evaluate import compiled
from rbcli.online.model import Model
from rbcli.outputs.formula import propagate
from rbcli.studies import goals
from rbcli.studies.search import Search
from rbcli.studies.space import Space, check_count, margins, mesh_notices, require_steady, single


@dataclass
class Optimum:
    """The best feasible design found; or, if none is `feasible`, the one that comes nearest.

    Each of `constraints` has its `constraint`, whether it is `met`, and its `slack` with the errors
    against it and its `nominal_slack` without. `profiles` holds, for each free parameter, its
    values along a line through the design, and there the objective and each slack.

    `converged` is true if the search ended at a feasible design that it could not improve.
    Otherwise `shortfall` says what is wrong.
    """

    parameters: dict[str, float]
    outputs: dict[str, float]
    output_bounds: dict[str, float]
    mesh_errors: dict[str, float] | None
    objective: float
    objective_error: float
    feasible: bool
    constraints: list[dict[str, Any]]
    at_range_end: list[str]
    shortfall: str | None
    notices: list[str]
    profiles: Callable[[], dict[str, tuple[Array, Array]]] = field(repr=False, compare=False)
    converged: bool = True


def optimize(
    model: Model,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    subject_to: str | Sequence[str] = (),
    fixed: Mapping[str, float] | None = None,
    starts: int = 8,
    seed: int = 0,
    powers: Mapping[str, Any] | None = None,
) -> Optimum:
    """Search the ranges of the parameters that are not `fixed`, from several `starts`.

    `powers` holds each power map at one set of watts.
    """
    if (minimize is None) == (maximize is None):
        raise InputError("There must be one objective.", "Give either --minimize or --maximize.")
    require_steady(model, "optimize")
    model = model.with_powers(powers)
    check_count("starts", starts, 1, 256)
    texts = [subject_to] if isinstance(subject_to, str) else subject_to
    space, goal = Space.of(model, fixed), goals.formula(model, minimize or maximize or "")
    limits = [each for text in texts for each in goals.constraints(model, text)]
    search = Search(space, goal, 1 if maximize is None else -1, limits)
    points = space.scatter(256, seed)
    search.explore(points, starts)
    notices, unbounded = [], search.unbounded(points)
    if unbounded and search.is_feasible:
        notices.append(
            f"In about {unbounded:.0%} of the ranges a constraint has no bound. No design there "
            "counts as feasible, though one may be better."
        )
    elif unbounded:  # the estimates still say which design is nearest
        search = Search(space, goal, search.sign, limits, lenient=True)
        search.explore(points, starts)
    if model._expansion.is_estimated and (limits or model._bundle.can_prove):
        search.prove()
    return _result(search, notices)


def _result(search: Search, notices: list[str]) -> Optimum:
    answer = search.at(search.best[None])
    errors = margins(answer, search.space.may_run_away)
    value, error = propagate(search.goal, answer.parameters, answer.outputs, errors, 1)
    constraints = [
        {
            "constraint": limit.text,
            "met": bool(worst <= 0),
            "slack": 0.0 - float(worst),
            "nominal_slack": 0.0
            - compiled(limit.excess)(answer.parameters | answer.outputs)[0].item(),
        }
        for limit, worst in zip(search.limits, search.rows(answer, False)[0, 1:], strict=False)
    ]
    failures = [_failure(each) for each in constraints if not each["met"]]
    if not failures and not search.is_feasible:
        failures.append("the part is at the limit of thermal runaway.")
    if search.space.may_run_away and not answer.certified[0]:
        notices.append(
            "The part can run away, so its outputs have no bounds. The design is stable, and its "
            "constraints are judged with the estimates of the errors."
        )
    shortfall = None
    if failures:
        shortfall = " ".join(["No feasible design was found. At the nearest,", *failures])
    elif not search.converged:
        shortfall = (
            "The search did not converge: this design is feasible, but may be far from the best. "
            "Try more --starts, narrower ranges, or holding some parameters with --set."
        )
    mesh = answer.mesh_errors
    notices = [*answer.notices, *mesh_notices(search.space.model), *notices]
    return Optimum(
        single(answer.parameters),
        single(answer.outputs),
        single(answer.output_bounds),
        single(mesh) if mesh else None,
        float(value[0]),
        float(error[0]),
        not failures,
        constraints,
        search.space.at_ends(search.best),
        shortfall,
        notices,
        search.profiles,
        shortfall is None,
    )


def _failure(row: dict[str, Any]) -> str:
    text = f"'{row['constraint']}' fails"
    if not np.isfinite(row["slack"]):
        if not np.isfinite(nominal := row["nominal_slack"]):
            return f"{text}, as it has no value there."
        if nominal >= 0:
            return (
                f"'{row['constraint']}' holds for the model's values, with {nominal:.3g} to "
                "spare, but nothing proves it: the bound or the mesh error of an output in it "
                "is unknown."
            )
        return f"{text} by {-nominal:.3g}, even without the errors."
    if row["nominal_slack"] >= 0:
        return (
            f"{text} by {-row['slack']:.3g}, and only for the outputs' bounds and mesh errors: "
            "a larger trunk or a finer mesh may meet it."
        )
    return f"{text} by {-row['slack']:.3g}."
