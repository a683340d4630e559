"""What the server sends the page, against closed forms."""

from base64 import b64decode
from pathlib import Path

import numpy as np
import pytest
from servers import BAR
from support import ROOT, galerkin_model, rbdo_json

import rbcli
from rbcli.online.quantities import Quantity
from rbcli.serve.explorer import Explorer
from rbcli.serve.served import Served
from rbcli.serve.triangles import section, surface

# An insulated square with the source a exp(u) - u. It has no steady state for a > 1 / e.
RUNAWAY = """
[parameters]
a = { range = [0.1, 0.6], reference = 0.2, distribution = "normal(0.2, 0.01)" }
[mesh]
box = [[0, 0], [1, 1]]
nodes = [3, 3]
[equation]
diffusion = 100
reaction = 1
source = "a * exp(u)"
[region.half]
where = "x < 0.5"
diffusion = 200
[output.level]
mean = "domain"
"""


def unpacked(text, dtype="<f4"):
    return np.frombuffer(b64decode(text), dtype)


def areas(corners):
    a, b, c = corners.swapaxes(0, 1)
    return np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2


@pytest.mark.parametrize("order", [1, 2])
def test_the_triangles_tile_the_surface_and_any_cut(order):
    model = galerkin_model(BAR.replace("[mesh]", f"[mesh]\norder = {order}"), samples=20)
    points, (triangles, owners) = model.points, surface(model.cells, 3)
    assert areas(points[triangles]) == pytest.approx(np.full(80 * order**2, 0.125 / order**2))
    assert all({*own} <= {*model.cells[cell]} for own, cell in zip(triangles, owners, strict=True))
    for axis, at, area in ((0, 0.7, 1), (1, 0.5, 2), (2, 0.13, 2)):
        vertices = section(model.cells, points[:, axis] - at).of(points)
        assert vertices[:, axis] == pytest.approx(at)
        assert areas(vertices.reshape(-1, 3, 3)).sum() == pytest.approx(area)


def test_a_solid_shows_its_displacement_and_stresses_on_the_deformed_shape():
    model = rbcli.load(ROOT / "tests/fixtures/format-2/beam.h5")
    explorer, answer = Explorer(Served(model, None)), model.predict({"E": 1.5, "nu": 0.25})
    field, u = explorer.answer({"input": [1.5, 0.25]})["field"], answer.fields(0)
    most = np.linalg.norm(u, axis=1).max()
    assert (field["name"], field["low"], field["high"]) == ("|u|", 0, pytest.approx(most))
    reply = explorer.answer({"input": [1.5, 0.25], "field": "s1", "deformed": True})
    assert reply["field"]["high"] == pytest.approx(answer.principal_stresses()[0, :, 0].max())
    moved = unpacked(reply["points"]) - unpacked(explorer.description()["mesh"]["points"])
    assert abs(moved).max() == pytest.approx(reply["scale"] * abs(u).max(), rel=1e-4)


def test_runaway_has_no_value_and_no_picture_and_the_report_covers_the_model():
    explorer = Explorer(Served(galerkin_model(RUNAWAY, samples=20), None))
    assert float(explorer.answer({"input": [0.2]})["rows"][0]["value"]) == pytest.approx(
        0.259171, 1e-5
    )
    reply = explorer.answer({"input": [0.5], "kept": {"input": [0.2]}})
    assert (
        reply["standing"]["words"] == "This design has no answer: runaway." and "field" not in reply
    )
    assert reply["rows"][0]["value"] == reply["rows"][0]["change"]["value"] == "no value"
    assert np.bincount(unpacked(explorer.description()["mesh"]["regions"], "<u4")).tolist() == [
        4,
        4,
    ]
    assert 0.14 < explorer.draw({})["values"]["a"] < 0.26
    report = Path(rbdo_json("report")["file"]).read_text("utf-8")
    assert "normal(0.2, 0.01)" in report and "<td>0.25917" in report


def test_the_report_of_a_model_in_time_has_the_verdict_first_and_its_curves(in_time):
    rbdo_json(f"report page.html --store {in_time.parent / 'store'}")
    report = Path("page.html").read_text("utf-8")
    assert report.index("The outputs are") < report.index("<nav>")
    assert "<td>greatest level</td><td>10</td><td>45.0000" in report  # 25 + (2 + 2) * 10 / 2
    assert 'alt="The outputs over time"' in report and 'alt="The power maps"' in report


@pytest.mark.parametrize(
    ("mesh", "value", "error"),
    [([0.3], "12.3", "± 0.34"), ([np.inf], "12.3", "unknown"), (None, "12.35", "± 0.032 + mesh")],
)
def test_the_total_error_is_the_sum_rounded_up_and_names_what_it_lacks(mesh, value, error):
    parts = np.array([[12.3456], [0.0101], [0.021]])
    texts = Quantity("t", "K", *parts, mesh and np.array(mesh), True).texts(0)
    assert (texts["value"], texts["error"]) == (value, error)
