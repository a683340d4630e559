"""Stable steady states, runaway and nonlinear flows, against Lambert, Bratu and Kirchhoff."""

import ctypes
from pathlib import Path

import numpy as np
import pytest
from kernel_support import library_of, needs_compiler
from scipy.optimize import brentq
from scipy.special import lambertw
from support import galerkin_model, rbdo, rbdo_json, write

import rbcli
from rbcli import stages

# A lumped cell: P exp((T - 20) / 10) = 0.5 (T - 20), which has a root up to P = 5 / e.
CELL = """
name = "cell"
parameters.P = [0.1, 4]
mesh = { box = [[0, 0], [0.01, 0.01]], nodes = [2, 2] }
equation = { diffusion = 1e8, source = "P / 1e-4 * exp((u - 20) / 10)" }
boundary.top.convection = { coefficient = 50, ambient = 20 }
output.T.mean = "top"
greedy.samples = 40
converge.samples = 4
train = { epochs = 3, samples = 1280 }
eval.samples = 12
"""
BAR = """
parameters = {{ {} }}
mesh = {{ box = [[0, 0], [1, 0.1]], nodes = [{nodes}, 2] }}
equation = {{ {} }}
boundary = {{ {} }}
output = {{ {outputs} }}
greedy = {{ samples = 40, tol = 1e-3 }}
"""


def bar(*tables, nodes=21, outputs='T.max = "domain"'):
    return BAR.format(*tables, nodes=nodes, outputs=outputs)


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cell")
    (folder / "cell.toml").write_text(CELL)
    stages.run(folder / "cell.toml", folder / "artifacts")
    return stages.export(folder / "cell.h5", folder / "artifacts").path


@pytest.mark.parametrize("options", [{}, {"method": "network"}, {"method": "network", "tol": 1e-3}])
def test_every_method_gives_lamberts_stable_branch_or_no_value(cell, options):
    shares = np.array([0.1, 0.9, 0.999, 1.001, 2])
    answer = rbcli.load(cell).predict({"P": 5 / np.e * shares}, **options)
    stable = 20 - 10 * lambertw(-shares[:3] / np.e).real
    errors = np.abs(answer.outputs["T"][:3] - stable)
    assert (errors <= 1.1 * answer.output_estimates["T"][:3] + 1e-4).all() and errors.max() < 0.3
    assert answer.failures.tolist() == [None] * 3 + ["runaway"] * 2
    assert np.isnan(answer.outputs["T"][3:]).all()
    assert any("Other steady states" in notice for notice in answer.notices)


def test_the_command_names_runaway_and_its_parameters(cell):
    assert "runaway at P = 3" in rbdo(f"predict {cell} --set P=3", 4).stderr
    (result,) = rbdo_json(f"predict {cell} --set P=3", 4)["results"]
    assert result["outputs"]["T"] is None and result["failure"] == "runaway"


def test_optimize_finds_the_greatest_safe_power(cell):
    limited = rbdo_json(f"optimize {cell} --maximize P --subject-to T<=25 --starts 1")
    assert limited["feasible"]
    assert limited["parameters"]["P"] == pytest.approx(2.5 / np.exp(0.5), rel=1e-4)
    free = rbcli.optimize(rbcli.load(cell), maximize="P", starts=1)
    assert 0.99 < free.parameters["P"] / (5 / np.e) < 1


@needs_compiler
def test_exported_c_has_no_value_past_runaway(cell):
    rbdo(f"export cell.c --store {Path(cell).parent / 'artifacts'} --prefix cell")
    predict, value = library_of("cell.c").cell_predict, ctypes.c_double()
    assert predict(ctypes.byref(ctypes.c_double(1.83)), ctypes.byref(value), None, None) == 0
    assert value.value == pytest.approx(20 - 10 * lambertw(-1.83 / 5).real, abs=1e-3)
    assert predict(ctypes.byref(ctypes.c_double(1.85)), ctypes.byref(value), None, None) == 3
    assert np.isnan(value.value)


def test_bratus_problem_is_built_up_to_its_fold_and_its_flow_balances():
    walls = "left.dirichlet = 0, right.dirichlet = 0"
    outputs = 'T.max = "domain", out.flow = "left"'
    model = galerkin_model(bar("g = [1, 9]", 'source = "g * exp(u)"', walls, outputs=outputs))
    answer = model.predict({"g": [3.3, 3.55]})
    theta = brentq(lambda t: t - np.sqrt(6.6) * np.cosh(t / 4), 0, 4.79)
    assert answer.outputs["T"][0] == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=0.01)
    assert answer.outputs["out"][0] == pytest.approx(-0.1 * theta * np.tanh(theta / 4), rel=0.01)
    assert answer.failures.tolist() == [None, "runaway"]


