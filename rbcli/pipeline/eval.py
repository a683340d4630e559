"""`eval`: compare every model in the store with truth solves on unseen samples."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from rbcli.convergence.effort import affordable_tests
from rbcli.errors import InputError
from rbcli.evaluation.cases import CaseSource
from rbcli.evaluation.histories import Trial
from rbcli.evaluation.measures import Measures, least_seconds, measure, summarise
from rbcli.evaluation.models_under_test import ModelUnderTest, Nodal, Prediction, Reduced
from rbcli.online.batch import Batch
from rbcli.parameters.variables import Columns, batches
from rbcli.pipeline.greedy import build_greedy
from rbcli.pipeline.modes import require_system
from rbcli.problem.settings import EvalSettings
from rbcli.progress import SILENT, Reporter
from rbcli.result import Result
from rbcli.system.expansion import Weights
from rbcli.threads import one_thread
from rbcli.truth.jobs import Cases, ReferenceJob, SnapshotJob
from rbcli.truth.stepping import TruthStepper
from rbcli.workspace import cluster, models, systems
from rbcli.workspace.contents import EvalContent, TrainContent
from rbcli.workspace.folder import StorePath, Workspace, opened

Summary = dict[str, Any]
_TIMED_QUERIES, _HISTORIES = 512, 6


def evaluate(
    store: StorePath = None,
    *,
    scheduler: str | None = None,
    reporter: Reporter = SILENT,
    **settings: Any,
) -> Result:
    """Write eval.h5. `settings` are the keys of [eval]."""
    cluster.check_choice(settings.get("workers"), scheduler)
    with opened(store, reporter) as workspace:
        return build_eval(workspace, settings, scheduler)


@dataclass
class Bench:
    """A store's models, by name, with the problem that they are tested on."""

    models_under_test: dict[str, ModelUnderTest]
    artifacts: dict[str, list[str]]
    source: CaseSource
    job: ReferenceJob

    @classmethod
    def of(cls, workspace: Workspace, solver: str = "auto", strict: bool = True) -> "Bench":
        require_system(workspace)
        trunks = [name for name in ("greedy", "pod") if workspace.has(name)]
        if not any(map(workspace.is_current, trunks)):
            workspace.require(trunks[0] if trunks else "greedy", build_greedy)
        names = models.current_variants(workspace, strict)
        for name, trunk in zip(
            ("rb-galerkin", "rb-galerkin-pod"), trunks or ["greedy"], strict=False
        ):
            if stale := workspace.staleness(trunk):
                workspace.reporter.notice(f"Leaving out {name}, which is stale: {stale[0]}.")
            else:
                names.append(name)
        system, problem = systems.system(workspace), workspace.problem
        job = ReferenceJob(
            systems.truth_problem(workspace),
            SnapshotJob(system, solver),
            bool(systems.needs(workspace)),
        )
        models_under_test: dict[str, ModelUnderTest] = {}
        artifacts = {}
        for name in names:
            if name == "feonet":
                branch = workspace.current("train-feonet").read(TrainContent).branch
                # Not the job's own solver: a job is sent to the workers before it factorises.
                models_under_test[name] = Nodal(branch, SnapshotJob(system, solver).lifted)
                artifacts[name] = ["train-feonet"]
            else:
                models_under_test[name] = Reduced(models.system_bundle_of(workspace, name))
                artifacts[name] = models.artifacts_of(workspace, name)
        family = models.family_of(workspace)
        stacks = dict(zip(problem.stacks, workspace.setup.stacks(), strict=True))
        full = models.full_of(workspace, system.expansion)() if family else None
        projection = partial(family.projection().project, full) if family and full else None
        reduced = (own.bundle for own in models_under_test.values() if isinstance(own, Reduced))
        model = next(reduced)
        source = CaseSource(job.problem, system.expansion, problem.data, stacks, projection, model)
        return cls(models_under_test, artifacts, source, job)


@dataclass
class _Trial:
    values: Columns
    measures: dict[str, Measures]
    timed: Batch
    truth_seconds: float


