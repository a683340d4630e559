"""The exact solution of a symmetric reduced system whose loads are polynomials in pieces.

In the eigenvectors of (A, M) each mode obeys mu dv/dt + a v = f. If f is the sum of c_m (t / h)^m,

    v(h) = exp(-z) v(0) + (h / mu) sum of c_m psi_m(z),    z = a h / mu,

where psi_m(z) is the integral of exp(-z (1 - x)) x^m over x from 0 to 1. The exported C is a trace
of ModalSystem, so that class never branches on a query's values.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from math import factorial
from typing import Any, NamedTuple

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.kernel.recurrence import solve_recurrence
from rbcli.system.expansion import Weights
from rbcli.system.history import SAME_TIME
from rbcli.system.reduced import ReducedBlocks
from rbcli.system.schedule import Schedule
from rbcli.system.steppers.stepper import Solution

_MASSLESS = (
    1e-14  # a mode whose mass is less than this share of its energy follows its load at once
)
_NO_MASS, _INSTANT = 1e-250, 1e-200  # the mass of such a mode, and the time that it takes


def data_of(weights: Weights) -> Array:
    """The weights of the loads, followed by those of the liftings."""
    return np.concatenate([weights.load, weights.dirichlet], axis=1)


@cache
def interpolation(degree: int) -> tuple[Array, Array]:
    """The Chebyshev points in (0, 1), and the matrix from values there to coefficients c_m."""
    shares = (1 - np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))) / 2
    return shares, np.linalg.inv(np.vander(shares, increasing=True))


def coefficients_of(values: Array) -> Array:
    """Turn the data (pieces, degree + 1, data) at the Chebyshev points into coefficients c_m."""
    pieces, orders, count = values.shape
    if orders == 1:
        return values
    # With the first value taken out, a constant has later coefficients of exactly 0.
    rows = np.transpose(values - values[:, :1], (0, 2, 1)).reshape(pieces * count, orders)
    each = (rows @ interpolation(orders - 1)[1].T).reshape(pieces, count, orders)
    return np.transpose(each, (0, 2, 1)) + values[:, :1] * np.eye(orders, 1)


class ModalSystem(NamedTuple):
    """A reduced system in its modes: mu dv/dt + a v = q `forcing`, for a row q of `data_of`.

    The unknowns are (v + g `direct`) `vectors`, with g the weights of the liftings. So v stays
    continuous when a boundary value jumps. `start` is v at time 0.
    """

    vectors: Array
    a: Array
    mu: Array
    forcing: Array
    direct: Array
    start: Array

    @classmethod
    def of(
        cls,
        blocks: ReducedBlocks,
        steady: Weights,
        mass: Weights,
        initial: Array | None,
        shift: Array,
    ) -> "ModalSystem":
        """Decompose A and M, with A + `shift` M as the norm.

        `initial` holds the weights of the loads whose sum is M u_0. Without it, the start is the
        steady state under the data of `steady`.
        """
        vectors, a, mu = blocks.modes(steady.operator, mass.operator, shift)
        has_mass = shift * mu > _MASSLESS
        mu = np.where(has_mass, mu, _NO_MASS)
        loads, liftings = vectors @ blocks.load.T, np.eye(len(blocks.lifting))
        if len(liftings):
            held, stored = (
                blocks.apply_lifting(w.operator, liftings) @ vectors.T for w in (steady, mass)
            )
            direct = np.where(has_mass, -stored / mu, 0.0)
            forcing = np.concatenate([loads.T, -held - a * direct])
        else:
            forcing, direct = loads.T, vectors[:0]
        if initial is None:
            return cls(vectors, a, mu, forcing, direct, data_of(steady) @ forcing / a)
        return cls(vectors, a, mu, forcing, direct, np.where(has_mass, initial @ loads.T / mu, 0.0))

    def solution(self, data: Array, v: Array) -> Array:
        """Return the liftings' weights and the unknowns. It is linear, so it also gives du/dt."""
        if not len(self.direct):
            return v @ self.vectors
        liftings = data[:, -len(self.direct) :]
        return np.concatenate([liftings, (v + liftings @ self.direct) @ self.vectors], axis=1)

    def responses(self, lengths: Array, degree: int) -> tuple[Array, list[Array]]:
        """Return exp(-z), and (h / mu) psi_m(z) for each m. Each is (lengths, modes)."""
        scale = (lengths[:, None] + _INSTANT * (self.mu == _NO_MASS)) / self.mu
        z = scale * self.a
        decay = np.exp(-np.minimum(z, 600.0))  # a subnormal number would slow all that follows
        # The recurrence is stable upwards for large z, and downwards from a series for small z.
        limit, terms = (0.1, 9) if degree < 2 else (2.0, 22)
        is_small = np.abs(z) < limit
        small, inverse = np.where(is_small, z, 0.0), 1 / np.where(is_small, 1.0, z)
        upward = [(1 - decay) * inverse]
        series: Any = factorial(degree) / factorial(degree + terms + 1)
        for m in range(1, degree + 1):
            upward.append((1 - m * upward[-1]) * inverse)
        for k in range(terms, 0, -1):
            series = factorial(degree) / factorial(degree + k) - small * series
        downward = [series]
        for m in range(degree, 0, -1):
            downward.insert(0, (1 - small * downward[0]) / m)
        pairs = zip(downward, upward, strict=True)
        return decay, [scale * np.where(is_small, low, high) for low, high in pairs]

    def within(
        self, v: Array, coefficients: Array, shares: Array, lengths: Array, with_rate: bool
    ) -> tuple[Array, Array, Array]:
        """Return v, u and du/dt at a share of each piece, from v at the piece's start.

        `coefficients` is (pieces, degree + 1, data). Unless `with_rate`, du/dt is left as zeros.
        """
        orders = range(coefficients.shape[1])
        decay, gains = self.responses(shares * lengths, orders[-1])
        terms = [coefficients[:, m] * shares[:, None] ** m for m in orders]
        later = sum((gains[m] * (terms[m] @ self.forcing) for m in orders), decay * v)
        u = self.solution(sum(terms[1:], terms[0]), later)
        if not with_rate:
            return later, u, np.zeros(u.shape)
        slopes = [
            coefficients[:, m] * (m * shares ** (m - 1) / lengths)[:, None] for m in orders[1:]
        ]
        change = np.where(decay > 1e-250, decay, 0.0) * (terms[0] @ self.forcing - self.a * v)
        forced = (gain * (slope @ self.forcing) for gain, slope in zip(gains, slopes, strict=False))
        return later, u, self.solution(sum(slopes, 0 * terms[0]), sum(forced, change / self.mu))


