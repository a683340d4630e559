"""The verdict takes the worst of what is known, and claims rounding only where all agrees."""

import numpy as np
import pytest
from scipy import io, sparse
from support import FAMILY, rbdo, rbdo_json, write

import rbcli
from rbcli.report import verdict

ROUNDING = "as good as rounding allows"
ROD = """
[parameters]
q = [100, 900]
[mesh]
box = [[0, 0], [0.5, 0.1]]
nodes = [4, 3]
[equation]
diffusion = 5
[boundary]
left.flux = "q"
right.dirichlet = 300
[output]
T.mean = "left"
far.point = [0.25, 0.05]
"""
CHAIN = """
parameters.k = [1, 10]
operator = [{ file = "fixed.mtx" }, { file = "springs.mtx", coefficient = "k" }]
load = [{ file = "load.mtx" }]
"""
RUN = "run problem.toml --until converge"


def said(line=RUN):
    return "\n".join(rbdo_json(line)["verdict"]["lines"])


def chain(stiffness):
    """Five unknowns on springs, and apart from them one of the given stiffness, all of size 1."""
    springs = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (5, 5))
    io.mmwrite("fixed.mtx", sparse.block_diag([sparse.eye(5), [[stiffness]]]))
    io.mmwrite("springs.mtx", sparse.block_diag([springs, [[0.0]]]))
    io.mmwrite("load.mtx", np.array([[5, 1, 2, 1, 3, stiffness]]).T)
    write(CHAIN)


def test_rounding_is_claimed_until_eval_finds_otherwise(monkeypatch):
    write(ROD)
    assert ROUNDING in said() and ROUNDING in said("eval --samples 3")
    summary = verdict._summary

    def with_fault(key, value):
        def changed(workspace, name):
            found = summary(workspace, name)
            if name == "eval":
                found["methods"]["rb-galerkin"][key] = value
            return found

        monkeypatch.setattr(verdict, "_summary", changed)
        return said()

    text = with_fault("rel_l2", {"mean": 0.1, "max": 0.25})
    assert "`eval` found an error of 25 %" in text and ROUNDING not in text
    text = with_fault("bound_violations", 2)
    assert text.startswith("Bounds of") and "good" not in text


@pytest.mark.parametrize(("error", "words"), [(np.inf, "mesh unknown"), (1e3, "in doubt")])
def test_the_mesh_error_that_predict_states_counts(monkeypatch, error, words):
    write(ROD)
    rbdo(RUN)

    def stated(answer):
        q = answer.parameters["q"]
        return {"T": np.where(abs(q - 400) < 20, error, 0), "far": 0 * q}

    monkeypatch.setattr(rbcli.Answer, "mesh_errors", property(stated))
    assert words in (text := said()) and ROUNDING not in text


def test_rounding_is_not_claimed_while_the_mesh_is_unmeasured():
    chain(1.0)
    write(CHAIN + "greedy.size = 6")
    assert "not measured" in (text := said()).splitlines()[-1] and ROUNDING not in text


def test_a_small_relative_bound_does_not_hide_a_large_absolute_one():
    chain(1e30)
    found = rbdo_json(RUN)["verdict"]
    model = rbcli.load(rbcli.stages.export("chain.h5").path)
    matrix = 21 * np.eye(5) - 10 * (np.eye(5, k=1) + np.eye(5, k=-1))
    exact = np.linalg.solve(matrix, [5, 1, 2, 1, 3])
    error = np.abs(model.predict({"k": 10}).fields()[0, :5] - exact).max()
    assert error <= found["relative_errors"]["the field"]["model"] * max(exact.max(), 1) + 1e-12
    assert ROUNDING not in found["lines"][-1]


def test_a_load_that_vanishes_at_every_step_is_not_taken_for_none():
    text = ROD.replace('"q"', '"q * sin(2 * pi * time)^2"') + "[time]\nend = 50\nstep = 0.5"
    write(text, "diffusion = 5", "diffusion = 5\ncapacity = 200\ninitial = 300")
    found = rbdo_json("run problem.toml --until greedy")["verdict"]
    assert found["relative_errors"]["T"]["step"] < 1e-6
    (result,) = rbdo_json("predict --set q=500")["results"]
    assert result["outputs"]["T"][-1] > 300 + 1e3 * result["output_bounds"]["T"][-1]


def test_what_the_data_modes_lose_counts():
    write(FAMILY, "[modes]\ntol = 1e-7", "[modes]\ntol = 0.3", '[output.mean]\nmean = "domain"', "")
    found = rbdo_json(RUN)["verdict"]
    assert found["relative_errors"]["the field"]["model"] > 1e-3
    assert "data modes" in found["lines"][-1]