def build_eval(
    workspace: Workspace,
    flags: Mapping[str, Any],
    scheduler: str | None = None,
    is_asked_for: bool = True,
) -> Result:
    """Run the stage. Unless it `is_asked_for`, take fewer samples by default on a large mesh."""
    settings = workspace.settings(EvalSettings, "eval", flags)
    if workspace.problem.interval:
        return _in_time(workspace, settings, bool(settings.workers or scheduler))
    bench = Bench.of(workspace, settings.solver)
    started, reporter, notices = time.perf_counter(), workspace.reporter, []
    if not is_asked_for and "samples" not in settings.model_fields_set:
        dimension = workspace.artifact("mesh").header.summary.get("dimension")
        count = affordable_tests(settings.samples, bench.job.problem.space.dofs, dimension)
        if count < settings.samples:
            notices.append(
                f"The mesh is large, so `run` tests the model on {count} samples. "
                f"`rbdo eval` takes {settings.samples}, and `samples` in [eval] sets the number."
            )
            reporter.notice(notices[0])
            settings = settings.model_copy(update={"samples": count})
    if not (settings.workers or scheduler):  # a worker has to make its own solver
        snapshots = bench.job.snapshots
        snapshots.solver = systems.solver(workspace, snapshots.system.space, settings.solver)
    draws = (False, True) if bench.source.draws_differ() else (False,)
    with cluster.running(bench.job, settings.workers, scheduler, reporter) as solve, one_thread():
        written, *others = (_trial(bench, settings, draw, solve, reporter) for draw in draws)
        methods: dict[str, dict[str, Any]] = {
            name: summarise(written.measures[name])
            | _costs(workspace, bench.artifacts[name])
            | _times(model_under_test, written.timed)
            for name, model_under_test in bench.models_under_test.items()
        }
    count = len(next(iter(written.measures.values()))["error"])
    if count < settings.samples:
        notices.append(
            f"{settings.samples - count} of the {settings.samples} samples are past thermal "
            "runaway or close to it, and are left out."
        )
        reporter.notice(notices[-1])
    seconds = written.truth_seconds / count
    summary = _summary(count, methods, seconds, bench.source.expansion.is_estimated)
    default = bench.models_under_test[summary["default_model"]]
    if isinstance(default, Reduced) and not default.bundle.prefers_network:
        summary["default_model"] = "rb-galerkin"
    for other in others:
        rows = {name: summarise(measures) for name, measures in other.measures.items()}
        summary["independent"] = {"methods": rows}
    summary |= {"shortfall": shortfall(summary, settings.max_error), "notices": notices}
    header = workspace.header("eval", settings, summary, *chain(*bench.artifacts.values()))
    return workspace.write(header, EvalContent(written.values, written.measures), started)


def trial_in_time(workspace: Workspace, solver: str = "auto", seed: int = 0) -> Trial:
    require_system(workspace)
    if not workspace.has("pod"):
        workspace.require("greedy", build_greedy)
    bundle = models.system_bundle_of(workspace, "rb-galerkin")
    truth = TruthStepper(systems.truth_problem(workspace), bundle.model.expansion, solver)
    return Trial(truth, bundle, seed)


def history_count(settings: EvalSettings) -> int:
    """Return the number of test histories. Each is costly, so there are few by default."""
    return settings.samples if "samples" in settings.model_fields_set else _HISTORIES


def _in_time(workspace: Workspace, settings: EvalSettings, has_cluster: bool) -> Result:
    trial, started = trial_in_time(workspace, settings.solver, settings.seed), time.perf_counter()
    count = history_count(settings)
    if has_cluster:
        workspace.reporter.notice("Histories are stepped on this machine, without the workers.")
    parts = []
    with one_thread(), workspace.reporter.task("eval", count) as advance:
        for index in range(count):
            parts.append(trial(index))
            advance(index + 1, "")
    measures = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    seconds, truth_seconds = (measures.pop(key) for key in ("seconds", "truth_seconds"))
    artifacts = models.artifacts_of(workspace, "rb-galerkin")
    row = summarise(measures) | _costs(workspace, artifacts) | {"seconds_per_query": seconds.min()}
    interpolated = trial.bundle.model.expansion.interpolates
    summary = _summary(count, {"rb-galerkin": row}, truth_seconds.mean(), interpolated)
    summary["shortfall"] = shortfall(summary, settings.max_error)
    header = workspace.header("eval", settings, summary, *artifacts)
    return workspace.write(header, EvalContent({}, {"rb-galerkin": measures}), started)


def _summary(count: int, methods: Summary, truth_seconds: float, is_estimated: bool) -> Summary:
    return {
        "samples": count,
        "default_model": next(name for name in methods if name != "feonet"),
        "methods": methods,
        "truth_seconds_per_query": truth_seconds,
        "eim_share": "estimated" if is_estimated else None,
    }


