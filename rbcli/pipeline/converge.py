"""`converge`: an estimate of each output's mesh error across the ranges."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from rbcli.convergence.comparison import Cause, Comparison
from rbcli.convergence.curves import with_curves
from rbcli.convergence.effort import affordable, is_affordable_in_time, numbers_a_node, sample_count
from rbcli.convergence.histories import Trials, one_step
from rbcli.convergence.level import Level
from rbcli.convergence.power_maps import with_hottest_places
from rbcli.convergence.skins import output_slopes, skins
from rbcli.convergence.streams import carried_waves
from rbcli.convergence.study import Study, study
from rbcli.errors import InputError, SolverError
from rbcli.evaluation.models_under_test import Reduced
from rbcli.expressions.tree import ZERO
from rbcli.limits import require_memory, room
from rbcli.online.reduced import ReducedModel
from rbcli.outputs.tiles import TILE_MEANS
from rbcli.parameters.time_interval import TimeInterval
from rbcli.pipeline.eval import history_count
from rbcli.pipeline.greedy import build_greedy
from rbcli.problem.model import Problem
from rbcli.problem.settings import ConvergeSettings, EvalSettings
from rbcli.progress import SILENT, Advance, Reporter
from rbcli.result import Result, not_needed
from rbcli.store.codec import Lazy, to_tree
from rbcli.threads import one_thread
from rbcli.workspace import models, systems
from rbcli.workspace.contents import TrunkContent
from rbcli.workspace.folder import StorePath, Workspace, opened

_FLOW_TOLERANCE, _FLOW_STEP_TOLERANCE = 1e-3, 1e-3  # of a flow's richer trunk, and of its steps


def converge(store: StorePath = None, *, reporter: Reporter = SILENT, **settings: Any) -> Result:
    """Write converge.h5. `settings` are the keys of [converge]."""
    with opened(store, reporter) as workspace:
        return build_converge(workspace, settings, is_asked_for=True)


def needless(problem: Problem) -> str | None:
    if not problem.document.mesh:
        return "an imported system has no mesh"
    return None if problem.outputs or problem.document.power_map else "the problem has no [output]"


def obstacle(problem: Problem) -> str | None:
    """Return the reason why the problem cannot be solved on another mesh, if there is one."""
    return "its fields are known only at this mesh's nodes" if problem.stacks else None


def build_converge(
    workspace: Workspace, flags: Mapping[str, Any], is_asked_for: bool = False
) -> Result:
    """Run the stage. Unless it `is_asked_for`, skip it if it would take too long for `run`."""
    settings = workspace.settings(ConvergeSettings, "converge", flags)
    problem, setup, started = workspace.problem, workspace.setup, time.perf_counter()
    if reason := needless(problem):
        return not_needed("converge", reason)
    if reason := obstacle(problem):
        return _skipped(workspace, reason)
    if settings.skip and not is_asked_for:
        return _skipped(workspace, "[converge] has skip = true")
    mesh, selections = setup.mesh(), setup.selections()
    assert mesh and selections
    level = Level(
        with_hottest_places(problem), mesh, selections, setup.offset or ZERO, settings.solver
    )
    method = BySamples(workspace, settings)
    if problem.interval:
        method = ByRicherModel(workspace, settings, problem.interval)
    tests = workspace.settings(EvalSettings, "eval", {})
    count = settings.samples or method.count(level, tests, is_asked_for)
    if not count:
        reason = "on this mesh it would more than double the time of `run`"
        return _skipped(workspace, f"{reason}. `rbdo converge` measures it all the same")
    numbers = len(level.truth.functions.points) * numbers_a_node(level)
    if numbers > room() and not is_asked_for:
        return _skipped(workspace, "the richer space would not fit in this machine's memory")
    require_memory(numbers, "The richer space", "Measure the error of a coarser mesh.")
    made = workspace.artifact("mesh").header
    if not made.summary.get("refinements"):  # a refined mesh has kept its curves and gaps
        level = with_curves(level, workspace.problem_folder, made.settings["size"])
    if level.mesh is mesh and setup.offset is not None:
        _share(workspace, level)
    try:
        measured = method.measure(level, count)
    except (InputError, SolverError) as error:  # such as a formula that is undefined at new nodes
        if is_asked_for:
            raise type(error)(f"In the richer space: {error.cause}", error.remedy) from error
        return _skipped(workspace, f"in the richer space, {error.cause.rstrip('.')}")
    return write_converge(method, level, measured, started)


def _share(workspace: Workspace, level: Level) -> None:
    """Give the store's own level the matrices, the solver and the trunk of the earlier stages."""
    if level.problem is workspace.problem:  # otherwise it has further outputs
        level.truth = systems.discretisation(workspace)
    level.solver = systems.solver(workspace, level.truth.space, level.solver_name)
    if workspace.is_current("greedy") and not (level.problem.interval or level.problem.has_data):
        level.reduced_solutions = Reduced(models.bundle_of(workspace, "rb-galerkin")).solutions


@dataclass
class BySamples:
    """Measures mesh errors by richer solves at samples. `rests_on` names the artifact it needs."""

    workspace: Workspace
    settings: ConvergeSettings
    rests_on = "mesh"

    def count(self, level: Level, tests: EvalSettings, is_asked_for: bool) -> int:
        """Return the default number of samples, or 0 if `run` cannot afford the stage."""
        return sample_count(level, 4e6) if is_asked_for else affordable(level, tests.samples)

    def measure(self, level: Level, count: int) -> Study:
        seed, is_given = self.settings.seed, bool(self.settings.samples)
        with one_thread(), self.workspace.reporter.task("converge", 1) as advance:
            return study(Comparison(level), count, seed, advance, None, is_given)


