"""Heat conduction on a mesh."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.errors import InputError
from rbcli.expressions.tree import Expr
from rbcli.fem.pullback import at_places, move
from rbcli.parameters.variables import cover, describe, stream
from rbcli.physics.heat import inflow
from rbcli.physics.heat.loads import Loads
from rbcli.physics.heat.moved_flow import MovedFlowRegion
from rbcli.physics.heat.notices import heat_notices
from rbcli.physics.heat.problem import HeatProblem
from rbcli.physics.heat.transport import FlowRegion, flow_regions
from rbcli.physics.heat.upwind_time import transport
from rbcli.system.failures import KELVIN
from rbcli.truth import neumann
from rbcli.truth.diagnostics.checks import check_not_singular, check_separable_dirichlet
from rbcli.truth.form_terms import FieldTerm, FormTerm
from rbcli.truth.offset import find_offset
from rbcli.truth.physics import Physics

_FLOW_GAIN = 100.0  # a fast flow carries heat off, so u is far smaller than load / alpha
_SAMPLES = 200


class Heat(Physics):
    """Heat conduction on a mesh, with an optional flow."""

    problem_type = HeatProblem
    problem: HeatProblem
    flows: list[FlowRegion]  # set by `further_terms`

    def further_terms(self, form_terms: list[FormTerm]) -> list[FormTerm]:
        self.flows = flow_regions(self, form_terms, MovedFlowRegion if self.mapping else FlowRegion)
        if self.flows:
            terms, self.upwind_time = transport(self.flows, form_terms)
            return terms
        return neumann.balancing_load(self, form_terms)

    def offset(self, form_terms: list[FormTerm], stacks: dict[str, Array]) -> Expr:
        return find_offset(form_terms, self.problem.parameters, self.problem.data, stacks)

    def check_values(self, terms: list[FieldTerm]) -> None:
        if self.flows:
            remedy = "Write it so, or move its variables to [data]."
            check_separable_dirichlet(terms, "with a velocity", remedy)
        for tiles, flow in product(self.tiles, self.flows):
            heated, flowing = tiles.subdomain.cells, flow.subdomain.cells
            if heated is not None and flowing is not None and np.isin(heated, flowing).any():
                raise InputError(
                    f"{tiles.key}.on: the region has a velocity ({flow.key}), and a tile's load is "
                    "not stabilised along a flow.",
                    "Put the power map on a solid region or on a wall.",
                )
        values = cover(self.problem.parameters, _SAMPLES, stream(0, "check"))
        for key, (offset, ambient) in self.problem.radiating.items():
            nodes = self.conditions[key].ravel()
            points = self.mesh.points[nodes[:: 1 + len(nodes) // 200]]
            moved = move(points, self.mapping, values, _SAMPLES)
            least = offset + at_places(ambient, moved, values).min(axis=1, initial=np.inf)
            if not (least >= 0).all():
                raise InputError(
                    f"{key}.radiation: the ambient is below absolute zero at "
                    f"{describe(values, int(least.argmin()))}.",
                    KELVIN,
                )

    def check_held(self, form_terms: list[FormTerm]) -> None:
        balance = neumann.balance_of(form_terms)
        check_not_singular(self, form_terms, pinned=bool(balance))
        if balance:
            neumann.check(self, form_terms, balance)

    def notices(self, form_terms: list[FormTerm]) -> Iterator[str]:
        return heat_notices(self, self.flows, form_terms)

    def describe(self, form_terms: list[FormTerm], summary: dict[str, Any]) -> None:
        problem, selections, loads = self.problem, self.selections, Loads(self, form_terms)
        summary["load"] = loads.total
        for part, cells in zip(problem.regions, selections.regions, strict=True):
            summary["regions"][part.name]["load"] = loads.in_cells(cells)
        for part, facets in zip(problem.boundaries, selections.boundaries, strict=True):
            own = self.conditions.get(part.key, facets)
            summary["boundaries"][part.name]["load"] = loads.on_facets(own)

    def coercivity_failure(self, form_terms: list[FormTerm], fixed: Indices) -> str | None:
        return inflow.failure(self.flows, form_terms, fixed) if self.flows else None

    @property
    def interpolation_gain(self) -> float:
        return _FLOW_GAIN if self.flows else 1.0
