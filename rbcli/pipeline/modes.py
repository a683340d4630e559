"""`modes`: compress the family of loads and boundary values."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from rbcli.errors import naming
from rbcli.limits import require_memory
from rbcli.parameters.variables import batches, cover, draw, stream, take
from rbcli.pipeline.eim import build_eim
from rbcli.problem.settings import ModesSettings
from rbcli.progress import SILENT, Reporter
from rbcli.reduction.bases.data_modes import boundary_modes, source_modes
from rbcli.reduction.loop import StoppingCriteria
from rbcli.reduction.samples import Queries
from rbcli.result import Result, not_needed
from rbcli.store.codec import Lazy
from rbcli.threads import threads_within_limits
from rbcli.workspace import systems
from rbcli.workspace.contents import DataModes, ModesContent
from rbcli.workspace.folder import StorePath, Workspace, opened


def modes(store: StorePath = None, *, reporter: Reporter = SILENT, **settings: Any) -> Result:
    """Write modes.h5. `settings` are the keys of [modes]."""
    with opened(store, reporter) as workspace:
        return build_modes(workspace, settings)


def require_system(workspace: Workspace) -> list[str]:
    """Name the artifacts that make up the affine system, and build those that are missing."""
    builders = {"eim": build_eim, "modes": build_modes}
    for name in systems.needs(workspace):
        workspace.require(name, builders[name])
    return ["mesh", *systems.needs(workspace)]


@threads_within_limits()
def build_modes(workspace: Workspace, flags: Mapping[str, Any]) -> Result:
    settings = workspace.settings(ModesSettings, "modes", flags)
    if "modes" not in systems.needs(workspace):
        return not_needed("modes", "the problem has no [data] and no representative fields")
    started, problem, reporter = time.perf_counter(), workspace.problem, workspace.reporter
    truth = systems.discretisation(workspace)
    stacks = dict(zip(problem.stacks, workspace.setup.stacks(), strict=True))
    count = max([settings.samples, *map(len, stacks.values())])
    space = truth.space
    variables = problem.parameters + problem.data
    rng = stream(settings.seed, "modes")
    require_memory(count * space.dofs, f"{count:,} load samples", "Use fewer --samples.")
    values = draw(variables, count, rng, True) if settings.uniform else cover(variables, count, rng)
    solver = space.solver(settings.solver)
    representers, traces = np.empty((count, len(space.free))), np.empty((count, len(space.fixed)))
    with naming(workspace.problem_file), reporter.task("data samples", count) as advance:
        for rows in batches(count, 5e5 / space.dofs):
            index, part = np.arange(count)[rows], take(values, rows)
            given = {key: stack[index % len(stack)] for key, stack in stacks.items()}
            loads = truth.data_assembler.total(False, given, part, len(index))
            representers[rows] = solver.riesz(space.restrict(loads))
            traces[rows] = truth.data_assembler.total(True, given, part, len(index))[:, space.fixed]
            advance(rows.stop, "")
    source_request, boundary_request = (
        StoppingCriteria(
            0.0 if size else settings.tol, size or settings.max_size, settings.absolute
        )
        for size in (settings.source_size, settings.boundary_size)
    )
    with reporter.task("source modes", 1) as advance:
        source, a, source_decay = source_modes(representers, solver, source_request, advance)
    with reporter.task("boundary modes", 1) as advance:
        boundary, duals, b, boundary_decay = boundary_modes(
            traces, space, solver, boundary_request, advance
        )
    summary: dict[str, Any] = {"samples": count, "draw": settings.draw, "shortfall": None}
    for kind, decay, request in (
        ("source", source_decay, source_request),
        ("boundary", boundary_decay, boundary_request),
    ):
        size, error = decay.sizes[-1], decay.errors[-1]
        summary |= {
            f"{kind}_size": size,
            f"{kind}_error": error,
            f"{kind}_stop_reason": decay.stop_reason,
        }
        if request.tolerance and error > request.tolerance:
            summary["shortfall"] = (
                f"The {kind} modes did not reach the tolerance {settings.tol:g}: {size} of them "
                f"leave {error:.2e} (stopped by {decay.stop_reason}). Raise --tol or --max-size."
            )
        if size > count / 2 and not stacks:
            reporter.notice(
                f"{size} {kind} modes from {count} samples may miss other data: use more --samples."
            )
    summary |= {
        "factorisations": solver.factorisations,
        "back_substitutions": solver.back_substitutions,
    }
    family = Queries(count, {p.name: values[p.name] for p in problem.parameters}, a, b)
    bases = Lazy.of(DataModes(source, boundary, duals))
    content = ModesContent(bases, family, settings.draw == "tied", source_decay, boundary_decay)
    header = workspace.header("modes", settings, summary, "mesh")
    return workspace.write(header, content, started)
