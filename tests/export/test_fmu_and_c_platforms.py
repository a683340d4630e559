"""What simulators and compilers do to an exported model: odd steps, traps, flags and linking."""

import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from kernel_support import STRICT, needs_compiler
from support import galerkin_model, rbdo, rbdo_json

from rbcli import stages
from rbcli.export.fmu import _place_of
from rbcli.kernel.build import BuildError, compile_c

pytestmark = needs_compiler
# A copper bar, nearly at one temperature, with 34.4 J/K and 0.5 W/K to the air.
BAR = """
time = { end = 300, step = 1 }
mesh = { box = [[0, 0], [0.01, 0.001]], nodes = [6, 2] }
equation = { diffusion = 1e7, capacity = 3.44e6, initial = 20 }
boundary.left.power = "P"
boundary.right.convection = { coefficient = "h", ambient = "air" }
output.mean = { mean = "domain", unit = "degC" }
greedy.samples = 60
[parameters]
P = { range = [0, 10], unit = "W" }
air = { range = [20, 40], reference = 20, unit = "degC" }
h = { range = [250, 750], unit = "W/(m2.K)" }
"""


def lumped(times):
    return 20 + 10 / 0.5 * -np.expm1(-times * 0.5 / 34.4)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bar")
    (folder / "bar.toml").write_text(BAR)
    stages.run(folder / "bar.toml", folder / "artifacts", until="greedy")
    for name in ("bar.fmu", "bar.c"):
        stages.export(folder / name, folder / "artifacts")
    return folder


@pytest.fixture
def bar(built):
    shutil.copytree(built, ".", dirs_exist_ok=True)


def stepped(file, spans, start, values, reference):
    folder = fmpy.extract(file, Path("unit").resolve())
    unit = fmpy.instantiate_fmu(folder, fmpy.read_model_description(folder), "CoSimulation")
    unit.setupExperiment(startTime=start)
    unit.setReal(list(values), list(values.values()))
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    found = []
    for span in spans:
        unit.doStep(start, span)
        start += span
        found += unit.getReal([reference])
    unit.freeInstance()
    return np.array(found)


SPANS = np.array([1e-16, 0.3, 7, 1e-16, 0, 0.0999999046, 0.1000001431, 55.5, 1e4])


@pytest.mark.parametrize("start", [0, -5, 1.7e9])
def test_any_step_from_any_start(bar, start):
    found = stepped("bar.fmu", SPANS, start, {0: 10 + 1e-12, 1: 293.15 - 273.15 - 1e-13}, 3)
    assert found == pytest.approx(lumped(SPANS.cumsum()), abs=1e-4)


@pytest.mark.parametrize("kind", ["ModelExchange", "CoSimulation"])
def test_both_kinds_follow_the_lumped_body(bar, kind):
    assert validate_fmu("bar.fmu") == []
    pulse = np.array(
        [(1000, 10), (1100, 10), (1100, 0), (1300, 0)], [("time", float), ("P", float)]
    )
    found = fmpy.simulate_fmu(
        "bar.fmu", start_time=1000, stop_time=1300, output_interval=5, fmi_type=kind, input=pulse,
        relative_tolerance=1e-7, output=["mean", "mean_bound"],
    )  # fmt: skip
    times = found["time"] - 1000
    assert found["mean"] == pytest.approx(
        lumped(times) - lumped((times - 100).clip(0)) + 20, abs=1e-3
    )
    assert np.isinf(found["mean_bound"]).all() == (kind == "ModelExchange")


def test_the_description_has_units_and_no_algebraic_loop(bar):
    description = fmpy.read_model_description("bar.fmu")
    units = {variable.name: variable.unit for variable in description.modelVariables}
    assert [*units.values()][:5] == ["W", "degC", "W/(m2.K)", "degC", "degC"]
    assert description.unitDefinitions[-1].baseUnit.offset == 273.15
    assert all(unknown.dependencies == [] for unknown in description.outputs)
    Path("bar.toml").write_text(BAR.replace('"W" }', '"kW" }'))
    rbdo("export bar.fmu")  # a unit is only a label, so the store is still current
    assert fmpy.read_model_description("bar.fmu").modelVariables[0].unit == "kW"


def test_two_units_link_into_one_program_and_the_binary_needs_no_hypot(bar):
    rbdo("export second.fmu")
    sources = [zipfile.ZipFile(f"{n}.fmu").extract(f"sources/{n}.c") for n in ("bar", "second")]
    Path("main.c").write_text(
        "const char *bar_fmi2GetVersion(void), *second_fmi2GetVersion(void);\n"
        "int main(void) { return *bar_fmi2GetVersion() != *second_fmi2GetVersion(); }\n"
    )
    compile_c([*STRICT, "-O0", "main.c", *sources, "-lm", "-o", "main"])
    subprocess.run(["./main"], check=True)
    archive = zipfile.ZipFile("bar.fmu")
    assert not re.search(rb"\0hypot\0|GLIBC_2\.3[5-9]", archive.read(archive.namelist()[-1]))


