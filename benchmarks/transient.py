"""Stepping in time: against pyMOR's parabolic reduced model, on long histories, and as C.

All in CPU time. The model is built once and kept in `work`.
"""

import ctypes
import os
import time
import tracemalloc

import numpy as np
from harness import WORK, at_least, at_most, least_cpu, main

import rbcli
from rbcli import stages
from rbcli.kernel.build import compile_c
from rbcli.threads import one_thread
from rbcli.workspace import systems
from rbcli.workspace.folder import Workspace

STEPS, SIZE = 1000, 50
PROBLEM = f"""
parameters = {{ k = {{ range = [0.1, 10], scale = "log" }}, p = [0, 1], q = [0, 1] }}
time = {{ end = 1, step = {1 / STEPS} }}
mesh = {{ box = [[0, 0], [1, 1]], nodes = [61, 61] }}
equation = {{ diffusion = 1, capacity = 1, initial = 0 }}
region.a = {{ where = "0.1 < x < 0.4 and 0.1 < y < 0.4", diffusion = "k", source = "p" }}
region.b = {{ where = "0.6 < x < 0.9 and 0.3 < y < 0.6", source = "q" }}
boundary.top.dirichlet = 0
output = {{ a.mean = "a", b.mean = "b" }}
"""
DRIVE = float(os.environ.get("RBDO_DRIVE_SECONDS", 1800))
MODULE = """
parameters.P = [0, 200]
time = { end = 1800, step = 1 }
mesh = { box = [[0, 0], [4e-3, 1e-4]], nodes = [401, 2] }
equation = { thickness = 1, diffusion = 390, capacity = 3.45e6, initial = 25 }
region.die = { where = "x < 1.2e-4", diffusion = 130, capacity = 1.63e6 }
region.ceramic = { where = "5e-4 < x < 9e-4", diffusion = 24, capacity = 3.03e6 }
boundary = { left.power = "P", right.convection = { coefficient = 2e4, ambient = 25 } }
output.junction.mean = "left"
"""
DRIVER = f"""
#include "stepper.h"
int drive(void) {{
    static rbdo_state state;
    double parameters[] = {{3, 0.5, 0.5}}, outputs[RBDO_OUTPUTS], bounds[RBDO_OUTPUTS];
    int code = rbdo_start(&state, parameters, RBDO_STEP, outputs, bounds);
    for (int n = 0; n < {STEPS}; n++) code |= rbdo_step(&state, parameters + 1, outputs, bounds, 0);
    return code;
}}
"""


def _model() -> rbcli.Model:
    if (WORK / "transient.h5").exists():
        return rbcli.load(WORK / "transient.h5")
    (WORK / "transient.toml").write_text(PROBLEM)
    stages.mesh(WORK / "transient.toml", WORK / "transient")
    stages.greedy(WORK / "transient", size=SIZE)
    return rbcli.load(stages.export(WORK / "transient.h5", WORK / "transient").path)


def _history() -> dict[str, np.ndarray]:
    times = np.linspace(0, 1, STEPS + 1)
    return {"time": times, "p": np.sin(20 * times) ** 2, "q": times}


