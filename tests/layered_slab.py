"""The cosine series for a rectangular slab of layers, heated on top and cooled below.

Its sides are insulated. Each term cos(a x) cos(b y) of the flux raises the top by that term times
an impedance, which follows layer by layer from that of the film, 1 / h. In time, the same holds for
the Laplace transform, which is inverted on Talbot's contour (Abate and Valko, 2004).
"""

from dataclasses import dataclass

import numpy as np


@dataclass
class Slab:
    """`layers` holds (thickness, conductivity, capacity) from the bottom up."""

    sides: tuple
    layers: list
    h: float
    terms: int = 400

    def _waves(self):
        return [np.pi * np.arange(self.terms) / side for side in self.sides]

    def _impedances(self, rate=0.0):
        along_x, along_y = self._waves()
        impedance = 1 / self.h
        for thickness, conductivity, capacity in self.layers:
            decay = np.sqrt(along_x[:, None] ** 2 + along_y**2 + rate * capacity / conductivity)
            decay = decay + 1e-9 / thickness
            tanh, admittance = np.tanh(decay * thickness), conductivity * decay
            impedance = (impedance + tanh / admittance) / (1 + impedance * admittance * tanh)
        doubled = np.where(np.arange(self.terms), 2, 1)
        return impedance * np.outer(doubled, doubled) / np.prod(self.sides)

    def _cosines(self, rectangles):
        """Each term's mean over each rectangle, along x and along y. A rectangle may be a point."""
        ends = np.asarray(rectangles, float).T[:, :, None]
        return [
            np.cos(waves * (low + high) / 2) * np.sinc(waves * (high - low) / (2 * np.pi))
            for waves, low, high in zip(self._waves(), ends[:2], ends[2:], strict=True)
        ]

    def _amplitudes(self, rectangles, watts, impedances):
        along_x, along_y = self._cosines(rectangles)
        return (along_x.T * np.ravel(watts)) @ along_y * impedances

    def means(self, rectangles, watts, time=None):
        """The mean rise over each rectangle: in the steady state, or `time` after switching on."""
        impedances = self._impedances() if time is None else self._after_step(time)
        along_x, along_y = self._cosines(rectangles)
        return np.vecdot(along_x @ self._amplitudes(rectangles, watts, impedances), along_y)

    def greatest(self, rectangles, watts, points=241):
        """The greatest steady rise, on a grid of points."""
        x, y = (np.linspace(0, side, points) for side in self.sides)
        along_x, along_y = self._cosines(np.column_stack([x, y, x, y]))
        return (along_x @ self._amplitudes(rectangles, watts, self._impedances()) @ along_y.T).max()

    def _after_step(self, time, count=16):
        radius, angles = 0.4 * count / time, np.pi * np.arange(1, count) / count
        cotangents = 1 / np.tan(angles)
        rates = np.r_[radius, radius * angles * (cotangents + 1j)]
        weights = np.r_[0.5, 1 + 1j * (angles + (angles * cotangents - 1) * cotangents)]
        weights *= np.exp(rates * time) / rates * radius / count
        return sum((w * self._impedances(s)).real for w, s in zip(weights, rates, strict=True))
