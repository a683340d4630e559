"""A velocity, against closed forms, published values and dense solves."""

import meshio
import numpy as np
import pytest
from scipy import signal
from scipy.io import mmwrite
from scipy.linalg import expm
from scipy.sparse import coo_matrix
from support import (
    assert_certified,
    assert_validated,
    dense_solve,
    galerkin_model,
    mass,
    norm,
    rbdo,
    rbdo_json,
    simplices,
    stiffness,
    write,
)

import rbcli

LAYER = """
parameters.pe = { range = [1, 5000], scale = "log" }
mesh = { box = [[0, 0], [1, 0.02]], nodes = [101, 3] }
equation.velocity = ["pe", 0]
boundary = { left.dirichlet = 0, right.dirichlet = 1 }
output = { near.point = [0.9, 0.01], out.flow = "right" }
greedy = { tol = 1e-4, samples = 60 }
eval.samples = 20
"""
HUTTON = """
parameters.pe = { range = [10, 1000], scale = "log" }
mesh = { box = [[-1, 0], [1, 1]], nodes = [121, 61] }
equation = { diffusion = "1 / pe", velocity = ["2*y*(1 - x^2)", "-2*x*(1 - y^2)"] }
boundary.walls = { group = ["left", "right", "top"], dirichlet = "1 - tanh(10)" }
boundary.inlet = { where = "y == 0 and x <= 0", dirichlet = "1 + tanh(10 * (2*x + 1))" }
greedy = { tol = 1e-2, samples = 50, duals = false }
"""
SQUARE = """
parameters = { U = [1, 8], q = [0, 2] }
mesh = { box = [[0, 0], [1, 1]], nodes = [11, 11] }
equation = { velocity = ["U", "U / 2"], source = "q" }
boundary.inflow = { group = ["left", "bottom"], dirichlet = 0 }
output = { far.point = [0.8, 0.7], mean.mean = "domain" }
greedy = { tol = 1e-3, samples = 100 }
eval.samples = 12
"""
FAST = SQUARE.replace("U = [1, 8]", 'U = { range = [1, 500], scale = "log" }')


def advection(points, cells, velocity):
    measures, gradients = simplices(points, cells)
    matrix = np.zeros((len(points),) * 2)
    local = (measures[:, None] / 3 * (gradients @ velocity))[:, None].repeat(3, axis=1)
    np.add.at(matrix, (cells[:, :, None], cells[:, None, :]), local)
    return matrix


def exported():
    rbdo("export model.h5")
    return rbcli.load("model.h5")


def evaluated(text, *replacements):
    rbdo(["mesh", write(text, *replacements)])
    rbdo("greedy")
    assert_certified(rbdo_json("eval")["methods"])
    return exported()


def test_a_boundary_layer_neither_oscillates_nor_spreads():
    model = evaluated(LAYER)
    pe = np.geomspace(1, 5000, 23)[:, None]
    answer, (x, y) = model.predict({"pe": pe[:, 0]}), model.points.T
    exact = (np.exp(pe * (x - 1)) - np.exp(-pe)) / (1 - np.exp(-pe))
    error = np.abs(answer.fields() - exact)[:, y == 0.01]
    assert answer.certified.all()
    assert error[pe[:, 0] < 10].max() < 1e-3
    assert error[pe[:, 0] > 100][:, x[y == 0.01] < 0.95].max() < 5e-3
    assert error.max() < 0.2 and answer.fields()[:, y == 0.01].min() > -0.02
    assert answer.outputs["out"] == pytest.approx(0.02 * pe[:, 0] / -np.expm1(-pe[:, 0]), 1e-2)


def test_smith_and_hutton():
    points = "".join(f"output.u{i}.point = [{i / 10}, 0]\n" for i in (2, 4, 5, 6, 8))
    answer = galerkin_model(HUTTON + points).predict({"pe": [10, 1000]})
    slow, fast = np.transpose([*answer.outputs.values()])
    assert answer.certified.all()
    assert_validated("Smith and Hutton, Pe = 10", slow)
    assert_validated("Smith and Hutton, Pe = 1000", fast)


def test_where_diffusion_dominates_it_is_plain_galerkin():
    model = galerkin_model(SQUARE, size=2)
    points, cells = model.points, model.cells
    matrix = stiffness(points, cells) + advection(points, cells, np.array([7, 3.5]))
    exact = dense_solve(matrix, 2 * mass(points, cells).sum(axis=1), (points == 0).any(axis=1))
    answer = model.predict({"U": 7, "q": 2})
    error = norm(answer.fields()[0] - exact, stiffness(points, cells))
    assert 1e-5 < error <= answer.error_bound[0] < 10 * error
    mean = mass(points, cells).sum(axis=1) @ exact
    assert abs(answer.outputs["mean"][0] - mean) <= answer.output_bounds["mean"][0] < 0.2 * error


