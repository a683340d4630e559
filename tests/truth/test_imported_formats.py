"""A plate's matrices as other codes store them, against dense solves of the condensed system."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import hb_write, mmwrite, savemat
from scipy.linalg import expm
from scipy.sparse import coo_matrix, csc_matrix
from support import galerkin_model, mass, rbdo, stiffness, write

from rbcli.errors import InputError
from rbcli.files.matrices import as_matrix, as_vector, read_array

POINTS = 0.01 * np.array([(i, j) for j in range(5) for i in range(5)])
CELLS = np.array([[n, n + 6, n + corner] for n in range(19) if n % 5 < 4 for corner in (1, 5)])
IS_CORE = POINTS[CELLS].mean(axis=1).min(axis=1) > 0.01
IS_CORE &= POINTS[CELLS].mean(axis=1).max(axis=1) < 0.03
RIM, CORE = (stiffness(POINTS, CELLS, 400.0 * part) for part in (~IS_CORE, IS_CORE))
CAPACITY, HELD = 3e6 * mass(POINTS, CELLS), POINTS[:, 1] == 0
HEAT = mass(POINTS, CELLS).sum(axis=1) / 0.04**2
PROBLEM = """
parameters = { k = [0.1, 2], q = [0, 1e4] }
operator = [{ file = "rim.dat" }, { file = "core.dat", coefficient = "k" }]
load = [{ file = "wall.mtx" }, { file = "heat.mtx", coefficient = "q" }]
output.mean.vector = "heat.mtx"
greedy = { tol = 1e-6, samples = 60 }
"""


def steady(k, q):
    u, matrix = np.full(25, 300.0), RIM + k * CORE
    u[~HELD] += np.linalg.solve(matrix[~HELD][:, ~HELD], q * HEAT[~HELD])
    return u


def entries(matrix, line):
    listed = coo_matrix(matrix)
    return "".join(map(line, listed.row + 1, listed.col + 1, listed.data))


def harwell_boeing(matrix, load=()):
    """One triangle, in fields that the numbers fill, with Fortran's D."""
    half = csc_matrix(np.tril(matrix))
    sections = [
        ["".join(form(x) for x in numbers[i : i + count]) for i in range(0, len(numbers), count)]
        for numbers, count, form in (
            (half.indptr + 1, 20, "{:2d}".format),
            (half.indices + 1, 20, "{:2d}".format),
            (half.data, 3, lambda x: f"{x:23.16E}".replace("E", "D")),
            (load, 3, "{:23.16E}".format),
        )
    ]
    counts = [*map(len, sections)]
    header = [
        "A plate",
        "".join(f"{count:14}" for count in (sum(counts), *counts)),
        f"RSA{25:25}{25:14}{half.nnz:14}{0:14}",
        f"{'(20I2)':16}{'(20I2)':16}{'(1P,3D23.16)':20}(3E23.16)",
        *[f"F{1:27}{0:14}"] * bool(len(load)),
    ]
    return "\r\n".join([*header, *(line for lines in sections for line in lines), ""])


TEXTS = {
    "hb": harwell_boeing,
    "inp": lambda a: entries(np.tril(a), lambda i, j, x: f"{3 * i},11, {3 * j},11, {x:.16e}\n"),
    "sti": lambda a: entries(np.triu(a), "{} {} {:.16e}\n".format),
    "coordinate": lambda a: entries(a, "{}  {}  {:.16e}\n".format),
}


def save(rim, core, wall, suffix="mtx"):
    for name, matrix in (("rim", rim), ("core", core)):
        if suffix == "mtx":
            mmwrite(f"{name}.mtx", coo_matrix(matrix), symmetry="general")
        else:
            Path(f"{name}.{suffix}").write_text(TEXTS[suffix](matrix), newline="")
    mmwrite("wall.mtx", wall[:, None])
    mmwrite("heat.mtx", (HEAT * ~HELD)[:, None])
    return PROBLEM.replace(".dat", f".{suffix}")


def check_steady(text):
    answer = galerkin_model(text).predict({"k": 0.3, "q": 7e3})
    assert answer.fields()[0] == pytest.approx(steady(0.3, 7e3), abs=1e-4)
    assert answer.output_bounds["mean"][0] < 1e-4


@pytest.mark.parametrize("suffix", TEXTS)
def test_each_format_gives_the_dense_solution(suffix):
    check_steady(save(RIM + np.diag(1e36 * HELD), CORE, 3e38 * HELD, suffix))


def test_one_triangle_needs_the_key():
    text = save(np.tril(RIM + np.diag(1e20 * HELD)), np.triu(CORE), 3e22 * HELD)
    assert "add symmetric = true" in rbdo(f"mesh {write(text)}", code=2).stderr
    text = text.replace('"rim.mtx"', '"rim.mtx", symmetric = true')
    check_steady(text.replace('"k" }', '"k", symmetric = true }'))


