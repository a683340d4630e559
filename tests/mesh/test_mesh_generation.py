import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from math import pi

import numpy as np
import pytest
from pydantic import ValidationError

from rbcli.errors import InputError
from rbcli.mesh.generate import mesh_shapes, structured_box
from rbcli.mesh.gmsh_session import GmshUnavailable
from rbcli.problem.shapes import Shape

SQUARE = ([-0.5, -0.5], [0.5, 0.5])


def generate(box, size, *shapes):
    try:
        return mesh_shapes(box, size, [Shape(**shape) for shape in shapes])
    except GmshUnavailable:
        pytest.skip("Gmsh does not load here")


def disk(name, radius, center=(0, 0), **more):
    return {"name": name, "disk": {"center": center, "radius": radius}, **more}


def measures(mesh):
    return {group.name: mesh.cell_measures()[group.members].sum() for group in mesh.cell_groups}


def facets(mesh):
    return {group.name: mesh.points[group.members] for group in mesh.facet_groups}


@pytest.mark.parametrize(
    "table",
    [
        [[3, 2], [1, 6]],
        {"min": [1, 2], "max": [3, 6]},
        {"corner": [1, 2], "size": [2, 4]},
        {"center": [2, 4], "size": [2, 4]},
    ],
)
def test_rectangle_spellings(table):
    assert Shape(rectangle=table).rectangle == ((1, 2), (3, 6))


def test_other_spellings_survive_a_dump():
    closed = Shape(polygon={"points": [[0, 0], [1, 0], [0, 1], [0, 0]]})
    rod = Shape(cylinder={"center": [1, 2, 3], "axis": [0, 0, 2], "radius": 1})
    assert (len(closed.polygon), closed.dimension, rod.dimension) == (3, 2, 3)
    assert rod.bounds.tolist() == [[0, 1, 3], [2, 3, 5]]
    assert Shape.model_validate_json(rod.model_dump_json()) == rod


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        ({}, "exactly one"),
        (disk("a", 1, rectangle=[[0, 0], [1, 1]]), "disk and rectangle"),
        (disk("a", float("inf")), "finite"),
        (disk("a", 0), "greater than 0"),
        (disk("a", 1, colour="red"), "colour"),
        ({"rectangle": [[0, 0], [0, 1]]}, "no thickness"),
        ({"rectangle": {"corner": 0, "size": 1}}, "each axis"),
        ({"polygon": [[0, 0], [2, 2], [2, 0], [0, 1]]}, "crosses itself"),
        ({"polygon": [[0, 0], [1, 1], [2, 2]]}, "encloses nothing"),
        ({"cylinder": {"base": [0, 0, 0], "axis": [0, 0, 0], "radius": 1}}, "axis is zero"),
    ],
)
def test_bad_shapes(shape, cause):
    with pytest.raises(ValidationError, match=cause):
        Shape(**shape)


