"""The time steppers on small dense systems, against a closed form and against each other."""

import numpy as np
import pytest
from scipy.linalg import expm

from rbcli.system.reduced import ReducedBlocks
from rbcli.system.steppers.bdf2 import BDF2, StepState
from rbcli.system.steppers.modal import ModalBDF2, ModalDecomposition
from rbcli.system.system import System

OPERATOR = np.array([[3.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
SKEW = np.array([[0.0, 2, 0], [-2, 0, 1], [0, -1, 0]])
MASS = np.array([[2, 0.5, 0], [0.5, 2, 0.5], [0, 0.5, 1]])
OF_LIFTING = np.array([[[-1.0, 0, 0], [0.5, 0, 0]]])  # A and M times the one lifting


def system_of(scheme, operator, mass, loads, lifting):
    """One row for each step."""
    blocks = ReducedBlocks(np.array([operator, mass]), np.zeros((0, 3)), OF_LIFTING)
    loads, lifting = (scheme.data(np.arange(len(loads)), rows) for rows in (loads, lifting))
    rhs = loads - lifting @ OF_LIFTING[:, 0]
    return System(blocks, np.array([[1.0, 0]]), rhs, lifting, {}, np.array([[0, 1.0]]))


def test_bdf2_converges_at_second_order_from_an_initial_state():
    start, errors = np.array([1.0, -2, 0.5]), []
    exact = expm(-np.linalg.solve(MASS, OPERATOR + SKEW)) @ start
    for count in (100, 200):
        scheme = BDF2(1 / count, False)
        loads = np.outer(scheme.start_signal(np.arange(count + 1)), MASS @ start)
        system = system_of(scheme, OPERATOR + SKEW, MASS, loads, np.zeros((count + 1, 1)))
        *_, (last, _) = scheme.march([system])
        errors.append(np.abs(last.unknowns[0] - exact).max())
    assert errors[1] < 1e-4 and errors[0] / errors[1] == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("starts_steady", [False, True])
@pytest.mark.parametrize("skew", [0, 1])
@pytest.mark.parametrize("mass", [MASS, np.diag([1.0, 0, 2])], ids=["regular", "singular"])
def test_the_modal_stepper_takes_the_same_steps(mass, skew, starts_steady):
    rng, scheme, operator = (
        np.random.default_rng(0),
        BDF2(0.1, starts_steady),
        OPERATOR + skew * SKEW,
    )
    system = system_of(scheme, operator, mass, rng.normal(size=(12, 3)), rng.normal(size=(12, 1)))
    expected = [np.hstack([state.unknowns[0], rate]) for state, rate in scheme.march([system])]
    modal = ModalBDF2(scheme, ModalDecomposition.of(operator, mass, 1.0, not skew))
    state = StepState.before_start(system)
    for rows in (slice(0, 1), slice(1, 7), slice(7, 8), slice(8, 12)):
        state, rate = modal.step(system[rows], state)
        np.testing.assert_allclose(
            np.hstack([state.unknowns[0], rate]), np.vstack(expected[rows]), atol=1e-12
        )
