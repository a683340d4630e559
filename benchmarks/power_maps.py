"""The figures of docs/power-maps.md: python benchmarks/power_maps.py DATA [deepoheat] [ev6] ...

DATA is a folder with two others. `deepoheat` has the maps (map_*.txt) and the published results
(map_*.csv) of github.com/Cadence-Celsius/DeepOHeat. `hotspot` has ev6.flp and gcc.ptrace, of
github.com/uvahotspot/HotSpot.
"""

import shutil
import sys
import time
from pathlib import Path

import numpy as np
from harness import WORK, at_most, least_cpu, main, rbdo

import rbcli

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from layered_slab import Slab

CHIP = """
[parameters]
h = {{ range = [200, 2000], reference = 500, scale = "log" }}
[mesh]
box = [[0, 0, 0], [1e-3, 1e-3, 0.5e-3]]
nodes = [{nodes}, {nodes}, 6]
order = {order}
[equation]
diffusion = 0.1
[boundary.bottom]
convection = {{ coefficient = "h", ambient = 298.15 }}
[power_map.die]
on = "top"
tiles = [{tiles}, {tiles}]
range = [0, 2.5e-5]
"""
PACKAGE = """
[mesh]
order = {order}
layers = [
  {{ name = "die", thickness = 0.15e-3, rectangle = [[0, 0], [0.016, 0.016]] }},
  {{ name = "paste", thickness = 0.02e-3 }},
  {{ name = "spreader", thickness = 1e-3, rectangle = [[-0.007, -0.007], [0.023, 0.023]] }},
  {{ name = "sink", thickness = 6.9e-3, rectangle = [[-0.022, -0.022], [0.038, 0.038]] }},
]
[equation]
diffusion = 237
{equation}
[region.die]
diffusion = 130
{die}
[region.paste]
diffusion = 4
{paste}
[boundary.sink_top]
convection = {{ coefficient = "1 / (0.1 * 0.06^2)", ambient = 318.15 }}
[power_map.die]
on = "die"
floorplan = "ev6.flp"
range = [0, 20]
{more}
"""
STEADY = {"equation": "", "die": "", "paste": "", "more": ""}
IN_TIME = {
    "equation": "capacity = 2.422e6\ninitial = 318.15",
    "die": "capacity = 1.6303e6",
    "paste": "capacity = 4e6",
    "more": "[time]\nend = 1\nstep = 0.01",
}


def _build(name: str, text: str, *flags: object) -> tuple[rbcli.Model, float]:
    """Build a model afresh, and return it with the seconds that the command took."""
    problem, store = WORK / f"{name}.toml", WORK / name
    problem.write_text(text)
    shutil.rmtree(store, ignore_errors=True)
    run = rbdo("run", problem, "--store", store, "--until", "greedy", *flags)
    cost = f"{run.seconds:.3g} s, {run.gigabytes:.2g} GB"
    model = rbcli.load(rbcli.stages.export(WORK / f"{name}.h5", store).path)
    print(f"{name}: {len(model.points):,} nodes, N = {model.size}, {cost}")
    return model, run.seconds