def test_the_binarys_folder_follows_its_header():
    windows = b"MZ".ljust(60) + (64).to_bytes(4, "little") + b"PE".ljust(24) + b"\x0b\x02"
    assert _place_of(windows, "a") == "binaries/win64/a.dll"
    assert _place_of(b"\x7fELF\x01", "a") == "binaries/linux32/a.so"
    assert _place_of(b"\xcf\xfa\xed\xfe", "a") == "binaries/darwin64/a.dylib"


@pytest.mark.parametrize(
    "flag", ["-fsingle-precision-constant", "-D_M_FP_FAST", "-D__DBL_MANT_DIG__=24", "-ffast-math"]
)
def test_short_doubles_and_fast_math_do_not_compile(bar, flag):
    with pytest.raises(BuildError, match=r"64.bit|IEEE"):
        compile_c([flag, "-w", "-fmax-errors=1", "-fsyntax-only", "bar.c"])


def test_c_raises_no_floating_point_exception(bar):
    Path("main.c").write_text("""
        #include <fenv.h>
        #include <math.h>
        #include "bar.h"
        int main(void) {
            static rbdo_state state;
            double given[] = {0, 20, 500}, inputs[] = {10, 20}, bad[] = {NAN, 20}, y, b, e;
            feclearexcept(FE_ALL_EXCEPT);
            int code = rbdo_start(&state, given, RBDO_STEP, &y, &b);
            for (int i = 0; !code && i < 50; i++) code = rbdo_step(&state, inputs, &y, &b, &e);
            if (rbdo_step(&state, bad, &y, &b, &e) != RBDO_NOT_FINITE) return 9;
            return code || fetestexcept(FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW);
        }
    """)
    compile_c(["-O1", "main.c", "bar.c", "-lm", "-o", "main"])
    subprocess.run(["./main"], check=True)


CHIP = """
parameters.h = [1e3, 1e4]
mesh = { box = [[0, 0, 0], [0.004, 0.004, 0.001]], nodes = [5, 3, 3] }
equation.diffusion = 100
boundary.bottom.convection = { coefficient = "h", ambient = 30 }
power_map.die = { on = "top", tiles = [2, 1], range = [0, 2] }
output.mean.mean = "domain"
greedy.samples = 60
"""
IN_TIME = "equation.capacity = 1.6e6\nequation.initial = 30\ntime = { end = 1, step = 0.1 }"


@pytest.mark.parametrize("time", ["", IN_TIME], ids=["steady", "in time"])
def test_the_tiles_of_a_power_map_are_inputs(time):
    answer = galerkin_model(CHIP + time).predict({"h": 4e3}, powers={"die": [[2, 0.5]]})
    rbdo("export chip.fmu")
    values = {"h": 4e3, "die.x0_y0": 2, "die.x1_y0": 0.5}
    found = fmpy.simulate_fmu("chip.fmu", stop_time=1, output_interval=0.5, start_values=values)[-1]
    means = answer.tile_means["die"].reshape(-1, 2)[-1]
    assert [found["die.x0_y0.mean"], found["die.x1_y0.mean"]] == pytest.approx(means)
    assert 0 < found["die.x0_y0.mean_bound"] < 0.5
    if time:
        assert [*rbdo_json("export z.csv --format foster --set h=4e3")["terms"]] == [*values][1:]


def test_a_model_with_a_flow_takes_any_step_and_offers_model_exchange():
    model = galerkin_model("""
        parameters = { inlet = [20, 60], q = [0, 1e4] }
        time = { end = 4, step = 0.005 }
        mesh = { box = [[0, 0], [0.1, 0.01]], nodes = [9, 2] }
        equation = { diffusion = 600, capacity = 4e6, velocity = [0.03, 0], initial = 25 }
        boundary = { left.dirichlet = "inlet", top.flux = "q" }
        output.outlet.mean = "right"
        greedy = { size = 16, samples = 40 }
    """)
    rbdo("export duct.fmu")
    spans, values = (
        [1e-16, 0.3, 1e-16, 0.0999999046, 0.1000001431, 1.2345, 2],
        {"inlet": 25, "q": 8e3},
    )
    times = np.cumsum(spans)
    expected = model.predict(values, times=np.unique(times)).outputs["outlet"][0]
    found = stepped("duct.fmu", spans, 1.7e9, {0: 25, 1: 8e3}, 2)
    assert found == pytest.approx(np.interp(times, np.unique(times), expected), abs=1e-4)
    options = {"fmi_type": "ModelExchange", "output_interval": 1, "relative_tolerance": 1e-8}
    found = fmpy.simulate_fmu("duct.fmu", start_values=values | {"inlet": 60}, **options)
    expected = model.predict(values | {"inlet": 60}, times=[1, 2, 3, 4]).outputs["outlet"][0]
    assert found["outlet"][1:] == pytest.approx(expected, abs=1e-2)
