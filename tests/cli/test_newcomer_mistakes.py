"""The usual slips in a first problem file get a message that says what to write, and where."""

import pytest
from support import rbdo, write

STACK = """
[parameters]
P = [0, 10]
[time]
end = 1
step = 1
[mesh]
size = 0.01
layers = [
  { name = "plate", thickness = 2e-3, rectangle = [[0, 0], [0.01, 0.01]] },
  { name = "die", thickness = 3e-4 },
]
[equation]
initial = 25
[region]
plate = { diffusion = 390, capacity = 3.4e6 }
die = { diffusion = 130, capacity = 1.6e6 }
[boundary]
die_top.power = "P"
plate_bottom.dirichlet = 25
"""


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("diffusion = 130", "conductivity = 130", "Use 'diffusion'"),
        ("capacity = 1.6e6", "density = 2330", "Use 'capacity', which is density times"),
        ("dirichlet", "temperature", "Use 'dirichlet'"),
        (", capacity = 1.6e6", "", "there is none for 'die'."),
    ],
)
def test_the_message_names_the_key_or_the_place(old, new, words):
    write(STACK.replace(old, new))
    assert words in " ".join(rbdo("mesh problem.toml", code=2).stderr.split())
