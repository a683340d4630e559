"""Time 0, and the mesh's error before heat has crossed a cell, against a half-space."""

import numpy as np
import pytest
from support import galerkin_model, rbdo, rbdo_json, write

import rbcli

WALL = """
parameters.q = [0, 1e3]
time = { end = 400, step = 4 }
mesh = { box = [[0, 0], [0.2, 0.02]], nodes = [9, 2] }
equation = { diffusion = 0.8, capacity = 1.5e6, initial = 10 }
boundary.left.flux = "q"
output.face.mean = "left"
greedy.samples = 200
"""
JOINED = """
parameters.hot = [100, 300]
time = { end = 50, step = 1 }
mesh = { box = [[0, 0], [1, 0.1]], nodes = [9, 2], order = 1 }
equation = { capacity = 1, initial = 20 }
region.insert = { where = "x < 0.25", capacity = 3, initial = "hot" }
greedy.samples = 100
[output]
heat = { integral = "domain", weight = "where(x < 0.25, 3, 1)" }
insert.mean = "insert"
top.max = "domain"
"""


def rise(q, times):
    return 2 * q * np.sqrt(times / (np.pi * 0.8 * 1.5e6))


def built(text):
    verdict = rbdo_json(f"run {write(text)} --until converge")["verdict"]
    rbdo("export model.h5")
    return rbcli.load("model.h5"), verdict


def test_the_mesh_error_covers_a_skin_after_any_jump():
    model, _ = built(WALL)
    ages = np.geomspace(1e-2, 300, 25)
    late = {"time": [0, 70, 70, 400], "q": [0, 0, 900, 900]}
    for answer in (
        model.predict({"q": 900}, times=ages),
        model.predict({}, history=late, times=70 + ages),
    ):
        ratios = answer.mesh_errors["face"] / np.abs(answer.outputs["face"] - 10 - rise(900, ages))
        assert ratios.min() > 1 and np.median(ratios) < 6
    # The estimate must not depend on having other rows nearby.
    alone = model.predict({"q": 900}, times=[0.5])
    assert alone.mesh_errors["face"][0, 0] > abs(alone.outputs["face"][0, 0] - 10 - rise(900, 0.5))


def test_an_undershoot_is_blamed_on_the_mesh():
    text = WALL.replace('flux = "q"', 'dirichlet = "10 + q"') + 'output.low.min = "domain"'
    model, verdict = built(text)
    answer = model.predict({"q": 500})
    assert (np.abs(answer.outputs["low"] - 10) <= answer.mesh_errors["low"]).all()
    assert "cannot fall below 10. The mesh" in answer.notices[0]
    assert verdict["limited_by"] == "mesh" and "mesh" in verdict["lines"][-1]


def test_a_tolerance_grades_the_mesh_towards_the_heated_face():
    rbdo(f"mesh {write(WALL)} --tol 0.02")
    rbdo("greedy --tol 1e-3")
    rbdo("export model.h5")
    answer = (model := rbcli.load("model.h5")).predict({"q": 1e3})
    exact = rise(1e3, answer.times)
    assert np.abs(answer.outputs["face"][0] - 10 - exact).max() < 0.02 * exact[-1]
    assert (model.points[:, 0] < 0.02).sum() > 3 * (model.points[:, 0] > 0.18).sum()


@pytest.mark.parametrize(
    "changes",
    [
        (),
        ("order = 1", "order = 2"),
        (', initial = "hot"', "", "initial = 20", 'initial = "where(x <= 0.25, hot, 20)"'),
    ],
)
def test_time_0_holds_the_heat_of_each_region(changes):
    text = JOINED
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        text = text.replace(old, new)
    model = galerkin_model(text, tol=1e-3)
    answer = model.predict({"hot": 200}, times=[0, 50])
    assert answer.outputs["heat"][0] == pytest.approx(0.1 * (0.75 * 200 + 0.75 * 20), rel=1e-4)
    for name in ("insert", "top"):
        assert answer.outputs[name][0] == pytest.approx([200, 110], rel=1e-4)
    if "order = 1" in text:
        capacities = np.where(model.points[model.cells, 0].mean(axis=1) < 0.25, 3, 1)
        means = answer.fields(0)[0, model.cells].mean(axis=1)
        assert np.average(means, weights=capacities) == pytest.approx(110)
    with pytest.raises(rbcli.InputError, match="cannot have a history"):
        model.predict({}, history={"time": [0, 50], "hot": [100, 200]})


@pytest.mark.parametrize(
    ("new", "words"), [(', initial = "steady"', "whole part"), ("", "do not give it everywhere")]
)
def test_a_region_needs_a_temperature_around_it(new, words):
    assert words in rbdo(f"mesh {write(JOINED, ', initial = 20', new)}", 2).stderr
