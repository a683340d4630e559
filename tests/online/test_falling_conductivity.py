"""A conductivity that falls faster than 1/u limits the heat that a bar can carry."""

import numpy as np
from support import rbdo, write

import rbcli

BAR = """
parameters = { q = [1e3, 4e4] }
mesh = { box = [[0, 0], [0.1, 0.01]], nodes = [9, 2] }
equation.diffusion = "10 * (200 / u)^2"
boundary = { left.flux = "q", right.dirichlet = 200 }
output.hot.mean = "left"
greedy = { tol = 1e-2, samples = 30 }
"""


def test_a_range_past_the_limit_builds_its_stable_part():
    rbdo(f"run {write(BAR)} --until greedy")
    rbdo("export model.h5")
    q = np.array([2e3, 1e4, 1.3e4, 2.1e4, 4e4])
    answer, left = rbcli.load("model.h5").predict({"q": q}), 1 - q[:3] / 2e4
    # Kirchhoff's transform gives the temperature, and a limit of q = 2e4.
    np.testing.assert_allclose(answer.outputs["hot"][:3], 200 / left, rtol=0.02)
    np.testing.assert_allclose(answer.amplification[:3], left**-2, rtol=0.5)  # it is interpolated
    assert list(answer.failures) == [None] * 3 + ["runaway"] * 2
