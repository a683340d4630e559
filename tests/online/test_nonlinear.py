"""Terms in u, against closed forms and a dense Newton method of the tests' own."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import (
    assert_certified,
    assert_validated,
    galerkin_model,
    norm,
    rbdo,
    rbdo_json,
    simplices,
    stiffness,
    write,
)

import rbcli
from rbcli.online.batch import QueryOptions
from rbcli.online.compiled.programs import Kernel

BAR = """
parameters = {{ {parameters} }}
mesh = {{ box = [[0, 0], [0.1, 0.01]], nodes = [{nodes}, 2] }}
equation = {{ {equation} }}
boundary = {{ {boundaries} }}
output = {{ end.point = [0.1, 0.005], middle.point = [0.05, 0.005] }}
greedy.samples = 60
"""
SINK = """
parameters = { a = [0.01, 10], b = [0.01, 10] }
mesh = { box = [[0, 0], [1, 1]], nodes = [9, 9] }
equation.source = "100 * sin(2*pi*x) * sin(2*pi*y) - a / b * (exp(b * u) - 1)"
boundary.walls = { group = ["left", "right", "bottom", "top"], dirichlet = 0 }
output.quarter.point = [0.25, 0.25]
greedy = { tol = 1e-4, samples = 100 }
train = { epochs = 10, samples = 2560 }
eval.samples = 20
"""


def bar(parameters, equation, boundaries, nodes=11):
    return BAR.format(**locals())


def dense_sink(model, a, b):
    points, cells, rule = model.points, model.cells, (1 + 3 * np.eye(3)) / 6
    at = np.zeros((len(cells), 3, len(points)))
    at[np.arange(len(cells))[:, None, None], np.arange(3)[:, None], cells[:, None]] = rule
    at, weights = at.reshape(-1, len(points)), simplices(points, cells)[0].repeat(3) / 3
    free, matrix, u = (points % 1).all(axis=1), stiffness(points, cells), np.zeros(len(points))
    load = 100 * np.sin(2 * np.pi * at @ points).prod(axis=1)
    for _ in range(60):
        grown = np.exp(b * at @ u)
        residual = (weights * (load - a / b * (grown - 1))) @ at - matrix @ u
        jacobian = matrix + at.T @ ((weights * a * grown)[:, None] * at)
        u[free] += np.linalg.solve(jacobian[free][:, free], residual[free]).clip(-0.2, 0.2)
    return u


def test_a_monotone_sink_is_certified_for_every_method():
    found = rbdo_json(f"run {write(SINK)}")["stages"]
    assert_certified(found["eval"]["methods"])
    assert found["eval"]["methods"]["rb-deeponet"]["rel_energy"]["mean"] < 0.05
    rbdo("export model.h5")
    model, values = rbcli.load("model.h5"), {"a": [0.01, 3, 10, 12], "b": [10, 4, 10, 3]}
    exact = [dense_sink(model, *k) for k in zip(*values.values(), strict=True)]
    energy, node = stiffness(model.points, model.cells), (model.points == 0.25).all(axis=1).argmax()
    for options in ({"method": "network"}, {"tol": 1e-3}, {"method": "galerkin", "strict": True}):
        answer = model.predict(values, extrapolate=True, **options)
        assert answer.proved.tolist() == ["strict" in options] * 3 + [True]
        for row, u in enumerate(exact):
            assert norm(answer.fields()[row] - u, energy) <= answer.error_bound[row] < np.inf
            error = abs(answer.outputs["quarter"][row] - u[node])
            assert error <= answer.output_bounds["quarter"][row]
    assert answer.relative_error_bound[:3].max() < 1e-4
    assert "estimated" in rbdo("predict --set a=1 --set b=1").stdout
    assert "linear problems" in rbdo("pod", code=2).stderr


@pytest.mark.parametrize("zero", [0, 273.15])
def test_nafems_t2(zero):
    radiation = f'{{ emissivity = "e", ambient = {300 - zero}, offset = {zero} }}'
    held = f"left.dirichlet = {1000 - zero}, right.radiation = {radiation}"
    answer = galerkin_model(bar("e = [0.1, 1]", "diffusion = 55.6", held)).predict({"e": 0.98})
    exact = brentq(lambda t: 556 * (1000 - t) - 0.98 * 5.670374419e-8 * (t**4 - 300**4), 300, 1e3)
    assert_validated("NAFEMS T2", answer.outputs["end"][0] + zero)
    assert abs(answer.outputs["end"][0] + zero - exact) <= answer.output_bounds["end"][0] < 0.01


def test_radiation_alone_holds_a_body():
    held = 'left.flux = "q", right.radiation = { emissivity = 0.8, ambient = 3 }'
    model = galerkin_model(bar("q = [50, 5000]", "diffusion = 15", held))
    q = np.geomspace(50, 5000, 7)
    answer = model.predict({"q": q})
    exact = (q / 0.8 / 5.670374419e-8 + 3**4) ** 0.25 + q * 0.05 / 15
    assert (np.abs(answer.outputs["middle"] - exact) <= answer.output_bounds["middle"]).all()
    assert answer.output_bounds["middle"].max() < 0.05


def test_a_conductivity_in_u_is_estimated_and_meets_kirchhoffs_solution():
    """With k = 10 (1 + s (u - 300)), v = (u - 300) + s (u - 300)^2 / 2 is linear in x."""
    text = bar(
        "s = [0.001, 0.02]",
        'diffusion = "10 * (1 + s * (u - 300))"',
        "left.dirichlet = 300, right.dirichlet = 500",
    )
    galerkin_model(text, tol=1e-4)
    (answer,) = rbdo_json("predict --set s=0.013")["results"]
    exact = 300 + (np.sqrt(1 + 0.013 * (200 + 0.013 * 200**2 / 2)) - 1) / 0.013
    assert answer["certified"] is False and answer["error_bound"] is None
    assert answer["outputs"]["middle"] == pytest.approx(exact, abs=0.02)
    assert answer["relative_error_estimate"] < 1e-4 and answer["output_estimates"]["middle"] < 0.1
    assert "estimate" in rbdo("predict --set s=0.013").stdout


def test_thermal_runaway_names_its_parameters():
    """Bratu's problem has a steady state up to 3.5138 / L^2."""
    text = bar(
        "g = [10, 300]", 'source = "g * exp(u)"', "left.dirichlet = 0, right.dirichlet = 0", 41
    )
    model = galerkin_model(text, tol=1e-4)
    answer = model.predict({"g": [100, 600]}, extrapolate=True)
    assert answer.outputs["middle"][0] == pytest.approx(0.140539, abs=2e-4)
    assert not answer.certified.any() and "runaway at g = 600" in answer.notices[0]


