"""Greedy and POD trunks and their bounds, against dense solves."""

import h5py
import numpy as np
import pytest
from support import (
    PLATE,
    assert_certified,
    edge_load,
    galerkin_model,
    mass,
    norm,
    plate_truth,
    rbdo,
    rbdo_json,
    stiffness,
    write,
)

import rbcli
from rbcli.solvers import multigrid


@pytest.mark.parametrize("size", [1, 3, 7])
def test_bounds_hold_and_are_sharp(size):
    model, rng = galerkin_model(PLATE, size=size), np.random.default_rng(1)
    k1, k2 = 10 ** rng.uniform(-1.5, 1.5, 30), rng.uniform(-3, 3, 30)
    answer = model.predict({"k1": k1, "k2": k2}, extrapolate=True)
    energy = stiffness(model.points, model.cells)
    base = edge_load(model.points, model.points[:, 1] == 0)
    for row, u in enumerate(answer.fields()):
        truth = plate_truth(model, k1[row], k2[row])
        error = norm(u - truth, energy)
        assert error <= answer.error_bound[row] <= 1.01 * max(k1[row], 1 / k1[row]) * error + 1e-11
        assert error / norm(truth, energy) <= answer.relative_error_bound[row]
        for name, exact in (("base", base @ truth), ("middle", truth[len(truth) // 2])):
            assert abs(answer.outputs[name][row] - exact) <= answer.output_bounds[name][row] + 1e-13


def test_a_compliant_output_has_the_squared_bound():
    answer = galerkin_model(PLATE, size=4).predict({"k1": 4.0, "k2": 1.0})
    assert answer.error_bound[0] < 1e-2
    assert answer.output_bounds["base"][0] == pytest.approx(answer.error_bound[0] ** 2, rel=0.01)


def test_bounds_hold_when_the_truth_solves_are_rough(monkeypatch):
    monkeypatch.setattr(multigrid, "TOLERANCE", 1e-4)
    model = galerkin_model(PLATE.replace("[13, 13]", "[25, 25]"), size=8, solver="amg")
    energy = stiffness(model.points, model.cells)
    for k1 in (0.1, 1.0, 3.0, 10.0):
        answer = model.predict({"k1": k1, "k2": 1.0})
        error = norm(answer.fields()[0] - plate_truth(model, k1, 1), energy)
        assert 1e-9 < error <= answer.error_bound[0] < 0.1


def test_example_1():
    rbdo("mesh heat-inclusion")
    assert rbdo_json("greedy --size 3")["truth_solves"] == 3
    methods = rbdo_json("eval --samples 200")["methods"]
    assert methods["rb-galerkin"]["rel_l2"]["mean"] <= 5e-7
    assert_certified(methods)
    (answer,) = rbdo_json("predict --set k1=10 --set k2=0.5")["results"]
    assert answer["outputs"]["base_temperature"] == pytest.approx(0.40718, rel=5e-3)
    tight = rbdo_json("greedy --tol 1e-11")
    assert tight["stop_reason"] == "tolerance" and tight["max_bound"] <= 1e-11


def test_an_unreachable_tolerance_stops_with_its_reason_and_a_usable_trunk():
    rbdo(f"mesh {write(PLATE)}")
    found = rbdo_json("greedy --tol 1e-18", code=4)
    assert found["stop_reason"] == "rounding" and found["size"] < 25
    assert "--max-size" in rbdo("greedy --max-size 2", code=4).stderr
    rbdo("predict --set k1=2 --set k2=1")


@pytest.mark.parametrize(
    "change",
    [
        ('flux = "k2"', 'flux = "1e-12 * k2"'),
        ("diffusion = 1\n", "diffusion = 1e6\n", '"k1"', '"1e6 * k1"'),
    ],
)
def test_units_change_neither_the_size_nor_the_relative_errors(change):
    def outcome(*replacements):
        found = rbdo_json(f"run {write(PLATE, '1e-8', '1e-4', *replacements)}")["stages"]
        rbdo("train --preset paper --width 16 --epochs 2")
        errors = [method["rel_l2"]["mean"] for method in rbdo_json("eval")["methods"].values()]
        return found["greedy"]["size"], errors

    (size, errors), (scaled_size, scaled_errors) = outcome(), outcome(*change)
    assert scaled_size == size and len(errors) == 3
    assert scaled_errors == pytest.approx(errors, rel=0.05)


def test_pod_is_the_dense_svd_in_the_energy_norm():
    rbdo(f"mesh {write(PLATE)}")
    rbdo("snapshots --samples 450")  # more than one chunk
    found = rbdo_json("pod --size 4")
    rbdo("export model.h5")
    model = rbcli.load("model.h5")
    with h5py.File("artifacts/snapshots.h5") as file:
        snapshots, k1, k2 = (
            file[name][()] for name in ("u", "queries/values/k1", "queries/values/k2")
        )
    assert snapshots[440] == pytest.approx(plate_truth(model, k1[440], k2[440]), abs=1e-12)
    free = model.points[:, 1] < 1
    root = np.linalg.cholesky(stiffness(model.points, model.cells)[free][:, free])
    singular = np.linalg.svd(snapshots[:, free] @ root, compute_uv=False)
    expected = np.linalg.norm(singular[4:]) / np.linalg.norm(singular)
    assert found["projection_error"] == pytest.approx(expected, rel=1e-6)


def test_eval_reports_the_errors_that_dense_solves_give(plate):
    rbdo("greedy --size 2")
    rbdo("train")
    found = rbdo_json("eval --samples 12")["methods"]["rb-deeponet"]
    rbdo("export model.h5")
    model = rbcli.load("model.h5")
    with h5py.File("artifacts/eval.h5") as file:
        values = {name: column[()] for name, column in file["values"].items()}
    truths = [plate_truth(model, *k) for k in zip(values["k1"], values["k2"], strict=True)]
    for key, form in (("rel_l2", mass), ("rel_energy", stiffness)):
        matrix = form(model.points, model.cells)
        pairs = zip(model.predict(values).fields(), truths, strict=True)
        errors = [norm(u - truth, matrix) / norm(truth, matrix) for u, truth in pairs]
        expected = {"mean": np.mean(errors), "p95": np.percentile(errors, 95), "max": max(errors)}
        assert found[key] == pytest.approx(expected, rel=1e-6)


def test_eval_counts_a_false_bound(plate, monkeypatch):
    from rbcli.bounds.coercivity import Coercivity

    monkeypatch.setattr(Coercivity, "lower_bound", lambda _, theta, __: np.full(len(theta), 1e3))
    found = rbdo_json("eval", code=4)["methods"]["rb-deeponet"]
    assert "violated" in rbdo("run problem.toml", code=4).stderr
    assert found["bound_violations"] == 40 and found["output_bound_violations"] > 0


@pytest.mark.parametrize(
    "problem", ["thermal-block", "thermal-fin", "heat-sink", "nafems-t4", "gaussian-source"]
)
def test_built_in_problems_are_certified(problem, request):
    if problem in ("thermal-fin", "heat-sink"):
        request.getfixturevalue("gmsh")
    rbdo(f"run {problem} --until greedy")
    methods = rbdo_json("eval --samples 40")["methods"]
    assert_certified(methods)
    assert methods["rb-galerkin"]["rel_l2"]["mean"] < 1e-4


def test_a_zero_solution_has_a_zero_bound(plate):
    for method in ("network", "galerkin"):
        answer = rbcli.load("model.h5").predict({"k1": 3, "k2": 0}, method=method, tol=1e-9)
        assert not answer.fields().any()
        assert answer.error_bound[0] == answer.relative_error_bound[0] == 0


def test_an_operator_that_is_not_coercive_is_not_certified(plate):
    (answer,) = rbdo_json("predict model.h5 --set k1=-2 --set k2=1 --extrapolate")["results"]
    assert answer["certified"] is False and answer["error_bound"] is None
