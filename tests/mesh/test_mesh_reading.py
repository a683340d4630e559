import sys
from itertools import product

import h5py
import meshio
import numpy as np
import pytest
from mesh_support import boundaries, facet_measure, grid, read, regions, text
from msh_writer import write_mesh

from rbcli.errors import InputError
from rbcli.mesh.generate import structured_box
from rbcli.mesh.gmsh_session import GmshUnavailable, running_gmsh
from rbcli.mesh.read import companion_files
from rbcli.mesh.simplex import Group

SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
HALVES = [("triangle", np.array([[0, 1, 2], [0, 3, 2]]))]  # one of them is clockwise
CUBE = np.concatenate([SQUARE, SQUARE + np.array([0, 0, 1])])

MSH = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n2\n1 1 "Left wall"\n2 1 "all"\n$EndPhysicalNames
$Nodes\n5\n7 9 9 9\n10 0 0 0\n20 1 0 0\n40 1 1 0\n30 0 1 0\n$EndNodes
$Elements\n4\n1 1 2 1 1 10 30\n2 2 2 1 1 10 20 40\n3 2 2 2 1 10 20 40\n4 2 3 1 1 0 10 30 40
$EndElements\n"""
GEO = """Include "width.geo";
Point(1) = {0, 0, 0}; Point(2) = {w, 0, 0}; Point(3) = {w, 1, 0}; Point(4) = {0, 1, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Physical Curve("base", 5) = {1}; Printf("hello");
"""
CAE = """*Heading\n** a comment
*Part, name=Spare\n*Node\n1, 5, 5\n*End Part
*Part, name=Plate\n*Include, input=nodes.inc
*Element, type={quad},\n elset=First\n1, 1, 2,\n 5, 4
*ELEMENT, TYPE={triangle}\n2, 2, 3, 6\n3, 2, 6, 5
*Elset, elset=Rest, generate\n2, 3, 1
*Elset, elset=Both\nfirst, REST
*Nset, nset=Set-1\n1, 4
*Nset, nset=Corner\n2, 3, 6
*Nset, nset=Seam\n2, 5
*End Part
*Assembly, name=A
*Instance, name=P-1, part=Plate\n10., 0., 0.\n10., 0., 0., 10., 0., 1., 90.\n*End Instance
*Node\n1, 50., 50., 50.
*Nset, nset=Reference\n1,
*Nset, nset=Set-1, instance=P-1\n1, 2, 3
*Elset, elset=_Top_S3, internal, instance=P-1\n1,
*Surface, type=ELEMENT, name=Top\n_Top_S3, S3\nP-1.3, S2
*End Assembly\n"""
MEDIT = """MeshVersionFormatted 2\n# Vertices follow\nDimension\n2
Vertices 4\n0 0 0\n1e0 0 0\n1 1 0\n0 1 0\nEdges\n1\n1 2 7\nRequiredEdges\n1\n1
Quadrilaterals\n1\n1 2 3 4 3\nEnd\n"""


@pytest.fixture
def needs_gmsh():
    try:
        with running_gmsh(""):
            pass
    except GmshUnavailable:
        pytest.skip("Gmsh does not load here")


def test_gmsh_22_repeated_cells_unused_nodes_and_shared_tags(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    mesh, notices = read(text(tmp_path / "a.msh", MSH.replace("\n", "\r\n")))
    assert len(mesh.cells) == 2
    assert regions(mesh) == {"all (1)": 1, "2": 0.5}
    assert boundaries(mesh) == {"Left wall (1)": 1}
    assert (mesh.file_nodes.tolist(), mesh.file_node_count) == ([1, 2, 3, 4], 5)
    assert "1 of 5" in notices


@pytest.mark.usefixtures("needs_gmsh")
@pytest.mark.parametrize(
    ("version", "binary", "save_all"), list(product([2.2, 4.1], *[[0, 1]] * 2))
)
def test_files_that_gmsh_writes(tmp_path, version, binary, save_all):
    with running_gmsh("") as (gmsh, _):
        gmsh.model.occ.addBox(0, 0, 0, 2, 1, 1)
        gmsh.model.occ.synchronize()
        for dimension, tag, name in [(3, 1, "a"), (3, 2, "b"), (2, 1, "end"), (2, 7, "")]:
            gmsh.model.addPhysicalGroup(dimension, [1], tag, name)
        options = {"MshFileVersion": version, "Binary": binary, "SaveAll": save_all}
        options |= {"ElementOrder": 2, "MeshSizeMin": 1, "SaveParametric": version == 4.1}
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / "a.msh"))
    mesh, notices = read(tmp_path / "a.msh")
    assert mesh.cell_measures().sum() == pytest.approx(2)
    assert "Second-order" in notices
    if version == 2.2 and save_all:
        assert "SaveAll" in notices
    else:
        assert regions(mesh) == {"a (1)": 2, "b (2)": 2}
        assert boundaries(mesh) == {"end (1)": 1, "7": 1}


@pytest.mark.usefixtures("needs_gmsh")
def test_geo_script(tmp_path, capfd):
    included, script = text(tmp_path / "width.geo", "w = 2;\n"), text(tmp_path / "a.geo", GEO)
    mesh, _ = read(script, 0.05)
    assert mesh.cell_measures().sum() == pytest.approx(2)
    assert boundaries(mesh) == {"base (5)": 2}
    assert len(mesh.facet_groups[0].members) == 40
    assert companion_files(script) == [included]
    with pytest.raises(InputError, match="limit"):
        read(script, 1e-9)
    for ending, cause in [("Exit;\n", "Exit"), ("Pointe(;\n", "Gmsh failed")]:
        with pytest.raises(InputError, match=cause):
            read(text(script, GEO + ending))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("quad", "triangle"), [("DC2D4", "DC2D3"), ("CPE4R", "cpe3")])
def test_abaqus_assembly(tmp_path, quad, triangle):
    rows = [f"{i + 1}, {i % 3}., {i // 3}.0D0" for i in range(6)]
    included = text(tmp_path / "nodes.inc", "\n".join(["*Node", *rows]))
    path = text(tmp_path / "a.inp", CAE.format(quad=quad, triangle=triangle))
    mesh, _ = read(path)
    assert regions(mesh) == {"First": 1, "Rest": 1, "Both": 2}
    assert boundaries(mesh) == {"Top": 2, "Corner": 2, "Seam": 1, "P-1.Set-1": 1, "Set-1": 2}
    assert mesh.points[5] == pytest.approx([9, 2])
    assert companion_files(path) == [included]


def test_abaqus_solid_faces(tmp_path):
    nodes = [f"{i}, {x}, {y}, {z}" for i, (x, y, z) in enumerate(CUBE * [1, 2, 3], 1)]
    surfaces = [f"*Surface, name=s{side}\n1, S{side}" for side in range(1, 7)]
    lines = ["*Node", *nodes, "*Element, type=DC3D8", "1,1,2,3,4,5,6,7,8", *surfaces]
    mesh, _ = read(text(tmp_path / "a.inp", "\n".join([*lines, "*Nset, nset=n\n1,2,3,4,5"])))
    assert boundaries(mesh) == {"s1": 2, "s2": 2, "s3": 3, "s4": 6, "s5": 3, "s6": 6, "n": 2}


def test_med_overlapping_families(tmp_path):
    cells = [*HALVES, ("line", [[0, 1], [1, 2]])]
    source = meshio.Mesh(SQUARE[:, :2], cells, cell_data={"cell_tags": [[-1, -2], [-3, 0]]})
    source.cell_tags = {-1: ["all"], -2: ["all", "upper"], -3: ["base"]}
    meshio.write(tmp_path / "a.med", source)
    mesh, _ = read(tmp_path / "a.med")
    assert regions(mesh) == {"all": 1, "upper": 0.5, "-1": 0.5, "-2": 0.5}
    assert boundaries(mesh) == {"base (-3)": 1}


def test_medit(tmp_path):
    mesh, _ = read(text(tmp_path / "a.mesh", MEDIT))
    assert (regions(mesh), boundaries(mesh)) == ({"3": 1}, {"7": 1})


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf"])
def test_cell_arrays_on_an_upright_plane(tmp_path, suffix):
    points = SQUARE[:, :2] @ [[3, 4, 0], [0, 0, 2]] + [1e4, 2e4, 7]
    arrays = {"layer": [[4, 4], [0]], "MaterialIDs": [[0, 1], [5]], "heat": [[0.5, 1], [2.0]]}
    mesh, notices = read(
        grid(tmp_path / f"a.{suffix}", points, [*HALVES, ("line", [[0, 1]])], **arrays)
    )
    assert regions(mesh) == {"0": 5, "1": 5, "layer=4": 10}
    assert boundaries(mesh) == {"5": 5, "layer=0": 5}
    assert mesh.points[:, 1] == pytest.approx(points[:, 2])
    assert "x = 0.6 X + 0.8 Y and y = Z" in notices


def test_xdmf_boundaries_in_a_second_file(tmp_path):
    path = grid(tmp_path / "mesh.xdmf", SQUARE[:, :2], HALVES)
    grid(tmp_path / "facet_mesh.xdmf", SQUARE[::-1], [("line", [[3, 2]])], name_to_read=[[4]])
    grid(tmp_path / "other_facets.xdmf", SQUARE, [("line", [[3, 2]])], name_to_read=[[9]])
    mesh, notices = read(path)
    assert [(g.number, g.members.tolist()) for g in mesh.facet_groups] == [(4, [[0, 1]])]
    assert "facet_mesh.xdmf" in notices
    names = {file.name for file in companion_files(path)}
    assert names == {"mesh.h5", "facet_mesh.xdmf", "facet_mesh.h5"}
    (tmp_path / "mesh.h5").unlink()
    with pytest.raises(InputError, match=r"mesh\.h5 is missing"):
        read(path)


def test_xdmf_markers_in_further_grids(tmp_path):
    arrays = {"x": SQUARE[:, :2], "t": HALVES[0][1], "c": [[2, 0, 3]], "f": [[1, 2]], "v": [[8]]}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(arrays)
    item = '<DataItem Format="HDF">a.h5:/{}</DataItem>'.format
    markers = "".join(
        f'<Grid><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
        f'<Topology TopologyType="{kind}">{item(name)}</Topology>'
        f'<Attribute Name="tags" Center="Cell">{item("v")}</Attribute></Grid>'
        for kind, name in [("Triangle", "c"), ("PolyLine", "f")]
    )
    content = (
        '<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain><Grid>'
        f'<Topology TopologyType="Triangle">{item("t")}</Topology>'
        f'<Geometry GeometryType="XY">{item("x")}</Geometry></Grid>{markers}</Domain></Xdmf>'
    )
    mesh, _ = read(text(tmp_path / "a.xdmf", content))
    assert (len(mesh.cells), regions(mesh), boundaries(mesh)) == (2, {"8": 0.5}, {"8": 1})


@pytest.mark.parametrize("seed", range(6))
def test_mixed_solids_conform_under_any_numbering(tmp_path, seed):
    """A row of unit cubes: two hexahedra, two wedges, six pyramids, two collapsed hexahedra."""
    points = np.array(
        [*([x, y, z] for x in range(6) for _, y, z in CUBE[[0, 3, 7, 4]]), [3.5, 0.5, 0.5]]
    )
    cube = np.arange(8)
    faces = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    cells = [
        ("hexahedron", [cube, cube[::-1] + 4]),
        ("wedge", np.add([[0, 1, 5, 3, 2, 6], [0, 5, 4, 3, 6, 7]], 8)),
        ("pyramid", [[*np.add(face, 12), 24] for face in faces]),
        ("hexahedron", np.add([[0, 1, 5, 5, 3, 2, 6, 6], [0, 5, 4, 4, 3, 6, 7, 7]], 16)),
        ("quad", [[0, 1, 2, 3], [12, 13, 14, 15]]),
    ]
    number = np.random.default_rng(seed).permutation(len(points))
    cells = [(kind, number[np.array(nodes)]) for kind, nodes in cells]
    tags = [np.full(len(nodes), tag) for tag, (_, nodes) in enumerate(cells)]
    mesh, notices = read(grid(tmp_path / "a.vtu", points[np.argsort(number)], cells, mat_id=tags))
    assert (regions(mesh), boundaries(mesh)) == ({"0": 2, "1": 1, "2": 1, "3": 1}, {"4": 2})
    assert facet_measure(mesh, mesh.exterior_facets()) == pytest.approx(22)
    assert (notices, mesh.file_nodes) == ("", None)


def test_distorted_cells(tmp_path):
    dart = [[0, 0, 0], [1, 4, 0], [0, 3, 0], [-1, 4, 0]]
    mesh, _ = read(grid(tmp_path / "a.vtu", np.array(dart, float), [("quad", [[0, 1, 2, 3]])]))
    assert mesh.cell_measures().sum() == pytest.approx(3)
    points = CUBE.copy()
    points[4:, :2] = [[0.5, 0], [1, 0.5], [0.5, 1], [0, 0.5]]  # the top is turned by 45 degrees
    mesh, notices = read(grid(tmp_path / "b.vtu", points, [("hexahedron", [range(8)])]))
    assert (len(mesh.exterior_facets()), notices) == (12, "")
    assert mesh.file_nodes.tolist() == [*range(8), -1]


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (CUBE, [("triangle", [[0, 1, 2], [0, 1, 5]])], "not flat"),
        (SQUARE, [("triangle", [[0, 1, 2], [0, 3, 3]])], "degenerate"),
        (SQUARE, [("quad", [[0, 2, 1, 3]])], "twisted"),
        (SQUARE + np.array([[0], [0], [np.nan], [0]]), HALVES, "Node 3.*non-finite"),
        (SQUARE, [("line", [[0, 1]])], "no cells"),
        (SQUARE, [("triangle", [[0, 1, 9]])], "not defined"),
        (CUBE, [("tetra", [[0, 1, 2, top] for top in (4, 5, 6)])], "overlap"),
    ],
)
def test_unusable_meshes(tmp_path, points, cells, cause):
    with pytest.raises(InputError, match=rf"a\.vtu: .*{cause}") as caught:
        read(grid(tmp_path / "a.vtu", points, cells))
    assert caught.value.remedy


@pytest.mark.parametrize(
    ("cells", "expected"),
    [([[0, 1, 2], [4, 6, 3]], "coincide at 2 places"), ([[0, 1, 2], [0, 1, 3]], "fold over")],
)
def test_suspect_meshes_get_a_notice(tmp_path, cells, expected):
    assert (
        expected
        in read(grid(tmp_path / "a.vtu", np.tile(SQUARE, (2, 1)), [("triangle", cells)]))[1]
    )


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.msh", None, "no such file"),
        ("a.msh", "", "empty"),
        ("a.stl", "solid", r"\.stl is not known"),
        ("a.msh", '(0 "Fluent")', "ANSYS"),
        ("a.msh", MSH.replace("2.2", "4"), "Gmsh 4 file"),
        ("a.msh", MSH.replace("30 0 1", "31 0 1"), "node 30"),
        ("a.mesh", "MFEM mesh v1.0", "MFEM"),
        ("a.med", "version https://git-lfs.github.com/spec/v1", "LFS"),
        ("a.vtu", "<Piece ></Piece><Piece ></Piece>", "several pieces"),
        ("a.inp", "*Instance, name=a, part=p\n*End Instance\n" * 2, "part of instance a"),
        ("a.inp", "*Include, input=a.inp", "includes itself"),
        ("a.inp", "*Element, type=U1\n1, 1, 2", "type U1"),
        ("a.inp", "*Ngen\n1, 5", "NGEN"),
    ],
)
def test_unusable_files(tmp_path, name, content, cause):
    path = tmp_path / name if content is None else text(tmp_path / name, content)
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read(path)


@pytest.mark.parametrize("suffix", ["msh", "vtu", "vtk", "xdmf", "med", "mesh", "meshb"])
def test_truncated_files_are_refused_in_silence(tmp_path, capfd, suffix):
    box, path = structured_box([0, 0, 0], [1, 1, 1], [3, 3, 3]), tmp_path / f"a.{suffix}"
    options = {"file_format": "gmsh22"} if suffix == "msh" else {}
    meshio.write(path, meshio.Mesh(box.points, [("tetra", box.cells)]), **options)
    capfd.readouterr()
    assert len(read(path)[0].cells) == 48
    content = path.read_bytes()
    for share in np.linspace(0.02, 0.95, 15):
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(InputError, match=path.name):
            read(path)
    assert capfd.readouterr() == ("", "")


def test_legacy_vtk_cut_inside_its_cell_types(tmp_path):
    content = (
        "# vtk DataFile Version 4.2\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 double\n"
        "0 0 0 1 0 0 1 1 0 0 1 0\nCELLS 2 8\n3 0 1 2\n3 0 2 3\nCELL_TYPES 2\n5\n"
    )
    with pytest.raises(InputError, match="announces 2 cells and holds 1"):
        read(text(tmp_path / "a.vtk", content))


@pytest.mark.parametrize("dimension", [2, 3])
def test_written_mesh_reads_back(tmp_path, dimension):
    mesh = structured_box([0] * dimension, [1 / 3] * dimension, [3] * dimension)
    mesh.cell_groups = [Group("Stahl, süd", None, np.arange(2, 6)), Group(None, 1, np.arange(4))]
    write_mesh(tmp_path / "a.msh", mesh)
    back, _ = read(tmp_path / "a.msh")
    assert np.array_equal(back.points, mesh.points) and np.array_equal(back.cells, mesh.cells)
    for ours, theirs in [
        (mesh.cell_groups, back.cell_groups),
        (mesh.facet_groups, back.facet_groups),
    ]:
        expected = {group.name or group.number: sorted(group.members.tolist()) for group in ours}
        assert {group.name or group.number: group.members.tolist() for group in theirs} == expected
