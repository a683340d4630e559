"""How accurate a store's outputs are, what limits them, and the command that would improve that."""

from dataclasses import dataclass
from enum import StrEnum
from math import floor, log10
from typing import Any

import numpy as np

from rbcli.convergence.histories import Trials
from rbcli.digits import upward
from rbcli.evaluation.sizes import output_sizes
from rbcli.online.batch import Batch, Wish, solve
from rbcli.online.bundle import Bundle
from rbcli.parametric.variables import stream
from rbcli.pipeline.converge import needless, obstacle
from rbcli.pipeline.eval import shortfall
from rbcli.threads import one_thread
from rbcli.workspace import models, systems
from rbcli.workspace.folder import Workspace

_FIELD = "the field"
_LISTED = 4
_ROUNDING = 1e-10  # nothing is worth improving below this


class Source(StrEnum):
    MESH = "mesh"
    STEP = "step"
    TRUNK = "trunk"
    NETWORK = "network"


@dataclass
class Accuracy:
    """The largest relative errors. `model` is the default answer's, and `trunk` Galerkin's: bounds
    if they are `proved`, else estimates. Only a problem in time has a `step`.
    """

    model: float
    trunk: float
    proved: bool
    mesh: float | None = None
    step: float | None = None

    @property
    def total(self) -> float:
        return self.model + (self.mesh or 0) + (self.step or 0)

    @property
    def limit(self) -> Source:
        if self.step and self.step > max(self.model, self.mesh or 0):
            return Source.STEP
        if self.mesh is not None and self.mesh >= self.model:
            return Source.MESH
        return Source.NETWORK if self.model > 2 * self.trunk else Source.TRUNK


def verdict(workspace: Workspace, flag: str = "") -> dict[str, Any] | None:
    """None without a current trunk. `flag` ends each command that is suggested."""
    names = [n for n in models.current_variants(workspace, strict=False) if n in models.MODELS]
    if not names and not workspace.is_current("greedy" if workspace.has("greedy") else "pod"):
        return None
    bundle = models.bundle_of(workspace, names[0] if names else "rb-galerkin")
    measured, tested = (_summary(workspace, name) for name in ("converge", "eval"))
    fault = tested and shortfall(tested, None)
    with one_thread():
        found = (_in_time if workspace.problem.clock else _accuracies)(workspace, bundle)
    rows = measured.get("outputs", {})
    for name, row in rows.items():
        found[name].mesh = row["worst"] if row["converges"] else np.inf
    ranked = sorted(found.items(), key=lambda item: -item[1].total)
    name, worst = next((item for item in ranked if item[1].mesh != np.inf), ranked[0])
    lines = [fault] if fault else []
    lines.append(_opening(worst, name, found, measured))
    lines += [f"  {name}: {_parts(own, bundle, rows.get(name))}" for name, own in ranked[:_LISTED]]
    if len(ranked) > _LISTED:
        lines.append(f"  The other {len(ranked) - _LISTED} outputs are more accurate.")
    if measured and not measured["covers_shape"]:
        lines.append("The mesh's shape adds an error that is not measured.")
    if tested and not fault:
        lines.append(_tested(tested, bundle))
    advice, command = _advice(workspace, bundle, worst, flag)
    return {
        "lines": [*lines, advice],
        "limited_by": worst.limit.value,
        "command": command,
        "relative_errors": {name: vars(own) for name, own in found.items()},
    }


def _tested(tested: dict[str, Any], bundle: Bundle) -> str:
    found, count = tested["methods"][tested["default_model"]], tested["samples"]
    if bundle.model.expansion.clock:
        return (
            f"No bound was violated on {count:,} unseen histories, where the field was within "
            f"{upward(found['rel_rise']['max'])} of the finite element solution, over its rise."
        )
    whose = "the unrefined network's" if bundle.refine_to else "the field's"
    error = f"{whose} mean rel-L2 is {found['rel_l2']['mean']:.1e}"
    if found["uncertified"] == count:
        return f"On {count:,} unseen samples, none of which has a bound, {error}."
    held = "The error estimates held" if bundle.model.nonlinear else "No bound was violated"
    return f"{held} on {count:,} unseen samples, where {error}."


def _summary(workspace: Workspace, name: str) -> dict[str, Any]:
    return workspace.artifact(name).header.summary if workspace.is_current(name) else {}


def _in_time(workspace: Workspace, bundle: Bundle) -> dict[str, Accuracy]:
    specs = workspace.problem.outputs
    answers = (trials := Trials(bundle, specs, 4)).answers
    proved = not bundle.model.expansion.interpolated
    if not specs:
        bound = max(float(answer.relative_error_bound[0]) for answer in answers)
        return {_FIELD: Accuracy(bound, bound, proved)}
    bounds = trials.relative([answer.output_bounds for answer in answers]).max(axis=0)
    steps = trials.relative([answer.step_errors for answer in answers]).max(axis=0)
    return {
        spec.name: Accuracy(bound, bound, proved, step=step)
        for spec, bound, step in zip(specs, bounds.tolist(), steps.tolist(), strict=True)
    }


