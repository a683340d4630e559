"""`eim`: interpolate every term that does not separate."""

import time
from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.errors import naming
from rbcli.expressions.jumps import jumps
from rbcli.expressions.tree import Expr
from rbcli.fem.pullback import quadrature_weights
from rbcli.fem.tensors import eigenvalue_ends
from rbcli.limits import require_memory
from rbcli.parameters.variables import Columns, cover, draw, reference_of, stream, take
from rbcli.problem.settings import EimSettings, GreedySettings
from rbcli.progress import SILENT, Reporter
from rbcli.reduction.interpolation.eim import Interpolated, Norm, interpolate
from rbcli.reduction.interpolation.eim_subset import on_subset
from rbcli.reduction.interpolation.placeholder import (
    MOST_BLOCKS,
    is_random_field,
    is_rich,
    obstacle,
    placeholder,
)
from rbcli.reduction.loop import StoppingCriteria
from rbcli.result import Result, not_needed
from rbcli.store.codec import Lazy
from rbcli.system.expansion import Interpolant, Role
from rbcli.threads import threads_within_limits
from rbcli.truth.affine import Interpolation
from rbcli.truth.contrast import default_tolerances
from rbcli.truth.diagnostics.checks import check_field
from rbcli.truth.discretisation import Discretisation
from rbcli.truth.form_terms import FieldTerm, FormTerm
from rbcli.workspace import systems
from rbcli.workspace.contents import EimContent
from rbcli.workspace.folder import StorePath, Workspace, opened

_RESERVE = 1e-2  # of the greedy's tolerance
_TRIED = 400  # simplices on which a random field is tried first
_SUBSET = 1.5e7  # numbers in the samples of the simplices that stand for a large field


def eim(store: StorePath = None, *, reporter: Reporter = SILENT, **settings: Any) -> Result:
    """Write eim.h5. `settings` are the keys of [eim]."""
    with opened(store, reporter) as workspace:
        return build_eim(workspace, settings)


def follow_greedy(workspace: Workspace, greedy: GreedySettings) -> None:
    """Interpolate for this greedy's tolerance, unless EIM has been given one of its own."""
    if "eim" not in systems.needs(workspace):
        return
    flags: dict[str, Any] = {}
    if workspace.has("eim"):
        header = workspace.current("eim").header
        if (header.summary.get("greedy_tol") or 0) <= greedy.tol:
            return
        workspace.reporter.notice(
            f"Interpolating again, for the greedy's tolerance {greedy.tol:g}."
        )
        flags = {key: header.settings[key] for key in ("samples", "seed", "absolute")}
    else:
        workspace.reporter.notice("eim.h5 is missing: building it with the problem's settings.")
    if shortfall := build_eim(workspace, flags, greedy.tol).shortfall:
        workspace.reporter.notice(shortfall)


