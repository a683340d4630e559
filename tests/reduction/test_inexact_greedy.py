"""The greedy whose solves stop early: its bounds against dense solves, and its trunk's size."""

import numpy as np
import pytest
from support import dense_solve, edge_load, galerkin_model, norm, stiffness, write

import rbcli
from rbcli import stages
from rbcli.bounds.residual import Residual
from rbcli.progress import SILENT
from rbcli.reduction import reducer
from rbcli.reduction.bases import inexact
from rbcli.truth.system import LiftedSystem
from rbcli.workspace import systems
from rbcli.workspace.folder import opened

STRIPES = """
parameters.a = { range = [0.1, 10], scale = "log" }
parameters.b = { range = [0.1, 10], scale = "log" }
parameters.q = [0.5, 2]
mesh = { box = [[0, 0], [1, 1]], nodes = [21, 21] }
equation.diffusion = 1
region.one = { where = "0.2 < x < 0.5 and y < 0.6", diffusion = "a" }
region.two = { where = "x > 0.6 and 0.3 < y < 0.8", diffusion = "b" }
boundary.top.dirichlet = "x"
boundary.bottom.flux = "q"
output.base.mean = "bottom"
greedy.samples = 150
"""


def true_errors(model):
    """Return the answers at some parameters, with the true errors of the field and the output."""
    rng, (points, cells) = np.random.default_rng(3), (model.points, model.cells)
    a, b, q = *10 ** rng.uniform(-1, 1, (2, 12)), rng.uniform(0.5, 2, 12)
    answer, (x, y) = model.predict({"a": a, "b": b, "q": q}), points[cells].mean(axis=1).T
    base, top = edge_load(points, points[:, 1] == 0), points[:, 1] == 1
    energy, errors = stiffness(points, cells), []
    for row, u in enumerate(answer.fields()):
        conductivity = np.where((abs(x - 0.35) < 0.15) & (y < 0.6), a[row], 1)
        conductivity[(x > 0.6) & (abs(y - 0.55) < 0.25)] = b[row]
        matrix = stiffness(points, cells, conductivity)
        truth = dense_solve(matrix, q[row] * base, top, points[:, 0])
        errors.append([norm(u - truth, energy), abs(answer.outputs["base"][row] - base @ truth)])
    return answer, *np.transpose(errors)


def built(store="artifacts", **settings):
    model = galerkin_model(STRIPES, store, **settings)
    answer, field, output = true_errors(model)
    assert (field <= answer.error_bound).all()
    assert (output <= answer.output_bounds["base"] + 1e-13).all()
    return model, answer, field


def lifted_system(text, solver):
    stages.mesh(write(text), "artifacts")
    with opened("artifacts", SILENT) as workspace:
        return LiftedSystem(systems.system(workspace), solver)


def test_the_model_is_as_good_as_with_a_factorisation():
    (exact, its, _), (rough, own, _) = (built(s, solver=s, tol=1e-4) for s in ("scipy", "amg"))
    assert exact._bundle.model.estimator.remainder is None
    assert rough._bundle.model.estimator.remainder.max() > 1e-6
    assert rough.size <= 1.25 * exact.size and own.relative_error_bound.max() <= 1e-4
    assert np.median(own.output_bounds["base"]) < 5 * np.median(its.output_bounds["base"])


def test_the_bounds_hold_however_rough_the_representers_are(monkeypatch):
    monkeypatch.setattr(reducer, "_SHARE", 1e3)
    monkeypatch.setattr(inexact, "_REMAINDER_SHARE", np.inf)
    _, answer, _ = built(solver="amg", tol=1e-3, max_size=5)
    parts = Residual.slack_parts
    monkeypatch.setattr(Residual, "slack_parts", lambda *given: (0.0, parts(*given)[1]))
    without = true_errors(rbcli.load("artifacts/model.h5"))[0]
    assert (answer.error_bound > 1.01 * without.error_bound).all()


@pytest.mark.parametrize("target", [1e-3, 1e3])
def test_the_slack_covers_each_rough_representer(target, monkeypatch):
    monkeypatch.setattr(reducer, "_SHARE", target)
    lifted = lifted_system(STRIPES, "amg")
    own, inner_product = reducer.Reducer(lifted), lifted.solver.inner_product.toarray()
    weights = lifted.system.expansion.weights(dict.fromkeys("abq", np.array([0.5, 2.0])), 2)
    vectors = np.random.default_rng(0).random((3, len(inner_product)))
    own.extend(vectors, reducer.Targets(weights, np.ones(2)))
    functionals = np.vstack([lifted.loads, *map(lifted.sparse.images, own.basis())])
    found = own.representers_of(np.eye(len(functionals)))
    errors = found - np.linalg.solve(inner_product, functionals.T).T
    errors = np.sqrt(np.vecdot(errors @ inner_product, errors))
    assert (errors <= own.residual.slack + 1e-13).all() and errors.max() > 1e-5


def test_representers_that_prove_too_rough_are_computed_again(monkeypatch):
    monkeypatch.setattr(reducer, "_SHARE", 30)
    model, answer, _ = built(solver="amg", tol=1e-3, duals=False)
    assert model._bundle.model.estimator.remainder is None
    assert answer.relative_error_bound.max() <= 1e-3


def test_a_tight_tolerance_is_met():
    assert (
        built(solver="amg", tol=1e-8, samples=60, duals=False)[1].relative_error_bound.max() <= 1e-8
    )


@pytest.mark.parametrize("flow", ["", 'equation.velocity = [0, "a"]'])
def test_a_block_of_vectors_gives_the_dense_projection_and_norms(flow):
    lifted = lifted_system(STRIPES.replace("[21, 21]", "[11, 11]") + flow, "auto")
    own, vectors = reducer.Reducer(lifted), np.random.default_rng(0).random((5, 110))
    assert own.extend(vectors[:2]) == 2 and own.extend(vectors) == 3
    basis, trunk = own.basis(), own.trunk.rows
    images = [lifted.space.restrict(basis @ block.T) for block in lifted.system.operator]
    projected = np.array([trunk @ each.T for each in images])
    assert own.system.operator == pytest.approx(projected[:, :, 1:], abs=1e-12)
    assert own.system.lifting[0] == pytest.approx(projected[:, :, 0], abs=1e-12)
    functionals = np.vstack([lifted.loads, *np.swapaxes(images, 0, 1)])
    representers = np.linalg.solve(lifted.solver.inner_product.toarray(), functionals.T).T
    rows = own.residual.representers
    assert rows @ rows.T == pytest.approx(functionals @ representers.T, abs=1e-9)
    assert own.representers_of(np.eye(len(rows))) == pytest.approx(representers, abs=1e-8)


def test_an_output_tolerance_is_met_although_a_sample_has_no_load():
    """The bound is then the rounding of the offset alone, beside a rise of zero."""
    changes = ('dirichlet = "x"', "dirichlet = 300", "[0.5, 2]", "[0, 2]")
    stages.mesh(write(STRIPES, *changes), "artifacts")
    found = stages.greedy("artifacts", solver="amg", tol=1e-5, target="outputs").summary
    assert found["stop_reason"] == "tolerance"
