"""`greedy` and `pod`: a trunk, its reduced blocks and its error estimator."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.online.expansion import Weights
from rbcli.online.variables import batches, stream
from rbcli.problem.settings import ByToleranceOrSize, GreedySettings, PodSettings
from rbcli.progress import SILENT, Reporter
from rbcli.reduction import loop
from rbcli.reduction.pod import Labels
from rbcli.reduction.pod import pod as incremental_pod
from rbcli.reduction.reducer import Reducer
from rbcli.reduction.trunk import TrunkCandidates, assess
from rbcli.stages import systems
from rbcli.stages.contents import SnapshotsContent, TrunkContent
from rbcli.stages.result import Result
from rbcli.stages.solutions import build_snapshots
from rbcli.stages.workspace import StorePath, Workspace, opened
from rbcli.store.artifact import Header
from rbcli.store.codec import Lazy
from rbcli.threads import one_thread
from rbcli.truth.system import LiftedSystem

_REASONS = {
    "rounding": "the bound is down to the truth solves' rounding error. Ask for a larger --tol",
    "max-size": "the trunk has reached --max-size. Raise it, or --tol",
    "eim": "EIM's share of the bound is larger. Run `rbdo eim` with a smaller --tol first; or use "
    "--absolute, if the solution nearly vanishes for some parameters",
    "not-certified": "some parameters have no positive coercivity bound. Narrow their ranges, or "
    "run `rbdo eim` with a smaller --tol if the operator is interpolated",
}


def greedy(store: StorePath = None, *, reporter: Reporter = SILENT, **settings: Any) -> Result:
    """Write greedy.h5. `settings` are the keys of [greedy]."""
    with opened(store, reporter) as workspace:
        return build_greedy(workspace, settings)


def pod(store: StorePath = None, *, reporter: Reporter = SILENT, **settings: Any) -> Result:
    """Write pod.h5. `settings` are the keys of [pod]."""
    with opened(store, reporter) as workspace:
        return build_pod(workspace, settings)


def build_greedy(workspace: Workspace, flags: Mapping[str, Any]) -> Result:
    settings = workspace.settings(GreedySettings, "greedy", flags)
    inputs = workspace.inputs(*systems.system_inputs(workspace))
    started = time.perf_counter()
    with workspace.reporter.task("greedy", settings.size) as advance, one_thread():
        system = systems.system(workspace)
        rng = stream(settings.seed, "training")
        queries = systems.sampler(workspace).draw(settings.samples, rng, settings.uniform)
        training = queries.weights(system.expansion)
        reducer = Reducer(LiftedSystem(system, settings.solver))
        candidates = TrunkCandidates(
            reducer, training, settings.target, settings.limit, settings.absolute
        )
        decay = loop.greedy(candidates, settings.target, settings.limit, advance)
    decay.errors[-1] = candidates.bounds.max()
    if reducer.size > max(1, queries.count / 3):
        workspace.reporter.notice(
            f"{reducer.size} of the {queries.count} training samples are in the trunk, so other "
            "queries may have far larger bounds: use more --samples."
        )
    summary = {
        "max_bound": decay.errors[-1],
        "truth_solves": candidates.truth_solves,
        "samples": queries.count,
    }
    header = Header("greedy", "", inputs, settings.model_dump(), summary=summary)
    return _finish(workspace, header, settings, reducer, training, decay, None, started)


def build_pod(workspace: Workspace, flags: Mapping[str, Any]) -> Result:
    settings = workspace.settings(PodSettings, "pod", flags)
    systems.system_inputs(workspace)
    artifact = workspace.require("snapshots", build_snapshots)
    started, system = time.perf_counter(), systems.system(workspace)
    queries, dataset = artifact.read(SnapshotsContent).queries, artifact.dataset("u")
    training, lifted = queries.weights(system.expansion), LiftedSystem(system, settings.solver)
    space = lifted.space

    def chunks(title: str) -> Iterator[Array]:
        with workspace.reporter.task(title, queries.count) as advance:
            for rows in batches(queries.count, min(400, 1e7 / space.nodes)):
                yield (dataset[rows] - training.dirichlet[rows] @ lifted.liftings)[:, space.free]
                advance(rows.stop, "")

    vectors, decay = incremental_pod(
        chunks("pod"),
        queries.count,
        lifted.solver.product,
        settings.target,
        settings.limit,
        settings.absolute,
    )
    reducer = Reducer(lifted)
    with workspace.reporter.task("estimator", len(vectors)) as advance, one_thread():
        for vector in vectors:
            reducer.extend(vector)
            advance(reducer.size, "")
        reducer.ensure_not_empty()
    mass = space.interior(space.mass)
    images = reducer.trunk.rows @ mass
    parts = [(w @ images.T, np.vecdot(w @ mass, w)) for w in chunks("labels")]
    moments, squares = map(np.concatenate, zip(*parts, strict=True))
    labels = Labels(queries, images @ reducer.trunk.rows.T, moments, squares)
    bounds = assess(*reducer.parts(), training[:2000], settings.absolute)[0]
    summary = {
        "max_bound": bounds.max(),
        "projection_error": decay.errors[-1],
        "truth_solves": queries.count,
    }
    header = Header(
        "pod", "", workspace.inputs("snapshots"), settings.model_dump(), summary=summary
    )
    return _finish(workspace, header, settings, reducer, training, decay, labels, started)


def _finish(
    workspace: Workspace,
    header: Header,
    settings: ByToleranceOrSize,
    reducer: Reducer,
    training: Weights,
    decay: loop.Decay,
    labels: Labels | None,
    started: float,
) -> Result:
    model, solver, shortfall = reducer.model(), reducer.solver, None
    if decay.stop_reason not in ("tolerance", "size"):
        if settings.target:
            shortfall = (
                f"The tolerance {settings.target:g} was not reached; with {reducer.size} vectors "
                f"the error is at most {decay.errors[-1]:.2e}: {_REASONS[decay.stop_reason]}."
            )
        else:
            workspace.reporter.notice(
                f"The trunk stops at {reducer.size} vectors: no more are independent."
            )
    sample = training[-300:]
    header.summary = {
        "size": reducer.size,
        "stop_reason": decay.stop_reason,
        **header.summary,
        "absolute": settings.absolute,
        "mean_relative_residual": assess(model.system, model.estimator, sample, False)[1].mean(),
        "solver": solver.method.name,
        "factorisations": solver.factorisations,
        "back_substitutions": solver.back_substitutions,
        "shortfall": shortfall,
    }
    content = TrunkContent(model, Lazy.of(reducer.basis()), decay, Lazy.of(labels))
    return workspace.write(header, content, started)
