"""The cost of building a model: large meshes, growth, Example 2's modes, and a second worker.

RBDO_BASELINE names a checkout of another version to compare with. RBDO_PROBLEMS names problem
files, separated as in PATH, that take the place of those in `problems`.
"""

import os
import re
import shutil
from functools import partial
from pathlib import Path

import numpy as np
from harness import WORK, Run, at_least, at_most, least_cpu, main, rbdo
from scipy.sparse import diags

from rbcli.kernel.sweeps import Triangle
from rbcli.solvers.lanes import available_sweeps
from rbcli.threads import one_thread

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
PROBLEMS = Path(__file__).with_name("problems")
GREEDY = ("greedy", "--tol", "1e-4")


def _problems() -> list[str]:
    named = os.environ.get("RBDO_PROBLEMS")
    own = [str(PROBLEMS / f"{name}.toml") for name in ("package", "solid")]
    return named.split(os.pathsep) if named else own


def _beside_baseline(*commands: tuple[object, ...]) -> list[tuple[Run, Run]]:
    """Run each command with the baseline and with this version, each in a fresh store."""
    if not (checkout := os.environ.get("RBDO_BASELINE")):
        raise SystemExit("Set RBDO_BASELINE to a checkout of the version to compare with.")
    versions = {"baseline": {"PYTHONPATH": str(Path(checkout).resolve())}, "current": {}}
    for name in versions:
        shutil.rmtree(WORK / name, ignore_errors=True)
    pairs = []
    for command in commands:
        old, new = (
            rbdo(*command, "--store", WORK / name, "--json", environment=own)
            for name, own in versions.items()
        )
        before, now = (f"{run.seconds:.1f} s and {run.gigabytes:.2f} GB" for run in (old, new))
        print("       ", *command, f"took {before} before, and {now} now", flush=True)
        pairs.append((old, new))
    return pairs


def _greedy_beside_baseline(problem: str, *flags: object) -> None:
    (_, mesh), (old, new) = _beside_baseline(("mesh", problem, *flags), GREEDY)
    before, now = (f"N = {run.summary['size']} by {run.summary['solver']}" for run in (old, new))
    detail = f"{mesh.summary['unknowns']} unknowns; {before} before, {now} now"
    at_least("greedy, speed-up", old.seconds / new.seconds, 5, detail)
    at_most("the trunk's size, ratio", new.summary["size"] / old.summary["size"], 1.5)


def boxes() -> None:
    for problem in _problems():
        _greedy_beside_baseline(problem)


def graded_meshes() -> None:
    """A solid with a curved bore, and a STEP assembly with a contact."""
    _greedy_beside_baseline("bracket", "--size", 0.003)
    _greedy_beside_baseline("cooled-module", "--size", 0.0007)


def stage_times() -> None:
    """Each stage but the training, on the first problem."""
    _beside_baseline(("mesh", _problems()[0]), GREEDY, ("converge",), ("eval",))


def whole_run() -> None:
    """Each stage of `run` on the first problem. Start-up counts with what is not the model's."""
    shutil.rmtree(store := WORK / "whole-run", ignore_errors=True)
    run = rbdo("run", _problems()[0], "--time-limit", 10, "--store", store, "--json")
    stages = run.summary["stages"]
    for name, stage in stages.items():
        samples = f" for {stage['samples']} samples" if name in ("converge", "eval") else ""
        print(f"        {name}: {stage['seconds']:.1f} s{samples}")
    greedy, training = (stages[name]["seconds"] for name in ("greedy", "train"))
    rest, detail = run.seconds - greedy - training, f"{run.gigabytes:.2f} GB at the peak"
    at_most("all but the greedy and the training, seconds", rest, 2 * greedy + 15, detail)


def advection() -> None:
    """A cold plate on 256,907 nodes, with cell Peclet numbers up to 600."""
    store = ("--store", WORK / "cold-plate", "--json")
    mesh, greedy = rbdo("mesh", PROBLEMS / "cold-plate.toml", *store), rbdo(*GREEDY, *store)
    detail = f"{greedy.seconds:.0f} s; {_detail(mesh, greedy)}"
    at_most("greedy on the cold plate, GB", greedy.gigabytes, 8, detail)


def million_nodes_in_3d() -> None:
    """The package of `problems`, on a grid of 1,010,625 nodes."""
    text, file = (PROBLEMS / "package.toml").read_text(), WORK / "large-package.toml"
    file.write_text(re.sub(r"nodes = .*", "nodes = [175, 175, 33]", text))
    store = ("--store", WORK / "large-package", "--json")
    mesh, greedy = rbdo("mesh", file, *store), rbdo(*GREEDY, *store)
    at_most("greedy on the large package, seconds", greedy.seconds, 360, _detail(mesh, greedy))
    at_most("greedy on the large package, GB", greedy.gigabytes, 8)


