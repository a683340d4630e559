"""The interface between an equation and the rest of rbdo."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.expressions.tree import ZERO, Expr
from rbcli.problem.model import Problem
from rbcli.problem.outputs import OutputSpec
from rbcli.solvers.solver import Solver
from rbcli.solvers.unknowns import Unknowns
from rbcli.truth.diagnostics.checks import check_not_singular
from rbcli.truth.form_terms import FieldTerm, FormTerm
from rbcli.truth.layout import Layout
from rbcli.truth.outputs import FUNCTIONALS, OutputFunctional


class Physics(Layout):
    """An equation on a mesh. Each equation in `physics` is a subclass.

    The weak form comes from the `forms` of the `problem_type`. The defaults of the methods serve
    any symmetric, coercive equation with any number of components. An argument `form_terms` holds
    the terms of the discretised problem, and `terms` the same terms split by their factors.
    """

    problem_type: ClassVar[type[Problem]]
    upwind_time: Expr = ZERO  # with which SUPG tests du/dt; `further_terms` may set it

    def further_terms(self, form_terms: list[FormTerm]) -> list[FormTerm]:
        """The terms that are derived from the others, such as those of a stabilisation."""
        return []

    def null_space(self, points: Array) -> Array:
        """The functions (nodes, components, modes) that have no stiffness, for multigrid."""
        return np.tile(np.eye(self.space.components), (len(points), 1, 1))

    def offset(self, form_terms: list[FormTerm], stacks: dict[str, Array]) -> Expr:
        """The constant that is subtracted from u. `stacks` holds the user's fields, by key."""
        return ZERO

    def check_values(self, terms: list[FieldTerm]) -> None:
        """Refuse values for reasons that the `check` of a single form cannot see."""

    def check_held(self, form_terms: list[FormTerm]) -> None:
        """Refuse a singular problem. By default, each component must be held on every body."""
        for component in range(self.space.components):
            own = [term for term in form_terms if term.form.component == component]
            check_not_singular(self, own, pinned=False)

    def notices(self, form_terms: list[FormTerm]) -> Iterator[str]:
        """Warnings about what builds, but is probably not what the user meant."""
        yield from ()

    def describe(self, form_terms: list[FormTerm], summary: dict[str, Any]) -> None:
        """Add the equation's own figures to the `summary` that `rbdo mesh` shows."""

    def output(self, spec: OutputSpec, form_terms: list[FormTerm]) -> OutputFunctional:
        """How an output is read from u."""
        return FUNCTIONALS[spec.kind](spec, self, form_terms)

    def coercivity_floor(
        self, terms: list[FieldTerm], space: Unknowns
    ) -> tuple[float, Expr] | None:
        """Estimate the coercivity constant, if terms cannot be compared pointwise.

        Returns one value for all parameters, and a formula in them that is no less.
        """
        return None

    def coercivity_failure(self, form_terms: list[FormTerm], fixed: Indices) -> str | None:
        """Why the operator may not be coercive, in which case no answer is certified."""
        return None

    def gradient_constant(
        self, form_terms: list[FormTerm], space: Unknowns, solver: Solver | None = None
    ) -> float:
        """The largest ratio of the weighted norm of a function's gradient to its energy norm."""
        return 1.0

    @property
    def interpolation_gain(self) -> float:
        """How much more an interpolation error weighs in the relative bound than in diffusion."""
        return 1.0

    @cached_property
    def recovery(self) -> Any:
        """What a bundle needs to derive further fields from u, such as stresses, or None."""
        return None
