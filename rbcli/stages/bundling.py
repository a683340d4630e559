"""`export`: the models in a store, and one of them as a self-contained bundle."""

import os
import time
from contextlib import suppress
from pathlib import Path

from rbcli.errors import ArtifactError, InputError
from rbcli.expressions.parse import suggestion
from rbcli.online.bundle import Bundle, Family, Geometry
from rbcli.online.projection import Projection
from rbcli.progress import SILENT, Reporter
from rbcli.stages.contents import ModesContent, TrainContent, TrunkContent
from rbcli.stages.result import Result
from rbcli.stages.workspace import ARTIFACTS, VARIANTS, StorePath, Workspace, opened
from rbcli.store.artifact import Header, write_artifact
from rbcli.store.codec import Lazy

MODELS = [*(name for name in VARIANTS if name != "feonet"), "rb-galerkin", "rb-galerkin-pod"]


def export(
    path: str | os.PathLike[str],
    store: StorePath = None,
    *,
    model: str | None = None,
    reporter: Reporter = SILENT,
) -> Result:
    """Write a bundle of the default model, or of the one that `eval` calls `model`."""
    path, started = Path(path), time.perf_counter()
    with opened(store, reporter, write=False) as workspace:
        _refuse_overwriting(workspace, path)
        bundle = bundle_of(workspace, model or default_model(workspace))
        inputs = workspace.inputs(*artifacts_of(workspace, bundle.variant))
        summary = _describe(workspace, bundle)
        write_artifact(path, Header("bundle", inputs=inputs, summary=summary), bundle)
    extra = {
        "file": str(path),
        "bytes": path.stat().st_size,
        "seconds": time.perf_counter() - started,
    }
    return Result("export", "done", summary | extra, path)


def _refuse_overwriting(workspace: Workspace, path: Path) -> None:
    if path.resolve() in [workspace.path(name).resolve() for name in ARTIFACTS]:
        raise InputError(f"{path} is one of the store's own files.", "Choose another name.")
    if path.is_file() and path.stat().st_size and path.suffix.lower() not in (".h5", ".hdf5"):
        with path.open("rb") as file:
            if file.read(4) != b"rbdo":
                raise InputError(
                    f"{path} exists and is not a bundle.", "Choose another name, such as model.h5."
                )


def current_variants(workspace: Workspace, strict: bool = True) -> list[str]:
    """The trained models that are up to date. If there are only stale ones, `strict` refuses."""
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
    """The trunk, and the checkpoint if the model has a branch."""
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
    name, *checkpoint = artifacts_of(workspace, model)
    artifact, setup = workspace.current(name), workspace.setup
    trunk = workspace.keep(artifact.header.fingerprint, lambda: artifact.read(TrunkContent))
    branch = workspace.current(checkpoint[0]).read(TrainContent).branch if checkpoint else None

    def geometry() -> Geometry | None:
        if not (mesh := setup.mesh()):
            return None
        return Geometry(mesh.points, mesh.cells, mesh.file_nodes, mesh.file_node_count)

    return Bundle(
        setup.problem_name,
        setup.problem_text,
        model,
        trunk.model,
        branch,
        trunk.basis,
        Lazy(geometry),
        family_of(workspace),
    )


def family_of(workspace: Workspace) -> Family | None:
    if not workspace.problem.has_data:
        return None
    from rbcli.stages import systems

    artifact, problem = workspace.current("modes"), workspace.problem

    def projection() -> Projection:
        system, modes = systems.system(workspace), artifact.read(ModesContent).modes()
        return Projection(
            system.space.fixed,
            modes.source,
            modes.boundary,
            modes.boundary_duals,
            system.space.boundary_mass,
            system.space.product,
            system.operator,
            system.functionals,
        )

    def family() -> Family:
        errors = [artifact.header.summary[f"{kind}_error"] for kind in ("source", "boundary")]
        data = Lazy(lambda: systems.discretisation(workspace).data)
        return Family(problem.data, problem.definitions, errors, data, Lazy(projection))

    return workspace.keep(("family", artifact.header.fingerprint), family)


def _describe(workspace: Workspace, bundle: Bundle) -> dict[str, object]:
    model, family = bundle.model, bundle.family
    trunk = workspace.artifact(artifacts_of(workspace, bundle.variant)[0]).header
    summary: dict[str, object] = {
        "name": bundle.problem_name,
        "model": bundle.variant,
        "trunk": trunk.kind,
        "size": model.system.size,
        "max_bound": trunk.summary["max_bound"],
        "weights": bundle.branch.weight_count if bundle.branch else 0,
        "nodes": bundle.basis().shape[1],
        "parameters": {p.name: [p.low, p.high] for p in model.expansion.parameters},
        "outputs": [output.name for output in model.functionals.outputs],
        "eim_share": "estimated" if model.expansion.interpolated else None,
    }
    if family:
        summary |= {
            "data_variables": {v.name: [v.low, v.high] for v in family.variables},
            "data": [datum.key for datum in family.data()],
            "source_size": len(model.system.load),
            "boundary_size": len(model.system.lifting),
        }
    with suppress(ArtifactError, KeyError):  # a bundle does not need an evaluation
        measured = workspace.current("eval").header.summary["methods"][bundle.variant]
        summary["mean_rel_l2"] = measured["rel_l2"]["mean"]
    return summary
