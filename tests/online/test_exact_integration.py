"""Exact integration between breakpoints, against closed forms for a lumped body."""

import contextlib
import tracemalloc

import numpy as np
import pytest
from dense_in_time import integrate
from scipy import integrate as quadrature
from scipy import io
from support import galerkin_model, rbdo, rbdo_json

import rbcli
from rbcli.expressions.analytic import fit_error
from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.parse import parse
from rbcli.expressions.tree import symbol
from rbcli.online.quantities import extremes_of, outputs_of
from rbcli.progress import Reporter

# 200 J/K and 5 W/K. Each term of the power is switched on by a parameter of its own.
COIL = """
time = { end = 60, step = 2 }
mesh = { box = [[0, 0], [0.02, 0.005]], nodes = [3, 2] }
boundary.bottom.convection = { coefficient = 250, ambient = 20 }
output.temp.mean = "domain"

[parameters]
P = [0, 100]
volts = [-10, 10]
a = [0, 100]
f = [0, 1e9]
b = [0, 100]
c = [0, 100]
pole = [100, 200]

[equation]
diffusion = 1e6
capacity = 2e6
initial = 20
power = '''P + volts^2 + a * sin(pi * f * time)^2 + b * (time / 7 - floor(time / 7) < 0.01)
    + c * exp(-((time - 31.3) / 1e-3)^2) + 1e-9 / (time - pole)^2'''
"""
OFF = {"P": 0, "volts": 0, "a": 0, "f": 0, "b": 0, "c": 0, "pole": 100}
TAU = 40.0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with contextlib.chdir(path := tmp_path_factory.mktemp("coil")):
        galerkin_model(COIL, ".")
    return path


@pytest.fixture
def coil(folder):
    model = rbcli.load(folder / "model.h5")

    def predict(history=None, values=(), **options):
        given = {name: v for name, v in (OFF | dict(values)).items() if name not in (history or ())}
        return model.predict(given, history=history, **options)

    return predict


def pulse(power, start, stop, time):
    """The rise at `time` from a constant power between two times."""
    return power / 5 * (np.exp(-max(0, time - stop) / TAU) - np.exp(-max(0, time - start) / TAU))


def last(answer):
    assert answer.proved.all() and answer.output_bounds["temp"].max() < 1e-3
    return answer.outputs["temp"][0, -1] - 20


def test_a_formula_is_resolved_whatever_the_step(coil):
    ripple = 80 / 10 * (1 - np.exp(-60 / TAU)) * (1 - 1 / (1 + (2 * np.pi * 3 * TAU) ** 2))
    assert last(coil(values={"a": 80, "f": 3})) == pytest.approx(ripple, rel=1e-5)
    pulses = sum(pulse(90, 7 * n, 7 * n + 0.07, 60) for n in range(9))
    assert last(coil(values={"b": 90})) == pytest.approx(pulses, rel=1e-5)
    spike = 100 * 1e-3 * np.pi**0.5 / 200 * np.exp(-28.7 / TAU)
    assert last(coil(values={"c": 100})) == pytest.approx(spike, rel=1e-5)


def test_a_formula_that_cannot_be_resolved_is_refused(coil):
    with pytest.raises(rbcli.InputError, match="cannot be resolved"):
        coil(values={"a": 1, "f": 1e9})
    with pytest.raises(rbcli.InputError, match=r"no finite value near the time 112\.5"):
        coil(values={"pole": 112.5}, end=120)


def test_a_load_is_integrated_as_the_square_of_its_input(coil):
    history = {"time": [0, 0.3, 0.5, 0.7, 0.9, 60], "volts": [0, 0, 10, -10, 0, 0]}

    def heating(t):
        return np.interp(t, *history.values()) ** 2 / 200 * np.exp((t - 60) / TAU)

    exact = quadrature.quad(heating, 0, 1, points=history["time"][1:-1])[0]
    assert last(coil(history)) == pytest.approx(exact, rel=1e-5)


def test_the_extremes_lie_between_the_rows(coil):
    answer = coil({"time": [0.2, 10.45, 30], "P": [100, 0, 10]}, hold=True, times=[5, 60])
    assert last(answer) == pytest.approx(pulse(100, 0, 10.45, 60) + pulse(10, 30, 60, 60), rel=1e-5)
    expected = {"min": 20, "max": 20 + pulse(100, 0, 10.45, 10.45), "time_of_max": 10.45}
    assert {key: answer.extremes["temp"][key][0] for key in expected} == pytest.approx(expected)
    # Under a falling ramp, the peak is where the power equals the loss.
    ramp = coil({"time": [0, 60], "P": [100, 0]}, step=60).extremes["temp"]
    peak = TAU * np.log(1 + 60 / TAU)
    assert ramp["time_of_max"] == pytest.approx(peak, rel=1e-4)
    assert ramp["max"] == pytest.approx(20 + 20 * (1 - peak / 60), rel=1e-5)


