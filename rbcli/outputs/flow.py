"""The flow through a boundary, or the reaction of a support."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.certificate import Certificate
from rbcli.bounds.state import State
from rbcli.expressions.tree import Expr
from rbcli.outputs.linear import Functional, LinearOutput
from rbcli.outputs.output import Context, Sample
from rbcli.outputs.record import Supply
from rbcli.outputs.seeds import Seeds
from rbcli.system.derivatives import differences, through_formulas
from rbcli.system.expansion import Expansion, Weights
from rbcli.system.reduced import dots, norms

STORED = "heat stored beside "  # before a flow's name, the key of a sharper bound of that part


@dataclass(kw_only=True)
class FlowOutput(LinearOutput):
    """A linear functional of u without its offset, plus the `supply` of the loads.

    In time, a flow through a Dirichlet boundary also includes the stored heat m(du/dt, chi).
    """

    supply: Supply
    mapping: list[Expr]

    @property
    def obstacle(self) -> str | None:
        return "integrates a source in a pass over the mesh" if self.supply.densities else None

    def _offset(self, at: Sample | Weights) -> Array:
        return np.zeros(len(at.offset))

    def _level(self, at: Sample | Weights, total: Array) -> Array:
        return self.supply.evaluate(self.mapping, at.values, len(at.offset))

    def _scale(self, value: Array, level: Array) -> Array:
        return np.abs(value + level)

    def rate_functional(self, mass: Weights) -> Array | None:
        factors = self.factors(mass)[0]
        return factors @ self.sampler.T if factors.any() else None

    def _corrected(
        self, functional: Functional, state: State, certificate: Certificate, context: Context
    ) -> tuple[Array, Array]:
        value, bound = super()._corrected(functional, state, certificate, context)
        if (rate := context.rate) is None or (stored := self.rate_functional(rate.mass)) is None:
            return value, bound
        missed = np.abs(self.factors(rate.mass)[0]) @ self.bound_data.dual_norms * rate.error
        bound = bound + np.fmin(missed, context.sharper.get(STORED + self.name, np.inf))
        for column in self.record.eim_columns:
            share = context.eim[column]
            size = norms(rate.change, share.gram) + share.embedding_constant * rate.error
            bound = bound + rate.mass.eim_errors[0, column] * size
        return value + dots(rate.change, stored), bound

    def seeds(self, state: State, value: Array, expansion: Expansion) -> Seeds:
        seeds, supply = super().seeds(state, value, expansion), self.supply
        parameters, values = expansion.parameters, state.weights.values
        seeds.offset = np.zeros(len(value))
        if supply.densities:
            supplied = partial(supply.evaluate, self.mapping)
            formulas = [supply.affine, *supply.densities, *self.mapping]
            seeds.parameters = differences(supplied, parameters, values, formulas).T
        else:
            names, ones = [parameter.name for parameter in parameters], np.ones((len(value), 1))
            seeds.parameters = through_formulas([supply.affine], names, values, ones)
        return seeds
