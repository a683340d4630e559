"""GMRES against SuperLU, on flows in 3D from slow to very fast."""

import numpy as np
import pytest
from scipy.sparse import diags
from scipy.sparse.linalg import eigsh, spsolve
from support import assert_certified, write

from rbcli import stages
from rbcli.errors import SolverError
from rbcli.solvers import gmres, solver
from rbcli.solvers.multigrid import Hierarchy
from rbcli.solvers.sums import symmetric_part
from rbcli.truth.definiteness import MatrixPencil
from rbcli.workspace import systems
from rbcli.workspace.folder import Workspace

STIRRED = """
[parameters]
speed = { range = [1, 1e6], scale = "log" }
[mesh]
box = [[0, 0, 0], [1, 1, 1]]
nodes = [13, 13, 9]
[equation]
diffusion = 1
source = 1
velocity = ["speed * sin(pi * x) * cos(pi * y)", "-speed * cos(pi * x) * sin(pi * y)", 0]
[boundary.left]
dirichlet = 0
[output.top]
mean = "top"
"""


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stirred")
    (folder / "problem.toml").write_text(STIRRED)
    stages.mesh(folder / "problem.toml", folder)
    return systems.discretisation(Workspace(folder))


def matrix_at(truth, speed):
    return truth.space.interior(sum(truth.operator_parts({"speed": np.array([speed])})))


@pytest.mark.parametrize("speed", [1, 200, 1e6])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("cycle", [None, np.copy, lambda rows: rows * np.inf])
def test_gmres_equals_a_direct_solve(truth, speed, transposed, cycle, monkeypatch):
    """A `cycle` that stalls or overflows gives way to an incomplete factorisation."""
    if cycle:
        monkeypatch.setattr(Hierarchy, "precondition", staticmethod(cycle))
    else:
        monkeypatch.delattr(gmres, "spilu")
    matrix = matrix_at(truth, speed).T.tocsr() if transposed else matrix_at(truth, speed)
    loads = np.random.default_rng(0).random((2, matrix.shape[0])) * [[1], [0]]
    solutions = truth.space.solver("amg").factorise(matrix)(loads, np.ones(loads.shape))
    expected = spsolve(matrix.tocsc(), loads[0])
    assert np.abs(solutions[0] - expected).max() < 1e-8 * np.abs(expected).max()
    assert not solutions[1].any()


def test_a_singular_system_is_an_error(truth):
    matrix = matrix_at(truth, 10)
    singular = (matrix - diags(matrix @ np.ones(matrix.shape[0]))).tocsr()
    with pytest.raises(SolverError, match="GMRES did not converge"):
        truth.space.solver("amg").factorise(singular)(np.ones((1, matrix.shape[0])), None)


def test_a_large_flow_in_3d_builds_with_gmres(monkeypatch):
    monkeypatch.setattr(solver, "_MOST_FOR_LU", 1000)
    write(STIRRED, "1e6", "100")
    greedy = stages.run("problem.toml", until="greedy")[-1]
    assert greedy.summary["solver"] == "gmres" and not greedy.shortfall
    methods = stages.evaluate(solver="scipy", samples=5).summary["methods"]
    assert_certified(methods)
    assert methods["rb-galerkin"]["rel_energy"]["max"] < 1e-5


@pytest.mark.parametrize(("shift", "is_definite"), [(0.5, 0), (0.9999, 0), (1.01, 1), (5, 1)])
def test_multigrid_tells_definiteness_as_arpack_does(truth, shift, is_definite):
    iterative = truth.space.solver("amg")
    product = iterative.inner_product
    cooling = symmetric_part(matrix_at(truth, 50)) - product - diags(product.diagonal())
    least = eigsh(cooling.tocsc(), 1, product.tocsc(), which="SA", return_eigenvectors=False)[0]
    assert iterative.is_definite((cooling - shift * least * product).tocsr()) == is_definite


def test_anchors_need_no_factorisation(monkeypatch):
    """The flow enters through a film, so only the whole operator is coercive."""
    flow = STIRRED[STIRRED.index("velocity") : STIRRED.index("[output")]
    inlet = 'velocity = ["speed", 0, 0]\n[boundary.left]\n'
    inlet += 'convection = { coefficient = "speed", ambient = 0 }\n'
    stages.mesh(write(STIRRED, flow, inlet, "1e6", "10", "[13, 13, 9]", "[8, 7, 6]"))
    monkeypatch.delattr(solver, "is_positive_definite")
    anchors, spectra = [], MatrixPencil.spectra
    monkeypatch.setattr(MatrixPencil, "spectra", lambda *a: anchors.append(a) or spectra(*a))
    assert not stages.greedy(solver="amg", tol=1e-3).shortfall and anchors
    assert_certified(stages.evaluate(solver="scipy", samples=20).summary["methods"])
