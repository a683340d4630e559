"""`mesh`: check the problem, and make or read its mesh."""

import json
import time
import tomllib
from functools import partial
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.convergence.adapt import MAX_NODES, Adapted, adapt
from rbcli.convergence.curves import with_curves
from rbcli.convergence.effort import numbers_a_node
from rbcli.convergence.level import Level
from rbcli.convergence.riding import riding_steps
from rbcli.errors import InputError, naming
from rbcli.expressions.tree import ZERO, Expr, number
from rbcli.limits import room
from rbcli.mesh.guides import Sizing
from rbcli.mesh.make import mesh_of
from rbcli.mesh.nodal import read_nodal_fields
from rbcli.mesh.power_maps import place_power_maps
from rbcli.mesh.quadratic import Grid
from rbcli.mesh.read import MESH_SUFFIXES, read_mesh
from rbcli.mesh.select import Selections, select
from rbcli.mesh.simplex import Mesh
from rbcli.mesh.starter import starter_problem
from rbcli.pipeline.converge import BySamples, needless, obstacle, write_converge
from rbcli.problem.builtin import find_problem
from rbcli.problem.mesh_table import CAD_FORMATS
from rbcli.problem.model import Problem
from rbcli.problem.settings import ConvergeSettings, MeshSettings, resolve
from rbcli.progress import SILENT, KeptNotices, Reporter
from rbcli.result import Result
from rbcli.store.artifact import Header
from rbcli.store.codec import Lazy, fingerprint
from rbcli.threads import one_thread
from rbcli.truth.diagnostics.notices import notices
from rbcli.truth.diagnostics.overview import describe_mesh, describe_problem
from rbcli.truth.diagnostics.power_maps import power_map_notices
from rbcli.truth.discretisation import Discretisation
from rbcli.truth.imported import read_matrices
from rbcli.truth.karhunen_loeve import random_fields
from rbcli.workspace.contents import MeshContent
from rbcli.workspace.folder import StorePath, Workspace, opened
from rbcli.workspace.source import Source, physics


def mesh(
    problem: str | Path,
    store: StorePath = None,
    *,
    size: float | None = None,
    tol: float | None = None,
    max_nodes: int | None = None,
    reporter: Reporter = SILENT,
) -> Result:
    """Write mesh.h5 for a problem file or built-in problem. A bare mesh file is only described."""
    flags = resolve(MeshSettings, {}, {"size": size, "tol": tol, "max_nodes": max_nodes})
    if Path(problem).suffix.lower() in MESH_SUFFIXES and not (tol or max_nodes):
        return _describe_file(Path(problem), size, reporter)
    source = read_source(problem, reporter)
    with opened(store, reporter, create=True) as workspace:
        return build_mesh(workspace, source, flags)


def read_source(problem: str | Path, reporter: Reporter) -> Source:
    if Path(problem).suffix.lower() in MESH_SUFFIXES:
        raise InputError(
            f"{problem} is a mesh, not a problem file.",
            f"`rbdo mesh {problem}` lists its groups and suggests a problem file.",
        )
    return Source.read(find_problem(problem), reporter)