@pytest.mark.parametrize(
    ("equation", "boundaries", "words"),
    [
        ("", "left.radiation = { emissivity = 1, ambient = -10 }", "offset = 273.15"),
        ("", "left.dirichlet = -40, right.radiation = { emissivity = 1, ambient = 0 }", "273.15"),
        ('reaction = "u"', "left.dirichlet = 0", "source, flux and power only"),
        ("", 'left.dirichlet = "u"', "source, flux and power only"),
        ("", "left.radiation = { emissivity = 80, ambient = 300 }", "emissivity"),
    ],
)
def test_refusals(equation, boundaries, words):
    name = write(bar("k = [1, 2]", equation, boundaries))
    assert words in rbdo(f"run {name} --until greedy", code=2).stderr


def test_a_parameter_may_still_be_named_u():
    model = galerkin_model(bar("u = [1, 2]", 'source = "u"', "left.dirichlet = 0"))
    assert model.predict({"u": 2}).outputs["end"][0] == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize("equation", ["diffusion = 15", 'diffusion = "10 + u / 50"'])
def test_the_kernel_answers_as_numpy_does(equation):
    held = 'left.flux = "q", right.radiation = { emissivity = 0.8, ambient = 250 }'
    model = galerkin_model(bar("q = [50, 5000]", equation, held), size=4)
    if isinstance(model._solver.kernel.path, str):
        pytest.skip("no kernel")
    values = {"q": np.geomspace(50, 5000, 9)}
    compiled = model.predict(values)
    assert model._solver.kernel.many(values, 9, QueryOptions()).ordinary.all()
    model._solver.kernel = Kernel(model._bundle, "not wanted")
    plain = model.predict(values)
    assert compiled.outputs["end"] == pytest.approx(plain.outputs["end"], rel=1e-10)
    assert compiled.certified.tolist() == plain.certified.tolist() == ["u /" not in equation] * 9


