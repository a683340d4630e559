"""Studies of models in time, and of those whose bounds are only estimates."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import galerkin_model, rbdo, rbdo_json, write

import rbcli
from rbcli import stages

LUMP = """
name = "lump"
[parameters]
c = [1, 10]
h = [0.5, 5]
q = [0, 100]
start = [0, 50]
[time]
end = 6
step = 0.01
[mesh]
box = [[0, 0], [1, 1]]
nodes = [3, 3]
[equation]
diffusion = 1
capacity = "c"
reaction = "h"
source = "q"
initial = "start"
[output.heat]
mean = "domain"
"""
BAR = """
name = "bar"
[parameters]
q = [1, 10]
b = [0.1, 1]
[mesh]
box = [[0, 0], [1, 0.1]]
nodes = [41, 2]
[equation]
diffusion = "1 + b * u"
[boundary.left]
dirichlet = 0
[boundary.right]
flux = "q"
[output.tip]
mean = "right"
"""
TIMES = np.arange(0.2345, 5.9, 0.25)  # between the steps


def heat(t, q=60, start=0):
    """c u' + h u = q, with c = 4 and h = 2."""
    return q / 2 + (start - q / 2) * np.exp(-np.clip(t, 0, None) / 2)


def save(name, **columns):
    table = np.column_stack(list(columns.values()))
    np.savetxt(name, table, delimiter=",", header=",".join(columns), comments="")


@pytest.fixture(scope="module")
def lump(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lump")
    (folder / "lump.toml").write_text(LUMP)
    stages.mesh(folder / "lump.toml", folder / "store")
    stages.greedy(folder / "store", samples=40)
    return stages.export(folder / "lump.h5", folder / "store").path


def test_runs_in_any_order_give_the_exact_values_within_the_model_errors(lump):
    time, start = np.repeat(TIMES[::-1], 2), np.tile([0, 45], len(TIMES))
    table = {"time": time, "start": start, "heat": heat(time, 60, start)}
    found = rbcli.calibrate(rbcli.load(lump), table, ["c", "h"], fixed={"q": 60}, starts=1)
    for name, exact in {"c": 4, "h": 2}.items():
        assert abs(found.parameters[name] - exact) <= found.model_errors[name] < 1e-3


def test_a_load_changes_in_the_measurements_or_in_a_history(lump):
    def pulse(t):
        return heat(t) - heat(t - 2)

    time = np.r_[0, TIMES[TIMES < 2], 2, 2, TIMES[TIMES > 2]]
    q = np.where(np.arange(len(time)) <= time.searchsorted(2), 60, 0)
    save(
        "both.csv",
        time=np.tile(time, 2),
        q=np.r_[q, q / 2],
        heat=np.r_[pulse(time), pulse(time) / 2],
    )
    save("heat.csv", time=TIMES, heat=pulse(TIMES))
    save("load.csv", time=[0, 2, 2, 6], q=[60, 60, 0, 0])
    for files in ("both.csv --figure f.png", "heat.csv --history load.csv"):
        line = f"calibrate {lump} --fit c --fit h --set start=0 --starts 1 --step 0.005"
        found = rbdo_json(f"{line} --measured {files}")["parameters"]
        assert found == pytest.approx({"c": 4, "h": 2}, rel=5e-3)


@pytest.mark.parametrize(
    ("table", "flags", "words"),
    [
        ("heat\n1\n2", "--set q=1", "no times"),
        ("time,heat\n-1,1\n2,2", "--set q=1", "from the initial state"),
        ("time,q,heat\n101,5,1\n102,6,2", "", "long after 0"),
        ("time,heat\n1,1\n4,2", "--history load.csv", "ends before the last measurement"),
        ("time,heat\n1,1\n2,2", "--history load.csv --set q=1", "held and in the history"),
        ("time,heat\n1,1\n2,2", "--set q=1 --step 0", "positive"),
    ],
)
def test_bad_measurements_over_time_are_refused(lump, table, flags, words):
    Path("m.csv").write_text(table)
    save("load.csv", time=[0, 3], q=[1, 2])
    line = f"calibrate {lump} --measured m.csv --fit c --fit h --set start=0 {flags}"
    assert words in rbdo(line, 2).stderr


@pytest.mark.parametrize("line", ["optimize --minimize heat", "sensitivity"])
def test_the_steady_studies_refuse_time(lump, line):
    assert "has [time]" in rbdo(f"{line} {lump}", 2).stderr


def test_an_uncertified_model_is_studied_but_no_design_of_it_is_feasible():
    """By Kirchhoff's transform, tip + b tip^2 / 2 = q."""
    model = galerkin_model(BAR, samples=60, tol=1e-7)
    found = rbdo_json("optimize --maximize q --subject-to tip<=3 --set b=0.5", 4)
    assert found["parameters"]["q"] == pytest.approx(5.25, rel=1e-4)
    assert not found["feasible"] and "nothing proves it" in found["shortfall"]
    assert rbcli.optimize(model, maximize="tip", subject_to="q <= 4").feasible
    slopes = model.predict({"q": 5.25, "b": 0.5}, gradient=True).gradients["tip"]
    assert [slopes["q"][0], slopes["b"][0]] == pytest.approx([1 / 2.5, -4.5 / 2.5], rel=1e-4)
    fit = rbcli.calibrate(model, {"q": [1.25, 3, 5.25], "tip": [1, 2, 3]}, "b")
    assert fit.parameters["b"] == pytest.approx(0.5, rel=1e-5) and fit.model_errors["b"] < 1e-4
    assert "not certified" in fit.notices[0]
    assert "no bound" in rbcli.sensitivity(model, samples=128).notices[-1]


def test_a_design_does_not_rest_on_the_estimate_of_eim(monkeypatch):
    """One term cannot follow the source, and its estimate is made to say that it does."""
    monkeypatch.setattr("rbcli.system.expansion.EIM_SAFETY", 0.0)
    text = BAR.replace('"1 + b * u"', '1\nsource = "10 * exp(b * x)"')
    stages.mesh(write(text))
    stages.eim(size=1)
    stages.greedy(samples=40, size=4)
    model = rbcli.load(stages.export("bar.h5").path)
    for b in (0.1, 0.5, 1):
        exact = 10 * (np.exp(b) * (b - 1) + 1) / b**2  # tip less q
        found = rbcli.optimize(
            model, maximize="q", subject_to=f"tip <= {exact + 8}", fixed={"b": b}
        )
        assert found.feasible and found.parameters["q"] <= 8 + 1e-6


def test_no_study_of_a_store_imports_torch():
    pytest.importorskip("starlette")
    galerkin_model(BAR.replace("b * u", "b"), samples=20)
    Path("m.csv").write_text("q,tip\n3,2\n")
    lines = "optimize --minimize tip", "sensitivity", "calibrate --measured m.csv --fit b"
    script = f"""
import sys
import rbcli.serve.server
from rbcli.cli.main import app
for line in {lines}:
    assert not app(line.split(), standalone_mode=False)
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
