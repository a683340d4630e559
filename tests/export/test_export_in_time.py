"""Exported C and FMUs of models in time, stepped, against `predict`."""

import ctypes
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from kernel_support import STRICT, library_of, needs_compiler
from support import galerkin_model, rbdo

from rbcli.kernel.build import compile_c

pytestmark = needs_compiler
SLAB = """
parameters = { q = [0, 4], k = { range = [0.2, 5], scale = "log" }, g = [-1, 1] }
time = { end = 1, step = 0.05 }
mesh = { box = [[0, 0], [1, 1]], nodes = [7, 7] }
equation = { diffusion = 1, capacity = 2, initial = "300 + k * x * y + x" }
region.right = { where = "x > 0.5", diffusion = "k", capacity = "1 / k" }
boundary = { left.dirichlet = "300 + g * y * cos(time)", top.flux = "q" }
greedy = { size = 9, samples = 60 }
eim = { samples = 40, tol = 1e-3 }

[output]
mean.mean = "domain"
held.flow = "left"
hottest.max = "domain"
spread.formula = "hottest - mean"
"""
STEADY = SLAB.replace('"300 + k * x * y + x"', '"steady"')
CARRIED = STEADY.replace("capacity = 2,", 'capacity = 2, velocity = ["3 * y", 0],').replace(
    ', capacity = "1 / k"', ""
)
SPOT = SLAB.replace('flux = "q"', 'flux = "q * exp(-(x - time)^4)"').replace("d.flow", "d.mean")


def stepped(library, parameters, step, inputs):
    """Codes, outputs, their bounds and the history's bound, with one row a time."""
    state, count = np.zeros(100_000), 1 + len(inputs)
    values, bounds, field = np.zeros((count, 4)), np.zeros((count, 4)), np.zeros((count, 1))
    first = state.ctypes, np.array(parameters, float).ctypes, ctypes.c_double(step)
    codes = [library.rbdo_start(*first, values[0].ctypes, bounds[0].ctypes)]
    for n, row in enumerate(inputs, 1):
        arrays = state, np.array(row, float), values[n], bounds[n], field[n]
        codes.append(library.rbdo_step(*(array.ctypes for array in arrays)))
    return codes, values, bounds, field[:, 0]


def assert_as_python(answer, values, bounds, field):
    expected = [np.vstack([*part.values()]).T for part in (answer.outputs, answer.output_bounds)]
    np.testing.assert_allclose(values, expected[0], 1e-9, 1e-6)
    # C cannot know the end of the time, so its contour is another, and so are its bounds.
    assert (expected[1] / 4 <= bounds + 1e-9).all() and (bounds <= 4 * expected[1] + 1e-9).all()
    assert 0.25 < field / answer.error_bound[0] < 4


@pytest.mark.parametrize("text", [SLAB, CARRIED, SPOT], ids=["spatial", "carried", "spot"])
def test_c_steps_as_python_does(text):
    model = galerkin_model(text)
    rbdo("export slab.c")
    library, rng = library_of("slab.c"), np.random.default_rng(0)
    if text is CARRIED:  # with a flow C takes equal steps, which converge to Python's answer
        history = {"time": [0, 1], "q": [0, 4], "g": [0, 0]}
        expected, errors = model.predict({"k": 2}, history=history).outputs["mean"][0, -1], []
        for count in (10, 20):
            ramp = np.outer(np.arange(1, count + 1) / count, [4, 0])
            _, values, bounds, _ = stepped(library, [0, 2, 0], 1 / count, ramp)
            errors.append(values[-1, 0] - expected)
        assert 3 < errors[0] / errors[1] < 5 and np.isfinite(bounds).all()
    for k, count in () if text is CARRIED else ((0.2, 20), (3, 70), (5, 1)):
        inputs = rng.uniform([0, -1], [4, 1], (count + 1, 2))
        history = {"time": np.linspace(0, 1, count + 1), "q": inputs[:, 0], "g": inputs[:, 1]}
        answer = model.predict({"k": k}, history=history, step=1 / count)
        assert answer.certified.all()
        codes, values, bounds, field = stepped(
            library, np.insert(inputs[0], 1, k), 1 / count, inputs[1:]
        )
        assert not any(codes)
        assert_as_python(answer, values, bounds, field[-1])

    codes, values, bounds, _ = stepped(library, [1, 2, 0], 0.4, [[1, 0]] * 3)
    assert np.isinf(bounds).any(axis=1).tolist() == [False] * 3 + [text is SPOT]
    codes, refused, *_ = stepped(library, [1, 2, 0], 0.4, [[5, 0], [1, 0], [1, np.nan], [1, 0]])
    assert codes == [0, 1, 0, 2, 0]
    assert (refused[::2] == values[:3]).all() and np.isnan(refused[1::2]).all()
    for k, step in ((6, 0.1), (2, 0), (2, np.inf)):
        assert all(stepped(library, [1, k, 0], step, [[1, 0]])[0])


