"""`export`: one of the models in a store, as a self-contained bundle or for another tool."""

import os
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from rbcli.errors import ArtifactError, InputError
from rbcli.export import c, fmu
from rbcli.export.files import (
    DEFAULT_TOL,
    Format,
    check_flags,
    format_of,
    has_its_suffix,
    targets_of,
)
from rbcli.export.interface import interface_of
from rbcli.online.bundle import Bundle
from rbcli.parameters import queries
from rbcli.progress import SILENT, Reporter
from rbcli.result import Result
from rbcli.store.artifact import Header, write_artifact
from rbcli.workspace import systems
from rbcli.workspace.folder import StorePath, Workspace, opened
from rbcli.workspace.models import artifacts_of, bundle_of, default_model, system_bundle_of
from rbcli.workspace.targets import check_results, inputs_of_store


def export(
    path: str | os.PathLike[str],
    store: StorePath = None,
    *,
    model: str | None = None,
    format: str | None = None,
    prefix: str | None = None,
    parameters: Mapping[str, float] | None = None,
    tol: float | None = None,
    reporter: Reporter = SILENT,
) -> Result:
    """Write the default model, or the one that `eval` calls `model`.

    `format` is "bundle", "c", "fmu", "spice", "mat", "foster" or "cauer"; by default the suffix
    decides. `prefix` begins the C names. The last four formats hold a linear model in time, at the
    given `parameters`, and with as few states as `tol` allows.
    """
    path, started = Path(path), time.perf_counter()
    chosen, extra = format_of(path, format), dict[str, object]()
    check_flags(chosen, prefix, tol, bool(parameters))
    check_results(targets_of(path, chosen), inputs_of_store(store))
    with opened(store, reporter, write=False) as workspace:
        bundle = bundle_of(workspace, model or default_model(workspace))
        summary = _describe(workspace, bundle)
        if chosen is Format.BUNDLE:
            inputs = workspace.inputs(*artifacts_of(workspace, bundle.variant))
            settings = {"source": workspace.source_from(path.parent)}
            header = Header("bundle", inputs=inputs, settings=settings, summary=summary)
            write_artifact(path, header, bundle)
            if format is None and not has_its_suffix(path, chosen):
                reporter.notice(
                    f"{path} is written as a bundle, which is an HDF5 file, because its suffix "
                    "names no other format. End the name in .h5 for a bundle, .c for C source, "
                    ".fmu for an FMU, .cir for SPICE or .mat for a state space."
                )
        elif chosen in DEFAULT_TOL:
            tol = tol or DEFAULT_TOL[chosen]
            extra = _write_linear(workspace, bundle.variant, path, chosen, parameters or {}, tol)
            if "mesh_errors" not in summary and workspace.problem.document.mesh:
                reporter.notice(
                    "The stated errors leave out the mesh's, which is not measured and may be far "
                    "larger: `rbdo converge` estimates it."
                )
        else:
            interface = interface_of(bundle)
            if chosen is Format.C:
                extra = c.write(path, interface, prefix or "rbdo")
            else:
                extra = fmu.write(path, interface, reporter)
            if caution := c.caution(bundle):
                reporter.notice(caution)
    extra |= {
        "format": chosen.value,
        "file": str(path),
        "bytes": path.stat().st_size,
        "seconds": time.perf_counter() - started,
    }
    return Result("export", "done", summary | extra, path)


def _write_linear(
    workspace: Workspace,
    model: str,
    path: Path,
    chosen: Format,
    parameters: Mapping[str, float],
    tol: float,
) -> dict[str, object]:
    from rbcli.export import linear as writers
    from rbcli.online.linear import LinearModel
    from rbcli.online.thermal_network import thermal_network
    from rbcli.reduction.rates import for_continuous_time
    from rbcli.workspace.pins import pin_of

    bundle, reporter = system_bundle_of(workspace, model), workspace.reporter
    expansion = bundle.model.expansion
    expansion.require_interval(bundle.problem_name)
    values = queries.columns(parameters, {p.name: p for p in expansion.own_parameters})
    for name in (p.name for p in expansion.inputs if p.name in values):
        raise InputError(
            f"--set: {name} is an input, which the other tool supplies.", "Leave it out."
        )
    linear = LinearModel(bundle.model, values)
    figures: dict[str, object] = {"fixed": linear.fixed, "tol": tol}
    if chosen is Format.MAT:
        return figures | writers.write_state_space(path, linear, tol, reporter)
    system = systems.system(workspace)
    if linear.interval.output_loads:
        system = for_continuous_time(system, duals=True)
    network = thermal_network(
        linear, partial(pin_of, workspace.problem), system.operator, system.loads, bundle.basis()
    )
    if chosen is Format.SPICE:
        return figures | writers.write_netlist(
            path, linear, network, bundle.problem_name, tol, reporter
        )
    return figures | writers.write_terms(
        path, linear, network, tol, chosen is Format.CAUER, reporter
    )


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
        "nodes": len(mesh.points) if (mesh := bundle.geometry()) else bundle.basis().shape[1],
        "parameters": {p.name: [p.low, p.high] for p in model.expansion.own_parameters},
        "outputs": [output.name for output in model.functionals.outputs],
        "eim_share": "estimated" if model.expansion.is_estimated else None,
        "refine_to": bundle.refine_to,
        "notices": bundle.notices,
    }
    if interval := model.expansion.interval:
        inputs = [p.name for p in model.expansion.inputs]
        summary |= {"end": interval.end, "step": interval.step, "inputs": inputs}
    if workspace.is_current("converge"):
        measured = workspace.artifact("converge").header.summary
        summary["mesh_errors"] = {name: row["worst"] for name, row in measured["outputs"].items()}
        summary["notices"] = [*bundle.notices, *measured["notices"]]
    if family:
        summary |= {
            "data_variables": {v.name: [v.low, v.high] for v in family.variables},
            "data": [datum.key for datum in family.data() if datum.can_be_given],
            "source_size": len(model.system.load),
            "boundary_size": len(model.system.lifting),
        }
    with suppress(ArtifactError, KeyError):  # a bundle does not need an evaluation
        measured = workspace.current("eval").header.summary["methods"][bundle.variant]
        summary["mean_rel_l2"] = measured["rel_l2"]["mean"]
    return summary
