"""Notices about a heat problem that builds, but is probably not as meant."""

from collections.abc import Iterator
from pathlib import PurePath

import numpy as np

from rbcli.expressions.evaluate import evaluate
from rbcli.fem.pullback import move
from rbcli.mesh.contacts import holders
from rbcli.mesh.rows import rows_in
from rbcli.physics.heat.inflow import crossed_flows
from rbcli.physics.heat.transport import FlowRegion
from rbcli.problem.mesh_table import CAD_FORMATS
from rbcli.problem.outputs import OutputKind
from rbcli.system.expansion import Role
from rbcli.truth import neumann
from rbcli.truth.diagnostics.checks import centre_text
from rbcli.truth.form_terms import FormTerm
from rbcli.truth.layout import Layout

_LONG = 5  # a part that spans more is more often drawn in millimetres than that many metres long


def heat_notices(
    layout: Layout, flows: list[FlowRegion], form_terms: list[FormTerm]
) -> Iterator[str]:
    problem = layout.problem
    is_default = "diffusion" not in problem.document.equation.model_fields_set
    in_regions = any("diffusion" in part.values for part in problem.regions)
    if is_default and in_regions and any(t.key == "equation.diffusion" for t in form_terms):
        yield "equation.diffusion is not given, so it is 1 outside the regions that set it."
    for key in dict.fromkeys(region.key for region in flows if not region.has_capacity):
        yield (
            f"{key} is not multiplied by a capacity, since none is given there. For heat, set "
            "capacity to density times specific heat; capacity = 1 says that none is meant."
        )
    for key, (offset, ambient) in problem.radiating.items():
        if not (offset or ambient.is_spatial) and 5 < evaluate(ambient, layout.reference) < 70:
            yield f"{key}.radiation takes its ambient in kelvin. For Celsius, add offset = 273.15."
    yield from _units(layout)
    yield from _interior(layout)
    yield from crossed_flows(flows) if flows else ()
    if neumann.balance_of(form_terms):
        share = 0 if problem.has_data else neumann.removed_share(form_terms, problem.parameters)
        rest = (
            f" On this mesh their sum is up to {100 * share:.2g} % of their size. The mesh's own "
            "error can explain that much, so it is taken out evenly."
        )
        yield (
            "No Dirichlet, Robin or reaction term holds u. The loads balance, so u is the solution "
            "of zero mean; a boundary's dirichlet or convection key would fix its level."
        ) + rest * (share > 0)


def _units(layout: Layout) -> Iterator[str]:
    """Radiation has the only built-in constant with a unit. All other keys take any units."""
    table = layout.problem.document.mesh
    if not (table and layout.problem.radiating) or table.unit:
        return
    if table.file and CAD_FORMATS.get(PurePath(table.file).suffix.lower()) in ("step", "iges"):
        return  # these declare their unit
    span = np.ptp(move(layout.mesh.points, layout.mapping, layout.reference, 1)[0], axis=0).max()
    remedy = (
        'set unit = "mm" in [mesh] and give every value in SI units. unit = "m" says that the size '
        "is meant."
        if table.file
        else "give its lengths in metres and every other value in SI units."
    )
    if span > _LONG:
        keys = ", ".join(f"{key}.radiation" for key in layout.problem.radiating)
        yield (
            f"{keys} uses the Stefan-Boltzmann constant in SI units, W/(m^2 K^4), so this part "
            f"counts as {span:.4g} m across. If it is drawn in millimetres, {remedy}"
        )


def _interior(layout: Layout) -> Iterator[str]:
    problem, mesh = layout.problem, layout.mesh
    for part in problem.boundaries:
        cooled = any(problem.forms[inner].role == Role.OPERATOR for inner in part.values)
        if cooled and part.where is None and len(facets := layout.conditions[part.key]):
            inner = facets[np.bincount(holders(mesh.cells, facets)[0]) > 1]
            if len(inner):
                yield (
                    f"{part.key}: {len(inner):,} of its {len(facets):,} facets are interior, as at "
                    f"{centre_text(mesh.points[inner[0]])}. A Robin condition there cools the "
                    "body. For a resistance between two regions, use [contact.NAME] with between "
                    "and conductance."
                )
    for part, sides in zip(problem.contacts, layout.selections.contacts, strict=True):
        if (sides[:, 0] == sides[:, 1]).all(axis=1).any():
            yield f"{part.key} is one facet wide in places, and cannot open there. Refine the mesh."
        faces = np.sort(sides.reshape(-1, mesh.dimension))
        for spec in (
            s for s in problem.outputs if s.kind in (OutputKind.MEAN, OutputKind.INTEGRAL)
        ):
            subdomain = layout.subdomain(spec.key, spec.over)
            if subdomain.cells is None and rows_in(subdomain.simplices, faces).any():
                yield f"{spec.key} lies on {part.key}, and counts both of its sides."
