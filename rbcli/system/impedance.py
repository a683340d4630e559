"""The thermal impedance of one port, Z(s) = sum R_i / (1 + s tau_i), in Foster and Cauer terms."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from rbcli.arrays import Array
from rbcli.system.balancing import BETWEEN_SAMPLES, Relaxations, frequencies_around


class Foster(NamedTuple):
    """The terms, fastest first. After a step of 1 W the rise is sum R_i (1 - exp(-t / tau_i))."""

    resistances: Array
    tau: Array

    def samples(self, frequencies: Array) -> Array:
        """Z(i w), and the rise at the times 1 / w, as (2, frequencies) complex numbers."""
        products = frequencies[:, None] * self.tau
        return np.array([1 / (1 + 1j * products), -np.expm1(-1 / products)]) @ self.resistances

    def cauer(self) -> tuple[Array, Array]:
        """The resistances and capacitances of the ladder with the same Z, from the port inwards.

        1 / Z = s C_1 + 1 / (R_1 + 1 / (s C_2 + ...)). Euclid's algorithm finds this continued
        fraction, in rational numbers because it loses many digits. Polynomials start at the highest
        power of s.
        """
        top, bottom = np.zeros(0, object), np.array([Fraction(1)])
        for resistance, tau in zip(*(map(Fraction, each) for each in self), strict=True):
            top = np.append(tau * top, 0) + np.append(0, top) + resistance * bottom
            bottom = np.append(tau * bottom, 0) + np.append(0, bottom)
        ladder = []
        while len(top):
            capacitance = bottom[0] / top[0]
            bottom = (bottom - np.append(capacitance * top, 0))[1:]
            resistance = top[0] / bottom[0]
            top = (top - resistance * bottom)[1:]
            ladder.append((resistance, capacitance))
        resistances, capacitances = np.array(ladder, float).T
        return resistances, capacitances


def fewest_terms(exact: Foster, tol: float) -> tuple[Foster, float]:
    """The fewest terms that stay within `tol` times the steady resistance, and their error.

    The error is measured over all frequencies and all times. The resistances keep their sum.
    Balancing gives the first guess for each number of terms, and least squares improves it.
    """
    total, roots = exact.resistances.sum(), np.sqrt(exact.resistances)
    system = Relaxations(exact.tau, roots[:, None], roots[None], np.zeros((1, 1)))
    frequencies, directions = frequencies_around(1 / exact.tau)[1:], system.directions()
    wanted = exact.samples(frequencies)

    def terms(logarithms: Array) -> Foster:
        shares, tau = np.exp(logarithms.reshape(2, -1).clip(-200, 200))
        order = np.argsort(tau)
        return Foster(total * shares[order] / shares.sum(), tau[order])

    def misfit(logarithms: Array, every: int = 1) -> Array:
        difference = terms(logarithms).samples(frequencies[::every]) - wanted[:, ::every]
        return difference.ravel() / total

    for count in range(1, len(exact.tau)):
        small = system.projected(directions[:, :count])
        guess = np.log(np.concatenate([small.b[:, 0] ** 2 + 1e-30 * total, small.tau]))
        if np.abs(misfit(guess)).max() > 30 * tol:
            continue
        fitted = least_squares(
            lambda x: misfit(x, 4).view(float) / tol, guess, x_scale="jac", max_nfev=40
        ).x
        errors = [BETWEEN_SAMPLES * float(np.abs(misfit(x)).max()) for x in (guess, fitted)]
        if min(errors) <= tol:
            return terms((guess, fitted)[np.argmin(errors)]), min(errors)
    return Foster(*(each[np.argsort(exact.tau)] for each in exact)), 0.0
