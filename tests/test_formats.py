"""Stores and bundles that releases wrote. Later versions must open them: never regenerate."""

import json
import shutil

import pytest
from support import ROOT, assert_certified, rbdo, rbdo_json

FIXTURES = ROOT / "tests/fixtures"
ANSWERS = {
    (version, line): expected
    for version in (1, 2, 3)
    for line, expected in json.loads(
        (FIXTURES / f"format-{version}/answers.json").read_text()
    ).items()
}


def copy(version):
    shutil.copytree(FIXTURES / f"format-{version}", ".", dirs_exist_ok=True)


def close_to(value):
    if isinstance(value, dict):
        return {key: close_to(item) for key, item in value.items()}
    return pytest.approx(value, rel=1e-6, abs=1e-10) if isinstance(value, list | float) else value


@pytest.mark.parametrize(("version", "line"), ANSWERS)
def test_the_answers_are_those_given_then(version, line):
    copy(version)
    (found,) = rbdo_json(line)["results"]
    for key, value in ANSWERS[version, line].items():
        assert found[key] == close_to(value), key


def test_two_springs_in_series():
    copy(1)
    (found,) = rbdo_json("predict springs.h5 --set k=2.5 --method galerkin")["results"]
    assert found["outputs"]["end"] == pytest.approx(1 + 1 / 2.5)


@pytest.mark.parametrize(
    ("version", "store", "artifacts"),
    [(1, "moving", 11), (1, "springs", 4), (2, "wall", 6), (3, "pad", 5), (3, "rod", 2)],
)
def test_a_store_is_whole_and_its_stages_go_on(version, store, artifacts):
    copy(version)
    states = [row["state"] for row in rbdo_json(f"status --store {store}")["artifacts"].values()]
    assert states.count("up-to-date") == artifacts
    rbdo(f"report --store {store}")
    assert_certified(rbdo_json(f"eval --samples 8 --store {store}")["methods"])
    for line in ("pod", "greedy", "train --epochs 2", "export new.h5"):
        rbdo(f"{line} --store {store}")


def test_a_store_of_an_earlier_release_says_what_it_may_have_wrong():
    copy(2)
    assert "built by rbdo 0.2.0" in rbdo("run wall.toml --store wall --until greedy").stderr
    shown = rbdo("predict wall.h5 --set k=2 --set c=0.4 --set air=290").stderr
    assert "can be far too small" in shown


def test_a_store_of_a_flow_in_time_keeps_the_finite_element_problem_that_it_was_built_for():
    copy(2)
    methods = rbdo_json("eval --samples 4 --store front")["methods"]
    assert_certified(methods)
    assert methods["rb-galerkin"]["rel_l2"]["max"] < 1e-10
