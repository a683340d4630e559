"""The mesh's error of waves in a pipe, which arrive unchanged after the time length / speed."""

import numpy as np
from support import rbdo, write

import rbcli

PIPE = """
parameters = { inlet = [0, 60] }
time = { end = 2, step = 0.01 }
mesh = { box = [[0, 0], [2, 0.2]], nodes = [9, 2] }
equation = { diffusion = 0.01, capacity = 4e6, velocity = [4, 0], initial = 30 }
boundary.left.dirichlet = "inlet"
output = { outlet.mean = "right", twice.formula = "2 * outlet" }
greedy.size = 30
"""


def test_the_stated_error_covers_what_both_spaces_damp_away():
    rbdo(f"run {write(PIPE)} --until converge")
    rbdo("export model.h5")
    model = rbcli.load("model.h5")
    histories = {
        "wave": (np.r_[0, 0.1 + 0.02 * np.arange(9), 2], [30, 30, *[40, 30, 20, 30] * 2, 30]),
        "pulse": ([0, 0.2, 0.2, 0.21, 0.21, 2], [30, 30, 50, 50, 30, 30]),
        "ramp": ([0, 2], [30, 50]),
    }
    for kind, (times, inlet) in histories.items():
        answer = model.predict({}, history={"time": times, "inlet": inlet})
        true = np.interp(answer.times - 0.501, times, inlet)
        for name, factor in (("outlet", 1), ("twice", 2)):
            stated, error = answer.mesh_errors[name][0], answer.outputs[name][0] - factor * true
            assert (np.abs(error) <= stated + 0.03 * factor).all(), (kind, name)
            assert stated[-1] < 0.1 * factor, (kind, name)  # by then the waves have left
