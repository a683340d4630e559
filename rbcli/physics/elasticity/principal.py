"""The principal stresses, in closed form, so that the kernel and exported C can compute them.

With D the deviator scaled to the norm 1, they are

    mean + (2/3)^(1/2) |deviator| cos(a - 2 pi k / 3),  k = 0, 1, 2,

where cos 3a = 6^(1/2) tr D^3. The arc cosine would lose half the digits where two of them are
equal, as in a rod under tension. So sin 3a is computed too: it is 6^(1/2) times the norm of the
part of dev(D^2) that is orthogonal to D.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rbcli.arrays import Array

PRINCIPAL = ("s1", "s2", "s3")


def principal_stress(name: str, components: Sequence[Array]) -> Array:
    """One of PRINCIPAL, from xx, yy, zz, xy and, in 3D, yz and xz."""
    mean = (components[0] + components[1] + components[2]) / 3
    deviator = [own - mean for own in components[:3]] + [*components[3:]]
    size = np.sqrt(_product(deviator, deviator))
    unit: list[Any] = [own / np.maximum(size, 1e-150) for own in deviator]
    xx, yy, zz, xy, yz, xz = unit = [*unit, 0, 0][:6]
    square: list[Any] = [
        xx * xx + xy * xy + xz * xz - 1 / 3,
        yy * yy + xy * xy + yz * yz - 1 / 3,
        zz * zz + yz * yz + xz * xz - 1 / 3,
        xy * (xx + yy) + xz * yz,
        yz * (yy + zz) + xy * xz,
        xz * (xx + zz) + xy * yz,
    ]
    along = _product(square, unit)
    across = [own - along * entry for own, entry in zip(square, unit, strict=True)]
    angle = np.arctan2(np.sqrt(_product(across, across)), along) / 3
    return mean + (2 / 3) ** 0.5 * size * np.cos(angle - 2 * np.pi / 3 * PRINCIPAL.index(name))


def principal_slope(name: str, components: Array) -> Array:
    """The derivative of a principal stress by the `components` (4 or 6, sites)."""
    entries = np.pad(components, [(0, 6 - len(components)), (0, 0)]).T
    directions = np.linalg.eigh(entries[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2]]])[1]
    x, y, z = directions[:, :, 2 - PRINCIPAL.index(name)].T
    return np.array([x * x, y * y, z * z, 2 * x * y, 2 * y * z, 2 * x * z])[: len(components)]


def _product(one: Sequence[Array], other: Sequence[Array]) -> Array:
    """The inner product of two symmetric tensors."""
    terms = [a * b for a, b in zip(one, other, strict=True)]
    return terms[0] + terms[1] + terms[2] + 2 * sum(terms[4:], terms[3])