def _sampler(model: rbcli.Model, points: np.ndarray) -> np.ndarray:
    """The matrix (nodes, points) that interpolates quadratic elements."""
    from rbcli.fem.elements import Element

    corners = model.points[model.cells[:, :4]]
    inverses = np.linalg.inv((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
    sampler = np.zeros((len(model.points), len(points)))
    for column, point in zip(sampler.T, points, strict=True):
        local = np.einsum("cij,cj->ci", inverses, point - corners[:, 0])
        local = np.column_stack([1 - local.sum(axis=1), local])
        cell = local.min(axis=1).argmax()
        column[model.cells[cell]] = Element(2).values(local[[cell]])[0]
    return sampler


def deepoheat() -> None:
    model, seconds = _build("deepoheat", CHIP.format(nodes=21, tiles=20, order=2))
    at_most("building the model of 400 tiles, s", seconds, 60)
    slab, rectangles = (
        Slab((1e-3, 1e-3), [(0.5e-3, 0.1, 1)], 500),
        model.power_maps["die"].rectangles,
    )
    for path in sorted((DATA / "deepoheat").glob("*.txt")):
        watts = 1e-3 * np.loadtxt(path, skiprows=2)
        table = np.loadtxt(path.with_suffix(".csv"), delimiter=",", skiprows=1)
        answer = model.predict({"h": 500}, powers={"die": watts})
        ours = answer.fields(0) @ _sampler(model, 1e-3 * table[:, :3])
        own, theirs = (np.sqrt(np.mean((u - table[:, 4]) ** 2)) for u in (ours, table[:, 3]))
        series = np.abs(answer.tile_means["die"].ravel() - 298.15 - slab.means(rectangles, watts))
        detail = f"DeepOHeat {theirs:.3f}; tile means within {series.max():.4f} of the series"
        detail += f", bounds {answer.tile_bounds['die'].max():.1e}, rise {ours.max() - 298.15:.1f}"
        at_most(f"{path.stem} against Celsius, K rms", own, 0.04, detail)
    maps, films = 2.5e-5 * np.random.default_rng(0).random((10_000, 20, 20)), iter(range(700, 800))

    def query(h: object, count: int) -> object:
        return model.predict({"h": h}, powers={"die": maps[:count]}).tile_bounds

    fixed, varied = least_cpu(
        [lambda: query(next(films), 10_000), lambda: query(np.geomspace(200, 2000, 100), 100)], 5
    )
    at_most("400 tile means with bounds, us a map", 1e2 * fixed, 50, "10,000 maps at a new h")
    print(f"With another h for each map: {1e4 * varied:.0f} us a map")


def _trace() -> np.ndarray:
    shutil.copyfile(DATA / "hotspot/ev6.flp", WORK / "ev6.flp")
    return np.loadtxt(DATA / "hotspot/gcc.ptrace", skiprows=1)


def ev6() -> None:
    """The reference has quadratic elements on smaller cells."""
    watts, rises = _trace().mean(axis=0), []
    for order, flags in ((1, ()), (2, ()), (2, ("--size", 0.002))):
        model, _ = _build(f"ev6-{len(rises)}", PACKAGE.format(order=order, **STEADY), *flags)
        means = model.predict({}, powers={"die": watts}).tile_means["die"][0]
        rises.append(means.max() - 318.15)
        print(
            f"  {model.power_maps['die'].names[means.argmax()]} is hottest, at {means.max():.3f} K"
        )
    for name, rise in zip(("linear", "quadratic"), rises, strict=False):
        at_most(
            f"the hottest block's rise with {name} elements, % off",
            100 * abs(rise / rises[-1] - 1),
            2,
        )


def ev6_trace() -> None:
    trace = _trace()
    model, seconds = _build("ev6-trace", PACKAGE.format(order=1, **IN_TIME))
    at_most("building the model in time, s", seconds, 180)
    history = {"time": 0.01 * np.arange(len(trace))}

    shifts = iter(range(len(trace)))

    def query() -> tuple[np.ndarray, np.ndarray]:
        answer = model.predict(
            {}, history=history, powers={"die": np.roll(trace, -next(shifts), 0)}, hold=True
        )
        return answer.tile_means["die"], answer.tile_bounds["die"]

    started, (means, bounds) = time.process_time(), query()
    first, (again,) = time.process_time() - started, least_cpu([query], 5)
    at_most("the trace of 100 rows, s", again, 0.1, f"the first, with the modes, takes {first:.3f}")
    print(
        f"The hottest block reaches {means.max():.3f} K. The largest bound is {bounds.max():.1e} K."
    )


def tiles() -> None:
    """The cost of more tiles, on linear elements with one cell for each tile."""
    for count in (10, 20, 32, 45):
        _build(f"tiles-{count**2}", CHIP.format(nodes=count + 1, tiles=count, order=1))


if __name__ == "__main__":
    if len(sys.argv) < 2 or not Path(sys.argv[1]).is_dir():
        raise SystemExit(__doc__)
    DATA = Path(sys.argv.pop(1))
    main(deepoheat, ev6, ev6_trace, tiles)
