"""The outputs that the problem's own statement shows to be infinite."""

import numpy as np

from rbcli.arrays import Array
from rbcli.convergence.level import Level
from rbcli.expressions.evaluate import compiled
from rbcli.fem.operators import FieldKind, pull_back
from rbcli.mesh.positions import place
from rbcli.mesh.select import source_members
from rbcli.parameters.variables import Columns, row_count
from rbcli.system.expansion import Role
from rbcli.truth.assembler import Spread


def infinite_outputs(level: Level, values: Columns) -> dict[int, str]:
    """Return each infinite output's cause and remedy, to follow the words "does not converge"."""
    causes = {}
    for index, where in _at_jumps(level, values, row_count(values)).items():
        causes[index] = (
            f": its boundary meets one with another value near {place(where)}, so the flow grows "
            "with every refinement. Leave a gap between the two, or let the value change smoothly."
        )
    for index, key in _on_sources(level, values, row_count(values)).items():
        causes[index] = (
            f": u is infinite at {key}, so the value grows with every refinement. Spread the power "
            "over its true region, or ask for a mean."
        )
    return causes


def _on_sources(level: Level, values: Columns, count: int) -> dict[int, str]:
    """Map each output that reads u on a point or line source, where u is infinite, to its key."""
    truth, keys = level.truth, {}
    for form_term in (p for p in truth.form_terms if p.role == Role.LOAD):
        part = next(
            (s for s in level.problem.sources if form_term.key.startswith(f"{s.key}.")), None
        )
        if part is None or not isinstance(assembler := form_term.assembler, Spread):
            continue
        is_line = not part.point and source_members(level.mesh, part).ndim == 2
        on_axis = level.problem.is_axisymmetric and _is_on_axis(level, assembler.shares)
        if is_line and level.mesh.dimension == 2 and not on_axis:
            continue
        powers = compiled(*form_term.entries).columns(values, count)
        is_heated = np.abs(assembler.shares) > 1e-9
        is_heated[truth.fixed] &= truth.mean is not None
        for index, functional in enumerate(truth.output_functionals):
            if functional.reads_source(is_heated, assembler.shares, powers, bool(part.point)):
                keys[index] = part.key
    return keys


def _at_jumps(level: Level, values: Columns, count: int) -> dict[int, Array]:
    """Map each flow through a boundary that meets one of another value to where the two meet.

    Along an edge in 3D, refining at a few nodes would not show that they grow for ever.
    """
    truth, problem, meetings = level.truth, level.problem, {}
    space, lowest, highest = truth.functions, *np.full((2, count, truth.functions.size), np.nan)
    for part in problem.boundaries:
        facets = truth.layout.conditions.get(part.key, np.zeros((0, 2), int))
        for inner, entries in part.values.items():
            if (form := problem.forms[inner]).role is Role.DIRICHLET and isinstance(entries, list):
                nodes = np.unique(facets)
                places, dofs = space.points[nodes, None], nodes * space.components + form.component
                held = pull_back(FieldKind.NODAL, entries, places, truth.mapping, values, count)
                lowest[:, dofs] = np.fmin(lowest[:, dofs], held[:, 0])
                highest[:, dofs] = np.fmax(highest[:, dofs], held[:, 0])
    jumps = np.nan_to_num(highest - lowest).max(axis=0) > 1e-6 * np.nan_to_num(abs(highest)).max()
    if problem.is_axisymmetric:
        jumps &= space.points[:, 0].repeat(space.components) > 0
    for index, functional in enumerate(truth.output_functionals):
        if len(
            shared := np.flatnonzero(
                jumps & (functional.test_function(functional.layout.reference) % 1 > 1e-9)
            )
        ):
            meetings[index] = space.points[shared[0] // space.components]
    return meetings


def _is_on_axis(level: Level, shares: Array) -> bool:
    radii = level.truth.functions.points[:, 0]
    return bool(radii[shares != 0].min() <= 1e-9 * radii.max())
