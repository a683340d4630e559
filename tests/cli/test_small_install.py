"""The install for queries. `make small` names a real one; otherwise other imports are blocked."""

import json
import os
import shutil
import subprocess
import sys
import tomllib

import pytest
from support import ROOT

FIXTURES = ROOT / "tests/fixtures"
BLOCK = """
import sys
from importlib.machinery import PathFinder
ABSENT = ("torch", "dask", "distributed", "matplotlib", "gmsh", "pygmsh", "filelock", "skfem",
          "cvxopt", "starlette", "uvicorn")
find = PathFinder.find_spec
PathFinder.find_spec = lambda name, *more: None if name in ABSENT else find(name, *more)
"""
COMMANDS = """
import contextlib, io, json, sys
from rbcli.cli.main import main
results = []
for line in json.loads(sys.argv[1]):
    sys.argv, out, code = ["rbdo", *line.split(), "--json"], io.StringIO(), 0
    with contextlib.redirect_stdout(out):
        try:
            main()
        except SystemExit as end:
            code = end.code
    results.append([code, json.loads(out.getvalue())])
print(json.dumps(results))
"""


def small_python(script, *arguments):
    python = os.environ.get("RBDO_TEST_PYTHON")
    command = [python, "-I", "-c", script] if python else [sys.executable, "-c", BLOCK + script]
    done = subprocess.run([*command, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_kind_of_bundle_answers_from_the_shell(version):
    shutil.copytree(FIXTURES / f"format-{version}", ".", dirs_exist_ok=True)
    answers = json.loads((FIXTURES / f"format-{version}/answers.json").read_text())
    lines = [line for line in answers if "--store" not in line]
    with_files = [f"{line} --fields u{i}.h5 --out a{i}.csv" for i, line in enumerate(lines)]
    results = small_python(COMMANDS, json.dumps(with_files * 2))  # the second time replaces them
    for line, (code, printed) in zip(lines * 2, results, strict=True):
        assert code == 0, printed
        for name, value in answers[line]["outputs"].items():
            assert printed["results"][0]["outputs"][name] == pytest.approx(value, rel=1e-6)


def test_python_answers_and_a_command_that_needs_more_names_the_package():
    shutil.copytree(FIXTURES / "format-3", ".", dirs_exist_ok=True)
    query = "import rbcli; print(rbcli.load('rod.h5').predict({'heat': 4}).outputs['end'][0])"
    assert small_python(query) == pytest.approx(50 + 4 * 3 / 2)
    lines = ["run pad.toml", "train --store pad", "report --store pad", "plot --store pad"]
    study = "optimize pad.h5 --minimize hottest --set q=300"
    *refused, (code, printed) = small_python(COMMANDS, json.dumps([*lines, study]))
    assert code == 0, printed
    for code, printed in refused:
        assert code == 2, printed
        assert printed["error"]["cause"].startswith("This needs the package ")


def test_its_packages_are_some_of_the_whole_installs():
    small, whole = (
        set(tomllib.loads((ROOT / name).read_text())["project"]["dependencies"])
        for name in ("query/pyproject.toml", "pyproject.toml")
    )
    assert small < whole