def test_the_flow_through_a_held_face_is_what_the_other_radiates():
    held = 'left.dirichlet = "hot", right.radiation = { emissivity = 0.5, ambient = 30 }'
    text = bar("hot = [600, 900]", "diffusion = 2", held)
    text = text.replace("middle.point = [0.05, 0.005]", 'loss.flow = "left"')
    answer = galerkin_model(text).predict({"hot": 800}, strict=True)
    end = brentq(lambda t: 20 * (800 - t) - 0.5 * 5.670374419e-8 * (t**4 - 30**4), 0, 800)
    assert answer.outputs["loss"][0] == pytest.approx(0.2 * (800 - end), rel=1e-5)
    assert answer.proved[0] and "offset = 273.15" in answer.notices[0]


@pytest.mark.parametrize(
    "switch", ["(u > 1)", "where(u <= 1, 0, 1)", "(1 + sign(u - 1)) / 2", "min(1, floor(abs(u)))"]
)
def test_no_bound_reaches_across_a_jump_in_u(switch):
    """An answer may lie just under the threshold, while the only solution has ignited."""
    source = f'source = "q * (1 + s * (0.04 < x < 0.06)) + 5000 * {switch}"'
    text = bar("q = [100, 200], s = [0, 2]", source, "left.dirichlet = 0, right.dirichlet = 0")
    model = galerkin_model(text, size=1)
    q = np.r_[150, np.linspace(400, 500, 51)]
    answer = model.predict({"q": q, "s": 2}, extrapolate=True)
    cold = q * (0.1**2 / 8 + 2 * 0.01 * (0.05 - 0.005))
    assert answer.proved[0] and (answer.outputs["middle"][cold > 1.01] < 1).any()
    assert not answer.certified[cold > 1.01].any()
    assert (abs(answer.outputs["middle"] - cold) <= answer.output_bounds["middle"]).all()


def test_a_term_in_u_whose_edge_moves_is_proved_on_the_mesh():
    source = 'source = "1000 - where(x < edge, 3000, 0) * u^3"'
    model = galerkin_model(bar("edge = [0.02, 0.08]", source, "left.dirichlet = 0"), size=3)
    answer = model.predict({"edge": [0.03, 0.051]})
    assert answer.proved.all() and answer.eim_share is None


@pytest.mark.parametrize(
    "law", ["abs(u - 20)^0.25 * (u - 20)", "sqrt(sqrt(abs(20 - u))) * (u - 20)"]
)
def test_natural_convection_from_the_ambient_on(law):
    """Newton's method starts where the formula of the slope is 0 / 0."""
    held = f'left.dirichlet = 20, right.flux = "-1.4 * {law}"'
    model = galerkin_model(bar("q = [1e3, 5e4]", 'diffusion = 0.5, source = "q"', held))
    answer = model.predict({"q": 2e4})
    exact = 20 + brentq(lambda t: 1000 - 5 * t - 1.4 * t**1.25, 0, 200)
    assert answer.certified[0] and answer.outputs["end"][0] == pytest.approx(exact, rel=2e-3)


@pytest.mark.parametrize(
    "law", ["abs(u - air)^0.25 * (air - u)", "-(abs(air - u) / 0.1)^(1/3) * (u - air) / 2"]
)
def test_a_long_fin_in_still_air_is_certified_down_to_the_ambient(law):
    held = f'left.dirichlet = 80, top.flux = "1.4 * {law}"'
    model = galerkin_model(bar("air = [0, 30]", "diffusion = 1e-4", held, 41), tol=1e-3)
    answer = model.predict({"air": [5, 20]}, strict=True)
    assert answer.proved.all() and answer.outputs["end"] == pytest.approx([5, 20], abs=0.01)