@pytest.mark.parametrize(
    ("nodes", "names"),
    [([4, 2], "left right bottom top"), ([3, 4, 5], "left right front back bottom top")],
)
def test_structured_box_and_its_sides(nodes, names):
    low, high = [0, 1, 2][: len(nodes)], [2, 4, 7][: len(nodes)]
    mesh = structured_box(low, high, nodes)
    assert mesh.cell_measures().min() > 0
    assert mesh.cell_measures().sum() == pytest.approx(np.prod(np.subtract(high, low)))
    assert mesh.points[: nodes[0], 0] == pytest.approx(np.linspace(0, 2, nodes[0]))
    for index, name in enumerate(names.split()):
        assert (facets(mesh)[name][..., index // 2] == (low, high)[index % 2][index // 2]).all()
    sides = np.concatenate([group.members for group in mesh.facet_groups])
    assert sorted(sides.tolist()) == mesh.exterior_facets().tolist()


def test_oversized_meshes_are_refused():
    with pytest.raises(InputError, match="limit"):
        structured_box(*SQUARE, [10**6, 10**6])
    for size in (1e-9, 1e-300):
        with pytest.raises(InputError, match="limit"):
            mesh_shapes(SQUARE, size, [])


def test_inclusion_is_silent_repeatable_and_restores_ctrl_c(capfd):
    handler = signal.getsignal(signal.SIGINT)
    mesh = generate(SQUARE, 0.025, disk("core", 0.2))
    with ThreadPoolExecutor() as pool:
        again = pool.submit(generate, SQUARE, 0.025, disk("core", 0.2)).result()
    assert 1900 < len(mesh.points) < 2200
    assert np.array_equal(mesh.points, again.points) and np.array_equal(mesh.cells, again.cells)
    assert signal.getsignal(signal.SIGINT) is handler
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("unit", [1e-6, 1, 1e5])
def test_concentric_disks_at_any_scale(unit):
    radii = {"a": 0.3 * unit, "b": 0.2 * unit, "c": 0.4 * unit}
    mesh = generate(np.multiply(SQUARE, unit), 0.04 * unit, *map(disk, radii, radii.values()))
    for name, radius in radii.items():
        assert measures(mesh)[name] / radius**2 == pytest.approx(pi, rel=0.01)
        assert np.linalg.norm(facets(mesh)[name], axis=2) / radius == pytest.approx(1)
    assert (facets(mesh)["top"][..., 1] == 0.5 * unit).all()


def test_clipping_overlap_holes_and_name_precedence():
    mesh = generate(
        SQUARE,
        0.1,
        {"name": "half", "rectangle": [[0, -2], [2, 2]]},
        {"name": "wedge", "polygon": [[-0.5, 0], [0, 0.5], [0.5, 0]]},
        {"name": "top", "hole": True, "rectangle": [[-0.1, -0.3], [0.1, -0.1]]},
    )
    assert mesh.cell_measures().sum() == pytest.approx(0.96)
    assert measures(mesh) == pytest.approx({"half": 0.48, "wedge": 0.25})
    assert facets(mesh)["top"][..., 1].max() == pytest.approx(-0.1)


def test_union_without_a_box():
    mesh = generate(None, 0.1, disk("ring", 1), disk("bore", 0.5, hole=True))
    assert measures(mesh) == pytest.approx({"ring": 0.75 * pi}, rel=0.01)
    assert list(facets(mesh)) == ["ring", "bore"]
    assert np.linalg.norm(facets(mesh)["ring"], axis=2) == pytest.approx(1)


@pytest.mark.parametrize("size", [0.2, 0.052])  # one for each meshing algorithm
def test_solids(size):
    mesh = generate(
        ([0, 0, 0], [1, 1, 1]),
        size,
        {"name": "ball", "ball": {"center": [1, 1, 1], "radius": 0.5}},
        {"name": "slab", "cuboid": [[0, 0, 0], [1, 1, 0.2]]},
        {"name": "rod", "cylinder": {"base": [0.3, 0.3, -1], "axis": [0, 0, 3], "radius": 0.2}},
    )
    expected = {"ball": pi / 48, "slab": 0.2, "rod": 0.04 * pi}
    assert measures(mesh) == pytest.approx(expected, rel=0.06)
    assert mesh.cell_measures().min() > 0
    assert mesh.cell_measures().sum() == pytest.approx(1)
    sides = [g.members for g in mesh.facet_groups if g.name not in expected]
    assert sorted(np.concatenate(sides).tolist()) == mesh.exterior_facets().tolist()


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        (disk("far", 0.1, (5, 5)), "'far'.* outside"),
        (disk("all", 2, hole=True), "whole domain"),
        ({"ball": {"center": [0, 0, 0], "radius": 1}}, "shape in 3D"),
    ],
)
def test_shapes_that_do_not_fit(shape, cause):
    with pytest.raises(InputError, match=cause):
        generate(SQUARE, 0.2, shape)


def test_missing_gmsh_names_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(GmshUnavailable, match="libglu1-mesa"):
        mesh_shapes(SQUARE, 0.2, [])
