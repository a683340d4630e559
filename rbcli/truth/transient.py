"""What time adds to a problem on its mesh: the term in du/dt, the initial state, and checks."""

from dataclasses import replace
from functools import partial

import numpy as np

from rbcli.arrays import Indices
from rbcli.errors import InputError
from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.jumps import jumps
from rbcli.expressions.polynomial import difference, expand
from rbcli.expressions.tree import ZERO, Expr, multiply, number, symbol
from rbcli.parameters.time_interval import RATE, START, TimeInterval
from rbcli.parameters.variables import reference_of
from rbcli.problem.forms import SUPPLY
from rbcli.system.expansion import Role
from rbcli.truth.form_terms import FieldTerm, FormTerm
from rbcli.truth.layout import Layout
from rbcli.truth.offset import level_of


class Steady:
    """A problem without time."""

    def form_terms(self, form_terms: list[FormTerm], offset: Expr) -> list[FormTerm]:
        """Leave out the capacity, which here only scales a velocity."""
        return [term for term in form_terms if not term.form.stores]

    def offset(self, form_terms: list[FormTerm], steady: Expr) -> Expr:
        """Return the offset T0, given the one that suits the `steady` problem."""
        return steady

    def check(self, form_terms: list[FormTerm], terms: list[FieldTerm], cells: int) -> None:
        """Refuse a problem that has no solution or no error bound in time."""


class Transient(Steady):
    """A problem with the term M du/dt, which starts from `initial`, or from its steady state."""

    def __init__(self, layout: Layout, interval: TimeInterval) -> None:
        self._layout, self._problem = layout, layout.problem
        self._interval, self.initial = interval, interval.initial

    def form_terms(self, form_terms: list[FormTerm], offset: Expr) -> list[FormTerm]:
        """Multiply the capacity by RATE, and add the load START times M u_0."""
        with_rate = [
            replace(term, weight=multiply(symbol(RATE), term.weight)) if term.form.stores else term
            for term in form_terms
        ]
        if not self._interval.initial_rise(offset):
            return with_rate
        form = replace(SUPPLY, coefficient="capacity")
        as_load = partial(replace, key="equation.initial", form=form)
        stores = [term for term in form_terms if term.form.stores]
        return with_rate + [
            as_load(term, written=[rise], weight=multiply(symbol(START), *term.entries))
            for term, rise in by_initial_rise(self._layout, stores, offset)
            if rise is not ZERO
        ]

    def offset(self, form_terms: list[FormTerm], steady: Expr) -> Expr:
        """T0 must be constant in time. It is the initial level, or `steady` at the reference."""
        parameters = self._problem.parameters
        if self.initial:
            store = next(term for term in form_terms if term.form.stores)
            return level_of(store, expand(self.initial), parameters, [])
        values = reference_of(parameters) | {self._interval.name: np.zeros(1)}
        return number(float(np.max(evaluate(steady, values))))

    def check(self, form_terms: list[FormTerm], terms: list[FieldTerm], cells: int) -> None:
        stores = np.zeros(cells, bool)
        for store in (term for term in form_terms if term.form.stores):
            stores[store.assembler.subdomain.cells] = True
        self._layout.check_given("capacity", stores, "Give it: density times specific heat.")
        if getattr(self._problem.document.equation, "initial", None) is None:
            remedy = "Give the temperature at time 0 of the rest of the part."
            self._layout.check_given("initial", _initial_owners(self._layout) > 0, remedy)
        is_held = any(
            t.role is Role.DIRICHLET or (t.is_exchange and not t.form.stores) for t in form_terms
        )
        if not (self.initial or is_held):
            raise InputError(
                'equation.initial: an insulated body has no "steady" state.', "Give a temperature."
            )
        for term in (term for term in terms if not term.is_affine):
            if term.form_term.role is Role.DIRICHLET or jumps(term.entries, term.form_term.mapping):
                raise InputError(
                    f"{term.form_term.key}: with [time], a boundary value or a term that jumps "
                    "must be a sum of products f(x, y, z) * g(parameters, time).",
                    "Write it so; for a heater that moves, use a smooth spot such as a Gaussian.",
                )


def time_dependence(layout: Layout) -> Steady:
    return Transient(layout, interval) if (interval := layout.problem.interval) else Steady()


def _initial_owners(layout: Layout) -> Indices:
    """For each cell, the number from 1 of the last region's `initial` that applies, or else 0."""
    tables = layout.problem.document.region.values()
    pairs = zip(tables, layout.selections.regions, strict=True)
    given = (cells for table, cells in pairs if getattr(table, "initial", None) is not None)
    owners = np.zeros(len(layout.mesh.cells), int)
    for index, cells in enumerate(given, 1):
        owners[cells] = index
    return owners


def by_initial_rise(
    layout: Layout, terms: list[FormTerm], offset: Expr
) -> list[tuple[FormTerm, Expr]]:
    """Split terms over cells into parts that each have one initial value, less the offset."""
    interval, owners, parts = layout.problem.interval, _initial_owners(layout), []
    assert interval
    formulas = interval.initial_values
    for term in terms:
        own = owners[term.assembler.subdomain.cells]
        for index in np.unique(own):
            assembler = term.assembler if (own == index).all() else term.assembler.on(own == index)
            layout.check_axes("initial", [formulas[index]])
            parts.append((replace(term, assembler=assembler), difference(formulas[index], offset)))
    return parts
