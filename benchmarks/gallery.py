"""Draw the manual's pictures, from one finite element solve of each built-in problem."""

import tempfile
from collections import deque
from pathlib import Path

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from rbcli import stages
from rbcli.arrays import Array
from rbcli.fem.pullback import move
from rbcli.mesh.quadratic import Grid
from rbcli.parameters.power_maps import POWERS
from rbcli.parameters.variables import Columns, reference_of
from rbcli.physics.elasticity.stress import von_mises
from rbcli.problem.builtin import describe_builtins
from rbcli.progress import SILENT
from rbcli.report.surfaces import Surface
from rbcli.system import solve as steady
from rbcli.system.history import History
from rbcli.truth.affine import affine_system
from rbcli.truth.discretisation import Discretisation
from rbcli.truth.stepping import TruthStepper
from rbcli.workspace import systems
from rbcli.workspace.folder import opened

DOCS = Path(__file__).parents[1] / "docs"
# Where the reference values would hide what the problem is about.
VALUES = {
    "darcy": {"g_2": 2, "g_5": -2},
    "gaussian-source": {"xc": 0.35, "yc": 0.65},
    "heat-inclusion": {"k1": 0.1},
    "mixed-boundary": {"a1": 0.3, "a2": 0.6, "a3": 1, "a4": 1, "xc": 0.7, "yc": 0.7},
    "moving-inclusion": {"k1": 0.1, "k3": 0.35},
    "thermal-block": {f"k{i}": 1 if i % 2 else 0.1 for i in range(1, 10)},
}
FROM_BELOW = {"chip-package", "cooled-module", "quad-core", "radiator"}  # where their heat enters
COVER = {
    "cooled-module": "Heat in a CAD assembly",
    "bracket": "Stress in a bracket",
    "chip-package": "Three chips, in time",
}
Picture = tuple[Surface, Array]


def solve(truth: Discretisation, values: Columns) -> Array:
    """u less its offset; in time, at the end."""
    if truth.interval:
        times = np.linspace(0, truth.interval.end, 41)
        stepper = TruthStepper(truth, affine_system(truth, []).expansion, tolerance=1e-3)
        return deque(stepper(values, History(), times), 1)[0].u
    system = truth.at(values, truth.space.solver("auto"))
    return system.solution(steady.solve(system))[0]


def picture(name: str) -> Picture:
    with tempfile.TemporaryDirectory() as store:
        stages.mesh(name, store)
        with opened(store, SILENT, write=False) as workspace:
            truth, order = systems.discretisation(workspace), workspace.problem.order
    values = reference_of(truth.parameters + truth.data_variables)
    values |= {key: np.array([value], float) for key, value in VALUES.get(name, {}).items()}
    for tiles in truth.layout.problem.power_maps:
        values[POWERS] = np.random.default_rng(0).uniform(0, tiles.high, (1, len(tiles.rectangles)))
    grid, u = Grid(truth.mesh, order), solve(truth, values)
    points = move(grid.points, truth.mapping, values, 1)[0]
    if truth.layout.recovery:
        solid = truth.layout.recovery
        (stress,) = solid.stresses(grid.points, grid.cells, truth.mapping, values, u[None])
        points = points + 0.1 * np.ptp(points) / np.abs(u).max() * u.reshape(points.shape)
        u = von_mises(stress)
    if name in FROM_BELOW:
        points = points * [1, -1, -1]
    return Surface.of(grid, points), u


def sheet(pictures: dict[str, Picture], columns: int, height: float, file: str) -> None:
    rows = -(-len(pictures) // columns)
    figure = Figure((10, rows * height), layout="constrained")
    for index, (title, (surface, u)) in enumerate(pictures.items(), 1):
        axes, surface.directions = figure.add_subplot(rows, columns, index), None
        surface.paint(axes, u, ScalarMappable(Normalize(u.min(), u.max()), "viridis"))
        axes.set_title(title, fontsize=11)
        axes.set_anchor("N")
        axes.set_axis_off()
    figure.savefig(DOCS / file, dpi=100, pil_kwargs={"quality": 85, "optimize": True})


def draw(pictures: dict[str, Picture]) -> None:
    sheet(pictures, 5, 1.9, "gallery.jpg")
    sheet({title: pictures[name] for name, title in COVER.items()}, 3, 2.7, "cover.jpg")


if __name__ == "__main__":
    draw({row["name"]: picture(row["name"]) for row in describe_builtins()})