def test_a_right_hand_side_and_the_loads_of_abaqus():
    Path("a.hb").write_text(harwell_boeing(RIM, -HEAT))
    assert as_vector(Path(), read_array(Path("a.hb"), None, True)) == pytest.approx(-HEAT)
    hb_write("b.hb", csc_matrix(np.triu(RIM)))
    assert as_matrix(Path(), read_array(Path("b.hb"))).toarray() == pytest.approx(np.triu(RIM))
    for cut in (30, 9):
        Path("a.hb").write_text(harwell_boeing(RIM)[:-cut])
        with pytest.raises(InputError, match="truncated"):
            read_array(Path("a.hb"))
    text = save(RIM + np.diag(1e36 * HELD), CORE, 3e38 * HELD, "inp")
    lines = [f"{3 * (i + 1)}, 11, 3e38\n" for i in np.flatnonzero(HELD)]
    Path("wall.mtx").write_text("** Assembled nodal loads\n*CLOAD, REAL\n" + "".join(lines[::-1]))
    check_steady(text)


def cleared(matrix, diagonal):
    return np.where(HELD[:, None], diagonal * np.eye(25), matrix)


def test_identity_rows_hold_their_values():
    check_steady(save(cleared(RIM, 1), CORE, 300.0 * HELD))


@pytest.mark.parametrize("capacity", [cleared(CAPACITY, 0), cleared(CAPACITY, 1), CAPACITY])
def test_identity_rows_in_time(capacity):
    mmwrite("capacity.mtx", coo_matrix(capacity))
    text = save(cleared(RIM, 1), CORE, 300.0 * HELD) + (
        'capacity = [{ file = "capacity.mtx" }]\nequation.initial = 300\n'
        "time = { end = 4, step = 0.01 }"
    )
    answer = galerkin_model(text).predict({"k": 0.3, "q": 7e3})
    free, rise = np.ix_(~HELD, ~HELD), steady(0.3, 7e3)[~HELD] - 300
    rise -= expm(-4 * np.linalg.solve(CAPACITY[free], (RIM + 0.3 * CORE)[free])) @ rise
    assert answer.outputs["mean"][0, -1] == pytest.approx(HEAT[~HELD] @ (300 + rise), abs=1e-3)
    assert answer.output_bounds["mean"].max() < 1e-2


def response(e, a, b, c, d, q, time):
    dynamics = np.linalg.solve(e, a)
    return c @ (expm(dynamics * time) - np.eye(len(a))) @ np.linalg.solve(a, b @ q) + d @ q


SPRINGS = np.array([[0, 1, 0, 0], [-4, -1, 2, 0], [0, 0, 0, 1], [2, 0, -2, -1.0]])


@pytest.mark.parametrize("case", ["plate", "separate files", "springs"])
def test_a_state_space(case):
    e, a = CAPACITY, -(RIM + CORE + np.diag(50.0 * HELD))
    b, c, d = np.column_stack([HEAT, 1.0 * HELD]), np.eye(25)[[3, 12, 24]], np.zeros((3, 2))
    if case == "plate":
        d[0, 1] = 0.002
        savemat("system.mat", {"E": csc_matrix(e), "A": csc_matrix(a), "B": b, "C": c, "D": d})
    elif case == "springs":
        e, a, b, c = np.eye(4), SPRINGS, np.eye(4)[:, [1, 3]], np.eye(4)[:3]
        savemat("system.mat", {"a": a, "b": b.astype("uint8"), "c": c, "d": []})
    else:
        for letter, matrix in zip("EABC", (e, a, b, c), strict=True):
            with open(f"system.mat.{letter}", "wb") as file:
                mmwrite(file, coo_matrix(matrix))
    model = galerkin_model(
        'state_space.file = "system.mat"\nparameters.q2 = [0, 5]\ntime = { end = 8, step = 0.01 }\n'
        'output.gap.formula = "y3 - y1"\ngreedy = { tol = 1e-6, samples = 60 }'
    )
    assert model.parameters == {"q1": (-1, 1), "q2": (0, 5)}
    answer, exact = model.predict({"q1": 1, "q2": 4}), response(e, a, b, c, d, [1, 4], 8)
    found = [answer.outputs[name][0, -1] for name in ("y1", "y2", "y3", "gap")]
    assert found == pytest.approx([*exact, exact[2] - exact[0]], abs=1e-3 * abs(exact).max())
    for file in Path().glob("system.mat*"):
        file.unlink()
    rbdo("predict --set q1=0 --set q2=1")


@pytest.mark.parametrize(
    ("matrices", "cause"),
    [
        ({"A": -SPRINGS, "B": np.ones((4, 1))}, "not stable"),
        ({"K": SPRINGS, "B": np.ones((4, 1))}, "no matrix A"),
        ({"A": SPRINGS, "B": np.ones((3, 1))}, "B has the shape (3, 1)"),
    ],
)
def test_an_unfit_state_space_is_refused(matrices, cause):
    savemat("system.mat", matrices)
    assert cause in rbdo(f"""mesh {write('state_space.file = "system.mat"')}""", code=2).stderr