def build_mesh(workspace: Workspace, source: Source, flags: MeshSettings) -> Result:
    started, problem, folder = time.perf_counter(), source.problem, source.path.parent
    grid = selections = matrices = offset = adapted = order = None
    with naming(source.path):
        size, (tol, max_nodes) = flags.size, _goal(problem, flags)
    stacks: list[Array] = []
    formulas: dict[str, Expr] = {}
    riding: list[Expr] = []
    hashes, said = source.hashes(), KeptNotices(workspace.reporter)
    with naming(source.path), workspace.reporter.task("mesh") as advance:
        if problem.document.mesh:
            grid = mesh_of(problem, folder, size, said)
            extent = np.ptp(grid.points, axis=0).max()
            if (cell := size or problem.document.mesh.size or 0) > 2 * extent:
                said.notice(
                    f"mesh.size is {cell:g}, and the whole part spans {extent:.3g}. It is in "
                    "metres, whatever the file's unit."
                )
            grid, selections = select(problem, grid)
            placed = place_power_maps(problem, grid, selections, folder, said.notice)
            problem = problem.with_power_maps(placed)
            formulas, figures = random_fields(problem, grid, said.notice)
            problem = problem.with_fields(formulas)
            stacks = [_read_stack(key, problem, folder, grid) for key in problem.stacks]
            selections.velocities = _read_vector_fields(problem, folder, grid, selections)
            discretisation = Discretisation(problem, grid, selections, ZERO)
            discretisation.check()
            fields = dict(zip(problem.stacks, stacks, strict=True))
            offset = discretisation.layout.offset(discretisation.form_terms, fields)
            if discretisation.split.start is not None:
                offset = number(discretisation.split.level)
            offset = discretisation.time_dependence.offset(discretisation.form_terms, offset)
            if tol:
                level = with_curves(Level(problem, grid, selections, offset), folder, size)
                fitting = room() / numbers_a_node(level)
                is_memory_limited = fitting < (max_nodes or MAX_NODES)
                max_nodes = int(min(max_nodes or MAX_NODES, fitting))
                with one_thread():
                    adapted = adapt(level, tol, max_nodes, advance)
                grid, selections = adapted.level.mesh, adapted.level.selections
                if adapted.level.problem.order != problem.order:
                    problem, order = adapted.level.problem, adapted.level.problem.order
                    said.notice(
                        "The tolerance is sought with quadratic elements, which need far fewer "
                        "nodes. `order = 1` in [mesh] keeps linear ones."
                    )
                discretisation = Discretisation(problem, grid, selections, ZERO)
            riding = riding_steps(
                Level(problem, grid, selections, offset), discretisation.form_terms
            )
            discretisation.riding = riding
            for text in (*notices(discretisation), *power_map_notices(discretisation.layout)):
                said.notice(text)
            summary = describe_problem(discretisation)
            summary |= {"random_fields": figures} if figures else {}
        elif size:
            raise InputError("--size: an imported system has no mesh.", "Leave the flag out.")
        else:
            matrices = read_matrices(problem, folder, said.notice)
            counts = {"operator": len(matrices.operator), "load": len(matrices.loads)}
            summary = {"unknowns": matrices.unknowns, "terms": counts, "needs": []}
    parts: list[Any] = [grid, selections, stacks, matrices]
    lazy = Lazy.of(grid), Lazy.of(selections), Lazy.of(stacks), Lazy.of(matrices)
    place = source.relative_to(workspace.folder)
    content = MeshContent(source.name, source.text, place, hashes, *lazy, offset, order, formulas)
    content.implied, content.riding = json.dumps(source.implied), riding
    content.power_maps = problem.power_maps
    parts += [part for part in (order, formulas, riding, problem.power_maps) if part]
    identity = fingerprint([physics(tomllib.loads(source.text)), *parts, offset])
    summary = {"name": source.name} | summary | {"notices": said.texts}
    summary |= _refinement(adapted, tol, max_nodes, is_memory_limited) if adapted and tol else {}
    settings = {"size": size} | flags.model_dump(exclude_none=True)
    header = Header("mesh", identity, settings=settings, summary=summary)
    result = workspace.write(header, content, started)
    # In a steady problem, the last study is what converge would do.
    if adapted and not (problem.defaults("converge") or problem.interval):
        write_converge(
            BySamples(workspace, ConvergeSettings()), adapted.level, adapted.study, started
        )
    return result


