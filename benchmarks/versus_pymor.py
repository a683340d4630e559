"""rbdo against pyMOR's CoerciveRBReductor on the same matrices and training points.

Needs the `benchmark` extra. Both solve with SciPy; the greedies keep their default threads.
"""

import ctypes
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from harness import WORK, alternate, at_least, at_most, least_cpu, main, rbdo
from pymor.algorithms.greedy import rb_greedy
from pymor.core.logger import set_log_levels
from pymor.core.pickle import dumps, loads
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import MinThetaParameterFunctional, ProjectionParameterFunctional
from pymor.reductors.coercive import CoerciveRBReductor

import rbcli
from rbcli import stages
from rbcli.kernel.build import compile_c
from rbcli.parameters.variables import Columns, cover, draw, reference_of, stream
from rbcli.system.reduced import norms
from rbcli.threads import one_thread
from rbcli.truth.jobs import SnapshotJob
from rbcli.truth.system import AffineSystem
from rbcli.workspace import systems
from rbcli.workspace.folder import Workspace

SIZE, TRAINING, QUERIES, CALLS = 60, 1000, 10_000, 1000
STORE, ROM = WORK / "pymor", WORK / "pymor.pickle"
PEAK = """
#ifdef __AVX512F__
#define WIDTH 8
#elif defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif
typedef double vector __attribute__((vector_size(8 * WIDTH), aligned(8)));
int chains(vector *room, int rounds) {
    vector sums[12], factor = room[12];
    _Pragma("GCC unroll 12") for (int j = 0; j < 12; j++) sums[j] = room[j];
    for (int i = 0; i < rounds; i++) {
        _Pragma("GCC unroll 12") for (int j = 0; j < 12; j++) sums[j] = sums[j] * factor + factor;
    }
    _Pragma("GCC unroll 12") for (int j = 0; j < 12; j++) room[j] = sums[j];
    return WIDTH;
}
"""


def as_pymor(system: AffineSystem) -> tuple[Any, Any]:
    space, count = system.space, len(system.operator)
    blocks = [NumpyMatrixOperator(space.interior(block).tocsc()) for block in system.operator]
    thetas = [ProjectionParameterFunctional("k", count, index) for index in range(count)]
    load = NumpyMatrixOperator(space.restrict(system.loads).T)
    fom = StationaryModel(LincombOperator(blocks, thetas), load)
    reference = points(fom, system, reference_of(system.expansion.parameters))[0]
    return fom, CoerciveRBReductor(
        fom,
        product=NumpyMatrixOperator(space.interior(space.inner_product).tocsc()),
        coercivity_estimator=MinThetaParameterFunctional(thetas, reference),
    )


def points(fom: Any, system: AffineSystem, values: Columns) -> list[Any]:
    theta = system.expansion.weights(values, len(values["k1"])).operator
    return [fom.parameters.parse(row) for row in theta]


def _setting() -> tuple[AffineSystem, Any, Any]:
    set_log_levels({"pymor": "ERROR"})
    stages.mesh("thermal-block", STORE, size=1 / 120)
    system = systems.system(Workspace(STORE))
    return system, *as_pymor(system)


