"""`train`: a branch for a trunk, or one of the paper's baselines."""

import time
from collections.abc import Mapping
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rbcli.errors import ArtifactError, InputError
from rbcli.evaluation.verdict import verdict
from rbcli.online.branch import Branch
from rbcli.online.bundle import Bundle
from rbcli.online.reduced import Surrogate
from rbcli.parameters.variables import stream
from rbcli.pipeline.greedy import build_greedy
from rbcli.pipeline.modes import require_system
from rbcli.pipeline.pod import build_pod
from rbcli.problem.settings import FeonetLoss, TrainSettings
from rbcli.progress import SILENT, Reporter
from rbcli.result import Result, not_needed
from rbcli.store.artifact import Artifact, Header, write_artifact
from rbcli.store.codec import Lazy, fingerprint
from rbcli.system.expansion import Role
from rbcli.threads import one_thread
from rbcli.truth.system import LiftedSystem
from rbcli.workspace import models, systems
from rbcli.workspace.contents import TrainContent, TrunkContent
from rbcli.workspace.folder import StorePath, Workspace, opened

if TYPE_CHECKING:
    from rbcli.learning.loop import Checkpoint
    from rbcli.learning.plan import Plan

_RECIPE = {"width", "depth", "epochs", "batch_size", "learning_rate"}
_CLOSING_SECONDS = 1.8  # to evaluate the network, and to start and end the process
_ABRIDGING_SECONDS = 3
_WEIGHTS_WRITTEN_A_SECOND = 1e7
_LEAST_SHARE = 0.1  # of the time limit, which training gets however long the start took
STOP_REASONS = {
    "trunk": "its error is near the trunk's own",
    "precision": "its error is at the precision of training",
    "stalled": "longer training no longer helps",
    "time-limit": "it reached the time limit; `rbdo train` with a later one, or none, goes further",
    "epochs": "it reached the limit on epochs",
    "early-stopping": "the validation loss has not fallen for 200 epochs",
    "diverged": "the loss diverged; lower --learning-rate",
}


def train(
    store: StorePath = None,
    *,
    called: float | None = None,
    reporter: Reporter = SILENT,
    **settings: Any,
) -> Result:
    """Write train-VARIANT.h5. `settings` are the keys of [train].

    `time_limit` counts from `called`, a `time.perf_counter()`; by default, from now.
    """
    called = called or time.perf_counter()
    with opened(store, reporter) as workspace:
        return build_train(workspace, settings, called)


def variant_of(settings: TrainSettings) -> str:
    if settings.method != "rb-deeponet":
        return settings.method
    return (
        "rb-deeponet" + "-paper" * (settings.preset == "paper") + "-pod" * (settings.trunk == "pod")
    )


def trunk_of(settings: TrainSettings) -> str | None:
    return {"feonet": None, "pod-deeponet": "pod"}.get(settings.method, settings.trunk)