@threads_within_limits()
def build_eim(
    workspace: Workspace, flags: Mapping[str, Any], greedy_tol: float | None = None
) -> Result:
    settings = workspace.settings(EimSettings, "eim", flags)
    if "eim" not in systems.needs(workspace):
        return not_needed("eim", "no term has to be interpolated")
    started, truth = time.perf_counter(), systems.discretisation(workspace)
    terms, follows = truth.interpolated, not {"tol", "size"} & settings.model_fields_set
    greedy_tol = greedy_tol or workspace.settings(GreedySettings, "greedy", {}).tol
    with naming(workspace.problem_file):
        tolerances = [settings.goal] * len(terms)
        if follows:
            tolerances = default_tolerances(truth, greedy_tol)
            settings = settings.model_copy(update={"tol": min(tolerances)})
        is_free = follows and "max_size" not in settings.model_fields_set
        optional = [is_free and _may_assemble(truth, term) for term in terms]
        results = [
            _interpolate(workspace, term, settings, tolerance, impatient, greedy_tol)
            for term, tolerance, impatient in zip(terms, tolerances, optional, strict=True)
        ]
    rows: list[dict[str, Any]] = [
        {
            "key": term.form_term.key,
            "parameters": sorted(term.form_term.variables(term.entries)),
            "size": len(result.fields),
            "tol": tolerance or None,
            "error": result.decay.errors[-1],
            "held_out_error": result.held_out[-1],
            "stop_reason": result.decay.stop_reason,
            "decay": result.decay.errors.tolist(),
        }
        for term, result, tolerance in zip(terms, results, tolerances, strict=True)
    ]
    interpolations: list[Interpolation | None] = [
        _online(term, result, truth.riding) for term, result in zip(terms, results, strict=True)
    ]
    shortfall, notices = None, []
    for index, (term, row) in enumerate(zip(terms, rows, strict=True)):
        # A default has a reserve, and the greedy says so if that does not do.
        allowed = max(row["tol"] or np.inf, _RESERVE * greedy_tol * follows)
        if row["held_out_error"] <= allowed:
            continue
        if not optional[index]:
            shortfall = _shortfall(row, truth, term)
        elif term.form_term.role is Role.LOAD:
            interpolations[index], row["stop_reason"] = None, "assembled"
            notices.append(
                f"{row['key']} varies too widely to be interpolated, so each query assembles it: "
                "its bounds are proved, and cost a pass over the mesh."
            )
        else:
            interpolations[index], row["stop_reason"] = placeholder(truth, term), "assembled"
            notices.append(
                f"EIM would need more than {row['size']} terms for {row['key']}, so the model "
                "evaluates it at the quadrature points instead. Its bounds are proved, and each "
                "costs a pass over the mesh; `predict --no-bounds` skips them."
            )
    for text in dict.fromkeys(notices):
        workspace.reporter.notice(text)
    worst = max(rows, key=lambda row: row["held_out_error"])
    summary = {
        "size": max(row["size"] for row in rows),
        "held_out_error": worst["held_out_error"],
        "stop_reason": worst["stop_reason"],
        "terms": rows,
        "greedy_tol": greedy_tol if follows else None,
        "shortfall": shortfall,
        "notices": list(dict.fromkeys(notices)),
    }
    content = EimContent(
        Lazy.of(interpolations),
        [row["key"] for row in rows],
        [result.decay for result in results],
        [result.held_out for result in results],
    )
    header = workspace.header("eim", settings, summary, "mesh")
    return workspace.write(header, content, started)


def _may_assemble(truth: Discretisation, term: FieldTerm) -> bool:
    """Whether each query may evaluate the true term, if EIM cannot interpolate it."""
    if term.form_term.role is Role.LOAD:
        return not truth.interval
    return is_rich(truth, term) and not obstacle(truth, term)


def _shortfall(row: dict[str, Any], truth: Discretisation, term: FieldTerm) -> str:
    remedy = (
        "That is rounding level: ask for a larger --tol."
        if row["held_out_error"] < 1e-12
        else "A jump or kink that moves with the parameters cannot be interpolated: keep it on the "
        "mesh, and move the mesh with [map]. If smooth, raise --tol, --max-size or --samples."
    )
    if is_rich(truth, term) and row["held_out_error"] >= 1e-12:
        remedy = f"Its field varies in too many ways with its {len(row['parameters'])} parameters. "
        if cause := obstacle(truth, term):
            remedy += (
                f"The way without EIM cannot go with {cause}: use fewer modes, narrow the ranges "
                "(`cut` in [random_field]), or raise --tol or --max-size."
            )
        else:
            remedy += "Without --tol, --size and --max-size, rbdo evaluates it without EIM."
    return (
        f"EIM did not reach the tolerance {row['tol']:.2g} for {row['key']}: with {row['size']} "
        f"terms its error on held-out parameters is {row['held_out_error']:.2e}. {remedy}"
    )


