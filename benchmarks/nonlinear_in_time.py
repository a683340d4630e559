"""Nonlinear problems in time: how often the stated error covers the true one, and the speed.

RBDO_PROBLEMS and RBDO_SEED choose the generated problems. RBDO_SCALE below 1 makes the 3D part's
mesh coarser, for a trial.
"""

import os
import shutil
import time
from dataclasses import replace
from itertools import pairwise

import numpy as np
from harness import WORK, at_least, at_most, least_cpu, main
from numpy.linalg import inv
from scipy.integrate import solve_ivp

import rbcli
from rbcli import stages
from rbcli.arrays import Array
from rbcli.evaluation.histories import Trial, unseen
from rbcli.online.transient import answer_before_runaway
from rbcli.parameters.variables import Columns, take
from rbcli.pipeline.eval import trial_in_time
from rbcli.progress import SILENT
from rbcli.system.history import History
from rbcli.system.schedule import Schedule
from rbcli.workspace.folder import opened

HISTORIES = 12  # of each generated problem

PANEL = """
[parameters]
P = [0, 40]
h = [2, 30]
emissivity = [0.1, 0.9]

[time]
end = 600
step = 5

[mesh]
box = [[0, 0, 0], [0.06, 0.04, 0.006]]
nodes = {nodes}

[equation]
diffusion = 15
capacity = 3.6e6
initial = 20

[region.heater]
where = "x < 0.015 and y < 0.01"
power = "P"

[boundary.top]
convection = {{ coefficient = "h", ambient = 20 }}
radiation = {{ emissivity = "emissivity", ambient = 20, offset = 273.15 }}

[output]
heater = {{ mean = "heater" }}
corner = {{ point = [0.06, 0.04, 0.006] }}
"""


def generated(rng: np.random.Generator, index: int) -> str:
    """A plate with a heater. By `index`, its power grows with u, its conductivity does, or both."""
    k, width = 10 ** rng.uniform(0.3, 2), rng.uniform(0.005, 0.02)
    h = k / width * 10 ** rng.uniform(-1.5, 0)
    slowest = 2e6 * width / 4 / h
    power = 120 * h * width / (1 + 3 * h * width / k)  # which warms the heater by about 100 K
    growth = [
        f"exp((u - 300) / {rng.uniform(100, 400):.0f})",
        f"(1 + 0.00{index % 5 + 2} * (u - 300))",
    ]
    laws = [
        f"(300 / u)^{rng.uniform(0.5, 1.5):.2f}",
        f"(1 + {rng.uniform(1, 6):.1f}e-3 * (u - 300))",
    ]
    return f"""
parameters = {{ P = [0, {power:.4g}], h = [{h / 2:.4g}, {2 * h:.4g}], air = [280, 330] }}
time = {{ end = {rng.uniform(0.3, 3) * slowest:.4g}, step = {slowest / 50:.4g} }}
mesh = {{ box = [[0, 0], [{width:.4g}, {width / 4:.4g}]], nodes = [13, 5] }}

[equation]
diffusion = "{k:.4g} * {rng.choice(laws) if index % 3 else 1}"
capacity = 2e6
initial = 300

[region.heater]
where = "x < {rng.uniform(0.15, 0.5) * width:.4g} and y > {width / 8.1:.4g}"
power = "P * {rng.choice(growth) if index % 3 != 1 else 1}"

[boundary.bottom]
convection = {{ coefficient = "h", ambient = "air" }}
{"radiation = { emissivity = 0.9, ambient = 300 }" if rng.random() < 0.5 else ""}

[output]
hottest = {{ max = "domain" }}
coldest = {{ min = "domain" }}
mean = {{ mean = "domain" }}
"""


def _built(name: str, text: str) -> Trial:
    store, problem = WORK / name, WORK / f"{name}.toml"
    shutil.rmtree(store, ignore_errors=True)
    problem.write_text(text)
    stages.run(problem, store, until="greedy")
    with opened(store, SILENT) as workspace:
        return trial_in_time(workspace)