@pytest.mark.parametrize("load", ["1 + ", ""])
def test_a_source_that_is_linear_in_u_runs_away_at_the_least_eigenvalue(load):
    walls = "left.dirichlet = 0, right.dirichlet = 0"
    model = galerkin_model(bar("s = [0, 60]", f'source = "{load}s * u"', walls))
    answer = model.predict({"s": [9, 10.2, 45, 60]})
    assert answer.failures.tolist() == [None] + ["runaway"] * 3
    assert answer.outputs["T"][0] == pytest.approx(bool(load) * (1 / np.cos(1.5) - 1) / 9, rel=0.03)
    assert not any("Other steady states" in notice for notice in answer.notices)


def test_the_cold_part_stays_below_a_hump_in_its_loss_until_it_passes_it():
    loss = 'right.flux = "-interp(u, [0, 10, 12, 20, 100], [0, 10, 100, 10, 200])"'
    model = galerkin_model(
        bar("q = [1, 150]", "diffusion = 1e7", f'left.flux = "q", {loss}', nodes=2)
    )
    q = np.linspace(10.5, 149.5, 140)
    exact = np.where(q < 100, 10 + (q - 10) / 45, 20 + (q - 10) * 80 / 190)
    assert model.predict({"q": q}).outputs["T"] == pytest.approx(exact, abs=1e-3)


def test_no_answer_is_below_absolute_zero_anywhere():
    faces = 'left.flux = "q", right.radiation = { emissivity = 1, ambient = 27, offset = 273.15 }'
    model = galerkin_model(bar("q = [-100, 500]", "diffusion = 1", faces, nodes=5))
    answer = model.predict({"q": [-200, -300, -900]}, extrapolate=True)
    assert answer.failures.tolist() == [None] + ["below absolute zero"] * 2
    assert "runaway" not in " ".join(answer.notices)


@pytest.mark.parametrize(
    ("equation", "words"),
    [
        ('diffusion = "1 - u", source = "20 * q"', "not positive"),
        ('source = "40 * q * (1 + sqrt(1 - u))"', "has no value"),
        ('source = "where(u < 1, 20 * q, 0)"', "did not converge"),
    ],
)
def test_other_failures_are_not_blamed_on_runaway(equation, words):
    text = bar("q = [1, 2]", equation, "left.dirichlet = 0, right.dirichlet = 0", nodes=5)
    message = rbdo(f"run {write(text)} --until greedy", 2).stderr
    assert words in message and "runaway" not in message


def test_a_range_that_is_all_past_runaway_is_refused():
    text = CELL.replace("[0.1, 4]", "[3, 4]").replace("samples = 40", "samples = 8")
    assert "runaway at P" in rbdo(f"run {write(text)} --until greedy", 2).stderr


def test_the_flows_of_a_radiating_fin_balance_its_source():
    faces = 'left.dirichlet = "hot", top.radiation = { emissivity = 0.9, ambient = 250 }'
    outputs = 'base.flow = "left", sky.flow = "top", net.formula = "base + sky"'
    text = bar("hot = [300, 700]", "diffusion = 50, source = 400", faces, nodes=9, outputs=outputs)
    rough, fine = galerkin_model(text, size=2), galerkin_model(text, "fine", size=12)
    values = {"hot": [320, 510, 690]}
    exact = fine.predict(values).outputs
    assert exact["net"] == pytest.approx(-40, rel=1e-6) and (exact["sky"] < -100).all()
    for strict in (False, True):
        answer = rough.predict(values, strict=strict)
        for name in ("base", "sky"):
            error = np.abs(answer.outputs[name] - exact[name])
            assert (error <= answer.output_bounds[name]).all() and answer.certified.all()


def test_a_table_with_kinks_gives_kirchhoffs_conductivity_integral():
    knots, values = [4, 12, 30, 77, 160, 300], [0.05, 0.14, 0.22, 0.29, 0.45, 0.8]
    table, ends = f'diffusion = "interp(u, {knots}, {values})"', 'left.dirichlet = "cold"'
    text = bar(
        "cold = [4, 77]", table, f"{ends}, right.dirichlet = 300", outputs='q.flow = "right"'
    )
    answer = galerkin_model(text).predict({"cold": [4, 21, 77]})
    for cold, flow in zip(answer.parameters["cold"], answer.outputs["q"], strict=True):
        between = np.linspace(cold, 300, 5000)
        integral = np.trapezoid(np.interp(between, knots, values), between)
        assert flow == pytest.approx(0.1 * integral, rel=3e-3)
