"""Stacks of layers: their groups and cost, and resistances in series."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from direct import solved
from mesh_support import boundaries

from rbcli.errors import InputError
from rbcli.mesh.guides import Guide
from rbcli.mesh.make import make_mesh
from rbcli.physics.equations import read_problem
from rbcli.progress import SILENT

PLATE = '{ name = "plate", thickness = 0.003, rectangle = [[0, 0], [0.03, 0.02]] }'
DIES = """
    { name = "left", thickness = 2e-4, rectangle = [[0.002, 0.005], [0.012, 0.015]] },
    { name = "right", thickness = 1e-4, rectangle = [[0.02, 0.007], [0.026, 0.013]], on = "plate" },
"""


def meshed(layers, more="", guides=()):
    problem = read_problem(tomllib.loads(f"[mesh]\nlayers = [{layers}]\n{more}"))
    return make_mesh(problem.document.mesh, Path(), None, SILENT, guides=guides)


def test_layers_and_a_contact_are_resistances_in_series():
    _, _, (top,) = solved(f"""
        mesh.layers = [{PLATE}, {{ name = "solder", thickness = 5e-5 }},
                       {{ name = "die", thickness = 3e-4 }}]
        region = {{ plate.diffusion = 390, solder.diffusion = 2, die.diffusion = 130 }}
        contact.joint = {{ between = ["solder", "die"], conductance = 5e4 }}
        boundary.die_top.power = 60
        boundary.plate_bottom.convection = {{ coefficient = 4000, ambient = 20 }}
        output.top.mean = "die_top"
    """)
    resistance = 1 / 4000 + 0.003 / 390 + 5e-5 / 2 + 1 / 5e4 + 3e-4 / 130
    assert top == pytest.approx(20 + 60 / 6e-4 * resistance, rel=1e-9)


def test_a_thin_layer_costs_one_sheet_of_nodes():
    bare, coated = meshed(PLATE), meshed(PLATE + ', { name = "solder", thickness = 5e-5 }')
    assert len(coated.points) - len(bare.points) == (bare.points[:, 2] == 0).sum()


def test_dies_side_by_side_have_their_volumes_and_faces():
    mesh = meshed(f"{PLATE}, {DIES}")
    volumes = {g.name: mesh.cell_measures()[g.members].sum() for g in mesh.cell_groups}
    assert volumes == pytest.approx({"plate": 1.8e-6, "left": 2e-8, "right": 3.6e-9})
    assert mesh.cell_measures().min() > 0 and mesh.connected_parts()[0] == 1
    areas = boundaries(mesh)
    assert (areas["plate_top"], areas["left_bottom"], areas["right_top"]) == (6e-4, 1e-4, 3.6e-5)
    heights = {g.name: np.unique(mesh.points[g.members, 2]) for g in mesh.facet_groups}
    assert heights["right_top"] == pytest.approx([0.0031])


def test_no_cell_crosses_the_lines_of_a_guide():
    lines = [0.0047, 0.0091], [0.0083]
    mesh = meshed(PLATE, guides=[Guide([0, 0, 0.003], [0.03, 0.02, 0.003], lines=lines)])
    for axis, own in enumerate(lines):
        corners = mesh.points[mesh.cells, axis][..., None]
        assert not ((corners.min(axis=1) < own) & (corners.max(axis=1) > own)).any()


@pytest.mark.parametrize(
    ("layer", "cause"),
    [
        ('name = "a", thickness = 0', r"layers\[2\].thickness: the layer has no thickness; give"),
        ('name = "a", thickness = 1e-15', "'a' is too thin"),
        ('name = "plate", thickness = 1', "two layers are named 'plate'"),
        ('name = "a", thickness = 1, on = "plait"', "no earlier layer.*plate"),
        ('name = "a", thickness = 1, rectangle = [[1, 1], [2, 2]]', "beside 'plate'.*on = NAME"),
        ('name = "a", thickness = 1 }, { name = "b", thickness = 1, on = "plate"', "same space"),
    ],
)
def test_a_stack_that_cannot_be_built_is_refused(layer, cause):
    with pytest.raises(InputError, match=cause):
        meshed(f"{PLATE}, {{ {layer} }}")