def _accuracies(workspace: Workspace, bundle: Bundle) -> dict[str, Accuracy]:
    expansion, specs = bundle.model.expansion, workspace.problem.outputs
    count = 32 if expansion.needs_mesh else 256
    weights = systems.sampler(workspace).draw(count, stream(0, "accuracy")).weights(expansion)
    default, galerkin = (
        solve(bundle, Batch(weights), wish)
        for wish in (Wish(tol=bundle.refine_to), Wish(network=False))
    )
    proved = bool(default.proved.all() and galerkin.proved.all())
    if not specs:
        return {_FIELD: Accuracy(default.relative.max(), galerkin.relative.max(), proved)}
    values = np.column_stack([galerkin.outputs.values[spec.name] for spec in specs])
    found = {}
    for spec, sizes in zip(specs, output_sizes(specs, values, weights.offset).T, strict=True):
        own = galerkin.outputs
        if (np.abs(own.values[spec.name]) <= own.bounds[spec.name]).all():  # it is zero throughout
            sizes = own.scales[spec.name].clip(sizes)
        model, trunk = (
            float(np.fmax.reduce(each.outputs.bounds[spec.name] / sizes, initial=0))
            for each in (default, galerkin)
        )
        found[spec.name] = Accuracy(model, trunk, proved)
    return found


def _opening(worst: Accuracy, name: str, found: dict[str, Accuracy], measured: Any) -> str:
    lost = [other for other, own in found.items() if own.mesh == np.inf]
    warning = f"Do not rely on {', '.join(lost)}: no mesh gives a converged value. " * bool(lost)
    if name in lost:
        return warning.strip()
    what = "The field is" if name == _FIELD else f"The {'other ' * bool(lost)}outputs are"
    if worst.model == np.inf:
        return f"{warning}{what} not certified everywhere in the ranges."
    size = f"{float(upward(100 * worst.total)):g} %" if worst.total >= 1e-3 else upward(worst.total)
    over = "relative" if worst.step is None else "relative to their largest size over the time"
    if measured and worst.total >= 1:
        claim = f"{what} in doubt somewhere in the ranges, by more than their own size"
    elif measured:
        claim = f"{what} good to about {size}, {over}, across the ranges"
    else:
        about = "" if worst.proved and worst.step is None else "about "
        claim = f"{what} within {about}{size} of the solution on this mesh, {over}"
    limit = f"; the {worst.limit} limits that." if worst.total > _ROUNDING else "."
    return warning + claim + limit + ("" if measured else " The mesh's error is not measured.")


def _parts(own: Accuracy, bundle: Bundle, row: dict[str, Any] | None) -> str:
    kind, parts = "bound" if own.proved else "estimated", []
    if own.mesh == np.inf:
        parts.append("mesh does not converge")
    elif row and own.mesh is not None:
        is_uneven = own.mesh > 10 * row["reference"]
        usual = f"; {upward(row['reference'])} at the reference" if is_uneven else ""
        parts.append(f"mesh {upward(own.mesh)} (estimated{usual})")
    if own.step is not None:
        parts.append(f"step {upward(own.step)} (estimated)")
    parts.append(f"trunk {upward(own.trunk)} ({kind})")
    if bundle.branch:
        refined = ", refined by default" if bundle.refine_to else ""
        parts.append(f"network {upward(own.model)} ({kind}{refined})")
    return ", ".join(parts)


def _advice(
    workspace: Workspace, bundle: Bundle, worst: Accuracy, flag: str
) -> tuple[str, str | None]:
    problem, file = workspace.problem, workspace.problem_file
    file = f'"{file}"' if " " in file else file
    again = f", then `rbdo run {file}{flag}`"
    if worst.mesh == np.inf:
        return "Ask for an output that has a limit, such as a mean.", None
    if worst.model == np.inf:
        return (
            "Narrow the ranges to where the operator is coercive, or mend what a note names.",
            None,
        )
    if worst.mesh is None and not (needless(problem) or obstacle(problem)):
        return f"To measure it: `rbdo converge{flag}`.", f"rbdo converge{flag}"
    if worst.total <= _ROUNDING:
        return "That is as good as rounding allows.", None
    if problem.clock and worst.limit is Source.MESH:
        return f"To improve it: ask for a finer mesh or order = 2 in [mesh]{again}.", None
    if problem.clock and worst.limit is Source.STEP:
        command, again = f"rbdo predict --step {problem.clock.step / 4:g}", ", or set it in [time]"
    elif worst.limit is Source.MESH:
        command = f"rbdo mesh {file} --tol {_decade(worst.total / 3)}"
    elif worst.limit is Source.NETWORK:
        command, again = "rbdo predict --method galerkin", ", which answers without the network"
    else:
        trunk = workspace.artifact(models.artifacts_of(workspace, bundle.variant)[0]).header
        reached = trunk.summary.get("projection_error", trunk.summary["max_bound"])
        command = f"rbdo {trunk.kind} --tol {_decade(reached / 10)}"
    return f"To improve it: `{command}{flag}`{again}.", command + flag


def _decade(value: float) -> str:
    return f"1e{floor(log10(np.clip(value, 1e-12, 0.01)))}"
