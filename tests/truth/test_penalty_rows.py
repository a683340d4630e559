"""Imported systems that hold values by a penalty, against dense solves of the same files."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.io import mmwrite
from scipy.linalg import expm
from scipy.sparse import coo_matrix
from support import assert_certified, galerkin_model, rbdo_json, write

from rbcli import stages

SIDE = 6
SIZE = SIDE**2
NODES = np.arange(SIZE).reshape(SIDE, SIDE)
LEFT, RIGHT = NODES[0], NODES[-1]
PARAMETERS = "[parameters]\nk = { range = [0.2, 5], scale = 'log' }\nq = [0, 9]\nhot = [300, 400]\n"
QUERY = {"k": 3.7, "q": 6.0, "hot": 311.0}


def links(pairs):
    matrix = np.zeros((SIZE, SIZE))
    for i, j in pairs:
        matrix[np.ix_([i, j], [i, j])] += (1 + (i + j) % 3) * np.array([[1, -1], [-1, 1]])
    return matrix


ALONG = links(zip(NODES[:-1].flat, NODES[1:].flat, strict=True))
ACROSS = links(zip(NODES[:, :-1].flat, NODES[:, 1:].flat, strict=True))
SOURCE = np.linspace(0.1, 1, SIZE)


def on(rows):
    return np.isin(np.arange(SIZE), rows) * 1.0


def exported(operator, load, outputs=None, capacity=(), more=""):
    """The text of a problem file for terms (array, coefficient), whose files it writes."""
    text = PARAMETERS + more
    for key, terms in (("operator", operator), ("load", load), ("capacity", capacity)):
        for index, (array, coefficient) in enumerate(terms):
            mmwrite(name := f"{key}{index}.mtx", coo_matrix(array.reshape(SIZE, -1)), precision=17)
            text += f"[[{key}]]\nfile = '{name}'\ncoefficient = '{coefficient}'\n"
    for name, vector in (outputs or {"middle": on(15)}).items():
        mmwrite(f"{name}.mtx", vector[:, None], precision=17)
        text += f"[output.{name}]\nvector = '{name}.mtx'\n"
    return text


def total(terms, **values):
    return sum(array * eval(str(coefficient), QUERY | values) for array, coefficient in terms)


def solved(matrix, load):
    """Scaling the rows makes the dense solve accurate for any penalty."""
    return np.linalg.solve(matrix / matrix.diagonal()[:, None], load / matrix.diagonal())


def cases(p):
    """By name: the terms of the operator and of the load, for the penalty p."""
    left, right, heat = np.diag(on(LEFT)), np.diag(on(RIGHT)), (SOURCE, "q")
    plain, held = [(ALONG, 1), (ACROSS, "k")], (p * on(LEFT), "hot")
    edge = abs(links([*pairwise(LEFT), *pairwise(NODES[:, 0])]))
    edge += np.diag(edge.diagonal())  # the mass matrix of two edges
    cleared = np.diag(1 - on(LEFT))
    drift = np.eye(SIZE, k=SIDE) - np.eye(SIZE, k=-SIDE)
    return {
        "own file": ([*plain, (left, p)], [heat, (on(LEFT), f"{p} * hot")]),
        "with a coefficient": (
            [(ALONG + p * left, "k"), (ACROSS, 1)],
            [heat, (p * on(LEFT), "k * hot")],
        ),
        "in every term": (
            [(ALONG + p * left, 1), (ACROSS + p / 3 * left, "k")],
            [heat, (p * on(LEFT), "(1 + k / 3) * hot")],
        ),
        "two sizes, in one load": (
            [(ALONG + p * left, 1), (ACROSS + 1e9 * right, "k")],
            [(SOURCE + 290 * p * on(LEFT), 1), (1e9 * on(RIGHT), "k * hot")],
        ),
        "zeros": ([*plain, (p * left, 1)], [heat]),
        "over a boundary": (
            [(ALONG + 1e-17 * links([(0, 7)]), 1), (ACROSS, "k"), (p * edge, 1)],  # with rounding
            [heat, (p * edge @ (1 + SOURCE), "hot")],
        ),
        "advection": ([*plain, (p * left, 1), (drift, "k / 9")], [heat, held]),
        "cleared rows": ([(cleared @ ALONG + p * left, 1), (ACROSS, "k")], [heat, held]),
        "cleared rows and columns": (
            [(cleared @ ALONG @ cleared + p * left, 1), (cleared @ ACROSS @ cleared, "k")],
            [heat, held],
        ),
    }


@pytest.mark.parametrize("penalty", [1e8, 1e36])
@pytest.mark.parametrize("case", cases(1))
def test_fields_are_those_of_the_files_and_bounds_are_tight(case, penalty):
    operator, load = cases(penalty)[case]
    outputs = {"middle": on(15), "wall": on(LEFT) / SIDE}
    answer = galerkin_model(exported(operator, load, outputs), tol=1e-8).predict(QUERY)
    exact = solved(total(operator), total(load))
    assert answer.fields()[0] == pytest.approx(exact, abs=1e-7 * np.ptp(exact))
    assert answer.error_bound[0] < 1e-6 * np.ptp(exact)
    assert any("treated as held values" in text for text in answer.notices)
    for name, vector in outputs.items():
        error, bound = abs(answer.outputs[name][0] - vector @ exact), answer.output_bounds[name][0]
        assert error - 1e-13 * exact.max() <= bound < 1e-6 * np.ptp(exact)


@pytest.mark.parametrize("penalty", [1e8, 1e30])
def test_an_output_that_multiplies_held_rows_by_the_penalty_is_their_reaction(penalty):
    operator = [(ALONG + penalty * np.diag(on([*LEFT, *RIGHT])), 1), (ACROSS, "k")]
    load = [(SOURCE, "q"), (penalty * on(RIGHT), "hot")]
    answer = galerkin_model(exported(operator, load, {"flow": penalty * on(LEFT)})).predict(QUERY)
    exact = penalty * on(LEFT) @ solved(total(operator), total(load))
    assert abs(answer.outputs["flow"][0] - exact) <= min(
        answer.output_bounds["flow"][0], 1e-4 * exact
    )


@pytest.mark.parametrize("initial", ["280", "'steady'"])
def test_a_held_value_follows_its_history(initial):
    operator, load = cases(1e30)["with a coefficient"]
    mass = np.diag(1 + SOURCE) + abs(ALONG) / 20
    more = f"[time]\nend = 2\nstep = 0.25\n[equation]\ninitial = {initial}\n"
    text = exported(operator, load, {"both": on([0, 15])}, [(mass, 1)], more)
    history = {"time": [0, 2], "hot": [300, 380]}
    answer = galerkin_model(text, tol=1e-8).predict({"k": 3.7, "q": 6.0}, history=history)
    matrix = total(operator)
    first, last = (solved(matrix, total(load, hot=hot)) for hot in (300, 380))
    start, free = np.full(SIZE, 280.0) if initial == "280" else first, np.diag(matrix) < 1e9
    k, m = matrix[free][:, free], mass[free][:, free]
    lag = np.linalg.solve(k, mass[free] @ (last - first) / 2)  # behind the steady states
    away = np.linalg.solve(m, mass[free] @ (start - first)) + lag  # the heat is kept at time 0
    exact = [start]
    for time in answer.times[1:]:
        exact.append(first + (last - first) * time / 2)
        exact[-1][free] += expm(-time * np.linalg.solve(m, k)) @ away - lag
    assert answer.fields()[0] == pytest.approx(np.array(exact), abs=1e-4)
    assert answer.outputs["both"][0] == pytest.approx(np.array(exact) @ on([0, 15]), abs=1e-4)
    assert answer.output_bounds["both"].max() < 1e-2
    rbdo_json("eval --samples 2")


def test_eval_finds_the_bounds_true():
    stages.mesh(write(exported(*cases(1e30)["in every term"])))
    assert rbdo_json("mesh problem.toml")["unknowns"] == SIZE
    methods = rbdo_json("eval --samples 20")["methods"]
    assert_certified(methods)


@pytest.mark.parametrize("stiff", [[(14, 15), (15, 21), (21, 20)], [(8, 27)]])
def test_a_stiff_inclusion_or_a_tie_is_no_penalty(stiff):
    operator = [(ALONG + np.diag(on(LEFT)), 1), (ACROSS, "k"), (1e8 * links(stiff), 1)]
    answer = galerkin_model(exported(operator, [(SOURCE, "q")]), tol=1e-6).predict(QUERY)
    assert not answer.notices
    assert answer.fields()[0] == pytest.approx(solved(total(operator), 6 * SOURCE), rel=1e-5)


@pytest.mark.parametrize(
    ("coefficient", "capacity", "cause"),
    [("q", 0, "penalty can vanish"), (1, 1e30, "capacity holds a penalty too")],
)
def test_a_penalty_that_cannot_be_lifted_gets_a_notice(coefficient, capacity, cause):
    left = np.diag(on(LEFT))
    operator = [(ALONG + ACROSS + np.eye(SIZE), 1), (1e30 * left, coefficient)]
    more = "[time]\nend = 2\nstep = 0.25\n[equation]\ninitial = 0\n"
    text = exported(operator, [(on(LEFT), 1e32)], None, [(np.eye(SIZE) + capacity * left, 1)], more)
    assert cause in " ".join(stages.mesh(write(text)).summary["notices"])
