"""Maps under which a query needs no pass over the mesh: a slender beam, and a jump that rides."""

from pathlib import Path

import numpy as np
import pytest
from support import galerkin_model, rbdo, write

import rbcli
from rbcli.bounds.full_order import FullOrderResidual


@pytest.fixture
def _no_pass(monkeypatch):
    def refuse(*_):
        raise AssertionError("a pass over the mesh")

    monkeypatch.setattr(FullOrderResidual, "limits", refuse)


@pytest.mark.usefixtures("_no_pass")
def test_a_slender_beam_bends_as_theory_says_and_its_bound_follows_its_shape():
    write("""
        parameters = { span = [0.3, 2], depth = [0.004, 0.2] }
        mesh = { box = [[0, 0], [1, 1]], nodes = [5, 2] }
        map = { x = "span * x", y = "depth * y" }
        equation = { kind = "elasticity", plane = "stress", young = 7e9, poisson = 0 }
        boundary = { left.displacement = [0, 0], right.moment = 3 }
        output.sag = { of = "uy", point = ["span", "depth / 2"] }
        output.held = { of = "mz", reaction = "left" }
        greedy.samples = 200
    """)
    assert "very slender" in rbdo("run problem.toml --until greedy", code=4).stderr
    rbdo("export beam.h5")
    values = {"span": np.array([0.5, 1.2, 2]), "depth": np.array([0.15, 0.05, 0.004])}
    answer = rbcli.load(Path("beam.h5")).predict(values)
    sag = 6 * 3 * values["span"] ** 2 / (7e9 * values["depth"] ** 3)
    assert answer.outputs["sag"] == pytest.approx(sag, rel=1e-3)
    assert answer.outputs["held"] == pytest.approx(-3, rel=1e-3)
    assert (np.abs(answer.outputs["sag"] - sag) <= answer.output_bounds["sag"]).all()
    assert (answer.output_bounds["sag"][:2] < 1e-3 * sag[:2]).all()


WALL = """
    parameters = { width = [1, 3], k = [2, 5] }
    mesh = { box = [[0, 0], [1, 1]], nodes = [5, 2] }
    map.x = "width * x"
    equation = { diffusion = "where(x < %s, k, 1)", source = "where(x < %s, 2, 0)" }
    boundary.right.dirichlet = 0
    output.hot.mean = "left"
    greedy.samples = 40
"""


@pytest.mark.usefixtures("_no_pass")
def test_a_jump_that_the_map_carries_along_is_interpolated():
    answer = galerkin_model(WALL % (("width / 2",) * 2)).predict({"width": 2.6, "k": 4})
    assert answer.outputs["hot"] == pytest.approx(1.3**2 * (1 / 4 + 2))


def test_a_jump_that_stays_behind_is_still_proved_on_the_mesh():
    write(WALL % ("width / 2", "0.9"))
    rbdo("run problem.toml --until greedy")
    rbdo("export wall.h5")
    assert rbcli.load(Path("wall.h5")).predict({"width": 2.6, "k": 4}).proved
