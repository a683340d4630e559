"""`greedy`: a trunk, its reduced blocks and its error estimator."""

import time
from collections.abc import Mapping
from typing import Any

from rbcli.digits import upward
from rbcli.errors import InputError
from rbcli.parameters.time_interval import refuse_in_time
from rbcli.parameters.variables import stream
from rbcli.pipeline.eim import follow_greedy
from rbcli.pipeline.modes import require_system
from rbcli.problem.settings import ByToleranceOrSize, GreedySettings
from rbcli.progress import SILENT, Reporter
from rbcli.reduction import loop
from rbcli.reduction.bases.indicators import relative_residuals
from rbcli.reduction.bases.pod import Labels
from rbcli.reduction.bases.sampled_trunk import SampledTrunkBuilder
from rbcli.reduction.bases.search import WorstCaseSearch
from rbcli.reduction.bases.trunk_builder import SHORTFALLS, TrunkBuilder
from rbcli.reduction.bases.worst_maps import affordable_samples, seed_tiles, with_room_for_tiles
from rbcli.reduction.in_time import trunk_builder_in_time
from rbcli.reduction.interpolation.hyperreduction import HyperReducedTrunkBuilder
from rbcli.reduction.loop import Stop
from rbcli.reduction.model import ModelBuilder
from rbcli.reduction.rates import for_continuous_time
from rbcli.result import Result
from rbcli.store.artifact import Header
from rbcli.store.codec import Lazy
from rbcli.system.expansion import Role, Weights
from rbcli.threads import one_thread
from rbcli.truth.system import AffineSystem, LiftedSystem
from rbcli.workspace import systems
from rbcli.workspace.contents import TrunkContent
from rbcli.workspace.folder import StorePath, Workspace, opened


def greedy(store: StorePath = None, *, reporter: Reporter = SILENT, **settings: Any) -> Result:
    """Write greedy.h5. `settings` are the keys of [greedy]."""
    with opened(store, reporter) as workspace:
        return build_greedy(workspace, settings)


def build_greedy(workspace: Workspace, flags: Mapping[str, Any]) -> Result:
    settings = workspace.settings(GreedySettings, "greedy", flags)
    outputs, reporter = settings.target == "outputs", workspace.reporter
    if outputs and not workspace.problem.outputs:
        raise InputError('target = "outputs": the problem has none.', "Add an [output] table.")
    if outputs:
        cause = 'target = "outputs" is for steady problems.'
        refuse_in_time(workspace.problem.interval, cause, "Leave it out with [time].")
    if outputs or settings.absolute:
        systems.require_linear(workspace, "--target outputs and --absolute")
    follow_greedy(workspace, settings)
    inputs = workspace.inputs(*require_system(workspace))
    started = time.perf_counter()
    with one_thread(), systems.blaming_eim(workspace):
        with reporter.task("assembly"):
            system, sampler = systems.system(workspace), systems.sampler(workspace)
            settings = with_room_for_tiles(settings, system)
            solver = systems.solver(workspace, system.space, settings.solver)
            if system.expansion.interval:
                system = for_continuous_time(system, settings.duals)
            builder = ModelBuilder(LiftedSystem(system, solver))
        tile_solves = seed_tiles(builder, settings, reporter)
        method = _trunk_builder(system)(builder, settings, reporter)
        count, searched = affordable_samples(builder, settings, *method.sample_counts())
        queries = sampler.draw(count, stream(settings.seed, "training"), settings.uniform)
        training = queries.weights(system.expansion)
        dual_solves = method.add_duals(training) if settings.duals else 0
        search = WorstCaseSearch(
            sampler, system.expansion, searched, stream(settings.seed, "search")
        )
        decay = method.grow(training, None if settings.uniform or not searched else search)
    size, settings = method.builder.primal.size, method.settings
    if size > max(1, queries.count / 3) and (settings.uniform or settings.size):
        reporter.notice(
            f"{size} of the {queries.count} training samples are in the trunk, so other "
            "queries may have far larger bounds: use more --samples."
        )
    summary = {
        "max_bound": decay.errors[-1],
        "target": settings.target,
        "truth_solves": method.truth_solves + tile_solves,
        "dual_solves": dual_solves,
        "samples": queries.count,
    }
    header = Header("greedy", "", inputs, settings.model_dump(), summary=summary)
    return write_trunk(
        workspace, header, settings, method.builder, training, decay, started, method.shortfalls
    )


def _trunk_builder(system: AffineSystem) -> type[TrunkBuilder]:
    if system.expansion.interval:
        return trunk_builder_in_time(system)
    if system.nonlinear:
        return HyperReducedTrunkBuilder
    return SampledTrunkBuilder if Role.OPERATOR in system.expansion.placeholders else TrunkBuilder


def write_trunk(
    workspace: Workspace,
    header: Header,
    settings: ByToleranceOrSize,
    builder: ModelBuilder,
    training: Weights,
    decay: loop.Decay,
    started: float,
    shortfalls: Mapping[Stop, str] = SHORTFALLS,
    labels: Labels | None = None,
) -> Result:
    """Finish the reduced model, and write it with its summary."""
    reducer, shortfall = builder.primal, None
    reducer.release()
    with one_thread():
        surrogate = builder.surrogate(outputs=True)
    solver, sample = reducer.solver, training[-min(300, 8 * surrogate.batch_size) :]
    if decay.stop_reason not in (Stop.TOLERANCE, Stop.SIZE):
        if settings.goal:
            shortfall = (
                f"The tolerance {settings.goal:g} was not reached; with {reducer.size} vectors "
                f"the error is at most {upward(decay.errors[-1])}: {shortfalls[decay.stop_reason]}."
            )
        else:
            workspace.reporter.notice(
                f"The trunk stops at {reducer.size} vectors: no more are independent."
            )
    header.summary = {
        "size": reducer.size,
        "stop_reason": decay.stop_reason,
        **header.summary,
        "absolute": settings.absolute,
        "mean_relative_residual": relative_residuals(surrogate, sample).mean(),
        "dual_sizes": {name: dual.size for name, dual in builder.duals.items()},
        "solver": solver.method.name,
        "factorisations": solver.factorisations,
        "back_substitutions": solver.back_substitutions,
        "shortfall": shortfall,
    }
    content = TrunkContent(surrogate.model, surrogate.basis, decay, Lazy.of(labels))
    return workspace.write(header, content, started)
