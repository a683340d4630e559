"""Coefficients that change in time, against the exact solution of dense matrices."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import galerkin_model, mass, rbdo, stiffness

from rbcli.errors import InputError

BAR = """
parameters = { k = [1, 8], loss = [0.5, 20], q = [0, 5], c = [1, 2] }
time = { end = 1, step = 0.05 }
mesh = { box = [[0, 0], [1, 0.25]], nodes = [13, 3] }
equation = { diffusion = 1, capacity = "c", initial = "1 + x", reaction = "loss" }
region.half = { where = "x > 0.5", diffusion = "k", source = "q" }
boundary.left.dirichlet = 0
output = { peak.max = "domain", tip.point = [1, 0], total.integral = "domain" }
greedy.samples = 100
"""
TIMES = [0, 0.3, 0.3, 0.6, 1]
HISTORY = {"time": TIMES, "k": [8, 8, 1, 1, 6], "loss": [0.5, 3, 20, 1, 1], "q": [5, 5, 0, 5, 5]}


def dense_outputs(model, times):
    points, cells = model.points, model.cells
    is_right, free = points[cells].mean(axis=1)[:, 0] > 0.5, points[:, 0] > 0
    m, left, right = (
        mass(points, cells),
        *(stiffness(points, cells, own) for own in (~is_right, is_right)),
    )
    source = np.bincount(cells[is_right].ravel(), minlength=len(points)) * 0.25 / len(cells) / 3
    inverse, inner = np.linalg.inv(1.5 * m[free][:, free]), np.ix_(free, free)

    def slope(time, u, row):
        k, loss, q = (
            np.interp(time, TIMES[row : row + 2], HISTORY[n][row : row + 2])
            for n in ("k", "loss", "q")
        )
        return inverse @ (q * source[free] - (left + k * right + loss * m)[inner] @ u)

    u, fields = inverse @ (1.5 * m @ (1 + points[:, 0]))[free], np.zeros((len(times), len(points)))
    for row in (0, 2, 3):
        piece = solve_ivp(
            slope,
            TIMES[row : row + 2],
            u,
            "LSODA",
            dense_output=True,
            args=(row,),
            rtol=1e-10,
            atol=1e-12,
        )
        rows, u = (times > TIMES[row]) & (times <= TIMES[row + 1] + 1e-9), piece.y[:, -1]
        fields[np.ix_(rows, free)] = piece.sol(times[rows]).T
    tip = fields[:, np.abs(points - [1, 0]).sum(axis=1).argmin()]
    return {"peak": fields.max(axis=1), "tip": tip, "total": fields @ m.sum(axis=1)}


@pytest.mark.parametrize(("greedy", "most"), [({}, 1e-2), ({"size": 9}, np.inf)])
def test_a_history_of_coefficients_is_within_its_bounds(greedy, most):
    model = galerkin_model(BAR, **greedy)
    answer = model.predict({"c": 1.5}, history=HISTORY)
    assert answer.proved[0] and [p.name for p in model._expansion.inputs] == ["q"]
    for name, exact in dense_outputs(model, answer.times).items():
        error, bound = abs(answer.outputs[name][0] - exact)[1:], answer.output_bounds[name][0, 1:]
        assert (error <= bound + 1e-9).all() and bound.max() < most * np.ptp(exact)
    with pytest.raises(InputError, match="c cannot have a history: it enters a capacity"):
        model.predict({"k": 1, "loss": 1, "q": 1}, history={"time": [0, 1], "c": [1, 2]})


def test_a_film_and_a_contact_follow_formulas_beside_a_region_without_capacity():
    """A lumped body loses heat through a contact and a film in series, which store none."""
    model = galerkin_model("""
        parameters.h = [100, 400]
        time = { end = 100, step = 5 }
        mesh = { box = [[0, 0], [0.02, 0.01]], nodes = [3, 2] }
        equation = { diffusion = 1e3, capacity = 1e6, initial = 80 }
        region = { body.where = "x < 0.01", cover = { where = "x > 0.01", capacity = 0 } }
        contact.gap = { between = ["body", "cover"], conductance = "where(time < 40, 100, 500)" }
        boundary.right.convection = { coefficient = "h * (1.5 + sin(time / 5))", ambient = 20 }
        output = { body.mean = "body", face.mean = "right" }
        greedy.samples = 50
    """)
    answer = model.predict({"h": 200})

    def resistances(time):
        return np.where(time <= 40, 1 / 100, 1 / 500), 1 / (200 * (1.5 + np.sin(time / 5)))

    body = solve_ivp(
        lambda t, u: -u / sum(resistances(t)) / 1e4, (0, 100), [60], t_eval=answer.times, rtol=1e-9
    ).y[0]
    gap, film = resistances(answer.times)
    for name, rise in {"body": body, "face": body * film / (gap + film)}.items():
        assert answer.outputs[name][0, 1:] == pytest.approx(20 + rise[1:], abs=0.1)
        assert answer.proved[0] and answer.output_bounds[name][0, 1:].max() < 0.6
    assert "need steps under error control" in " ".join(rbdo("export model.c", 2).stderr.split())
