"""Total forces and moments, sliding faces, and principal stresses, against closed forms."""

import shutil
from math import cos, pi, sin

import meshio
import numpy as np
import pytest
from direct import solved
from support import assert_certified, galerkin_model, rbdo, rbdo_json
from test_combinations import in_c

from rbcli.errors import InputError
from rbcli.physics.elasticity.principal import PRINCIPAL, principal_stress

SOLID = 'equation = { kind = "elasticity", young = 1000, poisson = %s }\n'
PLATE = SOLID % '0, plane = "stress", thickness = %s'
BLOCK = "mesh = { box = [[0, 0, 0], [2, 0.4, 0.2]], nodes = [4, 3, 3] }\n" + SOLID % 0


def reactions(face, names, more=""):
    return "".join(f'\noutput.{n} = {{ of = "{n}", reaction = "{face}"{more} }}' for n in names)


def test_a_force_a_moment_and_a_traction_add_and_bend_a_beam_as_theory_says():
    _, _, outputs = solved(f"""{BLOCK}
        boundary.left.displacement = [0, 0, 0]
        boundary.right = {{ force = [3, 0, 0], moment = [0, 0.5, 0.2], traction = [25, 0, 0] }}
        output.ux = {{ of = "ux", mean = "right" }}
        output.uy = {{ of = "uy", point = [2, 0.2, 0.1] }}
        output.uz = {{ of = "uz", point = [2, 0.2, 0.1] }}
        {reactions("left", ["x", "mx", "my", "mz"])}""")
    sags = [m * 2**2 / (2 * 1000 * i / 12) for m, i in ((0.2, 0.2 * 0.4**3), (-0.5, 0.4 * 0.2**3))]
    assert outputs == pytest.approx([5 * 2 / (1000 * 0.08), *sags, -5, 0, -0.5, -0.2], abs=1e-8)


@pytest.mark.parametrize("support", ["displacement = [0, 0, 0]", "spring = 300"])
def test_totals_and_reactions_balance_under_an_uneven_map(support):
    truth, *_ = solved(f"""parameters = {{ L = [1, 2], a = [0, 1] }}\n{BLOCK}
        map = {{ x = "L * x", y = "y * (1 + a * y)", z = "z * (1 + a)" }}
        boundary.left.{support}
        boundary.right = {{ force = [1, 2, 3], moment = [0.4, 0.5, 0.6] }}
        {reactions("left", ["x", "y", "z", "mx", "my", "mz"])}
        output.far = {{ of = "mz", reaction = "left", about = ["2 * L", 0, 0] }}""")
    values = {"L": np.array([1.9]), "a": np.array([0.83])}
    system = truth.at(values, truth.space.solver())
    u = system.solution(system.blocks.inverse(system.operator)(system.rhs, None))[0]
    moments = np.add([0.4, 0.5, 0.6], np.cross([3.8, 0, 0], [1, 2, 3]))
    far = 0.6 - 0.2 * (1 + 0.83 * 0.4)
    assert truth.outputs_at(values, u) == pytest.approx(-np.r_[1, 2, 3, moments, far], rel=1e-7)


@pytest.mark.parametrize("order", [1, 2])
def test_totals_on_a_ring_are_summed_around_it(order):
    _, _, outputs = solved(f"""{SOLID % 0.3}
        mesh = {{ box = [[1, 0], [2, 1]], nodes = [4, 4], axisymmetric = true, order = {order} }}
        boundary.bottom.slide = true
        boundary.top.force = [0, -6]
        output.stress = {{ of = "s3", min = "domain" }}
        {reactions("bottom", ["y", "mz"])}""")
    assert outputs == pytest.approx([-6 / (3 * pi), 6, 0], abs=1e-9)


def turned(angle):
    c, s = cos(angle), sin(angle)
    return f'map = {{ x = "{c} * x - {s} * y", y = "{s} * x + {c} * y" }}\n'


@pytest.mark.parametrize("solver", ["auto", "amg"])
def test_a_block_on_inclined_sliding_faces_is_in_uniform_stress(solver):
    text = f"""mesh = {{ box = [[0, 0, 0], [2, 1, 1]], nodes = [5, 4, 4] }}
        {SOLID % 0.3}{turned(0.5)}
        boundary.left.slide = true
        boundary.front.slide = true
        boundary.bottom.displacement.z = 0
        boundary.right.pressure = 5
        output.s1 = {{ of = "s1", max = "domain" }}
        output.s3 = {{ of = "s3", mean = "domain" }}
        output.side = {{ of = "y", reaction = "front" }}
        {reactions("left", ["x", "y"])}"""
    _, _, outputs = solved(text, solver)
    assert outputs == pytest.approx([0, -5, 0, 5 * cos(0.5), 5 * sin(0.5)], abs=1e-7)


