"""Where the tiles of a power map lie, what their loads are, and which maps are refused."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from support import galerkin_model, rbdo, write

from rbcli.fem.clipping import clip
from rbcli.mesh.generate import structured_box

PLATE = """
[mesh]
box = [[0, 0], [3, 2]]
nodes = [4, 3]
[equation]
reaction = 1
[power_map.die]
on = "domain"
tiles = [2, 2]
range = [0, 1]
"""
FLOORPLAN = ("tiles = [2, 2]", 'floorplan = "chip.flp"')


@pytest.mark.parametrize("dimension", [2, 3])
def test_pieces_give_the_moments_of_rectangles_that_cut_cells(dimension):
    mesh = structured_box([0] * dimension, [3, 2, 1][:dimension], [4, 3, 3][:dimension])
    rectangles = np.array([[0.3, 0.2, 1.7, 1.1], [2.1, 1.2, 2.2, 1.25], [1, 0, 2, 1.5]])
    vertices = mesh.points[mesh.cells]
    pieces = clip(vertices, rectangles)
    sizes = pieces.fractions * mesh.cell_measures()[pieces.simplices]
    centres = (pieces.corners @ vertices[pieces.simplices]).mean(axis=1)
    areas = np.prod(rectangles[:, 2:] - rectangles[:, :2], axis=1)
    assert np.bincount(pieces.rectangles, sizes) == pytest.approx(areas, rel=1e-12)
    for axis in (0, 1):
        moments = np.bincount(pieces.rectangles, sizes * centres[:, axis])
        assert moments == pytest.approx(areas * rectangles[:, axis::2].mean(axis=1), rel=1e-12)


def test_tiles_in_a_ring_are_weighted_by_the_radius_and_flows_count_their_watts():
    """Watts in proportion to the volumes are an even source, under which u is a parabola in y."""
    model = galerkin_model(
        PLATE.replace("[equation]\nreaction = 1", "order = 2\naxisymmetric = true")
        .replace("[2, 2]", "[2, 3]")
        .replace("[0, 1]", "[0, 20]")
        + '[boundary.bottom]\ndirichlet = 5\n[output.heat]\nflow = "bottom"'
    )
    watts = np.pi * np.array([[1.5**2, 3**2 - 1.5**2]] * 3) * 2 / 3
    answer, y = model.predict({}, powers={"die": watts}), model.points[:, 1]
    assert answer.fields(0) == pytest.approx(5 + 2 * y - y**2 / 2, rel=1e-10)
    assert answer.outputs["heat"] == pytest.approx(-watts.sum(), rel=1e-10)


def test_a_floorplan_moves_to_the_corner_of_its_layer_and_the_mesh_follows_it():
    Path("chip.flp").write_text("# two\na 0.7 2 0 0\n\nb\t1.3\t2\t0.7\t0  # the rest\n")
    layers = "layers = [{ name = 'die', thickness = 1, rectangle = [[-1, -1], [1, 1]] }]\norder = 2"
    text = PLATE.replace("box = [[0, 0], [3, 2]]\nnodes = [4, 3]", layers + "\nsize = 1")
    model = galerkin_model(text.replace(*FLOORPLAN).replace('"domain"', '"die_top"'))
    die = model.power_maps["die"]
    assert die.names == ["a", "b"]
    assert die.rectangles == pytest.approx(np.array([[-1, -1, -0.3, 1], [-0.3, -1, 1, 1]]))
    x = model.points[model.cells, 0]
    assert not ((x.min(axis=1) < -0.3 - 1e-9) & (x.max(axis=1) > -0.3 + 1e-9)).any()
    Path("chip.flp").write_text("a 1 2 0 0\nb 1 2 1 0\n")
    assert "chip.flp changed" in rbdo("greedy", 3).stderr


def test_a_box_keeps_its_own_nodes_and_gains_the_edges_of_the_tiles():
    points = galerkin_model(PLATE).points
    assert {*map(tuple, points.tolist())} == {*product([0, 1, 1.5, 2, 3], [0, 1, 2])}


@pytest.mark.parametrize(
    ("replacements", "blocks", "cause"),
    [
        (FLOORPLAN, "a 2 2 0 0\nb 1.5 2 1.5 0", "the blocks a and b overlap, by 0.5 in x"),
        (FLOORPLAN, "a 1 1 0 0\na 1 1 1 0", "line 2: two blocks are named a"),
        (FLOORPLAN, "a 1 1 0", "line 1: 'a 1 1 0' is not a block"),
        (FLOORPLAN, "a 0 1 0 0", "a needs a positive width"),
        (FLOORPLAN, "a 300 200 0 0", "the block a (x from 0 to 300, y from 0 to 200) does not lie"),
        (("[2, 2]", "[50, 50]"), "", "2,500 tiles in all, and the limit is 2,048"),
        (("[2, 2]", "[2]"), "", "tiles needs two counts"),
        (("[0, 1]", "[1, 0]"), "", "range needs the least and then the greatest"),
        (('"domain"', '"top"'), "", "top has no extent along y"),
        (('"domain"', '"chip"'), "", "unknown region or boundary 'chip'"),
        (("reaction = 1", ""), "", "singular"),
        (("reaction = 1", 'reaction = 1\nsource = "-u^3"'), "", "needs a linear problem"),
        (("nodes = [4, 3]", "nodes = [4, 3]\ntol = 0.01"), "", "cannot be refined to a tolerance"),
        (
            ('"domain"', '"ell"', "[power", '[region.ell]\nwhere = "x < 1 or y < 1"\n[power'),
            "",
            "the tile x1_y1 lies beside the face or region",
        ),
        (
            ("[equation]", '[parameters]\ns = [1, 2]\n[map]\ny = "y * (1 + s * x)"\n[equation]'),
            "",
            "changes the shape or thickness of its place unevenly",
        ),
    ],
)
def test_a_bad_map_is_refused_by_the_mesh_stage(replacements, blocks, cause):
    Path("chip.flp").write_text(blocks)
    refusal = rbdo(f"mesh {write(PLATE, *replacements)}", 2).stderr
    assert cause in " ".join(refusal.split())