def shortfall(summary: Mapping[str, Any], limit: float | None) -> str | None:
    draws = [summary["methods"], summary.get("independent", {}).get("methods", {})]
    for name, row in (item for methods in draws for item in methods.items()):
        fields, outputs = row["bound_violations"], row["output_bound_violations"] or 0
        if fields or outputs:
            remedy = "This is a fault in rbdo: please report it, with the problem file."
            if summary["eim_share"]:
                remedy = (
                    "EIM's estimate is too low: use `predict --strict`, or more `eim --samples`."
                )
            return (
                f"Bounds of {name} are violated: the field's on {fields} of {summary['samples']} "
                f"samples, and an output's on {outputs}. Do not rely on them. {remedy}"
            )
    name = summary["default_model"]
    error = summary["methods"][name]["rel_l2"]["mean"]
    if limit is None or error <= limit:
        return None
    return (
        f"The mean rel-L2 of {name} is {error:.2e}, above --max-error {limit:g}. The error "
        "split shows whether to enlarge the trunk, the modes or EIM, or to train for longer."
    )


def _trial(
    bench: Bench,
    settings: EvalSettings,
    independent: bool,
    solve: cluster.Mapper,
    reporter: Reporter,
) -> _Trial:
    samples = bench.source.draw(settings.samples, settings.seed, independent)
    count, space = len(samples[0].picks), bench.job.snapshots.system.space
    if not count:
        raise InputError(
            f"All {settings.samples} test samples are past thermal runaway.",
            "Narrow the ranges to their stable part, or take more --samples.",
        )
    waiting: dict[int, tuple[dict[str, Prediction], Batch]] = {}
    parts: dict[int, dict[str, Measures]] = {}
    timed: dict[int, Weights] = {}

    def tasks() -> Iterator[tuple[int, Cases]]:
        for rows in batches(count, min(50, 2e5 / space.dofs, count / 8)):
            cases, batch = bench.source.cases(samples, rows)
            with np.errstate(all="ignore"):
                answers = {
                    name: model_under_test.predict(cases, batch)
                    for name, model_under_test in bench.models_under_test.items()
                }
            waiting[rows.start] = answers, batch
            reduced = (own.galerkin for own in answers.values() if own.galerkin is not None)
            yield rows.start, replace(cases, guesses=next(reduced, None))

    done, seconds = 0, 0.0
    with reporter.task("eval, independent draw" if independent else "eval", count) as advance:
        for start, truths in solve(tasks()):
            answers, batch = waiting.pop(start)
            with np.errstate(all="ignore"):
                parts[start] = {name: measure(space, truths, own) for name, own in answers.items()}
            if start < _TIMED_QUERIES:
                timed[start] = batch.weights
            done, seconds = done + len(truths.exact), seconds + truths.seconds
            advance(done, "")
    measures = {
        name: {key: np.concatenate([parts[s][name][key] for s in sorted(parts)]) for key in first}
        for name, first in parts[0].items()
    }
    weights = Weights.joined([timed[start] for start in sorted(timed)])
    return _Trial(samples[0].values, measures, Batch(weights), seconds)


def _times(model_under_test: ModelUnderTest, batch: Batch) -> dict[str, float]:
    def seconds(action: Callable[[Batch], object]) -> float:
        for part in (batch[:16], batch):  # A few queries are enough to time slow ones.
            if (each := least_seconds(partial(action, part)) / len(part.weights)) > 1e-3:
                break
        return each

    with np.errstate(all="ignore"):
        return {
            "seconds_per_query": seconds(model_under_test.answer),
            "seconds_without_bounds": seconds(partial(model_under_test.answer, bounds=False)),
            "coefficient_seconds_per_query": seconds(model_under_test.coefficients),
        }


def _costs(workspace: Workspace, artifacts: list[str]) -> dict[str, Any]:
    """Return a model's size and offline costs, which include its trunk's and its modes' solves."""
    made_from = workspace.inputs(*artifacts)
    summaries = {
        name: workspace.artifact(name).header.summary for name in made_from if workspace.has(name)
    }
    trunk = summaries.get(artifacts[0], {}) if artifacts[0] in ("greedy", "pod") else {}
    training = summaries[artifacts[-1]] if artifacts[-1].startswith("train") else {}
    snapshots = trunk["truth_solves"] if artifacts[0] == "pod" else 0
    return {
        "size": trunk.get("size"),
        "weights": training.get("weights", 0),
        "training_seconds": training.get("seconds"),
        "offline_solves": trunk.get("truth_solves", 0),
        **{
            key: snapshots + sum(summary.get(key, 0) for summary in summaries.values())
            for key in ("factorisations", "back_substitutions")
        },
    }
