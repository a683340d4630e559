"""Stores and bundles that rbdo 0.1.0 wrote. Later versions must open them: never regenerate."""

import json
import shutil
from pathlib import Path

import pytest
from support import ROOT, assert_certified, rbdo, rbdo_json

FIXTURES = ROOT / "tests/fixtures/format-1"


@pytest.fixture(autouse=True)
def _copied(tmp_path):
    shutil.copytree(FIXTURES, tmp_path, dirs_exist_ok=True)


@pytest.mark.parametrize("line", json.loads((FIXTURES / "answers.json").read_text()))
def test_the_answers_are_those_given_then(line):
    expected, (found,) = (
        json.loads(Path("answers.json").read_text())[line],
        rbdo_json(line)["results"],
    )
    for key, value in expected.items():
        is_numeric = isinstance(value, dict | float)
        assert found[key] == (pytest.approx(value, rel=1e-6) if is_numeric else value), key


def test_two_springs_in_series():
    (found,) = rbdo_json("predict springs.h5 --set k=2.5 --method galerkin")["results"]
    assert found["outputs"]["end"] == pytest.approx(1 + 1 / 2.5)


@pytest.mark.parametrize(("store", "artifacts"), [("moving", 11), ("springs", 4)])
def test_a_store_is_whole_and_its_stages_go_on(store, artifacts):
    states = [row["state"] for row in rbdo_json(f"status --store {store}")["artifacts"].values()]
    assert states.count("up-to-date") == artifacts
    rbdo(f"report --store {store}")
    assert_certified(rbdo_json(f"eval --samples 8 --store {store}")["methods"])
    for line in ("pod", "greedy", "train", "export new.h5"):
        rbdo(f"{line} --store {store}")
