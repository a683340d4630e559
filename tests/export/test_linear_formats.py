"""SPICE, state spaces and impedance terms of a wall, against its series and a dense solve."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat
from support import galerkin_model, rbdo, rbdo_json, write

import rbcli
from rbcli import stages

# A wall of 10 mm and 4e-4 m^2 (for each metre of depth), heated on the left and held on the right.
WALL = """
name = "wall 1"
parameters = { P = [0, 20], case = [0, 100], k = [10, 40] }
mesh = { box = [[0, 0], [0.01, 0.0004]], nodes = [21, 2], order = 2 }
equation = { diffusion = "k", capacity = 2e6, initial = 25 }
boundary = { left.power = "P", right.dirichlet = "case" }
output = { face.mean = "left", hottest.max = "domain", "out\\n.end".flow = "right" }
time = { end = 30, step = 0.01 }
greedy = { tol = 1e-5, samples = 200 }
"""
RESISTANCE, CAPACITANCE = 0.01 / (20 * 4e-4), 2e6 * 0.01 * 4e-4


def impedance(s):
    root = np.sqrt(s * RESISTANCE * CAPACITANCE)
    return RESISTANCE * np.tanh(root) / root


def step_response(times):
    roots = np.pi * (np.arange(2000) + 0.5)
    decay = np.exp(-np.outer(times, roots**2) / (RESISTANCE * CAPACITANCE))
    return RESISTANCE * (1 - decay @ (2 / roots**2))


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wall")
    (folder / "wall.toml").write_text(WALL)
    stages.run(folder / "wall.toml", folder / "artifacts", until="greedy")
    return folder


@pytest.fixture
def wall(built):
    shutil.copytree(built, ".", dirs_exist_ok=True)


def simulate(circuit, analysis, nodes):
    if not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")
    control = f".control\n{analysis}\nwrdata out.txt {nodes}\nquit\n.endc\n.end\n"
    Path("top.cir").write_text(
        f"top\n.include part.cir\n{circuit}\n.options reltol=1e-5\n{control}"
    )
    done = subprocess.run(["ngspice", "-b", "top.cir"], capture_output=True, text=True)
    assert not re.search("error|singular|warning", done.stdout + done.stderr, re.I), done
    table = np.loadtxt("out.txt", ndmin=2)
    return table[:, 0], *table[:, 1::2].T


def test_the_subcircuit_follows_the_series_solution(wall):
    result = rbdo_json("export part.cir --set k=20")
    assert list(result["pins"].values()) == ["power", "temperature", "output", "output"]
    lines = Path("part.cir").read_text().splitlines()
    assert {line[0] for line in lines} <= set("*.RCVIEGH")
    assert [line.split()[0] for line in lines if line[0] == "."] == [".subckt", ".ends"]
    assert all(float(line.split()[3]) > 0 for line in lines if line[0] in "RC")
    circuit = "X1 j c face out wall_1\nI1 0 j 10\nV1 c 0 25"
    times, port, face, out, heat = simulate(circuit, "tran 2m 30 uic", "v(j) v(face) v(out) i(V1)")
    late = times > 0.02
    assert port[late] - 25 == pytest.approx(10 * step_response(times[late]), rel=5e-3)
    assert face == pytest.approx(port, abs=1e-4)
    assert -out[late] == pytest.approx(heat[late], abs=2e-3)
    assert 10 * 30 - np.trapezoid(heat, times) == pytest.approx(
        CAPACITANCE * 10 * RESISTANCE / 2, rel=2e-3
    )


def test_its_ports_connect_to_another_network(wall):
    rbdo("export part.cir --set k=20")
    circuit = "X1 j c face out wall_1\nI1 0 j DC 10 AC 1\nR1 c air 2\nV1 air 0 40"
    _, junction, case = simulate(circuit, "op", "v(j) v(c)")
    assert [*junction, *case] == pytest.approx([60 + 10 * RESISTANCE, 60], rel=1e-7)
    frequencies, found = simulate(circuit, "ac dec 3 1m 3", "vm(j)")
    line = np.sqrt(RESISTANCE / (2j * np.pi * frequencies * CAPACITANCE))
    shorted = impedance(2j * np.pi * frequencies)  # a transmission line that ends in 2 K/W
    assert found == pytest.approx(abs((2 + shorted) / (1 + 2 * shorted / line**2)), rel=1e-3)
    # With no way out, the heat of 1 s spreads over the whole wall.
    *_, case = simulate(
        "X1 j c face out wall_1\nI1 0 j PWL(0 16 1 16 1.0001 0)", "tran 5m 30 uic", "v(c)"
    )
    assert case[-1] - 25 == pytest.approx(16 / CAPACITANCE, rel=1e-3)
    *_, drawn = simulate("X1 j c face out wall_1\nV1 j 0 30\nV2 c 0 20", "op", "i(V1)")
    assert -drawn == pytest.approx(10 / RESISTANCE)


def test_an_ambient_is_a_port_and_other_inputs_are_signals():
    text = """
        parameters = { flux = [0, 1e4], air = [280, 320], tilt = [0, 5] }
        mesh = { box = [[0, 0], [0.02, 0.01]], nodes = [7, 4] }
        equation = { diffusion = 15, capacity = 3e6, initial = "300 + 500 * x" }
        boundary.left.flux = "flux"
        boundary.top.convection = { coefficient = 400, ambient = "air" }
        boundary.right.dirichlet = "290 + tilt * y / 0.01"
        output = { mean.mean = "domain", lost.flow = "top" }
        time = { end = 60, step = 0.01 }
        greedy = { tol = 1e-6, samples = 200 }
    """
    answer = galerkin_model(text).predict({"flux": 8e3, "air": 285, "tilt": 4})
    shown = rbdo("export part.cir")
    assert "flux = 1 is 0.01 W" in shown.stderr
    circuit = "X1 j a t mean lost problem\nI1 0 j 80\nV1 a 0 285\nV2 t 0 4"
    times, mean, lost, heat = simulate(circuit, "tran 10m 60 uic", "v(mean) v(lost) i(V1)")
    for found, name in ((mean, "mean"), (lost, "lost"), (-heat, "lost")):
        expected = answer.outputs[name][0, 100:]
        assert np.interp(answer.times[100:], times, found) == pytest.approx(expected, abs=5e-3)


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_foster_and_cauer_terms(wall, tol):
    result = rbdo_json(f"export z.csv --format foster --set k=20 --tol {tol}")
    terms = np.genfromtxt("z.csv", delimiter=",", names=True)
    assert len(terms) == result["terms"]["P"] <= {1e-2: 4, 1e-4: 9}[tol]
    assert result["trunk_error_bound"] < 1e-4
    assert terms["R"].sum() == pytest.approx(RESISTANCE)
    times, s = np.logspace(-2, 2, 60), 1j * np.logspace(-3, 2, 60)
    found = -np.expm1(-times[:, None] / terms["tau"]) @ terms["R"]
    assert found == pytest.approx(step_response(times), abs=tol * RESISTANCE)
    rbdo(f"export z.csv --format cauer --set k=20 --tol {tol}")
    ladder = 0 * s
    for term in np.genfromtxt("z.csv", delimiter=",", names=True)[::-1]:
        assert term["R"] > 0 < term["C"]
        ladder = 1 / (s * term["C"] + 1 / (term["R"] + ladder))
    assert ladder == pytest.approx(1 / (1 + s[:, None] * terms["tau"]) @ terms["R"], rel=1e-10)


def transfer(a, b, c, d, s):
    return np.array([c @ np.linalg.solve(each * np.eye(len(a)) - a, b) + d for each in s])


def test_a_state_space_states_its_error_and_is_read_back(wall):
    rbdo("export model.h5")
    result = rbdo_json("export part.mat --set k=20 --tol 1e-3")
    saved, s = loadmat("part.mat", squeeze_me=False), 1j * np.logspace(-4, 9, 400)
    assert [name[0] for name in saved["inputs"][:, 0]] == ["P", "case"]
    small, whole = [saved[name] for name in "ABCD"], rbcli.load("model.h5").state_space({"k": 20})
    error = abs(transfer(*small, s) - transfer(*whole, s)).max() / RESISTANCE
    assert error <= result["error"] <= 1e-3
    assert transfer(*small, s[:170])[:, 0, 0] == pytest.approx(impedance(s[:170]), abs=1.3e-3)
    assert result["states"] == len(saved["A"]) <= 9
    text = 'state_space.file = "part.mat"\ntime = { end = 10, step = 0.01 }\ngreedy.samples = 60'
    answer = galerkin_model(text, "again").predict({"q1": 20, "q2": 0})
    rise = 20 * step_response(answer.times[1:])
    assert answer.outputs["y1"][0, 1:] == pytest.approx(rise, abs=4e-3 * rise.max())
    rbdo("export part.mat --set k=30")  # its own file may be replaced


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("part.cir", "k"),
        ("part.cir --set k=20 --set P=1", "P is an input"),
        ("part.csv --set k=20", "--format foster"),
        ("part.h5 --tol 1e-3", "keeps the whole model"),
        ("part.mat --set k=99", "outside its range"),
    ],
)
def test_a_wrong_request_writes_nothing(wall, line, cause):
    assert cause in rbdo(f"export {line}", code=2).stderr
    assert not list(Path().glob("part.*"))


@pytest.mark.parametrize(
    ("edits", "name", "cause"),
    [
        (('"P"', '"P^2"'), "part.mat", "not linear in P"),
        (('"P"', '"P + sin(time)"'), "part.cir", "formula of time"),
        (("capacity", "velocity = [-1e-4, 0], capacity"), "part.cir", "a flow does not"),
        (('dirichlet = "case"', 'flux = "case"'), "part.csv --format cauer", "no way out"),
    ],
)
def test_a_model_that_a_format_cannot_hold_is_refused(edits, name, cause):
    small = WALL.replace("21, 2", "5, 2").replace(
        "tol = 1e-5, samples = 200", "size = 4, samples = 20"
    )
    rbdo(f"run {write(small, *edits)} --until greedy")
    assert cause in rbdo(f"export {name} --set k=20", code=2).stderr
    assert not list(Path().glob("part.*"))


def test_the_trunk_error_includes_that_of_an_interpolated_source():
    text = """
        parameters = {{ P = [0, 1]{ranges} }}
        mesh = {{ box = [[0, 0], [1, 0.1]], nodes = [21, 2] }}
        equation.diffusion = "1 + {c}"
        equation.source = "P * exp(-10 * (x - {c})**2)"
        equation.capacity = 1
        equation.initial = 0
        boundary.right.dirichlet = 0
        output.face.mean = "left"
        time = {{ end = 3, step = 0.1 }}
    """
    stages.mesh(write(text.format(ranges=", c = [0.2, 0.8]", c="c")), "artifacts")
    stages.eim("artifacts", size=3)
    stages.greedy("artifacts", size=20, samples=100)
    assert rbdo_json("export z.csv --format foster --set c=0.35")["trunk_error_bound"] > 1e-3
    stated = rbdo_json("export part.mat --set c=0.35 --tol 1e-8")["trunk_error_bound"]
    saved = [loadmat("part.mat")[name] for name in "ABCD"]
    exact = galerkin_model(
        text.format(ranges="", c=0.35), "exact", size=15, samples=100
    ).state_space({})
    gain, true_gain = (d - c @ np.linalg.solve(a, b) for a, b, c, d in (saved, exact))
    assert 1e-3 < abs(gain / true_gain - 1).item() < stated


def test_the_terms_say_from_which_time_they_hold(wall):
    notices = " ".join(rbdo("export z.csv --format foster --set k=20").stderr.split())
    shortest = float(re.search(r"do not resolve times below about (\S+),", notices)[1])
    terms = np.genfromtxt("z.csv", delimiter=",", names=True)
    times = shortest * np.array([1e-2, 1])
    shares = -np.expm1(-times[:, None] / terms["tau"]) @ terms["R"] / step_response(times)
    assert shares[0] < 0.7 and shares[1] == pytest.approx(1, abs=0.1)
    assert "leave out the mesh's" in notices
    assert "with --set" in rbdo("export z.cir", code=2).stderr