def by_scipy(trial: Trial, values: Columns, history: History, times: Array) -> Array:
    """Return the three outputs after time 0, from SciPy's BDF on the dense finite element system.

    Between two rows of an unseen history, the operator is constant and the loads are linear.
    """
    problem = trial.truth.problem
    schedule = Schedule.of(trial.truth.expansion, values, history, times[-1])
    u, fields = np.zeros(problem.space.dofs), []
    for start, stop in pairwise(np.unique(np.concatenate([*schedule.breakpoints()]))):
        ends = schedule.values_at(np.array([start, stop]), np.array([True, False]))
        first, loads = take(ends, [0]), problem.data_at(ends, 2)[0]
        operator, mass = (
            sum(p(first)).toarray() for p in (problem.operator_parts, problem.mass_parts)
        )
        scale = (stop - start) * inv(mass)

        def slope(share, u, ends=ends, loads=loads, a=operator, scale=scale):
            at = {name: (1 - share) * own[:1] + share * own[1:] for name, own in ends.items()}
            load = [1 - share, share] @ loads - problem.nonlinear.on_dofs(at, u.T)
            return scale @ (load.T - a @ u)

        piece = solve_ivp(
            slope, (0, 1), u, "BDF", None, True, vectorized=True, rtol=1e-7, atol=1e-6
        )
        shares = (times[(times > start) & (times <= stop)] - start) / (stop - start)
        u, fields = piece.y[:, -1], fields + [300 + piece.sol(share) for share in shares]
    means = fields @ mass.sum(axis=1) / mass.sum()
    return np.column_stack([np.max(fields, axis=1), np.min(fields, axis=1), means])


def coverage() -> None:
    """A case is one history. It is covered if every output is, at every time."""
    seed = int(os.environ.get("RBDO_SEED", 1))
    rng, ratios, errors, stated = np.random.default_rng(seed), [], [], []
    for index in range(int(os.environ.get("RBDO_PROBLEMS", 12))):
        trial = _built("generated-in-time", generated(rng, index))
        for case in range(HISTORIES):
            values, history = unseen(trial.bundle.model.expansion, seed, case)
            answer = answer_before_runaway(trial.bundle, values, history)
            exact = by_scipy(trial, values, history, answer.times)
            outputs, estimates = (
                np.column_stack([column[0, 1:] for column in part.values()])
                for part in (answer.outputs, answer.output_estimates)
            )
            rise, error = np.abs(exact - 300).max(), np.abs(outputs - exact)
            ratios.append((error / estimates).max())
            errors.append(error.max() / rise)
            stated.append(estimates.max() / rise)
        own = slice(-HISTORIES, None)
        print(
            f"        problem {index}: N = {trial.bundle.model.system.size}, error "
            f"{max(errors[own]):.1e}, estimate {max(stated[own]):.1e}, "
            f"largest ratio {max(ratios[own]):.2g}",
            flush=True,
        )
    detail = f"{len(ratios)} cases; the median estimate is {np.median(stated):.1e} of the rise"
    at_least("share of cases covered", float(np.mean(np.array(ratios) <= 1)), 0.99, detail)
    at_most("largest error over the rise", max(errors), 2e-3)


def speed() -> None:
    """The full solve takes its steps under the same tolerance as the reduced model."""
    scale = float(os.environ.get("RBDO_SCALE", 1))
    nodes = [1 + step * max(1, round(scale * n / step)) for n, step in ((88, 4), (60, 4), (9, 1))]
    started = time.process_time()
    trial = _built("panel-in-time", PANEL.format(nodes=nodes))
    built, model = time.process_time() - started, rbcli.Model(trial.bundle)
    table = {"time": [0, 200, 200, 600], "P": [35, 35, 10, 25], "h": [5, 5, 25, 25]}
    values, history = {"emissivity": 0.8}, History.of(table, model._expansion, False)
    (query,) = least_cpu([lambda: model.predict(values, history=table)], 3)
    answer, started = model.predict(values, history=table), time.process_time()
    truth = replace(trial.truth, tolerance=trial.bundle.model.mass_norms.tolerance)
    exact = np.array([s.u + s.offset for s in truth(answer.parameters, history, answer.times)])
    full, rise = time.process_time() - started, np.ptp(exact)
    detail = f"{np.prod(nodes):,} nodes, N = {model.size}, built in {built:.0f} s"
    at_least("speed-up", full / query, 300, f"{full:.1f} s against {query:.2f} s; {detail}")
    bound = max(column.max() for column in answer.output_bounds.values()) / rise
    error = np.abs(answer.fields(0) - exact).max() / rise
    at_most("largest nodal error over the rise", error, 2e-3, f"the outputs' bound is {bound:.1e}")


if __name__ == "__main__":
    main(coverage, speed)
