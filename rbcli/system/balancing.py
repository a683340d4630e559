"""Fewer states for a linear system at fixed parameters, by balancing (Moore, 1981).

The states that are left out are not dropped but follow the others at once. This singular
perturbation (Liu and Anderson, 1989) keeps the steady response exact. It is the balanced truncation
of the reciprocal system G(1 / s), and has the same bound: twice the sum of the Hankel singular
values that are left out.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, schur, solve_continuous_lyapunov, solve_triangular

from rbcli.arrays import AnyArray, Array

_PER_DECADE = 24
BETWEEN_SAMPLES = 1.02  # covers a peak of the error between two frequencies


class Realisation(NamedTuple):
    """dx/dt = a x + b q, y = c x + d q."""

    a: Array
    b: Array
    c: Array
    d: Array

    def reciprocal(self) -> "Realisation":
        """The system whose transfer function is G(1 / s)."""
        inverse: AnyArray = np.linalg.inv(self.a)
        return Realisation(
            inverse, inverse @ self.b, -self.c @ inverse, self.d - self.c @ inverse @ self.b
        )

    def response(self, frequencies: Array) -> AnyArray:
        """G(i w) at each angular frequency w, as (frequencies, outputs, inputs)."""
        if not len(self.a):
            return self.d + 0j * frequencies[:, None, None]
        triangle, rotation = schur(self.a, output="complex")
        b, c, eye = rotation.conj().T @ self.b, self.c @ rotation, np.eye(len(self.a))
        states = (solve_triangular(1j * w * eye - triangle, b) for w in frequencies)
        return np.array([c @ x + self.d for x in states])


def frequencies_around(poles: AnyArray) -> Array:
    """0, a logarithmic grid from far below the poles to far above them, and each resonance."""
    low, high = np.log10([np.abs(poles).min() / 100, np.abs(poles).max() * 1000])
    grid = np.logspace(low, high, int(_PER_DECADE * (high - low)))
    sharp = poles[poles.imag > np.abs(poles.real)]
    peaks = sharp.imag[:, None] + sharp.real[:, None] * np.linspace(-2, 2, 17)
    return np.unique(np.concatenate([[0], grid, np.abs(peaks).ravel()]))


def relative_error(error: AnyArray, response: AnyArray) -> float:
    """The largest error as a share of the largest gain: of the matrix, or of any one entry."""
    shares = [
        size(error).max() / max(size(response).max(), 1e-300)
        for size in (np.abs, lambda each: np.linalg.norm(each, 2, axis=(1, 2)))
    ]
    return BETWEEN_SAMPLES * float(max(shares))


def fewest_states(system: Realisation, tol: float, slowest: float) -> tuple[Realisation, float]:
    """The smallest balanced system whose `relative_error` is within `tol`, and that error.

    An uncoupled state whose rate is below `slowest`, such as the mean temperature of an insulated
    body, has no finite gain. It is kept as it is, and the error is relative to the other states.
    """
    a, b, c, d = system
    kept = np.maximum(np.abs(a).sum(axis=0), np.abs(a).sum(axis=1)) < slowest
    rest = Realisation(a[~kept][:, ~kept], b[~kept], c[:, ~kept], d)
    if not len(rest.a) or (poles := np.linalg.eigvals(rest.a)).real.max() >= 0:
        return system, 0.0
    frequencies = frequencies_around(poles)
    response = rest.response(frequencies)
    controllable, observable = _gramian_root(rest.a, rest.b), _gramian_root(rest.a.T, rest.c.T)
    left, values, right = np.linalg.svd(observable.T @ controllable)
    gain, inverse = np.linalg.norm(response, 2, axis=(1, 2)).max(), rest.reciprocal()
    # No system of n states comes closer than the Hankel singular value number n + 1.
    for count in range((values > tol * gain).sum(), (values > 1e-14 * values[0]).sum() + 1):
        trial, test = (
            root @ vectors[:, :count] / np.sqrt(values[:count])
            for root, vectors in ((controllable, right.T), (observable, left))
        )
        small = Realisation(
            test.T @ inverse.a @ trial, test.T @ inverse.b, inverse.c @ trial, inverse.d
        ).reciprocal()
        if count and np.linalg.eigvals(small.a).real.max() >= 0:
            continue
        small = _diagonal_if_real(small)
        if (error := relative_error(small.response(frequencies) - response, response)) <= tol:
            return Realisation(
                block_diag(a[kept][:, kept], small.a)[: kept.sum() + count, : kept.sum() + count],
                np.vstack([b[kept], small.b]),
                np.hstack([c[:, kept], small.c]),
                small.d,
            ), error
    return system, 0.0


def _gramian_root(a: Array, b: Array) -> Array:
    """R with R R^T = P, where a P + P a^T + b b^T = 0."""
    gramian = solve_continuous_lyapunov(a, -b @ b.T)
    scales = np.sqrt(np.abs(np.diag(gramian))) + 1e-150
    values, vectors = np.linalg.eigh(gramian / np.outer(scales, scales))
    return scales[:, None] * vectors * np.sqrt(values.clip(0))


def _diagonal_if_real(system: Realisation) -> Realisation:
    """The same system in its modes, slowest first, if those are real and well separated."""
    if not len(system.a):
        return system
    poles, vectors = np.linalg.eig(system.a)
    if np.iscomplexobj(poles) or np.linalg.cond(vectors) > 1e3:
        return system
    vectors = vectors[:, order := np.argsort(-poles)]
    b, c = np.linalg.solve(vectors, system.b), system.c @ vectors
    return Realisation(np.diag(poles[order]), b, c, system.d)


class Relaxations(NamedTuple):
    """y = c x + d q, where each state obeys tau_i dx_i/dt + x_i = (b q)_i."""

    tau: Array
    b: Array
    c: Array
    d: Array

    def response(self, frequencies: Array) -> AnyArray:
        """G(i w) at each angular frequency w, as (frequencies, outputs, inputs)."""
        return np.array([self.c / (1 + 1j * w * self.tau) @ self.b + self.d for w in frequencies])

    def directions(self) -> Array:
        """The balanced directions, most important first, of the system with the ports b and c."""
        ports, roots = np.hstack([self.b, self.c.T]), np.sqrt(self.tau)
        ports = ports / np.linalg.norm(ports, axis=0).clip(1e-300)
        gramian = ports @ ports.T * np.outer(roots, roots) / np.add.outer(self.tau, self.tau)
        return np.linalg.eigh(gramian)[1][:, ::-1]

    def projected(self, directions: Array) -> "Relaxations":
        """The system in which only these directions store heat. A passive system stays passive."""
        tau, rotation = np.linalg.eigh(directions.T * self.tau @ directions)
        modes = directions @ rotation[:, ::-1]
        b, c = modes.T @ self.b, self.c @ modes
        return Relaxations(tau[::-1].clip(self.tau.min()), b, c, self.d + self.c @ self.b - c @ b)


def fewest_relaxations(system: Relaxations, tol: float, sizes: Array) -> tuple[Relaxations, float]:
    """The smallest projection that keeps each output within `tol` of its own largest response.

    `sizes` are the magnitudes of the inputs. The second result is the error that is reached.
    """
    if not len(system.tau):
        return system, 0.0
    frequencies, directions = frequencies_around(1 / system.tau), system.directions()
    response = system.response(frequencies)
    gains = (np.abs(response) @ sizes).max(axis=0).clip(1e-300)
    best, low, high = (system, 0.0), 0, len(system.tau)
    while high - low > 1:  # bisect on the number of states
        small = system.projected(directions[:, : (count := (low + high) // 2)])
        errors = np.abs(small.response(frequencies) - response) @ sizes / gains
        if (error := BETWEEN_SAMPLES * float(errors.max())) <= tol:
            best, high = (small, error), count
        else:
            low = count
    return best
