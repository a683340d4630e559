"""The error bounds of a symmetric model in continuous time, for any history.

Let e(s) be the error of the reduced solution of (A + s M) u = f, and r(s) its residual. On the rays
s = sigma + rho exp(+-i theta), with A + sigma M >= alpha X,

    |e(s)| <= |r(s)|' / (alpha cos(theta / 2)),    |l(e(s))| <= |r_l(s)|' |e(s)|,

where r_l is the residual for the load l. The error in time is the inverse Laplace transform along
those rays, which an arc closes beyond the fastest rate. So a load that is switched on at time 0,
and a further load that stays within +-q, cause errors of at most

    (1 / pi) integral of |e(s)| exp(t Re s) / |s| drho,
    (q / pi) integral of |e(s)| (1 - exp(t Re s)) / |Re s| drho.

docs/bounds.md has the proof. The exported C is a trace of this code.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from math import comb
from typing import NamedTuple

import numpy as np

from rbcli.arrays import Array, Indices, Mask
from rbcli.bounds.coercive import CoerciveEstimator
from rbcli.system.expansion import Expansion, Weights
from rbcli.system.reduced import ReducedBlocks, norms, outer
from rbcli.system.steppers.exact import ModalSystem, data_of

ANGLE = 0.6 * np.pi
SHIFT = 0.3  # sigma times the end of the time
BEYOND = 4.0  # the arc's radius, as a multiple of the fastest rate
SPACING = 1.15  # the largest distance of two points of a ray, in the logarithm of rho
MARGIN = 1.1  # on the trapezoidal rule, whose error at that spacing is about a hundredth
ERROR, RATE_ERROR, RESPONSE, RATE_RESPONSE, DUALS = range(5)  # the last axis of the densities


def fastest_rate(
    coercive: CoerciveEstimator, expansion: Expansion, steady: Weights, mass: Weights
) -> Array:
    """An upper limit of the finite eigenvalues of (A, M) on the mesh, or inf if there is none."""
    interval, coercivity, in_mass = (
        expansion.require_interval(),
        coercive.coercivity,
        expansion.in_mass,
    )
    groups = [*in_mass[coercivity.singles], *(in_mass[g.blocks].any() for g in coercivity.anchored)]
    lower = coercivity.group_limits(mass.operator / interval.end, steady.inside)[0]
    share = lower[:, np.flatnonzero(groups)].min(axis=1, initial=np.inf)
    is_known = (share > 0) & (mass.operator[:, coercivity.idle] == 0).all(axis=1)
    return np.where(
        is_known, np.abs(steady.operator) @ np.array(interval.block_rates) / share, np.inf
    )


def shifted_alpha(
    coercive: CoerciveEstimator, steady: Weights, mass: Weights, shift: Array, end: float
) -> Array:
    """An alpha with A + shift M >= alpha X, or 0. X holds M / `end`."""
    alphas = []
    for own in (0 * shift, shift):
        theta = steady.operator + own[:, None] * mass.operator
        alpha = coercive.coercivity.lower_bound(theta, steady.inside & (own * end >= 1e-4))
        alphas.append(alpha - coercive.spectral_error(steady) - own * coercive.spectral_error(mass))
    return np.fmax(np.fmax(*alphas), 0.0)


class Contour(NamedTuple):
    """The points s = `real` + i `imaginary` at which the errors are measured.

    `gain` turns the norm of a residual at s into that of the error. `width` is the weight of a
    point of the ray in the integral. `on_arc` and `is_steady` are 1 at the other points.
    """

    real: Array
    imaginary: Array
    gain: Array
    width: Array
    on_arc: Array
    is_steady: Array

    @classmethod
    def of(
        cls, shift: Array, radius: Array, count: int, alpha: Array, steady_alpha: Array | None
    ) -> "Contour":
        """`count` points on the ray, three on the circle, and with a `steady_alpha` also s = 0."""
        spacing = np.log(radius / (0.1 * shift)) / (count - 1)
        rho, ones = 0.1 * shift * np.exp(spacing * np.arange(count)), np.ones(count)
        width = MARGIN / np.pi * rho * (spacing + (np.arange(count) == 0))
        gain = np.where(spacing <= 1.01 * SPACING, 1 / alpha, np.inf)
        ray = shift + rho * np.cos(ANGLE), rho * np.sin(ANGLE), gain / np.cos(ANGLE / 2) * ones
        circle = radius * np.array([1, 0, -1]), radius * np.array([0, 1, 0]), gain * np.ones(3)
        parts = [(*ray, width, 0 * ones, 0 * ones), (*circle, *np.outer([0, 1, 0], np.ones(3)))]
        if steady_alpha is not None:
            parts.append((*np.zeros((2, 1)), 1 / steady_alpha, *np.array([[0.0], [0], [1]])))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def weights(self, earliest: Array, latest: Array, starts_steady: bool) -> tuple[Array, Array]:
        """The weights (times, points) for the first data, and for data that change.

        Each row holds at all times from its `earliest` to its `latest`.
        """
        earliest, latest, falls = earliest[:, None], latest[:, None], self.real < 0
        growth = np.exp(self.real * np.where(falls, earliest, latest))
        summed = np.where(falls, np.minimum(latest, -1 / self.real), latest * growth)
        changing = self.width * np.where(self.width > 0, summed, 0.0) + 1.6 * self.on_arc
        changing = np.where(latest > 0, changing, 0.0) + self.is_steady
        if starts_steady:
            return self.is_steady + 0 * latest, changing
        modulus = np.hypot(self.real, self.imaginary)
        arc = 0.4 * self.on_arc * np.exp(0.9 * np.cos(ANGLE) * modulus * earliest)
        on_ray = np.where(self.width > 0, self.width * growth / modulus, 0.0)
        return np.where(latest > 0, on_ray + arc, 0.0), changing


@dataclass
class TransferErrors:
    """Measures the errors of one query's transfer functions.

    The first column is the data of `steady` together with the initial state, whose loads have the
    weights `initial`. Then come the `changing` ones among the data, each by itself, and last any
    load of norm 1. `duals` are the loads that are the functionals of outputs. Those marked
    `of_rate` are applied to du/dt.
    """

    coercive: CoerciveEstimator
    blocks: ReducedBlocks
    modal: ModalSystem
    steady: Weights
    mass: Weights
    initial: Weights | None
    changing: Indices
    duals: Indices
    of_rate: Mask

    @cached_property
    def _images(self) -> Array:
        """The representer of each functional of the residual, and then its values on the trunk."""
        blocks = self.blocks
        parts = blocks.load, blocks.lifting, blocks.operator.swapaxes(0, 1)
        tested = np.vstack([part.reshape(-1, blocks.size) for part in parts])
        return np.hstack([self.coercive.representers, tested])

    def _residuals(self, load: Array, u: Array, rate: Array) -> Array:
        """The rows load - A u - M rate, in the columns of `_images`."""
        steady, mass, loads = self.steady.operator, self.mass.operator, load.shape[1]
        if not isinstance(u, np.ndarray):  # a trace multiplies cheaply only by fixed matrices
            images = outer(u, steady) + outer(rate, mass)
            return np.concatenate([load, -images], axis=1) @ self._images
        images = self._images[loads:].reshape(u.shape[1], steady.shape[1], -1)
        folded = np.vstack([self._images[:loads], -steady[0] @ images, -mass[0] @ images])
        return np.hstack([load, u, rate]) @ folded

    def densities(self, real: Array, imaginary: Array, gain: Array) -> Array:
        """Return (points, columns, DUALS + duals): the bounds at s, and the size of u(s)."""
        modal, coercive, loads = self.modal, self.coercive, self.steady.load.shape[1]
        alone, places = np.unique(np.append(self.changing, self.duals), return_inverse=True)
        first = data_of(self.steady)
        data = np.concatenate([first, 1.0 * (alone[:, None] == np.arange(first.shape[1]))])
        is_first = np.eye(len(data), 1)
        x, y = real[:, None, None], imaginary[:, None, None]

        heat = is_first * modal.mu * modal.start * (self.initial is not None)
        top, bottom = (
            (data @ modal.forcing + x * heat, y * heat),
            (modal.a + x * modal.mu, y * modal.mu),
        )
        square = bottom[0] ** 2 + bottom[1] ** 2
        v = (
            (top[0] * bottom[0] + top[1] * bottom[1]) / square,
            (top[1] * bottom[0] - top[0] * bottom[1]) / square,
        )
        shape, rows = (len(real), len(data)), len(real) * len(data)
        parts = data + 0 * x, 0 * data + 0 * x  # the real and the imaginary part, here and below
        fields = [
            modal.solution(own.reshape(rows, -1), each.reshape(rows, -1)).reshape(*shape, -1)
            for own, each in zip(parts, v, strict=True)
        ]
        impulse = is_first * self.initial.load if self.initial else 0 * data[:, :loads]
        supplied = data[:, :loads] + x * impulse, y * impulse
        rates = x * fields[0] - y * fields[1], x * fields[1] + y * fields[0]
        load, u, rate = (
            np.concatenate(pair).reshape(2 * rows, pair[0].shape[2])
            for pair in (supplied, fields, rates)
        )

        def joined(sizes: Array) -> Array:
            return np.hypot(sizes[:rows], sizes[rows:]).reshape(shape)

        residuals, rank = self._residuals(load, u, rate), coercive.representers.shape[1]
        unseen = coercive.rounding(self.mass, rate) + np.abs(load) @ coercive.slack[:loads]
        unseen = unseen + coercive.rounding(replace(self.mass, operator=self.steady.operator), u)
        if coercive.eim:
            unseen = (
                unseen
                + coercive.operator_error(self.steady, u)
                + coercive.operator_error(self.mass, rate)
            )
        modulus, unseen = np.hypot(real, imaginary)[:, None], joined(unseen)
        if coercive.eim and self.initial:
            unseen = unseen + modulus * is_first.T * coercive.load_error(self.initial)
        residual = joined(norms(residuals[:, :rank])) + unseen
        defect = joined(norms(residuals[:, rank:])) + unseen  # what Galerkin's orthogonality lacks
        liftings = len(modal.direct)
        size = joined(norms(u[:, liftings:]))
        if liftings:
            size = size + joined(norms(u[:, :liftings], coercive.lifting_energy))

        kept, duals = (
            np.append(0, 1 + places[: len(self.changing)]),
            1 + places[len(self.changing) :],
        )
        ones = 1 + 0 * modulus
        error = gain[:, None] * np.concatenate([residual[:, kept], ones], axis=1)
        defect = np.concatenate([defect[:, kept], ones], axis=1)
        response = np.concatenate([size[:, kept], 0 * ones], axis=1) + error
        sharper = (
            error[:, :, None] * residual[:, None, duals] + defect[:, :, None] * size[:, None, duals]
        )
        sharper = sharper * np.where(self.of_rate, modulus, 1.0)[:, None]
        plain = np.stack([error, modulus * error, response, modulus * response], axis=2)
        return np.concatenate([plain, sharper], axis=2)


def gains(densities: Array, weights: tuple[Array, Array]) -> Array:
    """Integrate the densities with the contour's weights. The result is (times, columns, kinds)."""
    first, changing = weights
    others = changing @ densities[:, 1:].reshape(len(densities), -1)
    others = others.reshape(len(first), -1, densities.shape[2])
    return np.concatenate([(first @ densities[:, 0])[:, None], others], axis=1)


@cache
def _to_bernstein(degree: int) -> Array:
    orders = range(degree + 1)
    return np.array([[comb(j, m) / comb(degree, m) for j in orders] for m in orders])


def largest_changes(coefficients: Array, first: Array) -> Array:
    """Limit the distance from `first` of polynomials (pieces, degree + 1, data) in their pieces."""
    pieces, orders, count = coefficients.shape
    rows = np.transpose(coefficients, (0, 2, 1)).reshape(pieces * count, orders)
    hull = (rows @ _to_bernstein(orders - 1)).reshape(pieces, count, orders)
    return np.abs(hull - first[:, :, None]).max(axis=2)