def greedy() -> None:
    """Ours is the whole command, from the interpreter's start. pyMOR's is `rb_greedy` alone."""
    system, fom, reductor = _setting()
    parameters, space = system.expansion.parameters, system.space
    training = points(fom, system, cover(parameters, TRAINING, stream(0, "training")))
    flags = "--size", SIZE, "--samples", TRAINING, "--absolute", "--solver", "scipy"

    def timed(action: Callable[[], object]) -> np.ndarray:
        started = np.array([time.perf_counter(), sum(os.times()[:4])])
        action()
        return np.array([time.perf_counter(), sum(os.times()[:4])]) - started

    ours = [timed(lambda: rbdo("greedy", *flags, "--store", STORE)) for _ in range(2)]
    found = {}
    theirs = timed(lambda: found.update(rb_greedy(fom, reductor, training, max_extensions=SIZE)))
    ours.append(timed(lambda: rbdo("greedy", *flags, "--store", STORE)))
    for clock, slow, fast in zip(("wall", "CPU"), theirs, np.min(ours, axis=0), strict=True):
        row = f"| {slow:.1f} s | {fast:.2f} s | {slow / fast:.0f} |"
        at_least(f"greedy, whole process, {clock} time, speed-up", slow / fast, 30, row)

    rom, model = found["rom"], rbcli.load(stages.export(WORK / "pymor.h5", STORE).path)
    ROM.write_bytes(dumps(rom))
    tests = draw(parameters, 100, stream(0, "test"), uniform=True)
    truth = SnapshotJob(system, "auto")(system.expansion.weights(tests, 100))
    theirs_u = [
        reductor.reconstruct(rom.solve(mu)).to_numpy().ravel() for mu in points(fom, system, tests)
    ]
    errors = [
        (norms(u - truth, space.inner_product) / norms(truth, space.inner_product)).mean()
        for u in (model.predict(tests).fields(), space.extend(np.array(theirs_u)))
    ]
    row = f"| {errors[1]:.2e} | {errors[0]:.2e} |"
    at_most("mean rel-energy, ours over pyMOR's", errors[0] / errors[1], 1.2, row)


def queries() -> None:
    """In CPU time, but on two threads. It takes the models that `greedy` left."""
    if not ROM.exists():
        greedy()
    (system, fom, _), rom = _setting(), loads(ROM.read_bytes())
    model = rbcli.load(WORK / "pymor.h5")
    values = draw(system.expansion.parameters, QUERIES, stream(0, "queries"), uniform=True)
    mus = points(fom, system, values)[:CALLS]
    rows = [{name: float(column[i]) for name, column in values.items()} for i in range(CALLS)]

    def batch(threads: int) -> None:
        os.environ["OMP_NUM_THREADS"] = str(threads)
        model.predict(values, method="galerkin")

    def calls() -> object:
        return [rom.compute(solution=True, solution_error_estimate=True, mu=mu) for mu in mus]

    with one_thread():
        singly = partial(model.predict, method="galerkin")
        actions = [calls, lambda: batch(1), lambda: list(map(singly, rows))]
        theirs, batched, single = np.array(least_cpu(actions, 7)) / [CALLS, QUERIES, CALLS]
        both = alternate([lambda: batch(2)], 30)[0] / QUERIES
    cases = ("batched", batched, 70), ("on two threads", both, 70), ("one a call", single, 15)
    for work, seconds, target in cases:
        row = f"| {1e6 * theirs:.0f} us | {1e6 * seconds:.3g} us | {theirs / seconds:.3g} |"
        at_least(f"Galerkin with bound, {work}, speed-up", theirs / seconds, target, row)

    reduced = model._bundle.model
    needed = len(reduced.system.operator) * SIZE * (SIZE + 1) / 2 + SIZE**3 / 6 + SIZE**2
    needed += np.count_nonzero(reduced.estimator.representers)
    rate, peak = needed / batched, _peak_rate()
    print(
        f"{rate / 1e9:.1f} of {peak / 1e9:.1f} G multiply-adds a second: {rate / peak:.0%} of peak"
    )


def _peak_rate() -> float:
    """Of one core, in independent chains that never leave its registers."""
    (WORK / "peak.c").write_text(PEAK)
    flags = "-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC"
    compile_c([*flags, WORK / "peak.c", "-o", WORK / "peak.so"])
    chains, room = ctypes.CDLL(str(WORK / "peak.so")).chains, np.ones(200)
    width = chains(room.ctypes, 1)
    return 12 * width * 1e7 / least_cpu([lambda: chains(room.ctypes, 10**7)], 7)[0]


if __name__ == "__main__":
    main(greedy, queries)