def build_train(
    workspace: Workspace, flags: Mapping[str, Any], called: float | None = None
) -> Result:
    called = called or time.perf_counter()
    settings = workspace.settings(TrainSettings, "train", flags)
    if workspace.problem.interval:
        return not_needed("train", "in time, a reduced step costs less than a network would")
    variant, trunk, reporter = variant_of(settings), trunk_of(settings), workspace.reporter
    if variant != "rb-deeponet" or settings.branch != "auto":
        systems.require_linear(workspace, "--method, --preset, --trunk and --branch")
    is_own = settings.method != "feonet" and settings.preset != "paper"
    if not (is_own or _is_symmetric(workspace, trunk)):
        raise InputError(
            "FEONet and the paper's preset need a symmetric operator, and this one is not.",
            "Use the defaults of `rbdo train`.",
        )
    from rbcli.learning.device import choose_device, tuned_for
    from rbcli.learning.loop import Trainer

    device = choose_device(settings.device, workspace.reporter.notice)
    system_inputs = require_system(workspace)
    if trunk:
        workspace.require(trunk, build_greedy if trunk == "greedy" else build_pod)
    inputs = workspace.inputs(*([trunk] if trunk else system_inputs))
    recipe = settings.model_dump(include=_RECIPE, exclude_none=True)
    is_papers = variant not in ("rb-deeponet", "rb-deeponet-pod", "feonet")
    if recipe and (is_papers or settings.loss is FeonetLoss.PLAIN):
        changes = ", ".join(f"{key} = {value}" for key, value in recipe.items())
        reporter.notice(f"The paper's recipe is changed by {changes}.")
    started = time.perf_counter()
    with one_thread():
        plan = _plan(workspace, settings, trunk)
    identity = fingerprint([inputs, settings.model_dump(exclude={"time_limit", "device"})])
    partial = workspace.folder / f"train-{variant}.resume.h5"
    state = _resume(partial, identity, reporter)
    resumed, earlier = state.epoch, state.seconds

    def save(checkpoint: "Checkpoint") -> None:
        write_artifact(partial, Header("training-state", identity), checkpoint)

    weights = plan.module.export().weight_count
    with tuned_for(weights * plan.batch_size), reporter.task(f"train {variant}", 1) as advance:
        trainer = Trainer(plan, device, settings.seed, state)
        deadline = _deadline(called - earlier, settings.time_limit, weights, reporter)
        reason = trainer.run(started, deadline, save, advance)
    branch = plan.module.export()
    if trunk and deadline - time.perf_counter() > _ABRIDGING_SECONDS:
        branch = _abridged(workspace, trunk, branch)
    losses = plan.unit * np.array([state.training_losses, state.validation_losses])
    summary = {
        "model": variant,
        "trunk": trunk,
        "branch": branch.kind,
        "weights": weights,
        "loss": losses[1].min(),
        "epochs": state.epoch,
        "samples": len(plan.training),
        "stop_reason": reason,
        "resumed_from_epoch": resumed,
        "device": str(device),
    } | trainer.work()
    if trunk is None:
        summary["preconditioned"] = settings.loss is not FeonetLoss.PLAIN
    else:
        summary |= _verdict(workspace, trunk, branch)
    reporter.notice(f"Training stopped at epoch {state.epoch}: {STOP_REASONS[reason]}.")
    header = Header(f"train-{variant}", "", inputs, settings.model_dump(), summary=summary)
    result = workspace.write(header, TrainContent(branch, *losses), started - earlier)
    partial.unlink(missing_ok=True)
    return result


def _is_symmetric(workspace: Workspace, trunk: str | None) -> bool:
    """Whether the operator is symmetric. A trunk records this, which spares reading the mesh."""
    if trunk and workspace.is_current(trunk):
        return workspace.artifact(trunk).read(TrunkContent).model.symmetric
    return systems.truth_problem(workspace).space.symmetric


def _deadline(called: float, limit: float | None, weights: int, reporter: Reporter) -> float:
    """Return the time at which training must end for the command to keep its time limit."""
    if limit is None:
        return inf
    now = time.perf_counter()
    left = called + limit - now - _CLOSING_SECONDS - weights / _WEIGHTS_WRITTEN_A_SECOND
    if left < (least := _LEAST_SHARE * limit):
        reporter.notice(
            f"{now - called:.1f} s of the time limit of {limit:g} s are gone already, so training "
            f"gets only {least:.2g} s and may end late. Give a longer --time-limit."
        )
    return now + max(left, least)


def _surrogate(workspace: Workspace, trunk: str, branch: Branch | None = None) -> Surrogate:
    content = workspace.artifact(trunk).read(TrunkContent)
    full = models.full_of(workspace, content.model.expansion)
    return Surrogate(content.model, branch, content.basis, full=full)


def _abridged(workspace: Workspace, trunk: str, branch: Branch) -> Branch:
    from rbcli.learning.abridge import with_abridged_norms

    model = workspace.artifact(trunk).read(TrunkContent).model
    samples = systems.sampler(workspace).draw(256, stream(0, "abridge"), uniform=True)
    with one_thread():
        return with_abridged_norms(branch, model, samples.weights(model.expansion))