def _goal(problem: Problem, flags: MeshSettings) -> tuple[float | None, int]:
    """Return the refinement's tolerance, or None, and its limit on nodes, or 0."""
    table = problem.document.mesh
    tol = flags.tol or (table.tol if table else None)
    max_nodes = flags.max_nodes or (table.max_nodes if table else None)
    if max_nodes and not tol:
        raise InputError("max_nodes limits refinement, and there is none.", "Give a tol too.")
    if tol and problem.document.power_map:
        raise InputError(
            "The mesh of a problem with a power map cannot be refined to a tolerance: any tile may "
            "be the hot one, so all of them need the same small cells.",
            "Leave the tol out. `rbdo converge` estimates the error; order = 2 or a smaller size "
            "in [mesh] lowers it.",
        )
    if tol and (reason := needless(problem) or obstacle(problem)):
        raise InputError(
            f"The mesh cannot be refined to a tolerance: {reason}.",
            "A tol needs a mesh, an output, and formulas for its data.",
        )
    return tol, max_nodes or 0


def _refinement(
    adapted: Adapted, tol: float, max_nodes: int, is_memory_limited: bool
) -> dict[str, Any]:
    study, faults = adapted.study, []
    if study.worst() > tol:
        limit, remedy = f" within {max_nodes:,} nodes", "Raise --max-nodes, or --tol."
        if is_memory_limited:
            remedy = "No more nodes fit in memory: give the process more, or raise --tol."
        if study.remedy:
            limit, remedy = "", study.remedy
        faults.append(
            f"The mesh's tolerance {tol:g} was not reached{limit}: the estimated error is "
            f"{study.worst():.1e}. {remedy}"
        )
    each = zip(adapted.level.problem.outputs, study.relative().T, strict=True)
    if lost := [spec.name for spec, errors in each if errors.max() == inf]:
        faults.append(f"No mesh meets a tolerance for {', '.join(lost)}, which does not converge.")
    faults += [study.why_unknown] if study.why_unknown else []
    return {
        "tol": tol,
        "max_nodes": max_nodes,
        "refinements": adapted.steps,
        "estimated_error": study.worst(),
        "shape_error": adapted.level.shape_error or None,
        "shortfall": " ".join(faults) or None,
    }


def _read_stack(key: str, problem: Problem, folder: Path, grid: Mesh) -> Array:
    stack = problem.stacks[key]
    with naming(key):
        path = folder / stack.path
        return read_nodal_fields(path, stack.field, *Grid(grid, problem.order).place)


def _read_vector_fields(
    problem: Problem, folder: Path, grid: Mesh, selections: Selections
) -> dict[str, Array]:
    """The nodal values of the vector fields in files. A file may cover just its own region."""
    fields, keys = {}, [part.key for part in (problem.equation, *problem.regions)]
    cells_of = dict(zip(keys, [np.arange(len(grid.cells)), *selections.regions], strict=True))
    for key, vector in problem.vector_fields.items():
        if not (file := vector.file):
            continue
        read = partial(read_nodal_fields, folder / file.path, file.field, is_vector=True)
        with naming(key):
            try:
                fields[key] = read(grid.points, grid.file_nodes, grid.file_node_count)
            except InputError:
                if len(nodes := np.unique(grid.cells[cells_of[key.rpartition(".")[0]]])) == len(
                    grid.points
                ):
                    raise
                fields[key] = np.zeros(grid.points.T.shape)
                fields[key][:, nodes] = read(grid.points[nodes], None, None)
    return fields


def _describe_file(path: Path, size: float | None, reporter: Reporter) -> Result:
    said = KeptNotices(reporter)
    places: dict[tuple[int, int], list[float]] = {}
    is_draft = size is None and path.suffix.lower() in CAD_FORMATS
    try:  # A listing needs no small cells on small curves, unless Gmsh fails without them.
        sizing = Sizing(curvature=0) if is_draft else None
        grid = read_mesh(path, said.notice, size, sizing=sizing, places=places)
    except InputError as error:
        if not (is_draft and "Gmsh" in error.cause):
            raise
        grid = read_mesh(path, said.notice, size, places=places)
    summary = describe_mesh(grid)
    for row in summary["groups"] if places else []:
        row["at"] = places.get((grid.dimension - (row["kind"] == "facets"), row["number"])) or None
    extra = {"starter": starter_problem(grid, path.name), "notices": said.texts}
    return Result("mesh", "done", summary | extra)
