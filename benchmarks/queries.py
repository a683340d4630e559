"""The cost of a query through Model.predict, in CPU time: the rows of docs/performance.md.

Models are built once and kept in `work`. Most train for one epoch only, which does not change what
their queries cost. RBDO_BASELINE names a checkout of another version to compare with.
"""

import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from harness import WORK, at_least, least_cpu, main

import rbcli
from rbcli import stages

LINEAR = (
    *("heat-inclusion", "nafems-t4", "moving-inclusion", "heat-sink", "gaussian-source"),
    *("thermal-fin", "thermal-block", "mixed-boundary"),
)
NONLINEAR = ("semilinear", "radiator")
TRAINED = ("moving-inclusion", "mixed-boundary")  # their residuals decide how far norms are cut
QUERIES = 4000


def _model(problem: str) -> rbcli.Model:
    store = WORK / os.environ.get("RBDO_WORK", "queries") / problem
    if not (store / "model.h5").exists():
        stages.run(problem, store, until="greedy")
        is_trained = problem in TRAINED and "RBDO_WORK" not in os.environ
        stages.train(store, **{} if is_trained else {"epochs": 1})
        stages.export(store / "model.h5", store)
    return rbcli.load(store / "model.h5")


def _asking(model: rbcli.Model, count: int = QUERIES) -> Callable[..., rbcli.Answer]:
    """Data go in as modal coordinates, since projecting them is a pass over the mesh."""
    rng = np.random.default_rng(0)
    values = {name: rng.uniform(*span, count) for name, span in model.parameters.items()}
    if not model.data_variables:
        return partial(model.predict, values)
    data = {name: rng.uniform(*span, 64) for name, span in model.data_variables.items()}
    modal = model.predict({name: v[:64] for name, v in values.items()} | data).modal
    return partial(model.predict, values, modal=np.resize(modal, (count, modal.shape[1])))


def _micros(ask: Callable[..., object], *options: dict[str, object]) -> list[float]:
    return [1e6 * t / QUERIES for t in least_cpu([partial(ask, **o) for o in options], 5)]


def build() -> None:
    for problem in (*LINEAR, *NONLINEAR):
        _model(problem)


def network_or_galerkin() -> None:
    print("| Problem | N | Network | RB-Galerkin | Ratio |")
    for problem in (*LINEAR, *NONLINEAR):
        model = _model(problem)
        network, galerkin = _micros(_asking(model), {"method": "network"}, {"method": "galerkin"})
        row = f"{network:.3g} us | {galerkin:.3g} us | {galerkin / network:.1f}"
        print(f"| `{problem}` | {model.size} | {row} |", flush=True)


def baseline() -> None:
    """Each version builds its own models, and the two take turns."""
    if not (checkout := os.environ.get("RBDO_BASELINE")):
        return print("RBDO_BASELINE is not set.")
    other = {"PYTHONPATH": str(Path(checkout).resolve()), "RBDO_WORK": "baseline"}
    for problem, target in (("moving-inclusion", 5), ("mixed-boundary", 3)):
        code = f"import queries as q; print(*q._micros(q._asking(q._model({problem!r})), "
        code += "{'method': 'network'}))"
        run = partial(subprocess.check_output, [sys.executable, "-c", code], cwd=WORK.parent)
        turns = [[float(run(env=os.environ | own)) for own in (other, {})] for _ in range(2)]
        old, new = np.min(turns, axis=0)
        row = f"| {old:.3g} us | {new:.3g} us | {old / new:.1f} | {target} |"
        at_least(f"{problem}, network with bound, speed-up", old / new, target, row)


if __name__ == "__main__":
    main(build, network_or_galerkin, baseline)
