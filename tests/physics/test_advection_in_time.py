"""SUPG with du/dt: a wave keeps its amplitude, and the energy inequality holds."""

import numpy as np
import pytest
from scipy.linalg import eigh
from support import galerkin_model, write

from rbcli import stages
from rbcli.parameters.time_interval import RATE
from rbcli.parameters.variables import reference_of
from rbcli.progress import SILENT
from rbcli.reduction.model import ModelBuilder
from rbcli.truth.system import LiftedSystem
from rbcli.workspace import systems
from rbcli.workspace.folder import opened


def test_a_wave_keeps_its_amplitude_on_ten_cells_a_period():
    """Without du/dt, SUPG's diffusion of v h / 2 would leave a fiftieth of it."""
    model = galerkin_model("""
        parameters.v = [0.9, 1.1]
        time = { end = 3.5, step = 0.05 }
        mesh = { box = [[0, 0], [2, 0.1]], nodes = [21, 2] }
        equation = { diffusion = 1e-6, capacity = 1, velocity = ["v", 0], initial = 0 }
        boundary.left.dirichlet = "sin(2 * pi * time)"
        output.outlet.mean = "right"
        greedy = { tol = 1e-3, samples = 50 }
    """)
    answer = model.predict({"v": 1})
    assert answer.outputs["outlet"][0, 50:].max() == pytest.approx(1, abs=0.15)
    assert answer.proved[0] and answer.output_bounds["outlet"].max() < 0.1


@pytest.mark.parametrize(
    "more",
    [
        "boundary.left.dirichlet = 0",
        "boundary.left.robin.coefficient = 8",
        'boundary.left.dirichlet = 0\nregion.sink = { where = "x > 0.4", reaction = "9 * x" }',
        'boundary.left.dirichlet = 0\nregion.slow = { where = "y > 0.5", velocity = [0.2, 0] }',
    ],
)
def test_the_bound_covers_the_worst_residual_at_every_frequency(more):
    """The inequality integrates to alpha |e|^2 <= factor |r|'^2, so it limits the resolvent."""
    text = """
        parameters.v = [1, 3]
        time = { end = 2, step = 0.1 }
        mesh = { box = [[0, 0], [1, 1]], nodes = [7, 5] }
        equation = { diffusion = 0.01, capacity = "1 + y", velocity = ["v * y", 0], initial = 0 }
    """
    stages.mesh(write(text + more))
    with opened(None, SILENT) as workspace:
        lifted = LiftedSystem(systems.system(workspace))
    model, expansion = ModelBuilder(lifted).surrogate(False).model, lifted.system.expansion
    values = reference_of(expansion.parameters) | {"v": np.full(1, 2.7), RATE: np.zeros(1)}
    steady, mass, norms = (
        expansion.weights(values, 1),
        expansion.mass_weights(values),
        model.mass_norms,
    )
    a, m = (lifted.sparse.matrix(w.operator[0]).toarray() for w in (steady, mass))
    assert abs(m - m.T).max() > 0.01 * m.max() and eigh(m + m.T)[0][0] > 0 and norms.is_proved
    alpha = model.estimator.coercivity.lower_bound(
        steady.operator + mass.operator / 4, np.zeros(1, bool)
    )
    factor = norms.residual_factor(alpha, mass, abs(steady.operator) @ norms.upwind_norms)
    root = np.linalg.cholesky(lifted.solver.inner_product.toarray())
    gains = [
        np.linalg.norm(root.T @ np.linalg.solve(a + (0.25 + 1j * omega) * m, root), 2)
        for omega in np.geomspace(0.1, 1e3, 40)
    ]
    assert np.linalg.eigvals(np.linalg.solve(m, a)).real.min() > 0
    assert max(gains) <= np.sqrt(factor / alpha)[0] < 100 * max(gains)