def _verdict(workspace: Workspace, trunk: str, branch: Branch) -> dict[str, Any]:
    header = workspace.artifact(trunk).header
    summary = header.summary
    is_relative = summary.get("target", "field") == "field" and not summary["absolute"]
    has_tolerance = trunk == "greedy" and is_relative and summary["stop_reason"] == "tolerance"
    with one_thread():
        surrogate, sampler = _surrogate(workspace, trunk, branch), systems.sampler(workspace)
        bundle = Bundle(
            *(surrogate.model, branch, surrogate.basis, "", "", ""),
            geometry=Lazy.of(None),
            family=models.family_of(workspace),
            full=surrogate.full,
        )
        return verdict(bundle, sampler, header.settings["tol"] if has_tolerance else None)


def _plan(workspace: Workspace, settings: TrainSettings, trunk: str | None) -> "Plan":
    from rbcli.learning import default, feonet, nonlinear, paper, quadrature

    sampler = systems.sampler(workspace)
    if trunk is None:
        system = systems.system(workspace)
        if any(term.role is Role.OPERATOR for term in system.expansion.interpolated):
            raise InputError(
                "FEONet needs an operator that is affine in the parameters, and this one is not.",
                "Use --method rb-deeponet or pod-deeponet, which need no affine operator.",
            )
        if system.expansion.assembled:
            raise InputError(
                f"FEONet needs loads with weights: {system.expansion.assembled[0]} has none.",
                "Use --method rb-deeponet.",
            )
        return feonet.plan(LiftedSystem(system), paper.draw(sampler, settings), settings)
    artifact = workspace.artifact(trunk)
    content = artifact.read(TrunkContent)
    if content.model.expansion.assembled:
        if settings.branch == "linear":
            raise InputError(
                "--branch linear needs loads with weights, and a load here is assembled.",
                "Use --branch inverse.",
            )
        sampler.surrogate = _surrogate(workspace, trunk)
    if settings.method == "pod-deeponet":
        labels = content.labels()
        if labels is None or labels.queries.count < 2:
            raise InputError("POD-DeepONet needs at least two snapshots.", "Take more --samples.")
        if labels.queries.count < 1000:
            workspace.reporter.notice(
                f"POD-DeepONet learns from the {labels.queries.count} snapshots alone; the paper "
                "takes thousands (`rbdo snapshots --samples N`)."
            )
        return paper.pod_deeponet(content.model, labels, settings)
    residual = artifact.header.summary["mean_relative_residual"]
    if Role.OPERATOR in content.model.expansion.placeholders:
        if settings.preset == "paper" or settings.branch == "inverse":
            raise InputError(
                "The paper's preset and the inverse branch need the operator's affine blocks, and "
                "this model evaluates its operator at the quadrature points instead.",
                "Use the defaults of `rbdo train`, or --method pod-deeponet.",
            )
        return quadrature.plan(_surrogate(workspace, trunk), residual, settings)
    if settings.preset == "paper":
        return paper.rb_deeponet(content.model, paper.draw(sampler, settings), settings)
    recipe = nonlinear.plan if content.model.nonlinear else default.plan
    return recipe(content.model, sampler, residual, settings)


def _resume(path: Path, identity: str, reporter: Reporter) -> "Checkpoint":
    from rbcli.learning.loop import Checkpoint

    if path.exists():
        try:
            artifact = Artifact(path, "Training starts afresh.")
            if artifact.header.fingerprint == identity:
                state = artifact.read(Checkpoint)
                reporter.notice(f"Resuming from epoch {state.epoch}.")
                return state
            reporter.notice(
                "An interrupted training had other settings or inputs: starting afresh."
            )
        except ArtifactError as error:
            reporter.notice(f"{error.cause} {error.remedy}")
    return Checkpoint()
