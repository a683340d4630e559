"""The implicit stepper on a small dense system, against SciPy's own integration."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from rbcli.expressions.tree import ZERO
from rbcli.parameters.time_interval import TimeInterval
from rbcli.system.history import History
from rbcli.system.reduced import ReducedBlocks
from rbcli.system.schedule import Schedule
from rbcli.system.steppers import implicit
from rbcli.system.steppers.stepper import rows_of
from rbcli.system.system import System

OPERATOR = np.array([[3.0, 1, 0], [-3, 2, 0], [0, -2, 2000]])
MASS = np.array([[2, 0.7, 0], [0.3, 2, 0.5], [0, 0.5, 1]])
OF_LIFTING = np.array([[[-1.0, 0, 0], [0.5, 0, 0]]])  # A and M times the one lifting


def test_the_method_is_of_fourth_order_and_l_stable():
    a = np.zeros((6, 6))
    for stage, row in enumerate(implicit.TABLE, 1):
        a[stage, : stage + 1] = *row, implicit.DIAGONAL
    b, c = a[-1], np.array(implicit.STAGE_TIMES)
    trees = [c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c]
    assert a.sum(axis=1) == pytest.approx(c)
    assert trees @ b == pytest.approx(1 / np.array([1, 2, 3, 6, 4, 8, 12, 24]))
    assert np.dot(trees[:4], implicit.EMBEDDED) == pytest.approx([1, 1 / 2, 1 / 3, 1 / 6])
    points = [*(1j * np.geomspace(1e-2, 1e4, 50)), -1e7]
    gains = [abs(np.linalg.solve(np.eye(6) - z * a, np.ones(6))[-1]) for z in points]
    assert max(gains) <= 1 + 1e-12 and gains[-1] < 1e-5


@pytest.mark.parametrize(("tolerance", "ladder"), [(1e-4, None), (1e-7, None), (1e-5, 0.1)])
def test_it_follows_a_changing_operator_and_a_boundary_value_that_jumps(tolerance, ladder):
    blocks = ReducedBlocks(np.array([OPERATOR, MASS]), np.zeros((0, 3)), OF_LIFTING)
    history = History(np.array([0, 1.0, 1, 2]), {"level": np.array([1.0, 1, -2, -2])})
    schedule = Schedule(TimeInterval(2.0, 0.1, "time", ZERO), {}, history, 2.0, [])

    def systems(values):
        theta, held = 1 + values["time"], values["level"] + np.sin(5 * values["time"])
        return [
            System(
                blocks,
                np.array([[k, 0]]),
                -k * g * OF_LIFTING[:, 0],
                np.array([[g]]),
                {},
                np.eye(2)[1:],
            )
            for k, g in zip(theta, held, strict=True)
        ]

    def slope(time, heat, level):
        g = level + np.sin(5 * time)
        x = np.linalg.solve(MASS, heat - g * OF_LIFTING[0, 1])
        return -(1 + time) * (OPERATOR @ x + g * OF_LIFTING[0, 0])

    times, expected, heat = np.linspace(0.05, 1.95, 20), [], np.zeros(3)
    for start, level in ((0, 1), (1, -2)):
        piece = solve_ivp(
            slope,
            (start, start + 1),
            heat,
            "LSODA",
            dense_output=True,
            args=(level,),
            rtol=1e-11,
            atol=1e-13,
        )
        own, heat = times[10 * start :][:10], piece.y[:, -1]
        stored = np.outer(OF_LIFTING[0, 1], level + np.sin(5 * own))
        expected.append(np.linalg.solve(MASS, piece.sol(own) - stored).T)
    stepper = implicit.ImplicitStepper(schedule, systems, np.linalg.norm, tolerance, True, ladder)
    parts = [steps.at(index, times[rows]) for steps, rows, index in rows_of(stepper, times)]
    error = np.abs(np.vstack([part.u for part in parts])[:, 1:] - np.vstack(expected)).max()
    estimate = max(np.abs(part.error).max(initial=0) for part in parts)
    assert error < tolerance and 0.1 * error < estimate < tolerance
