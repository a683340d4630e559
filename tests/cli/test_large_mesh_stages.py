"""What `run`, `eval` and `converge` do to save time on a large mesh, tried on a small one."""

import numpy as np
import pytest
from support import assert_certified, rbdo, rbdo_json, write

from rbcli import stages
from rbcli.convergence import effort, pair
from rbcli.solvers import multigrid
from rbcli.system.solve import solve
from rbcli.truth import jobs

CHIP = """
[parameters]
k = { range = [0.5, 50], scale = "log" }
h = { range = [100, 10000], scale = "log" }
watts = [0, 5]
[mesh]
box = [[0, 0, 0], [0.02, 0.01, 0.004]]
nodes = [11, 9, 5]
[equation]
diffusion = "k"
[region.die]
where = "x < 0.006 and y < 0.005 and z < 0.001"
diffusion = 150
power = "watts"
[boundary.top]
convection = { coefficient = "h", ambient = 300 }
[output.junction]
mean = "die"
[converge]
skip = true
[train]
epochs = 1
"""


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chip")
    (folder / "chip.toml").write_text(CHIP)
    stages.run(folder / "chip.toml", folder / "store", until="greedy")
    return folder / "store"


def test_only_large_meshes_get_fewer_test_samples():
    assert (
        effort.affordable_tests(1000, 25_000, 2) == effort.affordable_tests(1000, 8000, 3) == 1000
    )
    assert effort.affordable_tests(1000, 19_000, 3) == 250
    assert effort.affordable_tests(1000, 10**6, 3) == 30


def test_run_says_how_many_samples_it_takes(store, monkeypatch):
    monkeypatch.setattr(effort, "_LARGE", 1)
    line = f"run {store.parent / 'chip.toml'} --store {store}"
    for _ in ("done", "up to date"):
        assert "tests the model on 30 samples" in rbdo(line).stderr
    write(CHIP + "[eval]\nsamples = 35\n", name=store.parent / "chip.toml")
    assert rbdo_json(line)["stages"]["eval"]["samples"] == 35


def test_an_inexact_truth_violates_no_bound(store, monkeypatch):
    monkeypatch.setattr(multigrid, "TOLERANCE", 1e-2)
    monkeypatch.setattr(jobs, "solve_from", lambda system, *_: solve(system))
    methods = stages.evaluate(store, solver="amg", samples=10).summary["methods"]
    assert methods["rb-galerkin"]["effectivity"]["min"] < 0.1  # the truth is the one that is off
    assert methods["rb-galerkin"]["bound_violations"] == 0
    assert methods["rb-galerkin"]["output_bound_violations"] == 0


def test_eval_starts_from_the_reduced_solution_and_leaves_it(store, monkeypatch):
    direct = stages.evaluate(store, solver="scipy", samples=10).summary["methods"]
    distances = []

    def watched(system, guess):
        x = solve(system, guess)
        distances.append(np.linalg.norm(x - guess) / np.linalg.norm(x))
        return x

    monkeypatch.setattr(jobs, "solve", watched)
    iterated = stages.evaluate(store, solver="amg", samples=10).summary["methods"]
    assert len(distances) == 10 and max(distances) < 1e-4
    errors = [own["rb-galerkin"]["rel_energy"]["mean"] for own in (direct, iterated)]
    assert errors[1] == pytest.approx(errors[0], rel=1e-3)
    assert_certified(iterated)


def test_converge_shares_the_solver_and_starts_from_the_reduced_solution(monkeypatch):
    write(CHIP, "skip = true", "samples = 4")
    with monkeypatch.context() as patch:
        patch.setattr(pair, "_DIRECT", np.inf)
        direct = stages.run("problem.toml", "direct", until="converge", solver="scipy")[-1]
    made, init, guesses = [], multigrid.Multigrid.__init__, []
    monkeypatch.setattr(multigrid.Multigrid, "__init__", lambda *a: made.append(a) or init(*a))
    monkeypatch.setattr(jobs, "solve", lambda s, guess: guesses.append(guess) or solve(s, guess))
    iterated = stages.run("problem.toml", until="converge", solver="amg")[-1]
    assert len(made) == 1 and len(guesses) >= 4
    errors = [own.summary["max_relative_error"] for own in (direct, iterated)]
    assert errors[1] == pytest.approx(errors[0], rel=1e-3)