RING = """
    parameters = { p = [1, 3], nu = [0.2, 0.4] }
    equation = { kind = "elasticity", plane = "strain", young = 1000, poisson = "nu" }
    boundary.bore.pressure = "p"
    boundary.rim.at = [1.2, 1.6]
    boundary.rim.slide = true
    mesh.size = 0.3
    mesh.shapes = [{ disk = { center = [0, 0], radius = 2 } },
                   { name = "bore", disk = { center = [0, 0], radius = 1 }, hole = true }]
"""


def test_a_ring_in_a_smooth_sleeve_is_refused_until_it_cannot_turn(gmsh):
    with pytest.raises(InputError, match="free to rotate about"):
        solved(RING)
    _, _, (turn,) = solved(
        RING.replace('pressure = "p"', "moment = 2\nboundary.bore.spring = 1")
        + """
        output.turn = { of = "uy", point = [2, 0] }"""
    )
    assert turn == pytest.approx(2 * 2 / (2 * pi), rel=1e-3)  # the sleeve takes none of the moment


def test_a_sliding_ring_has_lames_stresses_within_the_bounds_and_the_mesh_error(gmsh):
    model = galerkin_model(
        RING
        + """
        boundary.bore.spring = 1e-3
        output.hoop = { of = "s1", max = "bore" }
        output.radial = { of = "s3", point = [0.9, 1.2] }
        output.push = { of = "x", reaction = "rim" }
        converge.samples = 4""",
        tol=1e-4,
    )
    assert_certified(rbdo_json("eval --samples 20")["methods"])
    rbdo("converge")
    (result,) = rbdo_json("predict --set p=2 --set nu=0.25 --fields ring.vtu")["results"]
    # u = A (r - 4 / r), with Lame's constants both 400.
    amplitude = -2 / (1600 + 3200)
    exact = {"hoop": amplitude * (1600 - 3200), "radial": amplitude * (1600 + 3200 / 1.5**2)}
    for name, value in exact.items():
        assert abs(result["outputs"][name] - value) < result["mesh_errors"][name] < 0.2 * abs(value)
    fields = meshio.read("ring.vtu").point_data
    assert fields["s1"].max() == pytest.approx(result["outputs"]["hoop"])
    assert (fields["s1"] >= fields["s2"]).all() and (fields["s2"] >= fields["s3"]).all()
    assert model.predict({"p": 2, "nu": 0.25}, strict=True).proved


@pytest.mark.parametrize("loads", ["parameters", "data"])
def test_totals_slides_and_principal_stresses_go_with_a_map_data_and_c(loads):
    model = galerkin_model(f"""parameters.h = [1, 2]\n{loads}.F = [1, 2]\n{loads}.M = [0.1, 0.2]
        mesh = {{ box = [[0, 0], [1, 1]], nodes = [2, 2] }}\n{PLATE % 0.5}
        map = {{ x = "0.8 * x - 0.6 * h * y", y = "0.6 * x + 0.8 * h * y" }}
        boundary.left.slide = true
        boundary.pin = {{ where = "x == 0 and y == 0", displacement = [0, 0] }}
        boundary.right = {{ force = ["0.8 * F", "0.6 * F"], moment = "M" }}
        output.s1 = {{ of = "s1", max = "domain" }}
        greedy.samples = 50""")
    values, exact = {"h": 1.5, "F": 1.2, "M": 0.18}, 1.2 / 0.75 + 6 * 0.18 / (0.5 * 1.5**2)
    answer = model.predict(values)
    assert abs(answer.outputs["s1"] - exact) <= answer.output_bounds["s1"] < 1e-3
    assert answer.principal_stresses().max() == pytest.approx(exact, rel=1e-4)
    if loads == "parameters" and shutil.which("cc"):
        rbdo("export model.c")
        assert in_c([*values.values()], 1, False)[0][0] == pytest.approx(exact)


def test_principal_stresses_keep_their_digits_where_two_are_equal():
    rng = np.random.default_rng(0)
    exact = np.vstack([[1, 0, 0], [1, 1, -2], [3, 3, 3], [0, 0, 0], -np.sort(-rng.random((9, 3)))])
    axes = np.linalg.qr(rng.normal(size=(len(exact), 3, 3)))[0]
    tensors = axes * exact[:, None] @ axes.swapaxes(1, 2)
    components = tensors[:, [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]].T
    found = np.transpose([principal_stress(name, components) for name in PRINCIPAL])
    assert found == pytest.approx(exact, abs=1e-14)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('boundary.right.force = ["y", 0]', r"force.x: a total cannot depend on x(.|\n)*traction"),
        ("boundary.right.moment = [0, 0, 1]", "a moment in 2D is one number"),
        ("boundary.left.slide = true", "free to move along y"),
        ('boundary.right.slide = true\nmap.x = "x * (1 + a * y)"', r"\[map\] turns this face"),
    ],
)
def test_refusals(text, cause):
    mesh = "parameters.a = [0, 1]\nmesh = { box = [[0, 0], [1, 1]], nodes = [3, 3] }\n"
    with pytest.raises(InputError, match=cause):
        solved(mesh + PLATE % 1 + text)
