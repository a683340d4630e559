"""A mesh, and a problem on it, in the figures by which a user can tell that they are as meant."""

from typing import Any

import numpy as np

from rbcli.arrays import Indices
from rbcli.expressions.tree import COORDINATES
from rbcli.fem.pullback import measures
from rbcli.mesh.quadratic import Grid
from rbcli.mesh.simplex import Mesh
from rbcli.parameters.variables import batches
from rbcli.problem.parts import Part
from rbcli.truth.discretisation import Discretisation


def _measure(grid: Grid, simplices: Indices) -> float:
    """The total length, area or volume, summed in batches that fit the cache."""
    parts = (grid.on(simplices[rows]) for rows in batches(len(simplices), 20_000))
    return float(sum(measures(grid.points.take(own, axis=0), grid.element).sum() for own in parts))


def describe_mesh(mesh: Mesh) -> dict[str, Any]:
    ends = np.column_stack([mesh.points.min(axis=0), mesh.points.max(axis=0)]).tolist()
    kinds = {"cells": mesh.cell_groups, "facets": mesh.facet_groups}
    kinds |= {"lines": mesh.line_groups, "points": mesh.point_groups}
    return {
        "dimension": mesh.dimension,
        "nodes": len(mesh.points),
        "cells": len(mesh.cells),
        "extent": dict(zip(COORDINATES, ends, strict=False)),
        "parts": int(mesh.connected_parts()[0]),
        "measure": _measure(Grid(mesh, 1), mesh.cells),
        "groups": [
            {"kind": kind, "name": group.name, "number": group.number, "size": len(group.members)}
            for kind, groups in kinds.items()
            for group in groups
        ],
    }


def describe_problem(truth: Discretisation) -> dict[str, Any]:
    """The summary of `rbdo mesh`. Measures are those of the mesh as given, before any [map]."""
    layout, mesh = truth.layout, truth.mesh
    problem, selections, grid = layout.problem, layout.selections, truth.functions.grid
    roles = [term.form_term.role.value for term in truth.terms]
    needs = {"eim": truth.interpolated, "modes": problem.has_data}

    def row(name: str, simplices: Indices) -> dict[str, Any]:
        return {name: len(simplices), "measure": _measure(grid, simplices)}

    def condition(part: Part) -> str:
        keys = dict.fromkeys(key.partition(".")[0] for key in part.values)
        return " + ".join(keys) or problem.wording.natural_condition

    held = np.unique(truth.fixed // problem.components)
    summary = describe_mesh(mesh) | {
        "order": problem.order,
        "nodes": len(grid.points),
        "measure": _measure(grid, mesh.cells),
        "dirichlet_nodes": len(held) if truth.mean is None else 0,
        "unknowns": truth.functions.size
        - len(truth.fixed)
        - (len(truth.ties.dofs) if truth.ties else 0),
        "load": None,
        "regions": {
            part.name: row("cells", mesh.cells[cells])
            for part, cells in zip(problem.regions, selections.regions, strict=True)
        },
        "boundaries": {
            part.name: row("facets", facets) | {"condition": condition(part)}
            for part, facets in zip(problem.boundaries, selections.boundaries, strict=True)
        },
        "terms": {
            role: roles.count(role) for role in ("operator", "load", "dirichlet") if role in roles
        },
        "needs": [stage for stage, needed in needs.items() if needed],
    }
    if problem.contacts:
        summary["parts"] = layout.bodies()[0]
        summary["contacts"] = {
            part.name: row("facets", sides[:, 0])
            for part, sides in zip(problem.contacts, selections.contacts, strict=True)
        }
    if layout.tiles:
        summary["power_maps"] = {
            tiles.power_map.name: {
                "on": problem.document.power_map[tiles.power_map.name].on,
                "tiles": tiles.power_map.size,
                "nodes": len(tiles.nodes),
                "measure": _measure(grid, tiles.subdomain.simplices),
            }
            for tiles in layout.tiles
        }
    layout.describe(truth.form_terms, summary)
    return summary
