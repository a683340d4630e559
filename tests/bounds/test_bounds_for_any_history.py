"""The bounds of bounds/transfer.py, against the history that makes a dense system's error worst."""

import numpy as np
import pytest
from dense_in_time import integrate
from worst_cases import array

from rbcli.bounds import transfer

CAPACITY = np.diag(np.geomspace(1e-5, 1, 8))
ROD = 2 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1) - np.diag(np.eye(8)[0])
LOAD, SENSOR = np.eye(8)[0], np.eye(8)[2]


def rod(operator, initial=0, size=4):
    return f"""
        parameters.q = [-1, 1]
        time = {{ end = 2, step = 0.1 }}
        equation.initial = {initial}
        operator = [{{ file = {array(operator)} }}]
        capacity = [{{ file = {array(CAPACITY)} }}]
        load = [{{ file = {array(LOAD)}, coefficient = "q" }}]
        output.near.vector = {array(SENSOR)}
        greedy = {{ size = {size}, samples = 60 }}
    """


@pytest.mark.parametrize("operator", [ROD, ROD - np.diag(np.eye(8)[-1])], ids=["held", "insulated"])
def test_the_worst_history_stays_within_the_bound_and_comes_near_it(in_python, operator):
    """The input has the sign of the error's impulse response, backwards from the end."""
    ages, end = np.geomspace(1e-7, 2, 120), np.array([2.0])
    model, step = in_python(rod(operator), {"q": 1}, times=ages)
    true = integrate(operator, CAPACITY, 0 * LOAD, [0, 2], np.array([LOAD, LOAD]), ages)[0] @ SENSOR
    errors = true - step.outputs["near"][0]
    assert (np.abs(errors) <= step.output_bounds["near"][0]).all()
    signs = np.sign(np.diff(errors, prepend=0))[::-1]
    history = {"time": np.r_[-1, 2 - ages[::-1] + 1e-12], "q": np.r_[0, signs]}
    answer = model.predict({}, history=history, hold=True, times=end)
    knots, loads = np.r_[history["time"][1:], 2].repeat(2)[1:-1], np.outer(signs.repeat(2), LOAD)
    true = integrate(operator, CAPACITY, 0 * LOAD, knots, loads, end)[0] @ SENSOR
    error = abs(true - answer.outputs["near"][0])
    assert error == pytest.approx(np.abs(np.diff(errors, prepend=0)).sum(), rel=1e-3)
    assert error <= answer.output_bounds["near"][0] < 300 * error


@pytest.mark.parametrize("initial", [3, '"steady"'])
def test_the_error_of_the_start_is_in_the_bound(simulate, initial):
    _, answer = simulate(rod(ROD, initial, 2), {"q": 1}, end=0.01, step=1e-3)
    start = np.full(8, 3.0) if initial == 3 else np.linalg.solve(ROD, LOAD)
    loads = np.array([LOAD, LOAD])
    true = integrate(ROD, CAPACITY, CAPACITY @ start, [0, 2], loads, answer.times)[0][1:] @ SENSOR
    errors, bounds = abs(true - answer.outputs["near"][0, 1:]), answer.output_bounds["near"][0, 1:]
    assert (errors <= bounds).all() and errors.max() > 1e-3


def test_a_finer_contour_gives_no_larger_bound(in_python, monkeypatch):
    def bound():
        history = {"time": [0, 1, 2], "q": [0, 1, -1]}
        return in_python(rod(ROD), {}, history=history)[1].output_bounds["near"][0, 1:]

    usual = bound()
    monkeypatch.setattr(transfer, "SPACING", transfer.SPACING / 8)
    monkeypatch.setattr(transfer, "MARGIN", 1)
    assert (bound() <= usual).all() and (usual < 1.4 * bound()).all()