@one_thread()
def versus_pymor() -> None:
    """Both give the outputs and an error bound, on the same matrices and the same trunk."""
    from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
    from pymor.core.logger import set_log_levels
    from pymor.models.basic import InstationaryModel
    from pymor.operators.constructions import LincombOperator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.parameters.functionals import ExpressionParameterFunctional as Formula
    from pymor.reductors.parabolic import ParabolicRBReductor

    set_log_levels({"pymor": "ERROR"})
    model = _model()
    system = systems.system(Workspace(WORK / "transient"))
    space = system.space
    outer, inner, mass = (NumpyMatrixOperator(space.interior(b).tocsc()) for b in system.operator)
    loads = [NumpyMatrixOperator(row[:, None]) for row in space.restrict(system.loads)]
    signals = [Formula(text, {"t": 1}) for text in ("sin(20 * t[0])**2", "t[0]")]
    full = InstationaryModel(
        1.0,
        mass.source.zeros(1),
        LincombOperator([outer, inner], [1.0, Formula("k[0]", {"k": 1})]),
        LincombOperator(loads, signals),
        mass,
        ImplicitEulerTimeStepper(STEPS),
        output_functional=NumpyMatrixOperator(space.restrict(system.functionals.toarray())),
        products={"l2": mass},
    )
    trunk = mass.source.from_numpy(space.coordinates(model._bundle.basis()).T)
    reduced = ParabolicRBReductor(
        full,
        trunk,
        NumpyMatrixOperator(space.interior(space.inner_product).tocsc()),
        Formula("min([0.5, k[0]])", {"k": 1}),
    ).reduce()
    history = _history()

    def theirs() -> np.ndarray:
        return reduced.compute(output=True, solution_error_estimate=True, mu=3.0)["output"]

    def ours(extremes: bool = False) -> np.ndarray:
        return model.predict({"k": 3.0}, history=history, extremes=extremes).outputs["a"][0]

    at_most("outputs' difference", np.abs(theirs()[0] - ours()).max() / ours().max(), 0.02)
    slow, fast, both = least_cpu(
        [theirs, lambda: [ours() for _ in range(10)], lambda: ours(True)], 7
    )
    detail = (
        f"| {1e3 * slow:.0f} ms | {1e2 * fast:.2f} ms | {1e3 * both:.2f} ms with the extremes |"
    )
    at_least("1000 steps with outputs and bounds, speed-up", 10 * slow / fast, 150, detail)


def growth() -> None:
    model, history, peaks = _model(), _history(), []
    runs = [lambda n=n: model.predict({"k": 3.0}, history=history, step=1 / n) for n in (1e5, 1e6)]
    for run in runs:
        tracemalloc.start()
        run()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    few, many = least_cpu(runs, 2)
    at_most("ten times the steps, time", many / few, 12, f"{many:.2f} s / {few:.2f} s")
    detail = f"{peaks[1] / 1e6:.0f} MB / {peaks[0] / 1e6:.0f} MB"
    at_most("ten times the steps, memory", peaks[1] / peaks[0], 12, detail)


def drive_cycle() -> None:
    """A power module under pulses at 10 kHz, whose height and duty follow a drive of 30 minutes."""
    (WORK / "module.toml").write_text(MODULE)
    stages.mesh(WORK / "module.toml", WORK / "module")
    stages.greedy(WORK / "module")
    model = rbcli.load(stages.export(WORK / "module.h5", WORK / "module").path)
    starts = np.arange(round(1e4 * DRIVE)) * 1e-4
    demand = np.sin(starts / 40) ** 2
    times, power = np.zeros((2, 2 * len(starts)))
    times[::2], times[1::2], power[::2] = starts, starts + 1e-4 * (0.1 + 0.8 * demand), 200 * demand
    history = {"time": times, "P": power}

    def run(end: float) -> rbcli.Answer:
        return model.predict({}, history=history, hold=True, end=end, step=1, extremes=True)

    started = time.process_time()
    answer = run(DRIVE)
    seconds, table = time.process_time() - started, times.nbytes + power.nbytes
    bound, greatest = answer.output_bounds["junction"].max(), answer.extremes["junction"]["max"][0]
    del answer
    tracemalloc.start()
    run(DRIVE / 10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(
        f"{len(times):,} rows, N = {model.size}: {seconds:.1f} s, and at most {peak / 1e6:.0f} MB, "
        f"of which {table / 1e6:.0f} MB are a copy of the table. "
        f"The greatest temperature is {greatest:.4f}, and the bound {bound:.1e}."
    )


def exported() -> None:
    _model()
    stages.export(WORK / "stepper.c", WORK / "transient")
    (WORK / "driver.c").write_text(DRIVER)
    for flags in (["-O2"], ["-O3", "-march=native"]):
        files = [WORK / "driver.c", WORK / "stepper.c", "-lm", "-o", WORK / f"{len(flags)}.so"]
        compile_c(["-std=c99", "-shared", "-fPIC", *flags, *files])
        drive = ctypes.CDLL(str(files[-1])).drive
        assert not drive()
        print(f"| `{' '.join(flags)}` | {1e6 * least_cpu([drive], 7)[0] / STEPS:.1f} us a step |")


if __name__ == "__main__":
    main(versus_pymor, growth, drive_cycle, exported)