def _interpolate(
    workspace: Workspace,
    term: FieldTerm,
    settings: EimSettings,
    tolerance: float,
    impatient: bool,
    greedy_tol: float,
) -> Interpolated:
    form_term, parameters = term.form_term, workspace.problem.parameters
    names = form_term.variables(term.entries)  # The estimate must hold in all of their ranges.
    used = [replace(p, distribution=None) for p in parameters if p.name in names]
    held = max(100, settings.samples // 2)
    parts = (
        cover(used, settings.samples, stream(settings.seed, "eim")),
        draw(used, held, rng := stream(settings.seed, "eim held out")),
    )
    for p in (p for p in used if p.low > 0 and p.high > 10 * p.low):  # the low end of a wide range
        for part in parts:
            tail = part[p.name][len(part[p.name]) * 4 // 5 + 1 :]
            tail[:] = p.from_decades(rng.random(len(tail)))
    values = {p.name: np.concatenate([part[p.name] for part in parts]) for p in used}
    count, reference = settings.samples + held, reference_of(parameters)
    norm, emphasis = _norm(form_term, reference)
    is_complete = (
        form_term.variables(form_term.entries) <= values.keys()
        and term.entries == form_term.entries
    )
    request = StoppingCriteria(tolerance, settings.limit, settings.absolute, impatient)

    def field_at(sample: int) -> Array:
        return form_term.field(term.entries, take(values, [sample]))[0]

    def on(part: FormTerm, norm: Norm, emphasis: Array) -> Interpolated:
        shape = (count, *part.field(term.entries, take(values, [0])).shape[1:])
        require_memory(prod(shape), f"EIM's samples of {form_term.key}", "Use fewer --samples.")
        fields = np.empty(shape)
        for rows, field in part.fields(term.entries, values, count):
            if is_complete or not np.isfinite(field).all():
                check_field(part, field, values, rows.start)
            fields[rows] = field
        with workspace.reporter.task(f"eim {form_term.key}", 1) as advance:
            return interpolate(fields, settings.samples, norm, emphasis, request, advance)

    def on_some(simplices: Indices) -> Interpolated:
        own = emphasis.reshape(-1, len(form_term.assembler.simplices))[:, simplices].ravel()
        return on(
            replace(form_term, assembler=form_term.assembler.on(simplices)), _largest(own), own
        )

    size, result = len(form_term.assembler.simplices), None
    if impatient and is_random_field(systems.discretisation(workspace), term):
        # What needs too many terms on a few simplices needs too many on all of them.
        request.limit = MOST_BLOCKS
        trial = on_some(np.sort(rng.permutation(size)[:_TRIED]))
        if trial.held_out[-1] > max(tolerance, _RESERVE * greedy_tol):
            return trial
    if _is_geometric(term) and (step := int(count * field_at(0).size / _SUBSET)) > 1:
        result = on_subset(
            np.arange(0, size, step), on_some, field_at, emphasis.reshape(-1, size), count
        )
    return result or on(form_term, norm, emphasis)


def _is_geometric(term: FieldTerm) -> bool:
    """Whether a term has many entries per cell, and only a smooth map varies it in space."""
    form_term = term.form_term
    if form_term.assembler.subdomain.cells is None or not form_term.kind.has_gradients:
        return False
    is_plain = not any(entry.is_spatial for entry in form_term.written) and not jumps(
        term.entries, form_term.mapping
    )
    points = len(form_term.assembler.integration.weights)
    return bool(form_term.mapping) and is_plain and points > 1


def _largest(weights: Array) -> Norm:
    return lambda f: (np.sqrt(np.einsum("scm,scm->sm", f, f)) * weights).max(axis=1)


def _norm(form_term: FormTerm, reference: Columns) -> tuple[Norm, Array]:
    """Return the norm of a field's error in the bound (see EimShare), and the pivots' weights."""
    even = np.ones(len(form_term.assembler.simplices))
    if form_term.kind.is_stiffness:  # the largest anywhere, beside the reference coefficient
        weights = 1 / eigenvalue_ends(form_term.reference_norm(reference))[0]
        return _largest(weights), weights
    if form_term.role in (Role.OPERATOR, Role.DIRICHLET):
        return lambda f: np.abs(f).max(axis=(1, 2)), even
    assembler = form_term.assembler
    sizes = quadrature_weights(
        assembler.vertices, assembler.space.shape, assembler.integration
    ).ravel()
    if form_term.kind.has_gradients:  # The largest value times this is no less than the L2 norm.
        weights = np.full(len(sizes), np.sqrt(sizes.sum()))
        return _largest(weights), weights
    return lambda f: np.sqrt(f.reshape(len(f), -1) ** 2 @ sizes), even


def _online(term: FieldTerm, result: Interpolated, riding: list[Expr]) -> Interpolation:
    assembler = term.form_term.assembler
    components, simplices = np.divmod(result.pivots, len(assembler.nodes))
    interpolant = Interpolant(
        term.form_term.kind,
        term.entries,
        assembler.points[assembler.nodes[simplices]],
        components,
        result.weights,
        result.at_probes,
        result.errors,
        assembler.space.shape,
        bool(riding) and not jumps(term.entries, term.form_term.mapping, riding),
    )
    return Interpolation(term.form_term.key, interpolant, result.fields)
