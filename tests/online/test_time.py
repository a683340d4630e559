"""Problems in time, against closed forms and a dense integrator of the tests' own."""

import csv
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from dense_in_time import integrate
from scipy import io, signal
from support import (
    assert_certified,
    assert_validated,
    dense_solve,
    edge_load,
    galerkin_model,
    mass,
    norm,
    rbdo,
    rbdo_json,
    stiffness,
    write,
)

import rbcli
from rbcli.bounds.parabolic import KERNEL

SLAB = """
parameters = { k = { range = [0.2, 5], scale = "log" }, q = [0, 4], g = [-1, 1] }
time = { end = 1, step = 0.02 }
mesh = { box = [[0, 0], [1, 1]], nodes = [9, 9] }
equation = { diffusion = 1, capacity = 2, initial = "x * y" }
region.right = { where = "x > 0.5", diffusion = "k", capacity = "1 / k" }
boundary = { left.dirichlet = "g * y", top.flux = "q" }
output = { mean.mean = "domain", corner.point = [1, 1], held.flow = "left", hottest.max = "domain" }
"""
PULSE = {"time": [0, 0.3, 0.3, 0.5, 0.5, 1], "q": [0, 0, 4, 4, 0, 1], "g": [1, 1, 1, 0, 0, -1]}


def dense_steps(model, k, times, steady=False):
    """SLAB under PULSE: u at each time, its outputs, and the matrix of the norm."""
    points, cells = model.points, model.cells
    (x, y), right = points.T, points[cells, 0].mean(axis=1) > 0.5

    def matrices(k):
        parts = [np.zeros((81, 81)) for _ in range(2)]
        for part, chosen in zip(parts, (cells[~right], cells[right]), strict=True):
            found = mass(points, chosen)
            part[: len(found), : len(found)] = found
        return stiffness(points, cells, np.where(right, k, 1)), 2 * parts[0] + parts[1] / k

    (a, m), top = matrices(k), edge_load(points, y == 1)
    loads, held = np.outer(PULSE["q"], top), np.outer(PULSE["g"], y)
    start = dense_solve(a, loads[0], x == 0, held[0]) if steady else x * y
    # The load of x y is by the rule of degree 2, which a product of degree 3 only nears.
    rule = (1 + 3 * np.eye(3)) / 6
    values = (rule @ x[cells].T) * (rule @ y[cells].T) * np.where(right, 1 / k, 2) / 384
    heat = m @ start if steady else np.bincount(cells.T.ravel(), (rule @ values).ravel())
    u, flows = integrate(a, m, heat, PULSE["time"], loads, times, x == 0, held)
    u[0], flows[0] = start, np.nan
    outputs = {"mean": u @ mass(points, cells).sum(0), "corner": u[:, x + y == 2][:, 0]}
    return u, outputs | {"held": flows, "hottest": u.max(axis=1)}, sum(matrices(1))


@pytest.mark.parametrize(
    ("greedy", "times", "steady"),
    [
        ({"size": 5}, None, False),
        ({"size": 30}, np.r_[0, np.geomspace(1e-7, 1, 30)], False),
        ({"size": 6}, None, True),
    ],
)
def test_the_bounds_hold_at_every_time(greedy, times, steady):
    text = SLAB.replace('"x * y"', '"steady"') if steady else SLAB
    model = galerkin_model(text, samples=200, **greedy)
    answer = model.predict({"k": [0.2, 3]}, history=PULSE, times=times)
    for row, k in enumerate([0.2, 3]):
        u, outputs, product = dense_steps(model, k, answer.times, steady)
        errors = answer.fields(row) - u
        error = np.sqrt(np.diff(answer.times) @ [norm(e, product) ** 2 for e in errors[1:]])
        assert error <= answer.error_bound[row]
        for name, exact in outputs.items():
            bounds = answer.output_bounds[name][row]
            missed = np.abs(answer.outputs[name][row] - exact) - bounds
            assert np.nanmax(missed[0 if steady else 1 :]) <= 1e-9, name


