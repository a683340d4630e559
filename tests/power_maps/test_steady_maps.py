"""A slab of two layers under a grid and a floorplan, against dense solves and a series."""

import csv
from pathlib import Path

import meshio
import numpy as np
import pytest
from layered_slab import Slab
from support import assert_certified, rbdo, rbdo_json

import rbcli
from rbcli import stages
from rbcli.kernel.library import chosen_path
from rbcli.mesh.generate import structured_box
from rbcli.online.compiled.programs import Kernel
from rbcli.workspace import systems
from rbcli.workspace.folder import opened

# The mesh comes from a file, so the tiles of both maps cut its cells.
SLAB = """
[parameters]
h = { range = [2000, 50000], scale = "log" }
[mesh]
file = "slab.vtu"
[equation]
diffusion = 20
[region.silicon]
where = "z > 0.001"
diffusion = 130
[boundary.bottom]
where = "z == 0"
convection = { coefficient = "h", ambient = 300 }
[boundary.top]
where = "z == 0.002"
[power_map.die]
on = "top"
tiles = [5, 3]
range = [0, 2]
[power_map.ring]
on = "top"
floorplan = "ring.flp"
origin = [0, 0]
range = [0, 1]
[output.peak]
max = "top"
[output.heat]
flow = "bottom"
[greedy]
tol = 1e-3
"""
OFF = {"ring": [0, 0]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slab")
    box = structured_box([0, 0, 0], [0.012, 0.008, 0.002], [9, 6, 3])
    meshio.write(folder / "slab.vtu", meshio.Mesh(box.points, [("tetra", box.cells)]))
    (folder / "ring.flp").write_text("west 0.002 0.008 0 0\neast 0.002 0.008 0.01 0\n")
    (folder / "slab.toml").write_text(SLAB)
    stages.mesh(folder / "slab.toml", folder / "store")
    stages.greedy(folder / "store")
    stages.converge(folder / "store", samples=4)
    stages.export(folder / "model.h5", folder / "store")
    return folder


@pytest.fixture(scope="module")
def model(folder):
    return rbcli.load(folder / "model.h5")


@pytest.fixture(scope="module")
def maps():
    """Each tile alone, an even map, and random ones; with a film coefficient for each."""
    rng = np.random.default_rng(3)
    watts = np.vstack([2 * np.eye(15), np.ones(15), 2 * rng.random((8, 15)) ** 3])
    return watts.reshape(-1, 3, 5), np.exp(rng.uniform(np.log(2000), np.log(50000), len(watts)))


def test_the_bounds_hold_and_meet_the_tolerance_for_every_map(folder, model, maps):
    """Maps with both signs are out of range, but they are the worst for a relative bound."""
    signed = np.random.default_rng(0).standard_normal(maps[0].shape)
    watts, films = np.vstack([maps[0], signed]), np.tile(maps[1], 2)
    answer = model.predict({"h": films}, powers={"die": watts} | OFF, extrapolate=True)
    with opened(folder / "store", rbcli.progress.SILENT, write=False) as workspace:
        truth = systems.discretisation(workspace)
    loads, errors = truth.tile_loads.toarray()[:15], []
    for row, h in enumerate(films):
        matrix = sum(truth.operator_parts({"h": np.array([h])})).toarray()
        u = 300 + np.linalg.solve(matrix, watts[row].ravel() @ loads)
        errors.append(np.abs(answer.tile_means["die"][row].ravel() - loads @ u))
        hottest = {key: own[row] for key, own in answer.hottest["die"].items()}
        assert abs(hottest["value"] - u[model.points[:, 2] == 0.002].max()) <= hottest["bound"]
    assert (np.reshape(errors, watts.shape) <= answer.tile_bounds["die"]).all()
    assert np.max(errors) > 1e-9
    assert answer.relative_error_bound.max() <= 1e-3
    assert answer.outputs["heat"] == pytest.approx(-watts.sum(axis=(1, 2)), abs=1e-6)


def test_the_mesh_error_covers_the_distance_from_the_cosine_series(model, maps):
    (watts, films), rectangles = maps, model.power_maps["die"].rectangles
    answer = model.predict({"h": films}, powers={"die": watts} | OFF)
    slabs = [Slab((0.012, 0.008), [(0.001, 20, 0), (0.001, 130, 0)], h, 200) for h in films]
    pairs, hottest = list(zip(slabs, watts, strict=True)), answer.hottest["die"]
    means = 300 + np.array([slab.means(rectangles, own) for slab, own in pairs])
    peaks = 300 + np.array([slab.greatest(rectangles, own, 121) for slab, own in pairs])
    for errors, stated in (
        (answer.tile_means["die"] - means.reshape(watts.shape), answer.tile_mesh_errors["die"]),
        (hottest["value"] - peaks, hottest["mesh_error"]),
        (answer.outputs["peak"] - peaks, answer.mesh_errors["peak"]),
    ):
        assert 0.3 < (np.abs(errors) / stated).max() < 1
    assert hottest["tile"][:15].tolist() == model.power_maps["die"].names


def test_the_kernel_numpy_and_the_fixed_operator_agree(folder, maps, monkeypatch):
    powers = {"die": np.tile(maps[0], (2, 1, 1)), "ring": [0.5, 1]}
    films = np.r_[np.full(47, 3000.0), 3001]
    model = rbcli.load(folder / "model.h5")
    compiled = model.predict({"h": films}, powers=powers)
    assert model._solver.kernel._runners or isinstance(chosen_path(), str)
    fixed = model.predict({"h": 3000}, powers=powers)
    monkeypatch.setattr(Kernel, "many", lambda *arguments: None)
    plain = model.predict({"h": films}, powers=powers)
    for other in (compiled, fixed):
        assert other.tile_means["ring"][:47] == pytest.approx(plain.tile_means["ring"][:47], 1e-12)
        assert other.outputs["heat"][:47] == pytest.approx(plain.outputs["heat"][:47], 1e-10)
        assert other.error_bound[:47] == pytest.approx(plain.error_bound[:47], 1e-2)
    assert fixed.error_bound.tolist() != plain.error_bound.tolist()


def test_gradients_and_studies_hold_the_map(model, maps):
    powers = {"die": maps[0][-1]} | OFF
    answer = model.predict({"h": [8000, 7999, 8001]}, powers=powers, gradient=True)
    slope = (answer.outputs["peak"][2] - answer.outputs["peak"][1]) / 2
    assert answer.gradients["peak"]["h"][0] == pytest.approx(slope, rel=1e-5)
    limit = answer.outputs["peak"][0] + answer.mesh_errors["peak"][0]
    best = rbcli.optimize(
        model, minimize="h", subject_to=f"peak <= {limit}", powers=powers, starts=1
    )
    assert best.parameters["h"] == pytest.approx(8000, rel=1e-2)
    with pytest.raises(rbcli.InputError, match="No powers for the power map die"):
        rbcli.sensitivity(model)


def test_a_network_learns_every_map_and_eval_checks_it(folder, model, maps):
    stages.train(folder / "store", epochs=1, samples=256)
    assert_certified(stages.evaluate(folder / "store", samples=12).summary["methods"])
    trained = rbcli.load(stages.export("trained.h5", folder / "store").path)
    asked = {"parameters": {"h": 40000}, "powers": {"die": np.tile(maps[0], (2, 1, 1))} | OFF}
    network, galerkin = trained.predict(**asked, method="network"), model.predict(**asked)
    assert set(network.method) == {"network"} and network.relative_error_bound.max() < 1e-2
    allowed = network.tile_bounds["die"] + galerkin.tile_bounds["die"]
    assert (np.abs(network.tile_means["die"] - galerkin.tile_means["die"]) <= allowed).all()


def test_each_kind_of_file_gives_the_same_answers(folder, model, maps):
    np.save("stack.npy", watts := maps[0][-2:])
    Path("ring.ptrace").write_text("east\twest\n0.25\t1\n0\t0.5\n")
    command = f"predict {folder}/model.h5 --set h=5000 --powers ring=ring.ptrace --powers die="
    results = rbdo_json(f"{command}stack.npy --out all.csv --plot maps.png")["results"]
    answer = model.predict({"h": 5000}, powers={"die": watts, "ring": [[1, 0.25], [0.5, 0]]})
    for key, name in ("tile_means", "die"), ("tile_bounds", "die"), ("tile_means", "ring"):
        assert [r[key][name] for r in results] == pytest.approx(getattr(answer, key)[name])
    row = list(csv.DictReader(Path("all.csv").read_text().splitlines()))[1]
    assert float(row["die.x4_y1"]) == pytest.approx(answer.tile_means["die"][1, 1, 4])
    assert row["ring_hottest_tile"] == results[1]["hottest"]["ring"]["tile"]
    assert Path("maps.png").stat().st_size
    np.savetxt("grid.txt", watts[0], header="POWER MAP\n3 5", comments="")
    assert rbdo_json(f"{command}grid.txt")["results"][0]["outputs"] == results[0]["outputs"]
    assert "Power map ring at its hottest, in query" in rbdo(f"{command}grid.txt").stdout
    refusal = rbdo(f"sensitivity {command.removeprefix('predict')}grid.txt", 2).stderr
    assert "2 sets of powers, and only one can be held" in refusal


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("die", "1 1 1\n" * 5, "the array has the shape (5, 3). Give 3 rows (along y) of 5 values"),
        ("die", "1 1 1 1 1\n1 1\n", "its rows differ in length"),
        ("die", "0,0,0,0,0\n0,0,0,7,0\n0,0,0,0,0", "7 W in x3_y1 is outside the range [0, 2]"),
        ("die", "1 1 nan 1 1\n" * 3, "powers of die is nan at index 0, 2"),
        ("ring", "west,east,north\n1,1,1", "the power map ring has no block 'north'"),
        ("ring", "west\n1", "there is no value for east"),
        ("ring", "west east\n1 1\n1 -2", "row 3: powers of ring: -2 W in east is outside"),
        ("rung", "1 1", "Unknown power map 'rung'"),
        ("ring", "1 1", "No powers for the power map die"),
    ],
)
def test_bad_powers_are_refused(folder, name, text, cause):
    Path("powers.txt").write_text(text)
    refusal = rbdo(f"predict {folder}/model.h5 --set h=5000 --powers {name}=powers.txt", 2).stderr
    assert cause in " ".join(refusal.split())