def test_supg_keeps_the_second_order_with_a_source_and_a_reaction():
    """u = sin(3x) sin(2y), which streamline diffusion alone would get to first order."""
    source = "U * (3*cos(3*x)*sin(2*y) + sin(3*x)*cos(2*y)) + (2 * U + 13) * sin(3*x)*sin(2*y)"
    errors = []
    for nodes in (11, 21):
        changes = ("[1, 8]", "[1e4, 2e4]", '"q"', f'"{source}", reaction = "2 * U"')
        text = SQUARE.replace("[11, 11]", f"[{nodes}, {nodes}]")
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            text = text.replace(old, new)
        model = galerkin_model(text, f"store{nodes}", tol=1e-6)
        answer, (x, y) = model.predict({"U": 1.5e4, "q": 0}), model.points.T
        assert answer.certified[0]
        errors.append(np.sqrt(np.mean((answer.fields()[0] - np.sin(3 * x) * np.sin(2 * y)) ** 2)))
    assert errors[0] / errors[1] > 3.4


@pytest.mark.parametrize(
    "changes",
    [
        ('"U", "U / 2"', '"U * cos(q / 2)", "U * sin(q / 2)"'),
        ('source = "q"', 'source = "exp(-9 * (x - q / 2)^2)", reaction = "20 * q"'),
        ("dirichlet = 0", 'convection = { coefficient = "U", ambient = 300 }'),
        ('"U", "U / 2"]', '"U * x", 0], reaction = "0.6 * U"'),
    ],
    ids=["turning", "moving source", "Robin inflow", "divergence within the reaction"],
)
def test_bounds_hold(changes):
    model = evaluated(FAST, *changes)
    values = {"U": [3, 400], "q": [0.7, 1.9]}
    usual, strict = model.predict(values), model.predict(values, strict=True)
    assert strict.proved.all()
    for name, bound in strict.output_bounds.items():
        assert (abs(usual.outputs[name] - strict.outputs[name]) <= 2 * bound + 1e-9).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (('["left", "bottom"]', '"left"'), "the flow enters near"),
        (('"U", "U / 2"', '"U * x", 0'), "divergence"),
        (("U = [1, 8]", "U = [-8, 8]"), "U = -8"),
    ],
)
def test_a_failed_condition_is_named_and_withdraws_the_certificate(changes, words):
    assert words in " ".join(rbdo(["mesh", write(SQUARE, *changes)]).stderr.split())
    assert rbdo_json("greedy", 4)["stop_reason"] == "not-certified"
    answer = exported().predict({"U": 2, "q": 1})
    assert not answer.certified[0] and any(words in notice for notice in answer.notices)


def test_a_field_from_a_file_times_a_parameter():
    formula = galerkin_model(FAST.replace('"U", "U / 2"', '"U * (1 + y)", "U * x"'), tol=1e-6)
    (x, y), order = formula.points.T, np.random.default_rng(0).permutation(121)
    meshio.write_points_cells(
        "flow.vtu",
        np.column_stack([x, y, 0 * x])[order],
        [("triangle", np.argsort(order)[formula.cells])],
        {"U": np.column_stack([1 + y, x, 0 * x])[order], "p": x},
    )
    file = '{ file = "flow.vtu", field = "U", scale = "U" }'
    model = galerkin_model(FAST.replace('["U", "U / 2"]', file), "other", tol=1e-6)
    found, expected = (m.predict({"U": 300, "q": 1}) for m in (model, formula))
    assert found.certified[0] and found.fields() == pytest.approx(expected.fields(), abs=1e-8)
    wrong = write(FAST, '["U", "U / 2"]', file.replace('field = "U"', 'field = "p"'))
    assert "not a vector" in rbdo(["mesh", wrong], 2).stderr


