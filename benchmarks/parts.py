"""What the default cell sizes cost and give on real parts, and how long a slender map takes.

python benchmarks/parts.py

Times are wall-clock seconds. It takes about a minute.
"""

import subprocess
import sys
import time
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from rbcli import stages
from rbcli.convergence.level import Level
from rbcli.expressions.tree import ZERO
from rbcli.mesh.gmsh_session import running_gmsh
from rbcli.mesh.make import make_mesh, mesh_of
from rbcli.mesh.select import select
from rbcli.parameters.variables import reference_of
from rbcli.physics.equations import read_problem
from rbcli.problem.builtin import find_problem
from rbcli.problem.mesh_table import MeshTable
from rbcli.progress import SILENT

SPOT = """
    equation.diffusion = 30
    boundary.air = { where = "z == 0", convection = { coefficient = 9000, ambient = 0 } }
    boundary.chip.where = "z == 0.004 and abs(x - 0.01) < 0.001 and abs(y - 0.005) < 0.001"
    boundary.chip.power = 1
    output.hot.max = "domain"
    [mesh]
    size = 0.002
"""
PLATES = {
    "box": "box = [[0, 0, 0], [0.02, 0.01, 0.004]]",
    "layers": 'layers = [{ name = "a", thickness = 0.004, rectangle = [[0, 0], [0.02, 0.01]] }]',
}
BEAM = """
    parameters = { span = [0.3, 2], depth = [0.004, 0.2] }
    mesh = { box = [[0, 0], [1, 1]], nodes = [9, 3] }
    map = { x = "span * x", y = "depth * y" }
    equation = { kind = "elasticity", plane = "stress", young = 7e10, poisson = 0.3 }
    boundary = { left.displacement = [0, 0], right.moment = 3 }
    output.sag = { of = "uy", mean = "right" }
"""


def solved(text: str) -> tuple[int, np.ndarray]:
    """The nodes of a problem's mesh, and its outputs at the reference parameters."""
    problem = read_problem(tomllib.loads(text))
    level = Level(problem, *select(problem, mesh_of(problem, Path(), None, SILENT)), ZERO)
    return len(level.mesh.points), level.outputs(reference_of(problem.parameters))


def spot_series() -> float:
    """The rise at the centre of SPOT, by the cosine series of the plate."""
    x, y = (2 * np.pi * np.arange(1500) / length for length in (0.02, 0.01))
    shares = [np.sinc(own * 0.001 / np.pi) * np.where(own > 0, 2, 1) for own in (x, y)]
    wave = np.hypot(x[:, None], y).clip(min=1e-9)
    slope, biot = np.tanh(wave * 0.004), 9000 / (30 * wave)
    return shares[0] @ ((1 + biot * slope) / (slope + biot) / (30 * wave)) @ shares[1] / 2e-4


def write_sink(path: Path) -> None:
    """A sink of 50 x 50 x 24 mm with five fins, whose roots have fillets of 0.6 mm."""
    with running_gmsh("") as (gmsh, _):
        occ = gmsh.model.occ
        fins = [(3, occ.addBox(4 + 10 * index, 0, 4, 2, 50, 20)) for index in range(5)]
        ((_, sink),), _ = occ.fuse([(3, occ.addBox(0, 0, 0, 50, 50, 4))], fins)
        edges = occ.getEntitiesInBoundingBox(1, -1, 3.9, 49, 51, 4.1, 1)
        occ.fillet([sink], [tag for _, tag in edges if occ.getMass(1, tag) > 49], [0.6])
        occ.synchronize()
        gmsh.write(str(path))


def main(folder: Path) -> None:
    for name, plate in PLATES.items():
        for across in (0, 16):
            nodes, (rise,) = solved(f"{SPOT}{plate}\ncells_across = {across}")
            error = rise / spot_series() - 1
            print(f"hot spot, {name}, cells_across = {across}: {nodes:,} nodes, {error:+.1%}")
    module = find_problem("power-module").read_text()
    _, finer = solved(module.replace("[mesh]", "[mesh]\norder = 2\ncells_across = 12\n"))
    for across in (0, 16):
        nodes, outputs = solved(module.replace("[mesh]", f"[mesh]\ncells_across = {across}\n"))
        errors = ", ".join(f"{error:+.1%}" for error in (outputs - 60) / (finer - 60) - 1)
        print(f"power-module, cells_across = {across}: {nodes:,} nodes, {errors} beside order 2")

    write_sink(folder / "sink.step")
    for is_local in (False, True):
        mesh = make_mesh(MeshTable(file="sink.step"), folder, None, SILENT, is_local=is_local)
        print(f"filleted sink, {'local' if is_local else 'extended'}: {len(mesh.points):,} nodes")
    started = time.perf_counter()
    command = [sys.executable, "-m", "rbcli", "mesh", str(folder / "sink.step")]
    subprocess.run(command, check=True, capture_output=True)
    print(f"listing its faces, the whole command: {time.perf_counter() - started:.1f} s")

    (folder / "beam.toml").write_text(BEAM)
    started = time.perf_counter()
    stages.run(folder / "beam.toml", folder / "beam", until="greedy")
    print(f"slender beam under a map, to the greedy: {time.perf_counter() - started:.1f} s")


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        main(Path(name))
