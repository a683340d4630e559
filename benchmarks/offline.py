"""The cost of building a model: large meshes, growth, Example 2's modes, and a second worker."""

from functools import partial

from harness import WORK, Run, at_least, at_most, main, rbdo

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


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
    main(example_2, workers, million_nodes, heat_sink)