@dataclass
class ExactSteps:
    """Some pieces, with the data's `coefficients` in each and the modes `v` at each of the `times`.

    Row `kinds[i]` of `gains` is each mode's response to a constant load of 1 in piece i.
    """

    stepper: "ExactStepper"
    times: Array
    coefficients: Array
    v: Array
    gains: Array
    kinds: Indices

    @cached_property
    def lengths(self) -> Array:
        return self.times[1:] - self.times[:-1]

    def at(self, index: Indices, times: Array) -> Solution:
        modal, with_rate = self.stepper.modal, self.stepper.with_rate
        coefficients, lengths = self.coefficients[index], self.lengths[index]
        if not with_rate and (times >= self.times[index + 1] * (1 - SAME_TIME))[times > 0].all():
            is_end = times > 0
            data = np.where(is_end[:, None], coefficients.sum(axis=1), coefficients[:, 0])
            u = modal.solution(data, self.v[index + is_end])
            rate = np.zeros(u.shape)
        else:
            shares = (times - self.times[index]) / lengths
            _, u, rate = modal.within(self.v[index], coefficients, shares, lengths, with_rate)
        return Solution(u, rate)

    def limits(self, functionals: Array) -> tuple[Array, Array, Array]:
        """Evaluate the `functionals` (coordinates of u, count) in each piece.

        Return their values (2, pieces, count) at both ends, and limits from below and from above.
        """
        modal, c, liftings = self.stepper.modal, self.coefficients, len(self.stepper.modal.direct)
        of_modes = modal.vectors @ functionals[liftings:]
        of_data = np.zeros((c.shape[2], functionals.shape[1]))
        of_data[len(of_data) - liftings :] = functionals[:liftings] + modal.direct @ of_modes
        modes = self.v @ of_modes
        ends = np.stack([modes[:-1] + c[:, 0] @ of_data, modes[1:] + c.sum(axis=1) @ of_data])
        radius = self._moves @ np.abs(of_modes) / 2
        if c.shape[1] > 1:
            radius += np.abs(c[:, 1:]).sum(axis=1) @ np.abs(of_data)
        middle = ends.mean(axis=0)
        return ends, middle - radius, middle + radius

    @cached_property
    def _moves(self) -> Array:
        """The width of an interval that holds each mode in each piece, around its ends' mean."""
        moves = np.subtract(self.v[1:], self.v[:-1])
        np.abs(moves, out=moves)
        if self.coefficients.shape[1] > 1:
            varied = np.abs(self.coefficients[:, 1:]).sum(axis=1)
            moves += 4 * self.gains[self.kinds] * (varied @ np.abs(self.stepper.modal.forcing))
        return moves


@dataclass
class ExactStepper:
    """Takes one step for each piece of the schedule. `data` gives `data_of` for any parameters.

    It computes du/dt only `with_rate`.
    """

    modal: ModalSystem
    schedule: Schedule
    data: Callable[[dict[str, Array], int], Array]
    with_rate: bool

    def march(self) -> Iterator[ExactSteps]:
        modal, degree, v = self.modal, self.schedule.degree, self.modal.start[0]
        shares = interpolation(degree)[0]
        for edges in self.schedule.breakpoints():
            count = len(edges) - 1
            values = self.data(self.schedule.values_within(edges, shares), count * len(shares))
            coefficients = coefficients_of(values.reshape(count, len(shares), values.shape[1]))
            lengths, kinds = np.unique(edges[1:] - edges[:-1], return_inverse=True)
            decay, gains = modal.responses(lengths, degree)
            loads = coefficients.reshape(count * len(shares), -1) @ modal.forcing
            states = solve_recurrence(v, decay, np.stack(gains, axis=1), kinds, loads)
            yield ExactSteps(self, edges, coefficients, states, gains[0], kinds)
            v = states[-1]
