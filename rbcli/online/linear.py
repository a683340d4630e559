"""A linear model in time at fixed parameters, in its modes, as the exports to other tools need it.

The coefficients of u in the model's basis are  origin + through^T q + modes^T y,  and

    mass dy/dt + stiffness y = forcing q + constant.

`through` holds the liftings of the inputs, made orthogonal to the trunk in the mass matrix, so that
the equation has no term in dq/dt.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds import transfer
from rbcli.bounds.state import State
from rbcli.errors import InputError
from rbcli.online import readings
from rbcli.online.exact_scheme import ExactQuery
from rbcli.online.reduced import ReducedModel
from rbcli.parameters import queries
from rbcli.parameters.power_maps import POWERS, tile_variables
from rbcli.parameters.time_interval import START
from rbcli.parameters.variables import Columns, cover, stream, take
from rbcli.system.expansion import Weights
from rbcli.system.steppers.exact import data_of
from rbcli.system.steppers.modal import ModalDecomposition

_STATIC = 1e-13  # a mode stores nothing if its time constant is below this share of the slowest
_SAMPLES = 200
# The trunk was not built for modes that are slower than this over the problem's end. The mean of an
# insulated body is one, since the trunk gives it a small rate in place of 0.
SLOW = 1e-2


class LinearOutputs(NamedTuple):
    """The outputs are  base + direct q + functionals c + rates dc/dt,  for the coefficients c."""

    names: list[str]
    base: Array
    direct: Array
    functionals: Array
    rates: Array


class LinearModel:
    """The model with each parameter that is no input fixed at one of the `values`.

    The `inputs` end with the tiles of any power maps. `units` holds the weights with all inputs at
    0, and then with each one at 1. `stores` marks the modes that have a mass. `is_autonomous` says
    that no load changes in time by itself.
    """

    @np.errstate(all="ignore")
    def __init__(self, model: ReducedModel, values: Columns) -> None:
        self.model, expansion = model, model.expansion
        self.interval = expansion.require_interval()
        self._scalars = [p.name for p in expansion.inputs]
        variables = [*expansion.inputs, *tile_variables(expansion.power_maps)]
        self.inputs = [variable.name for variable in variables]
        self.ranges = np.array([(variable.low, variable.high) for variable in variables], float)
        self.fixed = {
            n: float(v[0]) for n, v in self._checked(values).items() if n not in self.inputs
        }
        self._values = values | {name: np.zeros(1) for name in self._scalars}
        self.units, self.is_autonomous = self._unit_weights()
        self.mass_weights = expansion.mass_weights(take(self.units.values, [0]))
        system, blocks = model.at(self.units, self.mass_weights), model.system
        operator, mass = (blocks.matrix(w.operator[0]) for w in (self.units, self.mass_weights))
        modal = ModalDecomposition.of(operator, mass, self.interval.end, model.symmetric)
        if not np.isfinite(vectors := modal.vectors).all():
            raise InputError("The operator is not positive definite there.", "Use values in range.")
        self.stiffness, self.mass = np.diag(modal.a), np.diag(modal.mu)
        if not model.symmetric:
            self.stiffness, self.mass = (vectors.T @ each @ vectors for each in (operator, mass))
        self.stores = modal.mu > _STATIC * modal.mu.max()
        lifted = system.lifting[1:] - system.lifting[0]
        shifts = -self.unmassed(blocks.apply_lifting(self.mass_weights.operator, lifted) @ vectors)
        self.modes = np.pad(vectors.T, [(0, 0), (lifted.shape[1], 0)])
        self.origin = np.pad(system.lifting[0], (0, len(vectors)))
        self.through = np.hstack([lifted, shifts @ vectors.T])
        self.forcing = ((system.rhs[1:] - system.rhs[0]) @ vectors).T - self.stiffness @ shifts.T
        self.constant = system.rhs[0] @ vectors

    def unmassed(self, rows: Array) -> Array:
        """Solve mass y = row for each row, on the modes that store heat. The others are 0."""
        result, stores = np.zeros(rows.shape), self.stores
        result[:, stores] = np.linalg.solve(self.mass[stores][:, stores], rows[:, stores].T).T
        return result

    def _checked(self, values: Columns) -> Columns:
        expansion = self.model.expansion
        if expansion.nonlinear:
            raise InputError(
                f"The model is not linear, because {expansion.nonlinear[0]} depends on u.",
                "Write that term as a linear one, such as a film coefficient for radiation.",
            )
        if not self.inputs:
            raise InputError(
                "No parameter enters only the loads or the boundary values, so there is no input.",
                "Make the load a parameter in the problem file.",
            )
        fixed = [p for p in expansion.own_parameters if p.name not in self.inputs]
        queries.require(fixed, values, " with --set NAME=VALUE, or in Python as a dictionary")
        if queries.common_length(values) != 1:
            raise InputError("A state space is for one set of parameters.", "Give each one number.")
        queries.require_inside(fixed, values)
        return values

    def _weights(self, columns: Columns, count: int) -> Weights:
        zero = np.zeros(count)
        values = self.interval.values_at(self._values, zero, zero) | columns
        return self.model.expansion.weights(values, count)

    @property
    def initial_load(self) -> Array:
        """The weights of the loads whose sum is M u_0."""
        return self._weights({START: np.ones(1)}, 1).load[0] - self.units.load[0]

    def _unit_weights(self) -> tuple[Weights, bool]:
        """Loads that are not linear in the inputs are refused."""
        inputs, time = self._scalars, self.interval.name

        ones = np.eye(1 + len(self.inputs))[:, 1:]
        watts = {POWERS: ones[:, len(inputs) :]} if self.model.expansion.power_maps else {}
        units = self._weights(dict(zip(inputs, ones.T, strict=False)) | watts, len(ones))
        variables = [*self.model.expansion.inputs, self.interval.variables[0]]
        samples = cover(variables, _SAMPLES, stream(0, "inputs"))
        loaded, without = (self._weights(s, _SAMPLES) for s in (samples, {time: samples[time]}))
        if (loaded.operator != units.operator[0]).any():
            raise InputError(
                "A coefficient changes in time, so the model has no constant matrices.",
                "Write the coefficient as a parameter, and fix it.",
            )
        amounts = np.reshape([samples[name] for name in inputs], (-1, _SAMPLES)).T
        added = amounts @ (data_of(units)[1 : 1 + len(inputs)] - data_of(units)[0])
        sizes = np.abs([data_of(loaded), data_of(without)]).max(axis=(0, 1))
        is_linear = np.abs(data_of(loaded) - data_of(without) - added) <= 1e-9 * sizes
        if not is_linear.all() or (loaded.output != units.output[0]).any():
            raise InputError(
                f"The loads are not linear in {', '.join(inputs)}, or their effect changes in "
                "time.",
                "Write each load as an input times a formula of x, y, z and the other parameters.",
            )
        return units, bool((data_of(without) == data_of(units)[0]).all())

    @cached_property
    @np.errstate(all="ignore")
    def outputs(self) -> LinearOutputs:
        """The outputs that are linear in u, in the problem file's order."""
        model, count, size = self.model, len(self.units), len(self.origin)
        rows = self.units[np.concatenate([np.arange(count), np.zeros(size, int)])]
        # A large multiple of each basis function keeps the offset from costing digits.
        scale = 1 + np.abs(self.units.offset[0])
        u = np.vstack([np.zeros((count, size)), scale * np.eye(size)])
        values = readings.read_exact(model, rows, u).values
        linear = [
            (output.name, output.rate_functional(self.mass_weights))
            for output in model.functionals.as_outputs(model.expansion.mapping)
            if any(o.name == output.name and o.is_linear for o in model.functionals.outputs)
        ]
        read = np.reshape([values[name] for name, _ in linear], (-1, len(u)))
        rates = [np.zeros(size) if rate is None else rate for _, rate in linear]
        gains = read[:, 1:] - read[:, :1]
        return LinearOutputs(
            [name for name, _ in linear],
            read[:, 0],
            gains[:, : count - 1],
            gains[:, count - 1 :] / scale,
            np.reshape(rates, (-1, size)),
        )

    @property
    def steady_outputs(self) -> dict[str, float]:
        """The outputs that the model settles at with all inputs at 0, if it settles."""
        rates = np.diag(self.stiffness)  # in units of 1 / end, for the slow modes
        if not self.is_autonomous or self.constant[rates < SLOW].any():
            return {}
        settled = (
            np.linalg.lstsq(self.stiffness, self.constant, 1e-12)[0] @ self.modes + self.origin
        )
        values = self.outputs.base + self.outputs.functionals @ settled
        return dict(zip(self.outputs.names, values.tolist(), strict=True))

    @cached_property
    def _query(self) -> ExactQuery | None:
        """What gives the bounds for any history, if the model has them."""
        if not (self.model.symmetric and self.interval.is_continuous):
            return None
        return ExactQuery(self.model, take(self.units.values, [0]), set(self._scalars))

    def _changes(self, query: ExactQuery) -> Array:
        return np.abs(data_of(self.units)[1:] - data_of(self.units)[0])[:, query.changing]

    def _load_errors(self) -> Array:
        """Return EIM's error in the load that one unit of each input adds."""
        terms, errors = self.model.expansion.interpolated, self.units.eim_errors
        enters = np.array([[name in term.names for term in terms] for name in self.inputs], bool)
        weights = replace(self.units[1:], eim_errors=enters * (errors[1:] + errors[0]))
        return self.model.estimator.load_error(weights)

    @np.errstate(all="ignore")
    def impedance_errors(self, frequencies: Array) -> Array:
        """Bound the error of each input's response to itself, at these angular frequencies.

        That response is an output whose functional is the input's own load. The result is the
        largest over the frequencies, and holds for the inputs that are loads.
        """
        if not (query := self._query):
            return np.full(len(self.inputs), np.inf)
        gains = np.array([2**0.5 / query.alpha(np.array([w]))[0] for w in frequencies])
        changes, missed = self._changes(query), self._load_errors()
        own = replace(query.errors, duals=query.changing, of_rate=np.zeros(changes.shape[1], bool))
        densities = own.densities(0 * frequencies, frequencies, gains)[:, 1:-1]
        errors = np.vecdot(changes @ densities[:, :, transfer.DUALS :], changes)
        # EIM's error in the load is also one in the functional.
        responses = densities[:, :, transfer.RESPONSE] @ changes.T
        largest = (errors + missed * (2 * responses + gains[:, None] * missed)).max(axis=0)
        return np.where(np.isnan(largest), np.inf, largest)

    @np.errstate(all="ignore")
    def gain_errors(self) -> Columns | None:
        """Bound each output's distance from the mesh's, for each input that stays within +-1.

        The bounds hold for any history, and so at every frequency, over 30 of the slowest time
        constants. The result is None for a model that has no such bounds. An output whose own
        weight is interpolated has none either.
        """
        model, count = self.model, len(self.inputs)
        if not (query := self._query):
            return None
        a, mu = np.diag(self.stiffness), np.diag(self.mass)
        end = np.full(1, np.max(30 * mu / a, where=a > SLOW, initial=self.interval.end))
        contour = query.contour(transfer.SHIFT / end)
        densities = query.errors.densities(contour.real, contour.imaginary, contour.gain)
        gains = transfer.gains(densities, contour.weights(end, end, False))[0, 1:]
        bounds = np.column_stack([self._changes(query), self._load_errors()]) @ gains
        weights, u = self.units[1:], np.zeros((count, len(self.origin)))
        named = query.time_bounds(weights, bounds, np.zeros(bounds.shape))
        state = State.of(weights, u)
        errors = readings.read_bounded(model, state, named, self.mass_weights, u).bounds
        return errors | {
            o.name: np.full(count, np.inf) for o in model.functionals.outputs if o.eim_columns
        }
