import tomllib

import numpy as np

from rbcli.mesh.generate import structured_box
from rbcli.mesh.simplex import Group, Mesh
from rbcli.mesh.starter import starter_problem


def starter(mesh):
    return tomllib.loads(starter_problem(mesh, "part.msh"))


def test_groups_become_parameters_and_names_are_quoted():
    mesh = structured_box([0, 0], [1, 1], [3, 3])
    odd, file = 'a "b" \\ é\n\x7f', "C:\\meshes\\part.msh"
    mesh.cell_groups = [
        Group("all\nof it", 1, np.arange(8)),
        Group(odd, 2, np.arange(4)),
        Group("inside the last", 3, np.arange(2)),
        Group(None, -4, np.arange(4, 8)),
    ]
    text = starter_problem(mesh, file)
    problem = tomllib.loads(text)
    assert problem["mesh"] == {"file": file}
    assert list(problem["parameters"]) == ["k1", "k2"]
    assert [region["group"] for region in problem["region"].values()] == [odd, -4]
    assert problem["boundary"] == {"fixed": {"group": "left", "dirichlet": 0}}
    assert '#   group = "inside the last"' in text and '#   group = "top"' in text


def test_every_connected_part_is_held():
    one = structured_box([0, 0], [1, 1], [3, 3])
    points, cells = np.vstack([one.points, one.points + 2]), np.vstack([one.cells, one.cells + 9])
    problem = starter(Mesh(points, cells, facet_groups=one.facet_groups))
    assert problem["boundary"] == {"outside": {"where": "true", "dirichlet": 0}}
    assert problem["equation"]["diffusion"] in problem["parameters"]


def test_a_mesh_without_inner_nodes_keeps_its_unknowns():
    mesh = structured_box([0, 0], [1, 1], [3, 2])
    mesh.facet_groups = [Group("all", None, mesh.exterior_facets())]
    assert set(starter(mesh)["boundary"]["outside"]) == {"where", "robin"}
