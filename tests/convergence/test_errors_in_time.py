"""The mesh's and the step's errors in time, against a closed form, for a history never seen."""

import csv
from pathlib import Path

import numpy as np
from closed_forms import SLAB, slab
from scipy.linalg import eigh
from support import rbdo, rbdo_json, write

import rbcli
from rbcli import stages

PULSE = {"time": [0, 0.13, 0.13, 0.5], "q": [0, 0, 4, 4]}


def test_each_estimate_follows_its_own_error():
    found = rbdo_json(f"run {write(SLAB)} --until converge")
    assert found["stages"]["converge"]["status"] == "done"
    assert all(e["mesh"] and e["step"] for e in found["verdict"]["relative_errors"].values())
    rbdo("export model.h5")
    model = rbcli.load("model.h5")
    answer = model.predict({"k": 0.8}, history=PULSE, step=0.01)
    late = answer.times > 0.2  # the richer space hardly resolves the first instants of a jump
    for name, true in slab(0.8, 4, answer.times, 0.13).items():
        estimates, errors = answer.mesh_errors[name][0], np.abs(answer.outputs[name][0] - true)
        assert (estimates > 0.7 * errors)[1:].all(), name
        assert estimates[late].max() < 3 * errors[late].max(), name
        assert answer.step_errors[name].max() < 1e-10

    shown = rbdo("predict --set k=1 --set q=2 --out a.csv").stdout
    assert "step's error" in shown and "not measured" not in shown
    (answer,) = rbdo_json("predict --set k=1 --set q=2")["results"]
    table = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    for kind in ("mesh", "step"):
        column = [float(row[f"front_{kind}_error"]) for row in table]
        assert column == answer[f"{kind}_errors"]["front"]

    rbdo("greedy --tol 1e-3")  # the richer trunk goes with the store's own
    assert "not measured" in rbdo("predict --set k=1 --set q=2").stdout


def test_a_long_step_limits_nothing_and_a_point_source_does_not_converge():
    spot = '[source.spot]\npoint = [0.5, 0.05]\npower = 1\n[output.top]\nmax = "domain"\n'
    write(SLAB + spot, "step = 0.002", "step = 0.1")
    shown = rbdo("run problem.toml")
    assert "train: not needed" in shown.stderr and "Do not rely on top" in shown.stdout
    assert "the step limits" not in shown.stdout
    assert "does not converge" in rbdo("predict --set k=1 --set q=2").stdout


def test_the_greatest_temperature_of_a_heated_die_is_covered_where_two_errors_cancel():
    """In the first millisecond the heat has not left the stack's two top layers, so it is 1D."""
    layers = [
        ("base", 2e-3, 390, 3.45e6),
        ("solder", 80e-6, 55, 1.67e6),
        ("die", 140e-6, 130, 1.63e6),
    ]
    text = """
        parameters.P = [0, 200]
        time = { end = 10, step = 1 }
        equation.initial = 0
        boundary = { die_top.power = "P", base_bottom.dirichlet = 0 }
        output.hottest.max = "die"
        [mesh]
        size = 0.005
        cells_across = 4
        layers = [
            { name = "base", thickness = 2e-3, rectangle = [[0, 0], [0.02, 0.02]] },
            { name = "solder", thickness = 80e-6, rectangle = [[0.006, 0.006], [0.014, 0.014]] },
            { name = "die", thickness = 140e-6 },
        ]
        [region]
    """ + "".join(f"{n} = {{ diffusion = {k}, capacity = {c} }}\n" for n, _, k, c in layers)
    stages.run(write(text), until="converge")
    times = np.logspace(-4, -2, 9)
    answer = rbcli.load(stages.export("model.h5").path).predict({"P": 64}, times=times)
    # Finite volumes through the middle of the die, which the edges do not reach in 10 ms.
    width, k, c = np.repeat([(t / 100, k, c) for _, t, k, c in layers[::-1]], 100, axis=0).T
    links = 1 / (width / k / 2 + np.append(width[1:] / k[1:] / 2, 0))
    matrix = (
        np.diag(links + np.append(0, links[:-1])) - np.diag(links[:-1], 1) - np.diag(links[:-1], -1)
    )
    rates, modes = eigh(matrix, np.diag(c * width))
    exact = 1e6 * (
        -np.expm1(-times[:, None] * rates) @ (modes[0] ** 2 / rates) + width[0] / k[0] / 2
    )
    stated = answer.mesh_errors["hottest"][0] + answer.output_bounds["hottest"][0]
    assert (np.abs(answer.outputs["hottest"][0] - exact) <= stated).all()