@dataclass
class ByRicherModel(BySamples):
    """Measures mesh errors in time by a richer reduced model. Steady solves find singularities."""

    interval: TimeInterval
    rests_on = "greedy"

    def count(self, level: Level, tests: EvalSettings, is_asked_for: bool) -> int:
        size = self.workspace.require("greedy", build_greedy).header.summary["size"]
        count = 8 if level.problem.is_symmetric else 3  # a flow takes many steps for each
        return count * (is_asked_for or is_affordable_in_time(level, size, history_count(tests)))

    def measure(self, level: Level, count: int) -> Study:
        workspace, seed = self.workspace, self.settings.seed
        workspace.require("greedy", build_greedy)
        comparison, specs = Comparison(level), level.problem.outputs
        with one_thread(), workspace.reporter.task("converge", 1) as advance:
            steady = study(comparison, 4, seed, advance, one_step(level.problem, self.interval.end))
        shared = (steady.parts[Cause.SHAPE] + steady.parts[Cause.MOVING]).max(axis=0)
        floors = {s.name: floor for s, floor in zip(specs, shared, strict=True) if floor < np.inf}
        with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            other = _store_of(comparison.pair.rich, workspace, Path(folder))
            if (built := build_greedy(other, _richer_trunk(workspace, level))).shortfall:
                steady.estimate.notices.append(
                    "The estimate of the mesh's error includes that of the richer space's trunk, "
                    f"whose bound stopped at {built.summary['max_bound']:.1e}."
                )
            richer = other.artifact("greedy").read(TrunkContent).model
            to_tree(richer)  # This reads what was left on disk, before the folder goes.
        steady.estimate.margins[TILE_MEANS] = comparison.alternatives[0].weight
        estimate = replace(
            steady.estimate, sampled={}, richer=_with_long_steps(richer), floors=floors
        )
        bundle = replace(models.bundle_of(workspace, "rb-galerkin"), mesh_errors=Lazy.of(estimate))
        system, slopes = systems.system(workspace), output_slopes(level, self.interval)
        estimate.skins = skins(level, system, slopes)
        estimate.waves = carried_waves(system, bundle.basis(), slopes)
        with one_thread():
            trials = Trials(
                replace(bundle, model=_with_long_steps(bundle.model)), specs, count, seed
            )
            relative = trials.relative([answer.mesh_errors or {} for answer in trials.answers])
        parts, sizes = {Cause.CELLS: relative}, np.ones(relative.shape)
        return Study(
            estimate, trials.values, parts, sizes, len(sizes), steady.unknowns, steady.why_unknown
        )


def _richer_trunk(workspace: Workspace, level: Level) -> dict[str, Any]:
    """Return the settings of the store's own trunk, so that the richer one errs alike.

    A flow's trunk is costly, and its bounds are far above its errors, so it gets a wider tolerance.
    """
    made = workspace.artifact("greedy").header.settings
    goal = "size" if made.get("size") else "tol"
    kept = (goal, "absolute", "uniform", "seed", "solver")
    settings = {key: made[key] for key in kept} | {"duals": False}
    if settings.get("tol") and not level.problem.is_symmetric:
        settings["tol"] = max(settings["tol"], _FLOW_TOLERANCE)
    return settings


def _with_long_steps(model: ReducedModel) -> ReducedModel:
    """Return the model with steps that are just accurate enough to measure the mesh's error."""
    norms = model.mass_norms
    if model.symmetric or not norms:
        return model
    return replace(model, mass_norms=replace(norms, tolerance=_FLOW_STEP_TOLERANCE))


def _store_of(level: Level, workspace: Workspace, folder: Path) -> Workspace:
    """Make a workspace that holds the same problem on another level."""
    other = Workspace(folder, _Progress(workspace.reporter))
    mesh, selections = Lazy.of(level.mesh), Lazy.of(level.selections)
    setup = replace(workspace.setup, source=None, mesh=mesh, selections=selections)
    other.replace(workspace.artifact("mesh").header, replace(setup, order=level.problem.order))
    other.problem = level.problem  # with the file's latest settings
    return other


class _Progress(Reporter):
    """Shows progress but no notices, which would be about a store that the user never sees."""

    def __init__(self, reporter: Reporter) -> None:
        self.reporter = reporter

    @contextmanager
    def task(self, title: str, total: float | None = None) -> Iterator[Advance]:
        with self.reporter.task(f"converge, richer {title}", total) as advance:
            yield advance


def write_converge(method: BySamples, level: Level, study: Study, started: float) -> Result:
    workspace, settings = method.workspace, method.settings
    for text in study.estimate.notices:
        workspace.reporter.notice(text)
    summary = {
        "samples": study.samples,
        "rich_unknowns": study.unknowns,
        "max_relative_error": study.worst(),
        "outputs": {
            spec.name: {
                "converges": bool(np.isfinite(errors).all() and not study.why_unknown),
                "cause": study.estimate.unknown.get(spec.name),
                "reference": errors[0],
                "worst": errors.max(),
                "worst_at": {
                    name: k[errors.argmax()] for name, k in study.values.items() if k.ndim == 1
                },
            }
            for spec, errors in zip(level.problem.outputs, study.relative().T, strict=True)
        },
        "remedy": study.remedy,
        "covers_shape": not study.why_unknown,
        "notices": study.estimate.notices,
    }
    header = workspace.header("converge", settings, summary, method.rests_on)
    return workspace.write(header, study.estimate, started)


def _skipped(workspace: Workspace, reason: str) -> Result:
    workspace.reporter.notice(f"The mesh's error is not measured: {reason}.")
    return Result("converge", "skipped", {"reason": reason})
