"""A power trace on a slab, against the cosine series in time."""

from pathlib import Path

import numpy as np
import pytest
from layered_slab import Slab
from support import assert_certified, galerkin_model, rbdo, rbdo_json

import rbcli
from rbcli import stages

# In 2D, with a depth of 1, the top edge stands for the slab's face.
STRIP = """
[parameters]
h = [5000, 20000]
[time]
end = 0.3
step = 0.05
[mesh]
box = [[0, 0], [0.006, 0.001]]
nodes = [7, 3]
order = 2
[equation]
diffusion = 30
capacity = 2e6
initial = 20
[boundary.bottom]
convection = { coefficient = "h", ambient = 20 }
[power_map.die]
on = "top"
tiles = [3, 1]
range = [0, 1000]
[greedy]
tol = 1e-3
"""
TRACE = np.array([[[1000, 0, 0]], [[0, 0, 600]], [[200, 900, 100]]], float)
STARTS = [0, 0.1, 0.2]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("strip")
    (folder / "strip.toml").write_text(STRIP)
    stages.run(folder / "strip.toml", folder / "store", until="greedy")
    stages.converge(folder / "store", samples=4)
    stages.export(folder / "model.h5", folder / "store")
    return folder


def test_a_held_trace_follows_the_series_within_its_stated_errors(folder):
    model = rbcli.load(folder / "model.h5")
    answer = model.predict({"h": 8000}, history={"time": STARTS}, powers={"die": TRACE}, hold=True)
    slab = Slab((0.006, 1), [(0.001, 30, 2e6)], 8000, terms=150)
    rectangles = [[0.002 * i, 0, 0.002 * (i + 1), 1] for i in range(3)]
    jumps = list(zip(STARTS, np.diff(TRACE, axis=0, prepend=0), strict=True))
    series = [
        20
        + sum(slab.means(rectangles, jump, t - start) for start, jump in jumps if t > start + 1e-9)
        for t in answer.times[1:]
    ]
    means, bounds, mesh = (
        own["die"][0, 1:, 0]
        for own in (answer.tile_means, answer.tile_bounds, answer.tile_mesh_errors)
    )
    rise = np.ptp(series)
    assert (np.abs(means - series) <= bounds + mesh).all()
    assert bounds.max() < 0.01 * rise and mesh.max() < 0.05 * rise
    assert answer.tile_means["die"][0, 0].tolist() == [[20, 20, 20]]
    hottest, on_top = answer.hottest["die"], model.points[:, 1] == 0.001
    assert hottest["value"][0] == pytest.approx(answer.fields(0)[:, on_top].max(axis=1))
    assert hottest["tile"][0, [2, 4, 6]].tolist() == ["x0_y0", "x2_y0", "x1_y0"]
    assert_certified(stages.evaluate(folder / "store", samples=1).summary["methods"])


def test_a_trace_file_is_a_history_as_it_stands(folder):
    np.savetxt("run.ptrace", TRACE[:, 0], delimiter="\t", header="x0_y0\tx1_y0\tx2_y0", comments="")
    command = f"predict {folder}/model.h5 --powers die=run.ptrace"
    assert "--interval" in rbdo(f"{command} --set h=8000", 2).stderr
    (result,) = rbdo_json(f"{command} --set h=8000 --interval 0.1 --out a.csv --plot a.png")[
        "results"
    ]
    model = rbcli.load(folder / "model.h5")
    held = model.predict({"h": 8000}, history={"time": STARTS}, powers={"die": TRACE}, hold=True)
    assert result["tile_means"]["die"] == pytest.approx(held.tile_means["die"][0], rel=1e-10)
    assert "die.x2_y0_bound" in Path("a.csv").read_text()


def test_without_a_history_the_first_axis_counts_queries(folder):
    model = rbcli.load(folder / "model.h5")
    means = model.predict({"h": 8000}, powers={"die": TRACE}).tile_means["die"]
    held = model.predict({"h": 8000}, history={"time": STARTS}, powers={"die": TRACE}, hold=True)
    assert means.shape == (3, 7, 1, 3)
    assert means[0, :3] == pytest.approx(held.tile_means["die"][0, :3], rel=1e-10)
    with pytest.raises(rbcli.InputError, match="2 times and 3 sets of powers"):
        model.predict({"h": 8000}, history={"time": [0, 1]}, powers={"die": TRACE})


def test_the_first_row_reads_an_uneven_initial_field():
    model = galerkin_model(STRIP.replace("initial = 20", 'initial = "20 + 1000 * x"'), size=8)
    answer = model.predict({"h": 8000}, powers={"die": TRACE[0]})
    assert answer.tile_means["die"][0, 0, 0] == pytest.approx([21, 23, 25])
    assert answer.hottest["die"]["value"][0, 0] == pytest.approx(26)


def test_a_trace_goes_with_a_film_coefficient_that_changes(folder):
    """The coefficient jumps between two rows of the trace. Until then, nothing differs."""
    np.save("run.npy", TRACE)
    Path("fan.csv").write_text("time,h\n0,8000\n0.15,8000\n0.15,20000\n0.3,20000\n")
    command = f"predict {folder}/model.h5 --powers die=run.npy --interval 0.1"
    steady_fan, faster = (
        rbdo_json(f"{command} {fan}")["results"][0] for fan in ("--set h=8000", "--history fan.csv")
    )
    cooling = np.subtract(steady_fan["tile_means"]["die"], faster["tile_means"]["die"])
    allowed = np.add(steady_fan["tile_bounds"]["die"], faster["tile_bounds"]["die"])
    assert (np.abs(cooling[:4]) <= allowed[:4]).all() and allowed.max() < np.inf
    assert (cooling[4:] > 1).all()


@pytest.mark.parametrize("count", [12, 300])  # Of many pieces, only the likely ones are sampled.
def test_the_hottest_moment_is_found_between_the_rows(folder, count):
    """One tile has a short burst, long before the next row. Another is warm throughout."""
    trace, interval = np.tile([[[300.0, 0, 0]]], (count, 1, 1)), 0.012 / count
    trace[count // 6 : count // 2, 0, 2] = 1000
    np.save("burst.npy", trace[: 2 * count // 3])
    model = rbcli.load(folder / "model.h5")
    history = {"time": interval * np.arange(count)}
    query = {"history": history, "powers": {"die": trace}, "hold": True, "end": 0.012}
    dense = model.predict({"h": 8000}, step=1e-4, **query)
    peak = dense.hottest["die"]["value"].max()
    coarse = model.predict({"h": 8000}, step=0.012, **query)
    assert coarse.hottest["die"]["value"].max() < peak - 0.2 * (peak - 20)
    found = coarse.extremes["the hottest place of die"]
    assert (found["max"][0], found["time_of_max"][0]) == pytest.approx((peak, 0.006))

    shown = rbdo(
        f"predict {folder}/model.h5 --set h=8000 --powers die=burst.npy --interval {interval} "
        "--end 0.012 --step 0.012 --plot a.png"
    )
    assert "at its hottest, at time 0.006" in shown.stdout
    assert "hottest place, in x2_y0" in shown.stdout
    assert "burst.npy lasts until 0.008, and the answer runs to 0.012" in shown.stderr
