"""`run`: the stages that a problem needs, skipping those that are up to date."""

import tomllib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from rbcli.errors import InputError
from rbcli.pipeline.converge import build_converge, needless
from rbcli.pipeline.eim import build_eim
from rbcli.pipeline.eval import build_eval, shortfall
from rbcli.pipeline.greedy import build_greedy
from rbcli.pipeline.mesh import build_mesh, read_source
from rbcli.pipeline.modes import build_modes
from rbcli.pipeline.pod import build_pod
from rbcli.pipeline.snapshots import build_snapshots
from rbcli.pipeline.train import build_train, trunk_of, variant_of
from rbcli.problem import settings as tables
from rbcli.progress import SILENT, Reporter
from rbcli.result import Result
from rbcli.workspace import cluster, systems
from rbcli.workspace.folder import NO_EFFECT, StorePath, Workspace, opened
from rbcli.workspace.kept import is_another
from rbcli.workspace.source import Source

Builder = Callable[..., Result]
STAGES: dict[str, tuple[type[tables.Settings], Builder]] = {
    "eim": (tables.EimSettings, build_eim),
    "modes": (tables.ModesSettings, build_modes),
    "snapshots": (tables.SnapshotsSettings, build_snapshots),
    "greedy": (tables.GreedySettings, build_greedy),
    "converge": (tables.ConvergeSettings, build_converge),
    "pod": (tables.PodSettings, build_pod),
    "train": (tables.TrainSettings, build_train),
    "eval": (tables.EvalSettings, build_eval),
}


def run(
    problem: str | Path,
    store: StorePath = None,
    *,
    until: str = "eval",
    size: float | None = None,
    seed: int | None = None,
    solver: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    time_limit: float | None = None,
    device: str | None = None,
    max_error: float | None = None,
    reporter: Reporter = SILENT,
) -> list[Result]:
    """Return each stage's result. A setting goes to every stage with it; `size` is the mesh's."""
    order = ["mesh", *STAGES]
    if until not in order:
        raise InputError(f"--until: unknown stage '{until}'.", f"Choose one of {', '.join(order)}.")
    cluster.check_choice(workers, scheduler)
    shared = {"seed": seed, "solver": solver, "workers": workers, "time_limit": time_limit}
    shared |= {"device": device, "max_error": max_error}
    source = read_source(problem, reporter)
    flags = {
        stage: {key: value for key, value in shared.items() if key in model.model_fields}
        for stage, (model, _) in STAGES.items()
    }
    for stage, (model, _) in STAGES.items():  # refuse a bad flag before any work
        tables.resolve(model, source.problem.defaults(stage), flags[stage])
    if until in ("train", "eval") and not source.problem.interval and not find_spec("torch"):
        raise InputError(
            "This needs the package torch, which is not installed.",
            "Install the whole of rbdo, or stop before the training with --until converge.",
        )
    with opened(store, reporter, create=True) as workspace:
        results = [ensure_mesh(workspace, source, size)]
        reporter.finished(results[-1])
        trunk = trunk_of(workspace.settings(tables.TrainSettings, "train", {}))
        wanted = {*systems.needs(workspace), "greedy", "train", "eval", until}
        wanted |= {"snapshots", "pod"} if "pod" in (trunk, until) else set()
        wanted |= set() if needless(workspace.problem) else {"converge"}
        for stage in order[1 : order.index(until) + 1]:
            if stage in wanted:
                results.append(ensure(workspace, stage, flags[stage], scheduler))
                reporter.finished(results[-1])
                if stage == "eim" and results[-1].shortfall:  # all else would rest on it
                    break
        return results


def ensure_mesh(workspace: Workspace, source: Source, size: float | None) -> Result:
    """Mesh if needed. Earlier flags of `mesh` are kept unless [mesh] has been edited."""
    flags = tables.MeshSettings(size=size)
    if not workspace.has("mesh"):
        return build_mesh(workspace, source, flags)
    setup, header = workspace.setup, workspace.artifact("mesh").header
    earlier = tables.MeshSettings(**header.settings)
    then, now = (tomllib.loads(text).get("mesh") for text in (setup.problem_text, source.text))
    changed = source.change_since(setup.problem_text, setup.files)
    place = source.relative_to(workspace.folder)
    if changed and is_another(workspace.folder, setup, source.name, place):
        return build_mesh(workspace, source, flags)
    if size in (None, earlier.size) and then == now:
        flags = earlier
        kept = earlier.model_dump(exclude_none=True, exclude={"size"} if size else None)
        if kept:
            given = " ".join(f"--{key.replace('_', '-')} {value:g}" for key, value in kept.items())
            workspace.reporter.notice(f"Keeping the mesh's {given}; `rbdo mesh` resets it.")
    if changed or flags.model_dump() != earlier.model_dump():
        return build_mesh(workspace, source, flags)
    if (source.name, source.text, place) != (setup.problem_name, setup.problem_text, setup.source):
        header.summary["name"] = source.name
        edited = replace(setup, problem_name=source.name, problem_text=source.text, source=place)
        workspace.replace(header, edited)
    if header.rbdo_version.startswith(("0.1.", "0.2.")):
        workspace.reporter.notice(
            f"This store was built by rbdo {header.rbdo_version}, which misread some supports, "
            "flows, mesh files and penalty rows, and could understate the mesh's error. To be sure "
            "of the answers, run the problem into a new --store."
        )
    for text in header.summary.get("notices", []):
        workspace.reporter.notice(text)
    return Result("mesh", "up-to-date", header.summary, workspace.path("mesh"))


def ensure(
    workspace: Workspace, stage: str, flags: Mapping[str, Any], scheduler: str | None = None
) -> Result:
    """Run a stage, unless its artifact was made with these inputs, this table and these flags."""
    model, build = STAGES[stage]
    settings = workspace.settings(model, stage, flags)
    name = f"train-{variant_of(settings)}" if isinstance(settings, tables.TrainSettings) else stage
    if workspace.is_current(name):
        header = workspace.artifact(name).header
        given = {key for key, value in flags.items() if value is not None} - NO_EFFECT
        if all(header.settings.get(key) == getattr(settings, key) for key in given):
            summary = header.summary
            for text in summary.get("notices", []):
                workspace.reporter.notice(text)
            if isinstance(settings, tables.EvalSettings):
                summary = summary | {"shortfall": shortfall(summary, settings.max_error)}
            return Result(stage, "up-to-date", summary, workspace.path(name))
    if stage in ("snapshots", "eval"):
        build = partial(build, scheduler=scheduler)
    if stage == "eval":
        build = partial(build, is_asked_for=False)
    return build(workspace, flags)
