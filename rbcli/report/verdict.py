"""How accurate a store's outputs are, what limits them, and the command that would improve that."""

from math import floor, log10
from typing import Any

import numpy as np

from rbcli.digits import upward
from rbcli.evaluation.verdict import FASTER
from rbcli.online.bundle import Bundle
from rbcli.pipeline.converge import needless, obstacle
from rbcli.pipeline.eval import shortfall
from rbcli.report.accuracy import ROUNDING, Accuracies, Accuracy, ErrorSource, in_time, steady
from rbcli.report.tables import duration
from rbcli.threads import one_thread
from rbcli.workspace import models
from rbcli.workspace.folder import Workspace

_FIELD = "the field"
_LISTED = 4


def verdict(workspace: Workspace, flag: str = "") -> dict[str, Any] | None:
    """Describe the accuracy, or return None without a current trunk. `flag` ends each command.

    Each figure is the worst of what the model states and of what `converge` and `eval` measured.
    """
    names = [n for n in models.current_variants(workspace, strict=False) if n in models.MODELS]
    if not names and not workspace.is_current("greedy" if workspace.has("greedy") else "pod"):
        return None
    bundle = models.bundle_of(workspace, names[0] if names else "rb-galerkin")
    measured, tested = (_summary(workspace, name) for name in ("converge", "eval"))
    fault = tested and shortfall(tested, None)
    with one_thread():
        stated = (in_time if workspace.problem.interval else steady)(workspace, bundle)
    field, evidence = _field(stated, tested, bundle)
    errors, rows = stated.outputs or {_FIELD: field}, measured.get("outputs", {})
    for name, row in rows.items():
        worst_mesh = row["worst"] if row["converges"] else np.inf
        errors[name].mesh = max(errors[name].mesh or 0, worst_mesh)
    ranked = sorted(errors.items(), key=lambda item: -item[1].total)
    name, worst = next((item for item in ranked if item[1].mesh != np.inf), ranked[0])
    lines = [fault or _opening(worst, name, errors, measured)]
    if any(parameter.distribution for parameter in bundle.model.expansion.parameters):
        lines[0] = lines[0].replace("across the ranges", "on samples of the distributions")
    lines += [f"  {name}: {_parts(own, bundle, rows.get(name))}" for name, own in ranked[:_LISTED]]
    if len(ranked) > _LISTED:
        lines.append(f"  The other {len(ranked) - _LISTED} outputs are more accurate.")
    doubts = _doubts(stated, measured)
    if evidence and (worst is field or field.model > min(worst.total, 0.01)):
        doubts.append(evidence)
    elif field.model > max(worst.total, ROUNDING):
        size = f"within {_size(field.model)}" if field.model < 1 else "in doubt by its whole size"
        doubts.append(f"The field is less accurate than the outputs: it is {size}.")
    lines += doubts
    if tested and not fault:
        lines.append(_tested(tested, bundle))
    better, why = _better_method(tested, bundle) if tested and not fault else (None, "")
    lines += [why] * bool(why)
    if worst.total <= ROUNDING < field.model:
        worst = field
    if fault:
        advice, command = "The figures above rest on those bounds, so they do not hold.", None
    elif worst.total <= ROUNDING and ranked[0][1].mesh == np.inf:
        advice, command = _advice(workspace, bundle, stated, ranked[0][1], flag)
    elif evidence and (worst is field or name in stated.near_zero):
        advice, command = _beyond_the_bound(stated, field, flag)
    else:
        advice, command = _advice(workspace, bundle, stated, worst, flag)
    if not advice:
        has_notes = doubts or bundle.notices or measured.get("notices")
        advice = "That is as good as rounding allows."
        if worst.mesh is None or has_notes:
            rest = "the mesh's error is not measured" if worst.mesh is None else "see the notes"
            advice = f"A larger trunk would not improve that, but {rest}."
    return {
        "lines": [*lines, advice],
        "limited_by": worst.limit.value,
        "command": command,
        "better_method": better,
        "relative_errors": {name: vars(own) for name, own in errors.items()},
    }


def _field(stated: Accuracies, tested: dict[str, Any], bundle: Bundle) -> tuple[Accuracy, str]:
    """Return the field's accuracy, and a warning if other evidence is far worse than its bound."""
    energy, seen = stated.energy, 0.0
    if tested:
        # `eval` does not refine a network's answers, so the best model stands for refined ones.
        names = tested["methods"] if bundle.refine_to else [tested["default_model"]]
        seen = min(_largest_error(tested["methods"][name]) for name in names)
    if (other := max(seen, stated.nodal)) <= max(10 * energy.model, ROUNDING):
        return (energy if seen <= energy.model else _raised(energy, seen)), ""
    cause = f"`eval` found an error of {_size(seen)}"
    if stated.nodal > seen:
        cause = f"its absolute bound allows a value to be off by {_size(other)} of the largest"
    text = f"The field's relative bound is {upward(energy.model)} in the energy norm, but {cause}."
    return _raised(energy, other), text


