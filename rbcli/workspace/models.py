"""The models in a store, and each of them as a bundle."""

from dataclasses import replace

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.full_order import FullSystem
from rbcli.errors import ArtifactError, InputError
from rbcli.expressions.parse import suggestion
from rbcli.online.bundle import Bundle, Family, Geometry
from rbcli.online.mesh_error import MeshErrors
from rbcli.online.projection import Projection
from rbcli.reduction.model import full_system
from rbcli.store.codec import Lazy
from rbcli.system.expansion import Expansion
from rbcli.workspace import systems
from rbcli.workspace.contents import ModesContent, TrainContent, TrunkContent
from rbcli.workspace.folder import VARIANTS, Workspace

MODELS = [*(name for name in VARIANTS if name != "feonet"), "rb-galerkin", "rb-galerkin-pod"]


def current_variants(workspace: Workspace, strict: bool = True) -> list[str]:
    """List the trained models that are up to date. If all are stale, `strict` refuses."""
    trained = [variant for variant in VARIANTS if workspace.has(f"train-{variant}")]
    current = [variant for variant in trained if workspace.is_current(f"train-{variant}")]
    if strict and trained and not current:
        workspace.current(f"train-{trained[0]}")
    for variant in trained:
        if strict and (stale := workspace.staleness(f"train-{variant}")):
            workspace.reporter.notice(f"Leaving out {variant}, which is stale: {stale[0]}.")
    return current


def default_model(workspace: Workspace) -> str:
    return next((name for name in current_variants(workspace) if name in MODELS), "rb-galerkin")


def artifacts_of(workspace: Workspace, model: str) -> list[str]:
    """Name a model's artifacts: its trunk, and its checkpoint if it has a branch."""
    if model not in MODELS:
        raise InputError(
            f"--model: no bundle can hold '{model}'.", suggestion(model, MODELS, "models")
        )
    if model in VARIANTS:
        return [workspace.current(f"train-{model}").header.summary["trunk"], f"train-{model}"]
    if not workspace.has("greedy") and not workspace.has("pod"):
        raise ArtifactError(
            f"The store {workspace.folder} has no trunk yet.",
            f"Run `rbdo greedy`, or `rbdo run {workspace.problem_file}`.",
        )
    return ["greedy" if model == "rb-galerkin" and workspace.has("greedy") else "pod"]


def bundle_of(workspace: Workspace, model: str) -> Bundle:
    """Return the model as users query it. An imported system's fields have its files' rows."""
    bundle = system_bundle_of(workspace, model)
    if workspace.problem.document.mesh:
        return bundle

    def basis() -> Array:
        matrices, rows = workspace.setup.matrices(), bundle.basis()
        return matrices.held.in_file_unknowns(rows) if matrices and matrices.held else rows

    def full() -> FullSystem | None:  # an imported system uses only the functionals
        system = bundle.full()
        return system and replace(system, functionals=system.functionals[:, : basis().shape[1]])

    return replace(bundle, basis=Lazy(basis), full=Lazy(full))


def system_bundle_of(workspace: Workspace, model: str) -> Bundle:
    """Return the model with fields on all degrees of freedom, to compare with the truth."""
    name, *checkpoint = artifacts_of(workspace, model)
    artifact, setup = workspace.current(name), workspace.setup
    trunk = workspace.keep(artifact.header.fingerprint, lambda: artifact.read(TrunkContent))
    trained = workspace.current(checkpoint[0]) if checkpoint else None
    branch = trained.read(TrainContent).branch if trained else None

    def geometry() -> Geometry | None:
        if not (mesh := setup.mesh()):
            return None
        layout = workspace.problem.physics(workspace.problem, mesh, setup.selections())
        grid, numbering = layout.space.grid, (mesh.file_nodes, mesh.file_node_count)
        regions, selections = np.zeros(len(grid.cells), np.int32), setup.selections()
        for number, cells in enumerate(selections.regions if selections else (), 1):
            regions[cells] = number
        return Geometry(grid.points, grid.cells, *numbering, layout.recovery, regions)

    return Bundle(
        trunk.model,
        branch,
        trunk.basis,
        setup.problem_name,
        setup.problem_text,
        model,
        Lazy(geometry),
        family_of(workspace),
        trained.header.summary.get("refine_to") if trained else None,
        workspace.artifact("mesh").header.summary.get("notices", []),
        units=workspace.problem.units,
        full=full_of(workspace, trunk.model.expansion),
        mesh_errors=Lazy(lambda: mesh_errors_of(workspace)),
    )


def mesh_errors_of(workspace: Workspace) -> MeshErrors | None:
    if not workspace.is_current("converge"):
        return None
    return workspace.artifact("converge").read(MeshErrors)


def full_of(workspace: Workspace, expansion: Expansion) -> Lazy[FullSystem | None]:
    """Return a loader of the data for a pass over the mesh, if any query can ask for one."""
    has_modes = workspace.problem.has_data
    if not (has_modes or expansion.interpolates or expansion.assembled or expansion.initial_rise):
        return Lazy.of(None)

    def make() -> FullSystem | None:
        return full_system(systems.system(workspace), has_modes)

    key = ("full", *workspace.inputs(*filter(workspace.has, ("mesh", "eim", "modes"))).values())
    return workspace.keep(key, lambda: Lazy(make))


def family_of(workspace: Workspace) -> Family | None:
    if not workspace.problem.has_data:
        return None
    artifact, problem = workspace.current("modes"), workspace.problem

    def projection() -> Projection:
        modes = artifact.read(ModesContent).modes()
        return Projection(modes.source, modes.boundary, modes.boundary_duals)

    def family() -> Family:
        errors = [artifact.header.summary[f"{kind}_error"] for kind in ("source", "boundary")]
        data = Lazy(lambda: systems.discretisation(workspace).data)
        return Family(problem.data, problem.definitions, errors, data, Lazy(projection))

    return workspace.keep(("family", artifact.header.fingerprint), family)
