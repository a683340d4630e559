"""The figures of docs/studies.md: python benchmarks/studies.py [gradients] [coverage] ..."""

import os
import subprocess
import sys
import time
from functools import partial
from itertools import product
from timeit import timeit

import numpy as np
from harness import WORK, at_least, at_most, main

import rbcli
from rbcli import stages

RBDO = [sys.executable, "-m", "rbcli"]
PLANTED = {"k_fins": 80, "film": 45}
SLEEVE = """
[parameters]
lam = [0.1, 0.8]
film = [5, 25]
w = [50, 400]
[mesh]
box = [[0, 0], [0.05, 0.02]]
nodes = [3, 3]
[equation]
diffusion = "lam"
[boundary]
bottom.flux = "w"
top.convection = { coefficient = "film", ambient = 0 }
[output]
hot = { mean = "bottom" }
cold = { mean = "top" }
"""


def bundle(name):
    path, store = WORK / f"studies-{name}.h5", WORK / f"studies-{name}"
    if not path.exists():
        stages.mesh(name, store)
        if name in ("gaussian-source", "moving-inclusion"):
            stages.eim(store)
        stages.greedy(store)
        if name == "heat-sink":
            stages.converge(store)
        stages.export(path, store)
    return path


def gradients():
    """Against central differences of fourth order. A slope is taken over its parameter's range,
    and its error is relative to the largest of that output at that query.
    """
    for name in ("heat-sink", "thermal-fin", "gaussian-source", "moving-inclusion", "radiator"):
        model, rng = rbcli.load(bundle(name)), np.random.default_rng(0)
        widths = {n: high - low for n, (low, high) in model.parameters.items()}
        many = {
            n: model.parameters[n][0] + w * rng.uniform(0.05, 0.95, 1000) for n, w in widths.items()
        }
        found, pairs = model.predict(many, gradient=True).gradients, []
        for n, width in widths.items():
            moved = (model.predict(many | {n: many[n] + i * 1e-4 * width}) for i in (-2, -1, 1, 2))
            a, b, c, d = (np.array([*each.outputs.values()]) for each in moved)
            pairs.append([[found[o][n] * width for o in found], (a - 8 * b + 8 * c - d) / 12e-4])
        ours, theirs = np.swapaxes(pairs, 0, 1)
        errors = np.abs(ours - theirs).max(axis=0) / np.abs(theirs).max(axis=0)
        at_most(f"{name}, error", errors.max(), 1e-6, f"{len(widths)} parameters")
        for label, values in (("one", {n: float(c[0]) for n, c in many.items()}), ("1,000", many)):
            both = [partial(model.predict, values, gradient=wanted) for wanted in (False, True)]
            number = 100 if label == "one" else 2
            rounds = [
                [timeit(f, timer=time.process_time, number=number) for f in both] for _ in range(15)
            ]
            plain, whole = np.median(rounds, axis=0)
            at_most(f"{name}, {label} with gradients over without", whole / plain, 3)


def _steady(model):
    """One thermocouple, at two powers and three bases."""
    known = {"k_base": np.tile([100, 200, 400], 4), "power": np.repeat([20, 50], 6)}
    return known | model.predict(known | PLANTED).outputs


def coverage():
    """The noise is not given, but estimated from each trial's misfit."""
    fin, bar = rbcli.load(bundle("thermal-fin")), rbcli.load(bundle("nafems-t3"))
    stepped = bar.predict(planted := {"k": 35, "amplitude": 100})
    in_time = {
        "time": stepped.times[20::20],
        "temperature": stepped.outputs["temperature"][0, 20::20],
    }
    first, second, *rest = fin.parameters
    known = {n: np.random.default_rng(1).uniform(*fin.parameters[n], 20) for n in rest}
    middle = {n: float(np.sqrt(np.prod(fin.parameters[n]))) for n in (first, second)}
    steady = known | fin.predict(known | middle).outputs
    for model, exact, values in ((fin, steady, middle), (bar, in_time, planted)):
        rng, hits = np.random.default_rng(0), dict.fromkeys(values, 0)
        measured = {name: exact[name] for name in model.outputs}
        noise = 1e-3 * max(np.abs(column).max() for column in measured.values())
        for _ in range(200):
            table = exact | {name: rng.normal(column, noise) for name, column in measured.items()}
            for name, (low, high) in rbcli.calibrate(
                model, table, [*values], starts=1
            ).intervals.items():
                hits[name] += low <= values[name] <= high
        for name, count in hits.items():
            at_least(f"{model.name}, percent of intervals that cover {name}", count / 2, 90)
            at_most(f"{model.name}, the same", count / 2, 99)


def unequal_noise():
    """Two sensors on a sleeve, whose noise differs by up to 10,000 to 1. The readings come from
    the closed form, at new parameters in each trial.
    """
    (WORK / "sleeve.toml").write_text(SLEEVE)
    stages.mesh(WORK / "sleeve.toml", store := WORK / "studies-sleeve")
    stages.greedy(store)
    model, trials = rbcli.load(stages.export(WORK / "studies-sleeve.h5", store).path), 400
    w = np.linspace(80, 390, 6)
    for (hot, cold), is_given in product([(0.5, 0.5), (5e-5, 0.5), (0.5, 5e-5)], (True, False)):
        rng, hits, converged = np.random.default_rng(0), {"lam": 0, "film": 0}, 0
        for _ in range(trials):
            true = {"lam": rng.uniform(0.15, 0.6), "film": rng.uniform(7, 22)}
            table = {"w": w, "cold": rng.normal(w / true["film"], cold)}
            table["hot"] = rng.normal(w * (0.02 / true["lam"] + 1 / true["film"]), hot)
            noise = {"hot": hot, "cold": cold} if is_given else None
            found = rbcli.calibrate(model, table, [*true], noise=noise, starts=1)
            converged += found.converged
            for name, (low, high) in found.intervals.items():
                hits[name] += low <= true[name] <= high
        case = f"noise {hot:g} and {cold:g}, {'given' if is_given else 'estimated'}"
        at_least(f"{case}, fits that converge", converged, trials)
        for name, count in hits.items():
            at_least(f"{case}, percent that cover {name}", 100 * count / trials, 92)
            at_most(f"{case}, the same", 100 * count / trials, 98)


def commands():
    """Whole processes on heat-sink: CPU seconds, the least of three."""
    path, table = bundle("heat-sink"), WORK / "studies.csv"
    columns = _steady(rbcli.load(path))
    np.savetxt(
        table,
        np.transpose([*columns.values()]),
        delimiter=",",
        header=",".join(columns),
        comments="",
    )
    limits = ["--subject-to=chip_temperature<=40", "--subject-to=film+k_fins/4<=100"]
    for line in (
        ["optimize", "--maximize=power", *limits],
        ["calibrate", f"--measured={table}", "--fit=k_fins", "--fit=film", "--noise=0.01"],
        ["sensitivity"],
    ):
        for flags in ([], [f"--figure={WORK / line[0]}.png"]):
            seconds = min(_cpu_seconds([*RBDO, *line, path, *flags]) for _ in range(3))
            at_most(line[0] + " with a figure" * bool(flags), seconds, 5)


def _cpu_seconds(line):
    before = sum(os.times()[2:4])
    subprocess.run(line, check=True, capture_output=True)
    return sum(os.times()[2:4]) - before


if __name__ == "__main__":
    main(gradients, coverage, unequal_noise, commands)
