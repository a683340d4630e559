"""Imprints, `at`, and the cell sizes near small curves and small loaded places."""

import tomllib
from math import pi
from pathlib import Path

import numpy as np
import pytest
from direct import solved
from mesh_support import boundaries, facet_measure, regions
from support import ROOT

import rbcli
from rbcli.errors import InputError
from rbcli.mesh.gmsh_session import GmshUnavailable, running_gmsh
from rbcli.mesh.guides import Guide
from rbcli.mesh.make import make_mesh, mesh_of
from rbcli.mesh.select import select
from rbcli.physics.equations import read_problem
from rbcli.progress import SILENT

PAD = '{ name = "pad", imprint = true, cuboid = [[0.004, 0.004, %g], [0.008, 0.007, 0.009]] }'
GEOMETRIES = {  # each a plate of 20 x 10 x 4 mm
    "box": "box = [[0, 0, 0], [0.02, 0.01, 0.004]]",
    "layers": 'layers = [{ name = "a", thickness = 0.004, rectangle = [[0, 0], [0.02, 0.01]] }]',
    "step": 'file = "part.step"',
    "script": 'file = "part.geo"\nunit = "mm"',
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The plate as a script, and as a STEP file with a hole of radius 1 mm at (15, 5)."""
    folder = tmp_path_factory.mktemp("geometry")
    (folder / "part.geo").write_text('SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 20, 10, 4};')
    try:
        with running_gmsh("") as (gmsh, _):
            occ = gmsh.model.occ
            plate, hole = occ.addBox(0, 0, 0, 20, 10, 4), occ.addCylinder(15, 5, -1, 0, 0, 6, 1)
            occ.cut([(3, plate)], [(3, hole)])
            occ.synchronize()
            gmsh.write(str(folder / "part.step"))
    except GmshUnavailable:
        pytest.skip("Gmsh does not load here")
    return folder


def selected(text, folder=Path()):
    problem = read_problem(tomllib.loads(text))
    return select(problem, mesh_of(problem, folder, None, SILENT))


def areas(mesh, selections):
    return [facet_measure(mesh, facets) for facets in selections.boundaries]


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_an_imprint_makes_a_pad_and_a_region_and_adds_no_material(folder, geometry):
    mesh, chosen = selected(
        f"""[mesh]\n{GEOMETRIES[geometry]}\nsize = 0.004\nshapes = [{PAD % 0.003}]
        [region.pad]\n[boundary.pad]\n[boundary.rest]\nat = [0.001, 0.001, 0.004]""",
        folder,
    )
    hole = 3e-6 * (geometry == "step")  # a polygon of 12 sides
    assert areas(mesh, chosen) == pytest.approx([12e-6, 188e-6 - hole], rel=1e-3)
    assert mesh.cell_measures()[chosen.regions[0]].sum() == pytest.approx(12e-9)
    assert mesh.points[:, 2].max() == pytest.approx(0.004)
    assert mesh.connected_parts()[0] == 1


@pytest.mark.parametrize("geometry", ["box", "layers"])
def test_an_imprint_may_just_touch_a_face_and_is_refused_above_it(folder, geometry):
    text = f"[mesh]\n{GEOMETRIES[geometry]}\nsize = 0.004\nshapes = [{PAD}]\n[boundary.pad]"
    assert areas(*selected(text % 0.004)) == pytest.approx([12e-6])
    with pytest.raises(InputError, match=r"imprint 'pad', a cuboid, touches no face.*\s.*metres"):
        selected(text % 0.005)


@pytest.mark.parametrize("merge", ["", "merge = false"])
def test_an_imprint_on_an_assembly_leaves_each_face_and_solid_its_group(gmsh, merge):
    def groups(more):
        text = (
            f'[mesh]\nfile = "cooled-module.step"\ncells_across = 0\nsize = 0.02\n{merge}\n{more}'
        )
        mesh = selected(text, ROOT / "problems")[0]
        return regions(mesh) | {("face", name): area for name, area in boundaries(mesh).items()}

    plain = groups("")
    pad = "{ imprint = true, cuboid = [[0.015, 0.015, -0.001], [0.025, 0.02, 0.001]] }"
    assert groups(f"shapes = [{pad}]") == pytest.approx(plain)


def test_a_round_imprint_goes_with_layers_and_a_polygon_with_a_plane_part(folder):
    spot = "cylinder = { base = [0.01, 0.005, 0.004], axis = [0, 0, 1], radius = 0.002 }"
    mesh, chosen = selected(f"""[mesh]\n{GEOMETRIES["layers"]}\nsize = 0.004
        shapes = [{{ name = "pad", imprint = true, {spot} }}]\n[boundary.pad]\n[boundary.a_top]""")
    assert areas(mesh, chosen) == pytest.approx([12e-6, 2e-4], rel=0.01)
    mesh, chosen = selected("""[mesh]\nbox = [[0, 0], [2, 1]]\nsize = 0.3
        shapes = [{ name = "a", imprint = true, polygon = [[0.5, 1], [1, 0.5], [1.5, 1], [1, 2]] }]
        [boundary.a]\n[region.rest]\nat = [0.1, 0.1]""")
    assert areas(mesh, chosen) == pytest.approx([1])
    assert mesh.cell_measures()[chosen.regions[0]].sum() == pytest.approx(1.75)


def test_each_listed_point_selects_its_own_face_on_a_finer_mesh(folder):
    groups = rbcli.stages.mesh(folder / "part.step").summary["groups"]
    tables = [
        f"[{'region' if g['kind'] == 'cells' else 'boundary'}.{g['name']}]\nat = {g['at']}"
        for g in groups
    ]
    mesh, chosen = selected(
        "\n".join(['[mesh]\nfile = "part.step"\nsize = 0.003', *tables]), folder
    )
    assert len(chosen.boundaries) == 7 and len(chosen.regions[0]) == len(mesh.cells)
    for facets, group in zip(chosen.boundaries, mesh.facet_groups, strict=False):
        assert np.array_equal(facets, np.unique(group.members, axis=0))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("boundary.a.at = [10, 5, 4]", r"is on no face. The nearest .* \(0.02, 0.01, 0.004\)"),
        ("boundary.a.at = [0.01, 0, 0.004]", "on an edge, where 2 faces meet"),
        ("region.a.at = [0.01, 0.005, 0.005]", "in no solid. The nearest face is 0.001 m away"),
        ("region.a.at = [0.01, 0.005]", "the mesh is 3D"),
    ],
)
def test_a_point_that_names_nothing_is_refused(table, cause):
    with pytest.raises(InputError, match=cause):
        selected(f"mesh.{GEOMETRIES['layers']}\n{table}")


def edge_lengths(mesh, point, radius):
    vertices = mesh.points[mesh.cells]
    is_near = np.linalg.norm(vertices.mean(axis=1) - point, axis=1) < radius
    return np.linalg.norm(vertices[is_near, 0] - vertices[is_near, 1], axis=1)


def test_small_cells_stay_near_a_small_hole_and_a_shape_with_a_size(folder):
    text = """[mesh]\nbox = [[0, 0], [1, 1]]\nsize = 0.05\ncurvature = %d\nshapes = [
        { name = "hole", disk = { center = [0.2, 0.2], radius = 0.002 }, hole = true },
        { rectangle = [[0.78, 0.78], [0.82, 0.82]], size = 0.005 }]\n[boundary.hole]"""
    mesh, chosen = selected(text % 24)
    assert len(chosen.boundaries[0]) in (24, 25)
    assert edge_lengths(mesh, [0.8, 0.8], 0.02).mean() == pytest.approx(0.005, rel=0.15)
    assert edge_lengths(mesh, [0.2, 0.4], 0.05).mean() == pytest.approx(0.05, rel=0.2)
    assert len(selected(text % 0)[1].boundaries[0]) < 9


def spreading_rise(a, b, thickness, width, conductivity, film):
    """The cosine series for 1 W on a centred square of a plate that is cooled on its other face."""
    x, y = (2 * pi * np.arange(1500) / length for length in (a, b))
    shares = [np.sinc(own * width / 2 / pi) * np.where(own > 0, 2, 1) for own in (x, y)]
    wave = np.hypot(x[:, None], y).clip(min=1e-9)
    slope, biot = np.tanh(wave * thickness), film / (conductivity * wave)
    resistance = (1 + biot * slope) / (slope + biot) / (conductivity * wave)
    return shares[0] @ resistance @ shares[1] / (a * b)


@pytest.mark.parametrize("geometry", ["box", "layers"])
def test_a_patch_smaller_than_a_cell_is_found_and_its_rise_is_the_series(folder, geometry):
    truth, _, (rise,) = solved(f"""
        mesh.{GEOMETRIES[geometry]}
        mesh.size = 0.004
        equation.diffusion = 30
        boundary.air = {{ where = "z == 0", convection = {{ coefficient = 9000, ambient = 0 }} }}
        boundary.chip.where = "z >= 0.004 and abs(x - 0.01) < 3e-4 and abs(y - 0.005) < 3e-4"
        boundary.chip.power = 1
        output.hot.max = "domain"
    """)
    assert areas(truth.mesh, truth.layout.selections)[1] == pytest.approx(36e-8)
    assert rise == pytest.approx(spreading_rise(0.02, 0.01, 0.004, 6e-4, 30, 9000), rel=0.02)


def test_a_round_patch_on_a_cad_face_gets_its_outline(folder):
    mesh, chosen = selected(
        """mesh = { file = "part.step", size = 0.004, cells_across = 8 }
        boundary.spot = { where = "y == 0 and hypot(x - 0.006, z - 0.002) < 5e-4", flux = 1 }
        boundary.side.at = [0.001, 0, 0.001]""",
        folder,
    )
    assert areas(mesh, chosen) == pytest.approx([pi * 25e-8, 80e-6], rel=0.012)


@pytest.mark.parametrize("geometry", ["box", "step"])
@pytest.mark.parametrize("floor", [0.003, 0.004])
def test_gmsh_follows_the_lines_of_a_guide_on_a_face_and_in_a_region(folder, geometry, floor):
    table = read_problem(tomllib.loads(f"[mesh]\n{GEOMETRIES[geometry]}\nsize = 0.004")).document
    lines = [0, 0.0033, 0.0071, 0.01], [0, 0.0047, 0.01]
    guide = Guide([0, 0, floor], [0.01, 0.01, 0.004], lines=lines)
    mesh = make_mesh(table.mesh, folder, None, SILENT, guides=[guide])
    top = mesh.points[mesh.exterior_facets()]
    top = top[(top[:, :, 2].min(axis=1) > 0.00399) & (top[:, :, 0].min(axis=1) < 0.00999)]
    for axis, own in enumerate(lines):
        corners = top[:, :, axis, None]
        assert not ((corners.min(axis=1) + 1e-9 < own) & (corners.max(axis=1) - 1e-9 > own)).any()