def _raised(energy: Accuracy, error: float) -> Accuracy:
    """Return the accuracy with a larger, unproved error, and the trunk's scaled to match."""
    return Accuracy(error, error * (energy.trunk / energy.model if energy.model else 1), False)


def _largest_error(method: dict[str, Any]) -> float:
    errors = (method[key]["max"] for key in ("rel_l2", "rel_energy", "rel_rise") if key in method)
    return max(np.inf if error is None or np.isnan(error) else error for error in errors)


def _doubts(stated: Accuracies, measured: dict[str, Any]) -> list[str]:
    """List the warnings that the relative errors do not convey."""
    doubts = []
    if stated.left_out:
        doubts.append(
            f"About {stated.left_out:.0%} of the samples are past thermal runaway or close to it. "
            "These figures are for the others; past runaway, an answer has no value."
        )
    if stated.near_zero:
        bounds = ", ".join(f"{name} +- {upward(x)}" for name, x in stated.near_zero.items())
        doubts.append(f"These outputs cannot be told from zero within their bounds: {bounds}.")
    if stated.is_aliased:
        doubts.append(
            "Another step changes the outputs by far more than the step's error that `predict` "
            "states: a load may vary between the steps."
        )
    if measured and not measured["covers_shape"] and "remedy" not in measured:  # from rbdo 0.2
        doubts.append("The mesh's shape adds an error that is not measured.")
    return doubts


def _tested(tested: dict[str, Any], bundle: Bundle) -> str:
    row, count = tested["methods"][tested["default_model"]], tested["samples"]
    if bundle.model.expansion.interval:
        return (
            f"No bound was violated on {count:,} unseen histories, where the field was within "
            f"{upward(row['rel_rise']['max'])} of the finite element solution, over its rise."
        )
    whose = "the unrefined network's" if bundle.refine_to else "the field's"
    error = f"{whose} mean rel-L2 is {row['rel_l2']['mean']:.1e}"
    if row["uncertified"] == count:
        return f"On {count:,} unseen samples, none of which has a bound, {error}."
    held = "The error estimates held" if bundle.model.nonlinear else "No bound was violated"
    return f"{held} on {count:,} unseen samples, where {error}."


def _better_method(tested: dict[str, Any], bundle: Bundle) -> tuple[str | None, str]:
    """Choose between the network and Galerkin by what `eval` measured, and give the reason."""
    methods, on_pod = tested["methods"], "pod" in bundle.variant
    galerkin = (on_pod and methods.get("rb-galerkin-pod")) or methods.get("rb-galerkin")
    if not (bundle.branch and galerkin and (network := methods.get(bundle.variant))):
        return None, ""
    measured = []
    for name, row in (("The network", network), ("Galerkin", galerkin)):
        plain = row.get("seconds_without_bounds")
        measured.append(
            f"{name} has a mean rel-L2 of {row['rel_l2']['mean'] or 0:.1e} and takes "
            f"{duration(row['seconds_per_query'])} a query"
            + (f", or {duration(plain)} without a bound." if plain else ".")
        )
    ratio = galerkin["seconds_per_query"] / network["seconds_per_query"]
    if ratio > FASTER and not bundle.refine_to:
        choice = (
            f"The network is the better method for this model: it is {ratio:,.1f} times as fast."
        )
        return "network", " ".join([choice, *measured])
    cause = "the network is too little faster to be worth its error"
    if bundle.refine_to or ratio <= 1:
        cause = "the network's answers need refining" if ratio > 1 else "the network is no faster"
    choice = f"Galerkin (`--method galerkin`) is the better method for this model: {cause}."
    return "galerkin", " ".join([choice, *measured])


def _summary(workspace: Workspace, name: str) -> dict[str, Any]:
    return workspace.artifact(name).header.summary if workspace.is_current(name) else {}


def _size(error: float) -> str:
    return f"{float(upward(100 * error)):,.10g} %" if 1e-3 <= error < 1e3 else upward(error)