def test_at_the_default_tolerance_every_bound_is_a_thousandth_of_the_rise():
    fixed = SLAB.replace('k = { range = [0.2, 5], scale = "log" }, ', "")
    model = galerkin_model(fixed.replace('"k"', "3").replace('"1 / k"', '"1 / 3"'))
    answer = model.predict({}, history=PULSE, times=np.r_[0, np.geomspace(1e-6, 1, 40)])
    for name, exact in dense_steps(model, 3, answer.times)[1].items():
        bounds = answer.output_bounds[name][0, 1:]
        assert (np.abs(answer.outputs[name][0] - exact)[1:] <= bounds + 1e-9).all(), name
        assert bounds.max() < 1e-3 * np.abs(exact[-10:]).max(), name


def test_the_constants_of_the_proof():
    z, m = np.geomspace(1e-7, 1e7, 3000), 20_000
    kernel, state = [0 * z, 1 / (1.5 + z)], [1 + 0 * z, 1 / (1 + z)]
    for n in range(1, m):
        kernel, state = ([now, (2 * now - old / 2) / (1.5 + z)] for old, now in (kernel, state))
        assert (z * abs(kernel[1])).max() * n <= KERNEL
        assert abs(kernel[1]).max() <= 1 and abs(state[1]).max() <= 1


def test_nafems_t3_with_any_step():
    assert rbdo_json("run nafems-t3 --until train")["stages"]["train"]["status"] == "not-needed"
    assert_certified(rbdo_json("eval --samples 4")["methods"])
    rbdo("export model.h5")
    model, values = rbcli.load("model.h5"), {"k": 35, "amplitude": 100}
    ends = [model.predict(values, step=step).outputs["temperature"][0, -1] for step in (32, 0.1)]
    assert_validated("NAFEMS T3", ends[0])
    assert ends[0] == pytest.approx(ends[1], rel=1e-12)


@pytest.mark.parametrize("extra", ["", "mesh.axisymmetric = true", 'map.x = "x * (1 + w * y)"'])
def test_an_insulated_body_keeps_every_joule(extra):
    """In kelvin, across a contact. The heat that it holds rises by the integral of the power."""
    text = f"""
        parameters = {{ p = [0, 50], c = [1e6, 4e6], T = [280, 320], w = [0, 5] }}
        time = {{ end = 20, step = 0.5 }}
        mesh.box = [[0, 0], [0.02, 0.02]]
        mesh.nodes = [7, 7]
        {extra}
        equation = {{ diffusion = 100, capacity = "c", initial = "T" }}
        region = {{ a = {{ where = "y < 0.01", power = "p" }}, b.where = "y > 0.01" }}
        contact.glue = {{ between = ["a", "b"], conductance = 5e3 }}
        output.heat = {{ integral = "domain", weight = "c" }}
        eim.samples = 50
    """
    model = galerkin_model(text, tol=1e-4, samples=100)
    answer = model.predict({"p": 30, "c": 2e6, "T": 300, "w": 3}, end=50)
    heat, bound = answer.outputs["heat"][0], answer.output_bounds["heat"][0]
    assert (np.abs(heat - heat[0] - 30 * answer.times) <= bound + bound[0]).all()
    assert bound.max() < 1e-2 * 30 * 50


def test_a_state_space_goes_into_scipy():
    model = galerkin_model(SLAB.replace('"x * y"', "0"), tol=1e-5, samples=200)
    system, times = model.state_space({"k": 2}), np.linspace(0, 1, 2001)
    assert (system.inputs, system.outputs) == (["q", "g"], ["mean", "corner"])
    inputs = {"q": 4 * np.sin(3 * times) ** 2, "g": np.sin(5 * times)}
    found = signal.lsim(signal.StateSpace(*system), np.column_stack([*inputs.values()]), times)[1]
    answer = model.predict({"k": 2}, history={"time": times} | inputs, step=times[1])
    for column, name in zip(found.T, system.outputs, strict=True):
        assert column == pytest.approx(answer.outputs[name][0], abs=1e-7)
    curved = galerkin_model(SLAB.replace('flux = "q"', 'flux = "q^2"'), size=2, samples=9)
    with pytest.raises(rbcli.InputError, match="not linear"):
        curved.state_space({"k": 2})