def test_in_time_it_matches_the_dense_solution_and_its_state_space():
    changes = ('source = "q"', 'source = "q", capacity = 1, initial = 0')
    model = evaluated(SQUARE + "time = { end = 0.5, step = 0.005 }", *changes)
    answer, points, cells = model.predict({"U": 6, "q": 2}), model.points, model.cells
    m, x = mass(points, cells), stiffness(points, cells)
    free = (points != 0).all(axis=1)
    a, inner = x + advection(points, cells, np.array([6, 3])), np.ix_(free, free)
    steady = dense_solve(a, m @ np.full(len(points), 2), ~free)
    decay, rest, exact = expm(-0.005 * np.linalg.solve(m[inner], a[inner])), steady.copy(), []
    for _ in answer.times:
        exact.append(steady - rest)
        rest[free] = decay @ rest[free]
    errors = answer.fields()[0] - exact
    assert np.sqrt(0.005 * sum(norm(e, x) ** 2 for e in errors)) <= answer.error_bound[0] < 1e-3
    assert (abs(errors @ m.sum(axis=1)) <= answer.output_bounds["mean"][0] + 1e-15).all()
    response = signal.lsim(model.state_space({"U": 6}), np.full(101, 2), answer.times)[1]
    assert response[20:, 1] == pytest.approx(answer.outputs["mean"][0, 20:], rel=2e-3)


def test_a_front_that_travels_is_in_the_trunk():
    text = LAYER.replace("[1, 5000]", "[2000, 5000]").replace(", right.dirichlet = 1", "")
    text = text.replace("dirichlet = 0", "dirichlet = 1").replace("[101, 3]", "[31, 2]")
    text += "equation.capacity = 1\nequation.initial = 0\ntime = { end = 6e-4, step = 6e-6 }"
    answer = galerkin_model(text).predict({"pe": 3000})
    assert answer.relative_error_bound[0] < 1e-3
    assert np.interp(0.5, answer.outputs["near"][0], answer.times) == pytest.approx(3e-4, rel=0.03)


def test_a_missing_capacity_is_noticed_and_a_steady_one_is_not_called_idle():
    assert "not multiplied by a capacity" in rbdo(["mesh", write(SQUARE)]).stderr
    given = SQUARE + 'region.all = { where = "x >= 0", capacity = 2 }'
    assert not rbdo_json(f"mesh {write(given)}")["notices"]


@pytest.mark.parametrize("second", ["central", "upwind"])
def test_an_imported_system_need_not_be_symmetric(second):
    below, above = np.eye(30, k=-1), np.eye(30, k=1)
    blocks = [
        2 * np.eye(30) - below - above,
        (above - below) / 2 if second == "central" else np.eye(30) - below,
    ]
    for name, array in zip("kcf", [*blocks, np.ones((30, 1))], strict=True):
        mmwrite(f"{name}.mtx", coo_matrix(array))
    model = evaluated("""
        parameters.v = [0.05, 1.5]
        operator = [{ file = "k.mtx" }, { file = "c.mtx", coefficient = "v" }]
        load = [{ file = "f.mtx" }]
        output.sum.vector = "f.mtx"
        greedy.tol = 1e-3
    """)
    exact = np.linalg.solve(blocks[0] + 0.4 * blocks[1], np.ones(30)).sum()
    answer = model.predict({"v": 0.4}, gradient=True)
    assert abs(answer.outputs["sum"][0] - exact) <= answer.output_bounds["sum"][0] < 1e-5 * exact
    ends = model.predict({"v": [0.4 - 1e-6, 0.4 + 1e-6]}).outputs["sum"]
    assert answer.gradients["sum"]["v"][0] == pytest.approx(np.diff(ends)[0] / 2e-6, rel=1e-5)


def test_the_heated_channel_has_the_heat_balance_and_nusselt_number():
    rbdo("mesh graetz")
    rbdo("greedy --tol 1e-3 --samples 100")
    rbdo("train --epochs 4")
    methods = rbdo_json("eval --samples 10")["methods"]
    assert_certified(methods)
    assert methods["rb-deeponet"]["rel_l2"]["mean"] < 1e-2
    model = exported()
    found = model.predict({"speed": 0.005, "k": 0.6, "q": 3000, "inlet": 293}, method="galerkin")
    slope = 3000 / (4.18e6 * 0.005 * 0.001)
    assert found.outputs["t_outlet"][0] - 293 == pytest.approx(0.05 * slope, rel=3e-3)
    excess = found.outputs["t_wall"][0] - 293 - 0.045 * slope
    assert_validated("Graetz", 3000 * 0.004 / (0.6 * excess))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (('"U / 2"]', '"U / 2", 1]'), "Give 2 components"),
        (('["U", "U / 2"]', '"U"'), "neither a vector"),
        (('"U / 2"', '"sin(U * x)"'), "sum of products"),
        (("dirichlet = 0", "flux = 0"), "singular"),
    ],
)
def test_refusals(changes, words):
    assert words in " ".join(rbdo(["mesh", write(SQUARE, *changes)], 2).stderr.split())
