"""What multigrid proves of an inexact solve, against dense algebra, and when it gives way."""

import numpy as np
import pytest
from scipy.sparse import csr_matrix, diags, identity, kron

from rbcli.errors import SolverError
from rbcli.kernel.library import in_threads
from rbcli.solvers import multigrid
from rbcli.solvers.direct import SuperLU
from rbcli.solvers.solver import Solver


def conduction(side, contrast, dimension=2):
    """A grid that is held at its edges, whose links have random conductances."""
    line, eye = diags([1.0, -1.0], [0, -1], (side + 1, side)), identity(side)
    matrix, rng = 0, np.random.default_rng(1)
    for axis in range(dimension):
        gradient = identity(1)
        for other in range(dimension):
            gradient = kron(gradient, line if other == axis else eye)
        matrix += gradient.T @ diags(contrast ** rng.random(gradient.shape[0])) @ gradient
    return csr_matrix(matrix)


def poor_hierarchy(matrix):
    """Its one coarse vector is of no use, so the cycle's least eigenvalue is tiny."""
    useless = csr_matrix(np.eye(matrix.shape[0], 1))
    return multigrid.Hierarchy(matrix, [useless], True, None)


@pytest.mark.parametrize("contrast", [1, 1e6])
@pytest.mark.parametrize("is_poor", [False, True])
def test_the_limits_hold_for_the_vector_that_the_cycle_serves_worst(contrast, is_poor):
    matrix = conduction(18, contrast)
    hierarchy = poor_hierarchy(matrix) if is_poor else Solver(matrix, "amg")._riesz
    root = np.linalg.cholesky(matrix.toarray())
    values, vectors = np.linalg.eigh(root.T @ hierarchy.precondition(np.eye(len(root))) @ root)
    assert values[-1] <= 1 + 1e-9 and (values[0] < 0.1 or not is_poor)
    assert 0.5 * values[0] < hierarchy.least_eigenvalue <= values[0]
    functionals = (root @ vectors[:, [0, 5, -1]]).T  # each has the dual norm 1
    assert (hierarchy.norm_limits(functionals) >= 1).all()
    norms = hierarchy.dual_norms(functionals, 5e-4)
    assert (norms >= 1 - 1e-9).all() and (norms < 1.001).all()


def test_a_slow_mode_is_not_missed_for_being_well_hidden():
    """Two nodes are tied firmly to each other and weakly to the rest, so sweeps hardly help."""
    matrix = diags(np.ones(300)).tolil()
    matrix[5:7, 5:7] = [[1 + 1e-9, -1], [-1, 1 + 1e-9]]
    assert 1e-10 < poor_hierarchy(matrix.tocsr()).least_eigenvalue < 2.1e-9


def test_a_solve_stops_early_with_a_defect_within_what_was_allowed():
    matrix = conduction(30, 100)
    solver, rows = Solver(matrix, "amg"), np.random.default_rng(0).random((3, 900))
    allowed = np.array([1e-1, 1e-4, 1e-7])
    defects = rows - solver.riesz(rows, allowed) @ matrix
    true = Solver(matrix, "scipy").dual_norms(defects)
    assert (true <= solver.norm_limits(defects)).all() and (true > 1e-2 * allowed).all()
    assert (solver.norm_limits(defects) <= allowed).all()


def test_each_row_is_solved_with_its_own_sum_of_blocks():
    blocks = [conduction(20, 1), diags(np.arange(400) % 7 == 0, dtype=float).tocsr()]
    rng, solver = np.random.default_rng(0), Solver((blocks[0] + blocks[1]).tocsr(), "amg")
    weights, planted = 10 ** rng.uniform(-1, 1, (5, 2)), rng.random((5, 400))
    rows = sum(weights[:, [q]] * (planted @ block) for q, block in enumerate(blocks))
    found, converged = solver.solve_sums(blocks, weights, rows, np.full(5, 1e-10), 200)
    assert converged.all() and found == pytest.approx(planted, abs=1e-7)
    assert not solver.solve_sums(blocks, weights, rows, np.full(5, 1e-10), 2)[1].any()


def test_a_slow_iteration_gives_way_to_the_factorisation(monkeypatch):
    matrix, planted = conduction(20, 10), np.random.default_rng(0).random((2, 400))
    monkeypatch.setattr(multigrid, "_PATIENCE", 1)
    method = multigrid.Multigrid(matrix, True, None, np.zeros(0, int), SuperLU())
    assert method.factorise(matrix)(planted @ matrix, None) == pytest.approx(planted, abs=1e-10)


def test_auto_takes_multigrid_only_after_a_trial_solve(monkeypatch):
    pytest.importorskip("cvxopt")
    matrix = conduction(28, 1, dimension=3)
    assert Solver(matrix).method.name == "amg"
    monkeypatch.setattr(multigrid, "_QUICK", 1)
    solver = Solver(matrix)
    assert solver.method.name == "cholmod" and solver.exact


def test_a_failure_on_another_thread_reaches_the_caller():
    def fail():
        raise SolverError("It failed.", "Mend it.")

    with pytest.raises(SolverError, match="It failed"):
        in_threads([lambda: None, fail, fail], 3)