def test_imported_matrices_cool_exponentially():
    for name, matrix in {"a": [[2, -1], [-1, 2]], "m": [[3, 0], [0, 3]], "f": [[1], [1]]}.items():
        io.mmwrite(f"{name}.mtx", np.array(matrix, float))
    name = write("""
        parameters = { k = [1, 3], q = [0, 1] }
        time = { end = 2, step = 0.002 }
        equation.initial = 5
        operator = [{ file = "a.mtx", coefficient = "k" }]
        capacity = [{ file = "m.mtx" }]
        load = [{ file = "f.mtx", coefficient = "q" }]
        output.sum.vector = "f.mtx"
    """)
    assert_certified(rbdo_json(f"run {name}")["stages"]["eval"]["methods"])
    (answer,) = rbdo_json("predict --set k=2 --set q=1")["results"]
    exact = 1 + 9 * np.exp(-2 / 3 * np.array(answer["times"]))
    assert answer["outputs"]["sum"] == pytest.approx(exact, abs=1e-10)


def test_a_history_from_a_table_gives_a_table_a_figure_and_a_series():
    tables = "greedy = { tol = 1e-4, samples = 200 }\neval.samples = 4"
    found = rbdo_json(f"run {write(SLAB + tables)}")["stages"]
    assert_certified(found["eval"]["methods"])
    assert found["eval"]["methods"]["rb-galerkin"]["rel_rise"]["max"] < 1e-3
    rows = zip(*PULSE.values(), strict=True)
    Path("h.csv").write_text("Time [s];q;g\n" + "".join("{};{};{}\n".format(*row) for row in rows))
    line = "predict --set k=2 --history h.csv"
    assert "proved" in rbdo(f"{line} --out o.csv --plot o.png --fields u.xdmf").stdout
    (answer,) = rbdo_json(line)["results"]
    table = list(csv.DictReader(Path("o.csv").read_text().splitlines()))
    assert [float(row["mean"]) for row in table] == answer["outputs"]["mean"]
    shown = [float(time.get("Value")) for time in ElementTree.parse("u.xdmf").iter("Time")]
    assert shown == pytest.approx(answer["times"]) and len(shown) == 51
    assert Path("o.png").stat().st_size > 5000
    assert "The step is 0.25" in rbdo(f"{line} --step 0.26").stderr
    Path("k.csv").write_text("k\n" + "1\n2\n3\n" * 3)
    many = "predict --params k.csv --history h.csv"
    assert "the first 8 queries" in rbdo(many).stdout
    assert "one query" in rbdo(f"{many} --out all.csv --fields u.xdmf", code=2).stderr
    assert not Path("all.csv").exists()
    rbdo("report")
    for text, words in {
        "time,q,g\n0,0,0\n2,0,0\n1,0,0\n": "row 4: the time runs backwards",
        "time,q,g\n0,0,0\n0.5,0,0\n": "gap",
        "time,q,g\n0,0,0\n,1,0\n1,1,0\n": "row 3",
        "time,q,g\n0,0,0\n1,9,0\n": "outside its range",
    }.items():
        Path("h.csv").write_text(text)
        assert words in rbdo(line, code=2).stderr


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (("time = { end = 1, step = 0.02 }", ""), "without [time]"),
        ((', initial = "x * y"', ""), "initial is missing"),
        (("capacity = 2, ", ""), "capacity is missing"),
        (('flux = "q"', 'flux = "x < time"'), "sum of products"),
        (("time = {", "data.d = [0, 1]\ntime = {"), "[data]"),
    ],
)
def test_what_has_no_bound_in_time_is_refused(change, words):
    assert words in rbdo(f"mesh {write(SLAB, *change)}", code=2).stderr