@one_thread()
def bandwidth() -> None:
    """A sweep over a 7-point matrix that is far larger than the cache, on one thread.

    It reads the matrix and one block, and writes another. The machine's bandwidth is that of the
    fastest of NumPy's copy, dot product and addition in place, counted in the same way.
    """
    side, size = 128, 128**3
    strict = diags([-1.0] * 3, [-1, -side, -(side**2)], (size, size), "csr")
    triangle, (a, b) = Triangle(np.full(size, 6.0), strict, False), np.ones((2, 8 * size))
    streams = {partial(np.copyto, a, b): 2, partial(np.dot, a, b): 2, partial(np.add, a, b, a): 3}
    for sweeps in available_sweeps():
        rhs, x = sweeps.block(size, np.ones((sweeps.lanes, size))), sweeps.block(size)
        seconds, *others = least_cpu([partial(sweeps.sweep, triangle, rhs, x), *streams], 5)
        machine = max(
            count * a.nbytes / own for count, own in zip(streams.values(), others, strict=True)
        )
        reached = (12 * strict.nnz + 12 * size + rhs.nbytes + x.nbytes) / seconds
        print(
            f"        {sweeps.lanes} lanes: {1e3 * seconds / sweeps.lanes:.1f} ms a vector, "
            f"{reached / 1e9:.1f} of {machine / 1e9:.1f} GB/s, or {reached / machine:.0%}"
        )


def _greedy(problem: str, size: float, *flags: object) -> tuple[Run, Run]:
    store = ("--store", WORK / f"{problem}-{size}", "--json")
    return rbdo("mesh", problem, "--size", size, *store), rbdo("greedy", *flags, *store)


def _detail(mesh: Run, greedy: Run) -> str:
    found = greedy.summary
    return (
        f"{mesh.summary['nodes']} nodes, N = {found['size']}, {found['solver']}; "
        f"meshing took {mesh.seconds:.0f} s and {mesh.gigabytes:.1f} GB"
    )


def million_nodes() -> None:
    """Both sizes use multigrid, as `auto` does without the CHOLMOD extra."""
    flags = ("--tol", 1e-6, "--solver", "amg")
    (small_mesh, small), (mesh, large) = (
        _greedy("heat-inclusion", size, *flags) for size in (0.0034, 0.00107)
    )
    at_most("greedy on a million nodes, seconds", large.seconds, 180, _detail(mesh, large))
    at_most("greedy on a million nodes, GB", large.gigabytes, 6)
    detail = f"{small.seconds:.1f} s and {small.gigabytes:.2f} GB at {_detail(small_mesh, small)}"
    at_most("time at ten times the nodes, ratio", large.seconds / small.seconds, 15, detail)
    at_most("memory at ten times the nodes, ratio", large.gigabytes / small.gigabytes, 12)


def heat_sink() -> None:
    mesh, greedy = _greedy("heat-sink", 0.000402, "--size", 20)
    at_most("greedy on the 3D heat sink, seconds", greedy.seconds, 480, _detail(mesh, greedy))
    at_most("greedy on the 3D heat sink, GB", greedy.gigabytes, 8)


def example_2() -> None:
    command = partial(rbdo, environment={"RBDO_STORE": str(WORK / "example-2")})
    command("mesh", "mixed-boundary")
    ranks = ("--source-size", 128, "--boundary-size", 16)
    runs = [
        command("modes", *ranks, "--samples", 10_000, "--draw", "tied", "--uniform"),
        command("greedy", "--size", 209, "--samples", 10_000),
    ]
    at_most("Example 2's modes and greedy, seconds", sum(run.seconds for run in runs), 300)
    at_most("Example 2's modes and greedy, GB", max(run.gigabytes for run in runs), 4)
    error = command("eval", "--json").summary["methods"]["rb-galerkin"]["rel_l2"]["mean"]
    at_most("Example 2's RB-Galerkin at these ranks, mean rel-L2", error, 5e-3)


def workers() -> None:
    """Whole processes, so the cluster's start and the joining of the chunks count."""
    command = partial(rbdo, environment=ONE_THREAD | {"RBDO_STORE": str(WORK / "workers")})
    command("mesh", "thermal-block", "--size", 1 / 270)
    samples = 400
    one, two = (command("snapshots", "--samples", samples, "--workers", n).seconds for n in (1, 2))
    detail = f"{one:.0f} s / {two:.0f} s, {one / samples:.2f} s a solve"
    at_least("snapshots on two workers, speed-up", one / two, 1.6, detail)


if __name__ == "__main__":
    parts = boxes, graded_meshes, stage_times, whole_run, advection, million_nodes_in_3d, bandwidth
    main(example_2, workers, million_nodes, heat_sink, *parts)
