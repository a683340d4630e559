"""The kernel's passes over sparse matrices give what NumPy, SciPy and PyAMG give."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_support import needs_compiler, paths
from scipy.sparse import diags, random_array, tril, triu

from rbcli.kernel.sweeps import Operand, Sweeps, Triangle
from rbcli.solvers import lanes
from rbcli.solvers.solver import Solver

pytestmark = needs_compiler
CLOSE = {"rel": 1e-11, "abs": 1e-11}


def sparse(rows, columns, density, rng):
    return random_array((rows, columns), density=density, format="csr", random_state=rng)


def results(sweeps, matrix, square, diagonal, x, y, factors):
    """Every operation on the vectors x and y. Each result has a row for each lane."""
    size, found = len(diagonal), []
    a, b = factors.T.copy()
    for keep in (False, True, diagonal):
        found.append(sweeps.block(size, y))
        sweeps.multiply(Operand(matrix), sweeps.block(x.shape[1], x), found[-1], a, keep)
    for strict, is_upper in ((tril(square, -1), False), (triu(square, 1), True)):
        found.append(sweeps.block(size, np.nan * y))
        sweeps.sweep(Triangle(diagonal, strict, is_upper), sweeps.block(size, y), found[-1])
    found.append(sweeps.block(size, y))
    sweeps.combine(a, found[-1], b, found[0])
    return np.hstack([*(block.T for block in found), sweeps.dots(found[1], found[3])[:, None]])


@settings(max_examples=15)
@given(
    size=st.integers(1, 40),
    columns=st.integers(1, 40),
    density=st.sampled_from([0, 0.05, 0.3, 1]),
    seed=st.integers(0, 2**32 - 1),
)
def test_each_lane_of_each_path_equals_the_fallback(size, columns, density, seed):
    rng = np.random.default_rng(seed)
    matrix, square = sparse(size, columns, density, rng), sparse(size, size, density, rng)
    diagonal = (1 + size * rng.random(size)) * (rng.random(size) > 0.1)
    x, y, factors = (rng.standard_normal((8, count)) for count in (columns, size, 2))
    common = matrix, square, diagonal
    expected = np.vstack(
        [results(Sweeps(), *common, x[[i]], y[[i]], factors[[i]]) for i in range(8)]
    )
    for path in paths():
        for sweeps in path.sweeps:
            own = slice(sweeps.lanes)
            found = results(sweeps, *common, x[own], y[own], factors[own])
            assert found == pytest.approx(expected[own], **CLOSE)
        for differences in (False, True):
            compiled, plain = (
                np.array(each.terms(Operand(square), y[0], differences))
                for each in (path.sweeps[0], Sweeps())
            )
            assert compiled == pytest.approx(plain, **CLOSE)


def test_a_solve_is_the_same_on_every_path_and_with_any_threads(monkeypatch):
    rng = np.random.default_rng(0)
    edges = sparse(700, 700, 0.004, rng)
    edges = (edges + edges.T).tocsr()
    matrix, rows = (diags(edges.sum(axis=1) + 1e-3) - edges).tocsr(), rng.random((11, 700))

    def solved(available, threads=1):
        monkeypatch.setattr(lanes, "available_sweeps", lambda: available)
        monkeypatch.setattr(lanes, "thread_count", lambda: threads)
        solver = Solver(matrix, "amg")
        return np.array([solver.riesz(rows), solver.factorise(matrix).precondition(rows)])

    monkeypatch.setattr(lanes, "_THREADED_WORK", 0)
    expected = solved([Sweeps()])
    assert expected[0] @ matrix == pytest.approx(rows, abs=1e-8)
    for path in paths():
        alone = solved(path.sweeps)
        assert alone == pytest.approx(expected, rel=1e-9)
        assert solved(path.sweeps, threads=3) == pytest.approx(alone, rel=1e-11)


def test_a_copied_matrix_does_not_point_into_the_original():
    original = Operand(diags([2.0, 3.0]))
    copy, sweeps = pickle.loads(pickle.dumps(original)), paths()[-1].sweeps[0]
    original.matrix.data[:] = 0
    assert sweeps.terms(copy, np.ones(2), False)[0].tolist() == [2, 3]
