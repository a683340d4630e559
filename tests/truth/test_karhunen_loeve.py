"""Random fields against closed forms and dense eigenproblems, and parameters' distributions."""

import pickle
import tomllib

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

from rbcli.errors import InputError
from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.parse import restore, stored
from rbcli.mesh.make import mesh_of
from rbcli.parameters.variables import draw, likely, stream
from rbcli.physics.equations import read_problem
from rbcli.progress import SILENT
from rbcli.truth.karhunen_loeve import karhunen_loeve, random_fields

SQUARE = "box = [[0, 0], [2, 1]]\nnodes = [21, 11]"
KERNELS = {
    "gaussian": lambda r: np.exp(-(r**2) / 2),
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r),
}


def problem_with(field, mesh=SQUARE, more=""):
    text = f'{more}\n[random_field.g]\n{field}\n[mesh]\n{mesh}\n[equation]\ndiffusion = "exp(g)"'
    return read_problem(tomllib.loads(text))


def meshed(field, mesh=SQUARE):
    problem = problem_with(field, mesh)
    return problem, mesh_of(problem, None, None, SILENT)


@pytest.mark.parametrize("covariance", KERNELS)
@pytest.mark.parametrize("sides", [(2, 1), (1, 1, 0.5)])
def test_the_modes_are_those_of_the_dense_covariance_matrix(covariance, sides):
    box = f"box = [{[0] * len(sides)}, {list(sides)}]\nnodes = {[9] * len(sides)}"
    problem, mesh = meshed(f'covariance = "{covariance}"\nlength = 0.6\nstd = 2\nmodes = 6', box)
    series, shares = karhunen_loeve(problem.document.random_field["g"], mesh)
    places, weights = np.polynomial.legendre.leggauss(24 if len(sides) == 2 else 9)
    axes = np.meshgrid(*((places + 1) / 2 * side for side in sides))
    roots = np.sqrt(np.prod(np.meshgrid(*[weights / 2] * len(sides)), axis=0)).ravel()
    points = np.column_stack([axis.ravel() for axis in axes])
    covariances = 4 * KERNELS[covariance](cdist(points, points) / 0.6) * np.outer(roots, roots)
    eigenvalues = np.linalg.eigvalsh(covariances)[::-1][:6]
    assert shares == pytest.approx(eigenvalues / 4, rel=0.05)
    modes = series.at(tuple(points.T)) * roots
    assert (modes**2).sum(axis=1) == pytest.approx(4 * shares, rel=0.02)
    residuals = modes @ covariances - 4 * shares[:, None] * modes
    assert np.abs(residuals).max() < 0.03 * np.abs(modes @ covariances).max()


def test_a_fine_strip_has_the_exponential_kernels_known_eigenvalues():
    """On [0, 1] they are 2 c / (w^2 + c^2), where w + 2 atan(w / c) is a multiple of pi."""
    field = 'covariance = "exponential"\nlength = [0.5, 1e4]\nmodes = 8'
    problem, mesh = meshed(field, "box = [[0, 0], [1, 1]]\nnodes = [2001, 5]")
    roots = [
        brentq(lambda w, n=n: w + 2 * np.arctan(w / 2) - n * np.pi, 0, 99) for n in range(1, 9)
    ]
    notices = []
    figures = random_fields(problem, mesh, notices.append)[1]["g"]
    assert figures["variance_kept"] == pytest.approx(sum(4 / (w**2 + 4) for w in roots), rel=1e-3)
    assert notices == ["The 8 modes of g keep 94.6 % of its variance."]


def test_a_field_is_the_same_after_storage_and_for_one_sample_as_for_many():
    problem, mesh = meshed('covariance = "matern32"\nlength = 0.4\nmodes = 9')
    formula = random_fields(problem, mesh, print)[0]["g"]
    assert restore(stored(formula)) is formula is pickle.loads(pickle.dumps(formula))
    values, (x, y) = draw(problem.parameters, 3, stream(0, "test")), mesh.points.T
    many = {name: k[:, None] for name, k in values.items()} | {"x": x[None], "y": y[None]}
    one = {name: k[2] for name, k in values.items()} | {"x": x[7], "y": y[7]}
    assert evaluate(formula, many)[2, 7] == pytest.approx(evaluate(formula, one), rel=1e-9)


def test_samples_follow_a_distribution_that_is_cut_at_the_range():
    more = '[parameters]\nh = [1, 2]\nk = { range = [0, 9], distribution = "normal(0, 1)" }'
    problem = problem_with('covariance = "gaussian"\nlength = 1\nmodes = 1', more=more)
    for sample in (draw, likely):
        values = sample(problem.parameters, 20_000, stream(0, "test"))
        assert values["k"].mean() == pytest.approx(np.sqrt(2 / np.pi), rel=0.02)
        assert values["g_1"].std() == pytest.approx(1, rel=0.02)
        assert values["h"].mean() == pytest.approx(1.5, rel=0.02)
    assert [p.reference for p in problem.parameters] == [1.5, pytest.approx(0.67449, 1e-5), 0]


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ('[parameters]\nk = { range = [0, 1], distribution = "gauss(0, 1)" }', "normal(mean, std)"),
        ('[parameters]\nk = { range = [0, 1], distribution = "normal(9, 1)" }', "outside [0, 1]"),
        ("[parameters]\ng_2 = [0, 1]", "'g_2' is already taken"),
        ("[definitions]\ng = 1", "'g' is already taken"),
        ('[map]\nx = "2*x"', "belong to a fixed mesh"),
    ],
)
def test_a_faulty_table_is_refused_with_its_cause(more, words):
    with pytest.raises(InputError) as caught:
        problem_with('covariance = "gaussian"\nlength = 1\nmodes = 2', more=more)
    assert words in str(caught.value)