def test_the_command_answers_at_any_times(folder):
    line = f"predict {folder / 'model.h5'} " + " ".join(f"--set {n}={v}" for n, v in OFF.items())
    line = line.replace("P=0", "P=50")
    (answer,) = rbdo_json(f"{line} --times log:1e-3:90:7")["results"]
    assert answer["times"] == pytest.approx(np.geomspace(1e-3, 90, 7))
    rises = [pulse(50, 0, time, time) for time in answer["times"]]
    assert np.subtract(answer["outputs"]["temp"], 20) == pytest.approx(rises, rel=1e-4)
    assert answer["extremes"]["temp"]["max"] == pytest.approx(20 + rises[-1], rel=1e-5)
    for flags, words in {
        "--times 2,1": "must increase",
        "--times log:0:1:5": "logarithmic",
        "--times 1,2 --step 1": "only one",
        "--times 1,2 --end 1": "not earlier",
    }.items():
        assert words in rbdo(f"{line} {flags}", code=2).stderr


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    """Three masses in a row, of which the first is heated and the last is watched."""
    a, m = np.array([[51, -50, 0], [-50, 100, -50], [0, -50, 90.0]]), np.diag([0.1, 1, 0.5])
    with contextlib.chdir(tmp_path_factory.mktemp("chain")):
        for name, matrix in {"a": a, "m": m, "f": np.eye(3, 1), "l": np.eye(3, 1, -2)}.items():
            io.mmwrite(f"{name}.mtx", matrix)
        model = galerkin_model("""
            parameters.q = [0, 1]
            time = { end = 1, step = 1 }
            equation.initial = 0
            operator = [{ file = "a.mtx" }]
            capacity = [{ file = "m.mtx" }]
            load = [{ file = "f.mtx", coefficient = "q" }]
            output.far.vector = "l.mtx"
        """)
        return model, a, m


@pytest.mark.parametrize("kernel", ["", "numpy"])
def test_a_delayed_peak_is_found_among_many_pulses(chain, kernel, monkeypatch):
    monkeypatch.setenv("RBDO_KERNEL", kernel)
    (model, a, m), heights = chain, np.random.default_rng(0).uniform(0, 0.9, 300)
    heights[123] = 1
    starts = 5.0 * np.arange(300)
    history = {
        "time": np.c_[starts, starts + 1e-4].ravel(),
        "q": np.c_[heights, 0 * heights].ravel(),
    }
    extremes = model.predict({}, history=history, hold=True, times=[1500]).extremes["far"]
    times, loads = np.linspace(0.008, 0.023, 150), np.outer([1, 1, 0, 0], [1, 0, 0])
    far = integrate(a, m, np.zeros(3), [0, 1e-4, 1e-4, 1], loads, times)[0][:, 2]
    assert 0 < far.argmax() < 149 and extremes["max"] == pytest.approx(far.max(), rel=1e-5)
    assert extremes["time_of_max"] == pytest.approx(615 + times[far.argmax()], abs=2e-4)


def test_a_long_history_takes_no_more_memory_than_its_table_and_shows_progress(chain):
    class Log(Reporter):
        @contextlib.contextmanager
        def task(self, title, total=None):
            yield lambda share, detail: done.append(share / total)

    peaks, done = [], []
    for rows in (20_000, 200_000):
        history = {"time": np.arange(rows) / rows, "q": np.arange(rows) % 2.0}
        tracemalloc.start()
        chain[0].predict({}, history=history, hold=True, extremes=True, reporter=Log())
        peaks.append(tracemalloc.get_traced_memory()[1] - 16 * rows)
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]
    assert len(done) > 50 and done[-1] == 1


@pytest.mark.parametrize(
    "text",
    [
        "sin(9 * t) * cos(t) + tan(t / 3)",
        "exp(-40 * (t - 1)^2) / (1 + t)",
        "tanh(30 * (t - 1)) + sinh(t) * cosh(2 * t)",
        "sqrt(t) + t^t + log(t) + log10(t) + t^-2.5",
        "atan(9 * (t - 1)) + asin(t / 2.1) + acos(t / 2.1) + atan2(t, 0.1) + hypot(t - 1, 0.05)",
        "abs(sin(t)) * max(exp(t), 0) + where(t < 3, interp(exp(t), [0, 9], [1, 5]), 0)",
    ],
)
def test_the_bound_of_a_polynomial_fit_holds(text):
    formula, rng = parse(text, symbol), np.random.default_rng(0)
    middles, halves = rng.uniform(0.2, 1.8, 200), 10 ** rng.uniform(-3, -0.8, 200)
    bounds = fit_error(formula, {"t": (middles, halves)}, 3)[1][0]
    nodes, dense = np.cos(np.pi * (np.arange(4) + 0.5) / 4), np.linspace(-1, 1, 41)
    at_nodes, true = (
        evaluate(formula, {"t": middles + np.outer(x, halves)}) for x in (nodes, dense)
    )
    errors = np.abs(np.vander(dense, 4) @ np.linalg.solve(np.vander(nodes), at_nodes) - true).max(0)
    assert (errors <= bounds + 1e-13).all() and np.median(bounds / errors) < 1e4


def test_an_extreme_just_after_a_jump_has_a_bound_of_its_own():
    wall = """
        mesh = { box = [[0, 0], [1, 0.1]], nodes = [9, 2] }
        equation = { diffusion = 1, capacity = 1, initial = 0 }
        boundary.left.dirichlet = 1
        output.heat.flow = "left"
        time = { end = 1, step = 0.5 }
    """
    poor, whole = (galerkin_model(wall, size=size, samples=50).predict({}) for size in (2, 16))
    time, greatest = extremes_of(poor, outputs_of(poor))["heat", "max"]
    error = abs(greatest.values[0] - whole.extremes["heat"]["max"][0])
    assert time < 1e-6
    assert poor.output_bounds["heat"][0, 0] < error < greatest.model[0] < np.inf