def test_c_takes_steps_of_any_length_and_resolves_formulas_within_them():
    pulsed = 'flux = "q^2 * (sin(40 * time) > 0.3) + sqrt(time)"'
    model = galerkin_model(SLAB.replace('flux = "q"', pulsed))
    rbdo("export slab.c")
    library, state = library_of("slab.c", "-O1"), np.zeros(100_000)
    times = np.array([0, 1e-7, 0.3, 0.3 + 1e-16, 0.9, 2.5])
    held = np.array([[4, 1], [0, -1], [3, 0], [1, 0.5], [2, 0], [2, 0.0]])
    values, bounds = np.zeros((2, len(times), 4))
    first = state.ctypes, np.array([4, 2.0, 1]).ctypes, ctypes.c_double(1)
    assert library.rbdo_start(*first, values[0].ctypes, bounds[0].ctypes) == 0
    for n, length in enumerate(np.diff(times)):
        results = values[n + 1].ctypes, bounds[n + 1].ctypes, None
        step = state.ctypes, ctypes.c_double(length), held[n].ctypes, None
        assert library.rbdo_advance(*step, *results) == 0
    assert library.rbdo_advance(state.ctypes, ctypes.c_double(-1), *[None] * 5) == 1
    assert state[0] == pytest.approx(2.5, abs=1e-15)
    history = {"time": times, "q": held[:, 0], "g": held[:, 1]}
    answer, rows = model.predict({"k": 2}, history=history, hold=True, times=times), [0, 1, 2, 4, 5]
    expected = np.vstack([*answer.outputs.values()]).T
    np.testing.assert_allclose(values[rows], expected[rows], 1e-9, 1e-5)


def test_an_fmu_holds_its_inputs_over_each_communication_step():
    model = galerkin_model(STEADY)
    rbdo("export slab.fmu")
    assert validate_fmu("slab.fmu") == []
    pulse = {"time": [0, 0.375, 0.375, 0.5, 0.5, 1.25], "q": [1, 1, 4, 4, 0, 0]}
    table = np.array([*zip(*pulse.values(), strict=True)], [("time", float), ("q", float)])
    held, names = {"k": 3, "g": 0.5}, [*model.outputs, *(f"{n}_bound" for n in model.outputs)]
    options = {"start_values": held, "input": table, "output": [*names, "error_bound"]}
    found = fmpy.simulate_fmu("slab.fmu", stop_time=1.25, output_interval=0.125, **options)
    found = np.delete(found, 1)  # Python gives this row the bounds of twice its time
    answer = model.predict(held, history=pulse, times=found["time"])
    values, bounds = np.hsplit(np.column_stack([found[name] for name in names]), 2)
    bounds[0, 1] = answer.output_bounds["held"][0, 0]  # at time 0 the unit knows no step yet
    assert_as_python(answer, values, bounds, found["error_bound"][-1])

    folder = fmpy.extract("slab.fmu", Path("unit").resolve())
    compile_c([*STRICT, "-fsyntax-only", "unit/sources/slab.c"])
    description, messages = fmpy.read_model_description(folder), []
    kinds = [variable.causality for variable in description.modelVariables]
    assert kinds[:4] == ["input", "parameter", "input", "output"]
    logger = {"logger": lambda *parts: messages.append(parts[-1].decode())}
    one, two = (fmpy.instantiate_fmu(folder, description, **logger) for _ in range(2))
    for unit in (one, two):
        unit.enterInitializationMode()
        unit.exitInitializationMode()
        unit.setReal([0], [4])
        unit.doStep(0, 0.1)
    saved = two.getFMUstate()
    two.setReal([0], [0])
    two.doStep(0.1, 0.1)
    for misuse, words in (
        (lambda: two.doStep(0.2, -0.07), "not negative"),
        (lambda: two.setReal([1], [4]), "cannot change"),
    ):
        with pytest.raises(FMICallException):
            misuse()
        assert words in messages[-1]
    cooled = two.getReal([3])
    two.setFMUstate(saved)
    two.freeFMUstate(saved)
    for unit in (one, two):
        unit.doStep(0.1, 0.1)
    assert one.getReal([3]) == two.getReal([3]) > cooled
    for unit in (one, two):
        unit.freeInstance()


def test_an_initial_state_that_needs_the_mesh_is_refused():
    galerkin_model(SLAB.replace("k * x * y", "exp(k * x / 5)"))
    assert "pass over the mesh" in " ".join(rbdo("export slab.c", 2).stderr.split())
