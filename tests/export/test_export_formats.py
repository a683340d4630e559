"""Exported C and FMUs, compiled and run, against `predict`."""

import ctypes
import shutil
import subprocess
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from kernel_support import BENT, BRATU, RADIATING, STRICT, WALL, library_of, needs_compiler
from support import PLATE, ROOT, galerkin_model, rbdo, rbdo_json

import rbcli
from rbcli import stages
from rbcli.errors import InputError
from rbcli.export import c, fmu
from rbcli.export.interface import interface_of
from rbcli.kernel.build import compile_c
from rbcli.progress import SILENT

pytestmark = needs_compiler
ODD_NAME = 'a"*/ ??/ %s <&> \\ $x é'


@pytest.fixture(scope="module")
def _wall(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wall")
    (folder / "problem.toml").write_text(WALL)
    stages.run(folder / "problem.toml", folder / "artifacts", until="train")
    stages.export(folder / "model.h5", folder / "artifacts")
    return folder


@pytest.fixture
def wall(_wall, tmp_path):
    shutil.copytree(_wall, tmp_path, dirs_exist_ok=True)
    return rbcli.load("model.h5")


def ask(function, row, outputs):
    arrays = [np.array(row, float), np.zeros(outputs), np.zeros(outputs), np.zeros(1)]
    return function(*(array.ctypes for array in arrays)), *arrays[1:]


def samples(model, count):
    low, high = np.array(list(model.parameters.values())).T
    return np.vstack([low, high, np.random.default_rng(1).uniform(low, high, (count, len(low)))])


def assert_as_python(function, model):
    rows = samples(model, 30)
    answer = model.predict(dict(zip(model.parameters, rows.T, strict=True)))
    found = (ask(function, row, len(model.outputs)) for row in rows)
    codes, values, bounds, field = map(np.array, zip(*found, strict=True))
    assert not codes.any()
    for mine, theirs in ((values, answer.outputs), (bounds, answer.output_bounds)):
        np.testing.assert_allclose(mine.T, list(theirs.values()), rtol=1e-10, atol=1e-11)
    np.testing.assert_allclose(field[:, 0], answer.error_bound, rtol=1e-10, atol=1e-11)
    return answer


def test_c_answers_as_python_and_refuses_bad_parameters(wall):
    assert rbdo_json("export wall.c --format c")["header"] == "wall.h"
    predict = library_of("wall.c", "-O2").rbdo_predict
    assert set(assert_as_python(predict, wall).method) - {"network"}
    good = samples(wall, 0)[0]
    for bad, expected in ((4.99, 1), (40.01, 1), (np.nan, 2), (-np.inf, 2)):
        code, values, bounds, field = ask(predict, [good[0], bad, *good[2:]], 6)
        assert code == expected
        assert np.isnan(values).all()
        assert np.isinf([*bounds, *field]).all()
    assert predict(good.ctypes, None, None, None) == 0


def test_c_of_a_moving_mesh_and_of_format_1():
    model = galerkin_model(BENT)
    rbdo("export bent.c")
    assert_as_python(library_of("bent.c").rbdo_predict, model)
    assert "estimated, not proved" in Path("bent.h").read_text()
    old = rbcli.load(ROOT / "tests/fixtures/format-1/springs.h5")
    Path("old.c").write_text(c.sources(interface_of(old._bundle), "old").source)
    assert_as_python(library_of("old.c").old_predict, old)


def test_a_nonlinear_model_has_bounds_only_where_it_is_monotone():
    assert_as_python(library_of_problem(RADIATING, "a").rbdo_predict, rbcli.load("a/model.h5"))
    library = library_of_problem(RADIATING.replace("15", '"10 + u / 50"'), "b")
    answer = assert_as_python(library.rbdo_predict, model := rbcli.load("b/model.h5"))
    assert np.isinf(answer.error_bound).all()
    assert "infinite" in rbdo("export b.fmu --store b").stderr
    estimate = partial(library.rbdo_estimate_in, np.zeros(100_000).ctypes)
    code, _, errors, field = ask(estimate, samples(model, 0)[1], 1)
    expected = [0, answer.output_estimates["end"][1], answer.error_estimate[1]]
    np.testing.assert_allclose([code, *errors, *field], expected, 1e-7, 1e-11)


def library_of_problem(text, store):
    galerkin_model(text, store, size=3)
    return library_of(stages.export(f"{store}.c", store).path)


def test_thermal_runaway_is_a_code_and_no_answer():
    bundle = galerkin_model(BRATU, size=3)._bundle
    parameters = bundle.model.expansion.parameters
    parameters[0] = replace(parameters[0], high=600)
    Path("hot.c").write_text(c.sources(interface_of(bundle), "rbdo").source)
    code, values, bounds, _ = ask(library_of("hot.c").rbdo_predict, [600], 1)
    assert (code, np.isnan(values[0]), bounds[0]) == (3, True, np.inf)


def test_two_models_link_into_one_program(wall):
    rbdo("export a.c --prefix first")
    rbdo("export b.c --prefix second --model rb-galerkin")
    Path("main.c").write_text("""#include <stdio.h>
        #include "a.h"
        #include "b.h"
        static double work[SECOND_WORK];
        int main(void) {
            double k[FIRST_PARAMETERS] = {1, 10, 290, 5, 0.1}, a[FIRST_OUTPUTS], b[SECOND_OUTPUTS];
            if (first_predict(k, a, 0, 0) || second_predict_in(work, k, b, 0, 0)) return 1;
            return printf("%s %.17g %.17g", second_output_names[1], a[1], b[1]) < 0;
        }""")
    compile_c([*STRICT, "main.c", "a.c", "b.c", "-lm", "-o", "main"])
    name, *values = subprocess.check_output([Path("main").resolve()], text=True).split()
    query = dict(zip(wall.parameters, [1, 10, 290, 5, 0.1], strict=True))
    expected = [wall.predict(query, method=m).outputs[name][0] for m in (None, "galerkin")]
    np.testing.assert_allclose(np.array(values, float), expected, rtol=1e-10)


def test_names_stay_data():
    bundle = galerkin_model(PLATE, size=3)._bundle
    bundle = replace(bundle, problem_name=f"{ODD_NAME}\n#error\0", notices=[f"{ODD_NAME} \\\n*/"])
    first, second = bundle.model.functionals.outputs
    first.name = ODD_NAME
    Path("odd.c").write_text(c.sources(interface_of(bundle), "rbdo").source)
    names = (ctypes.c_char_p * 3).in_dll(library_of("odd.c"), "rbdo_output_names")
    assert list(names) == [ODD_NAME.encode(), b"middle", None]
    fmu.write(Path("3 é-odd.fmu"), interface_of(bundle), SILENT)
    assert validate_fmu("3 é-odd.fmu") == []
    assert fmpy.read_model_description("3 é-odd.fmu").modelVariables[2].name == ODD_NAME
    for second.name in (f"{ODD_NAME}_bound", "k1", "bell\a"):
        with pytest.raises(InputError, match="distinct, printable"):
            fmu.write(Path("3 é-odd.fmu"), interface_of(bundle), SILENT)


def test_an_fmu_is_valid_and_simulates(wall):
    assert rbdo_json("export wall.fmu --format fmu")["binary"]
    assert validate_fmu("wall.fmu") == []
    held = {"k": 0.5, "inside": 293, "q": 100, "at": 0.2}
    ramp = np.array([(0, 5), (1, 40)], [("time", float), ("h", float)])
    names = ["h", "loss", "loss_bound", "error_bound"]
    options = {"start_values": held, "input": ramp, "output": names, "output_interval": 0.25}
    found = fmpy.simulate_fmu("wall.fmu", stop_time=1, **options)
    answer = wall.predict(held | {"h": found["h"]})
    assert len(set(found["h"])) > 3
    expected = answer.outputs["loss"], answer.output_bounds["loss"], answer.error_bound
    np.testing.assert_allclose([found[name] for name in names[1:]], expected, 1e-10, 1e-11)

    folder = fmpy.extract("wall.fmu", Path("unit").resolve())
    compile_c([*STRICT, "-fsyntax-only", "unit/sources/wall.c"])
    description, messages = fmpy.read_model_description(folder), []
    logger = {"logger": lambda *parts: messages.append(parts[-1].decode())}
    one, two = (fmpy.instantiate_fmu(folder, description, **logger) for _ in range(2))
    rows, loss = samples(wall, 0), [6]
    for unit, row in zip((one, two), rows, strict=True):
        unit.enterInitializationMode()
        unit.setReal(range(5), row)
        unit.exitInitializationMode()
    expected = wall.predict(dict(zip(wall.parameters, rows.T, strict=True))).outputs["loss"]
    np.testing.assert_allclose(one.getReal(loss) + two.getReal(loss), expected, 1e-10)
    saved = two.getFMUstate()
    two.setReal([1], [41])
    with pytest.raises(FMICallException):
        two.doStep(0, 1)
    assert "outside its range" in messages[-1]
    two.setFMUstate(saved)
    two.freeFMUstate(saved)
    np.testing.assert_allclose(one.getReal(loss) + two.getReal(loss), expected, 1e-10)
    for unit in (one, two):
        unit.terminate()
        unit.freeInstance()


def test_without_a_compiler_an_fmu_has_its_sources(wall, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    for _ in range(2):
        assert "no binary" in rbdo("export wall.fmu").stderr
    assert zipfile.ZipFile("wall.fmu").namelist() == ["modelDescription.xml", "sources/wall.c"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("m.h5 --format c", "does not end in .c"),
        ("m.c --format rust", "unknown format"),
        ("m.c --prefix 3d", "cannot begin a name"),
        ("m.fmu --prefix wall", "--format c"),
        ("mine.c", "mine.h exists"),
        ("mine.fmu", "mine.fmu exists"),
    ],
)
def test_bad_requests_lose_nothing(wall, line, cause):
    for name in ("mine.h", "mine.fmu"):
        Path(name).write_text("mine")
    before = set(Path().iterdir())
    assert cause in rbdo(f"export {line}", 2).stderr
    assert set(Path().iterdir()) == before
    assert Path("mine.h").read_text() == Path("mine.fmu").read_text() == "mine"


@pytest.mark.parametrize("file", ["model.c", "model.fmu"])
def test_a_model_that_needs_the_mesh_is_refused(file):
    galerkin_model(PLATE.replace('"k2"', '"where(x < k2, 1, 0)"'), size=3)
    assert "pass over the mesh" in " ".join(rbdo(f"export {file}", 2).stderr.split())
    assert not list(Path().glob("*model*"))