def _opening(worst: Accuracy, name: str, errors: dict[str, Accuracy], measured: Any) -> str:
    lost = [other for other, own in errors.items() if own.mesh == np.inf]
    warning = f"Do not rely on {', '.join(lost)}: the mesh's error is unknown. " * bool(lost)
    if name in lost:
        return warning.strip()
    what = "The field is" if name == _FIELD else f"The {'other ' * bool(lost)}outputs are"
    if worst.model == np.inf:
        return f"{warning}{what} not certified everywhere in the ranges."
    size = _size(worst.total)
    over = "relative" if worst.step is None else "relative to their largest size over the time"
    if worst.total >= 1:
        whose = "its" if name == _FIELD else "their"
        claim = f"{what} in doubt somewhere in the ranges, by more than {whose} own size"
    elif measured:
        claim = f"{what} good to about {size}, {over}, across the ranges"
        claim += "" if measured["covers_shape"] else ", for the shape as meshed"
    else:
        about = "" if worst.proved and worst.step is None else "about "
        claim = f"{what} within {about}{size} of the solution on this mesh, {over}"
    limit = f"; the {worst.limit} limits that." if worst.total > ROUNDING else "."
    return warning + claim + limit + ("" if measured else " The mesh's error is not measured.")


def _parts(own: Accuracy, bundle: Bundle, row: dict[str, Any] | None) -> str:
    kind, parts = "bound" if own.proved else "estimated", []
    if own.mesh == np.inf:
        parts.append("mesh unknown")
    elif row and own.mesh is not None:
        is_uneven = own.mesh > 10 * row["reference"]
        usual = f"; {upward(row['reference'])} at the reference" if is_uneven else ""
        parts.append(f"mesh {upward(own.mesh)} (estimated{usual})")
    if own.step is not None:
        parts.append(f"step {upward(own.step)} (estimated)")
    parts.append(f"trunk {upward(own.trunk)} ({kind})")
    if bundle.branch and bundle.prefers_network:
        refined = ", refined by default" if bundle.refine_to else ""
        parts.append(f"network {upward(own.model)} ({kind}{refined})")
    return ", ".join(parts)


def _beyond_the_bound(stated: Accuracies, field: Accuracy, flag: str) -> tuple[str, str | None]:
    """Give advice for a field that is far worse than the relative bound that `greedy` uses."""
    if stated.nodal == field.model:
        return (
            "Some rows of the matrices are far larger than the others: scale the unknowns alike, "
            "and hold known values rather than penalise them.",
            None,
        )
    command = f"rbdo eval --details{flag}"
    return f"To see where that error comes from: `{command}`.", command


def _advice(
    workspace: Workspace, bundle: Bundle, stated: Accuracies, worst: Accuracy, flag: str
) -> tuple[str, str | None]:
    """Return advice and its command. The advice is empty if `worst` is at rounding level."""
    problem, file = workspace.problem, workspace.problem_file
    measured = _summary(workspace, "converge")
    file = f'"{file}"' if " " in file else file
    again = f", then `rbdo run {file}{flag}`"
    if worst.mesh == np.inf:
        causes = (row.get("cause") for row in measured.get("outputs", {}).values())
        return next(filter(None, causes), "`rbdo predict` gives the cause and the remedy."), None
    if worst.model == np.inf:
        return (
            "Narrow the ranges to where the operator is coercive, or mend what a note names.",
            None,
        )
    if not measured and not (needless(problem) or obstacle(problem)):
        return f"To measure it: `rbdo converge{flag}`.", f"rbdo converge{flag}"
    if worst.total <= ROUNDING:
        return "", None
    if worst.modes > 0.9 * worst.total:
        return f"The data modes lose most of that: lower `tol` in [modes]{again}.", None
    if worst.limit in stated.remedies:
        text, command = stated.remedies[worst.limit]
        command = command and command + flag
        return f"To improve it: {text.format(command=command, again=again)}.", command
    if worst.limit is ErrorSource.MESH and measured.get("remedy"):
        return measured["remedy"], None
    if worst.limit is ErrorSource.MESH:
        # `mesh --tol` goes by the errors at the samples of `converge`, which can be less.
        sampled = max(row["worst"] for row in measured["outputs"].values() if row["converges"])
        command = f"rbdo mesh {file} --tol {_decade(min(worst.total, sampled or 1) / 3)}"
    elif worst.limit is ErrorSource.NETWORK:
        command, again = "rbdo predict --method galerkin", ", which answers without the network"
    else:
        trunk = workspace.artifact(models.artifacts_of(workspace, bundle.variant)[0]).header
        reached = trunk.summary.get("projection_error", trunk.summary["max_bound"])
        command = f"rbdo {trunk.kind} --tol {_decade(reached / 10)}"
    return f"To improve it: `{command}{flag}`{again}.", command + flag


def _decade(value: float) -> str:
    return f"1e{floor(log10(np.clip(value, 1e-12, 0.01)))}"
