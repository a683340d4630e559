"""Nonlinear terms in time, against lumped bodies and closed forms."""

import csv

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import galerkin_model, rbdo, rbdo_json, write

# It conducts so well that it has one temperature, and stores 100 J/K.
BODY = """
parameters = { P = [0, 50], h = [5, 50] }
time = { end = 400, step = 20 }
mesh = { box = [[0, 0], [0.01, 0.01]], nodes = [2, 2] }
equation = { diffusion = 1e5, capacity = 1e6, initial = 20, power = "P" }
boundary.right.convection = { coefficient = "h", ambient = 20 }
output.T.mean = "domain"
"""


def lumped(heat, times, jump):
    u, rows = [20.0], [20.0]
    for after, span in enumerate([(0, jump), (jump, times[-1])]):
        own = times[(times > span[0]) & (times <= span[1])]
        u = solve_ivp(
            lambda t, u, a=after: heat(u, a) / 100, span, u[-1:], t_eval=own, rtol=1e-10
        ).y[0]
        rows += [*u]
    return np.array(rows)


def test_a_radiating_body_is_certified_and_strict_proves_it():
    model = galerkin_model(
        BODY + "boundary.right.radiation = { emissivity = 0.9, ambient = -50, offset = 273.15 }"
    )
    history = {"time": [0, 200, 200, 400], "P": [50, 50, 5, 5], "h": [5, 5, 40, 40]}

    def heat(u, after):
        radiated = 0.9 * 5.670374419e-8 * ((u + 273.15) ** 4 - 223.15**4)
        return (50, 5)[after] - 0.01 * ((5, 40)[after] * (u - 20) + radiated)

    for strict in (False, True):
        answer = model.predict({}, history=history, strict=strict)
        assert answer.certified[0] and answer.proved[0] == strict
        assert answer.eim_share == (None if strict else "estimated")
        error = abs(answer.outputs["T"][0] - lumped(heat, answer.times, 200))
        assert (error <= answer.output_bounds["T"][0] + 1e-4).all()
        assert answer.output_bounds["T"].max() < 0.1


def test_a_steady_start_that_only_radiation_holds_is_certified():
    text = BODY.replace("initial = 20", 'initial = "steady"').replace(
        "[0, 50], h = [5, 50]", "[1, 50]"
    )
    text = text.replace('convection = { coefficient = "h",', "radiation = { emissivity = 1,")
    answer = galerkin_model(text, tol=1e-4).predict({"P": 10})
    exact = (10 / 0.01 / 5.670374419e-8 + 20**4) ** 0.25
    assert answer.outputs["T"][0] == pytest.approx(exact, abs=1e-2)
    assert answer.certified[0] and answer.output_bounds["T"].max() < 1


def test_a_power_that_grows_with_u_is_estimated_and_its_runaway_is_timed():
    """Without cooling, 100 du/dt = P exp((u - 20) / 30) blows up at the time 3000 / P."""
    text = BODY.replace('power = "P"', 'power = "P * exp((u - 20) / 30)"').replace(
        "[5, 50]", "[0, 50]"
    )
    model = galerkin_model(text.replace("P = [0, 50]", "P = [0, 15]"))
    answer = model.predict({"P": [5, 12], "h": 0})
    with np.errstate(invalid="ignore"):
        exact = 20 - 30 * np.log(1 - np.outer([5, 12], answer.times) / 3000)
    assert not answer.certified.any() and np.isinf(answer.output_bounds["T"]).all()
    assert (np.isnan(answer.outputs["T"]) == np.isnan(exact)).all()
    error, estimate = abs(answer.outputs["T"] - exact), answer.output_estimates["T"]
    assert not (error > estimate).any() and estimate[0].max() < 0.1
    assert answer.stop_times == pytest.approx([np.nan, 250], rel=3e-3, nan_ok=True)
    assert np.isnan(answer.fields(1)[-1]).all()
    result = rbdo("predict --set P=12 --set h=0 --out run.csv", 4)
    assert "runaway at the time 249" in " ".join(result.stderr.split())
    with open("run.csv") as file:
        assert float([*csv.DictReader(file)][5]["T_estimate"]) < 0.1
    (stable,) = rbdo_json("predict --set P=1 --set h=50")["results"]
    assert stable["stop_time"] is None and stable["error_estimate"] > 0


def test_a_conductivity_in_u_settles_to_kirchhoffs_transform():
    """With k = 1 + u, u + u^2 / 2 is linear along the bar at last."""
    model = galerkin_model("""
        parameters.hot = [0, 1]
        time = { end = 2, step = 0.5 }
        mesh = { box = [[0, 0], [1, 0.1]], nodes = [7, 2] }
        equation = { diffusion = "1 + u", capacity = 1, initial = 0 }
        boundary = { left.dirichlet = 0, right.dirichlet = "hot" }
        output = { middle.point = [0.5, 0], inflow.flow = "right" }
        greedy.tol = 1e-3
    """)
    answer = model.predict({"hot": 1})
    assert answer.outputs["middle"][0, -1] == pytest.approx(2.5**0.5 - 1, rel=2e-3)
    assert answer.outputs["inflow"][0, -1] == pytest.approx(0.15, rel=2e-3)
    assert "only estimated" in answer.notices[0] and answer.error_estimate[0] < 0.01


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ('power = "where(u < 60, P, 0)" }', "must not jump as u changes"),
        ('power = 0 }\nsource.s = { point = [0, 0], power = "P * u" }', "point or line source"),
    ],
)
def test_refusals(change, words):
    result = rbdo(["mesh", write(BODY, 'power = "P" }', change)], 2)
    assert words in " ".join(result.stderr.split())
