"""EIM's share of the bound, and the proof that `strict` puts in its place.

Each field is a + c b, written inside `abs` so that it cannot be separated. Its interpolant has one
term, the field at the reference c = 0.05, and one point, which lies where b is zero. So its largest
error is 0.05 b, at either end of the range of c, and EIM's estimate is twice that.
"""

import numpy as np
import pytest
from support import dense_solve, mass, norm, stiffness
from worst_cases import (
    ACROSS,
    BAR,
    WIDTH,
    assert_attained,
    assert_output_attained,
    bar_error,
    dual_norm,
)

ONE_TERM = f"""{BAR}
    parameters.c = [0, 0.1]
    parameters.k = [0.2, 1.8]
    eim = {{ size = 1, samples = 40 }}
    greedy = {{ tol = 1e-9, samples = 20, uniform = true }}
    boundary.left.dirichlet = 0
    output.end.mean = "right"
"""
AT_AN_END = {"s": 0.5, "k": 0.5, "c": 0}
FIRST_CELL = 1 / 16

# Here b is close to the bar's first eigenfunction, for which a load's dual norm is largest.
SOURCE = f"""{ONE_TERM}
    equation.diffusion = "k"
    equation.source = "6 * k * abs(where(x < 1 / 16, 1, c * (1 + 4 * hidden) * sin(pi * x / 2)))"
"""
CONDUCTIVITY = f"""{ONE_TERM}
    equation.diffusion = "abs(where(x < 1 / 16, 1e4, 1 + c))"
    boundary.right.flux = "k"
"""
# With so little capacity, the state at each step is the steady one.
IN_TIME = """
    time = { end = 1, step = 0.1 }
    equation.capacity = 1e-6
    equation.initial = 0
"""


def source_solution(model, amplitude):
    """The solution of -u'' = 6 f, which the nodes of a bar take exactly."""
    x, wave = model.points[:, 0], np.pi / 2
    inner = np.minimum(x, FIRST_CELL)
    waved = inner * np.cos(wave * FIRST_CELL) / wave
    waved += (np.sin(wave * x) - np.sin(wave * inner)) / wave**2
    return 6 * (inner * FIRST_CELL - inner**2 / 2 + amplitude * waved)


def conductivity_error(model, field, c):
    x = model.points[:, 0]
    exact = 0.5 * (np.minimum(x, FIRST_CELL) / 1e4 + (x - FIRST_CELL).clip(0) / (1 + c))
    reference = np.where(x[model.cells].mean(axis=1) < FIRST_CELL, 1e4, 1.05)
    return norm(field - exact, stiffness(model.points, model.cells, reference))


@pytest.mark.parametrize(
    ("values", "amplitude"),
    [({"c": 0}, 0), ({"c": 0.1, "s": 0.3}, 0.5)],
    ids=["sampled", "beyond the samples"],
)
def test_the_estimate_for_a_load_is_twice_its_error(predict, values, amplitude):
    """Beyond the samples, only the spare points tell the query that its error is larger."""
    model, answer = predict(SOURCE, AT_AN_END | values)
    exact = source_solution(model, amplitude)
    assert answer.error_bound[0] == pytest.approx(2 * bar_error(model, answer, exact), rel=0.01)
    error = abs(answer.outputs["end"][0] - exact.max())
    assert_attained(2 * error, answer.output_bounds["end"][0], 0.12)


def test_the_estimate_for_a_conductivity_also_lowers_alpha(predict):
    """The true conductivity is 1. The bound takes twice the error, over 1.05 - 2 * 0.05."""
    model, answer = predict(CONDUCTIVITY, AT_AN_END)
    error = conductivity_error(model, answer.fields()[0], 0)
    assert answer.error_bound[0] == pytest.approx(2 * error / 0.95, rel=0.01)
    # The dual solution z is a multiple of u, and its residual has the same share 0.1 / 1.05.
    end = answer.outputs["end"][0]
    expected = end * (0.1 / 1.05 + (0.1 / 1.05) ** 2 / (1 - 0.1 / 1.05))
    assert answer.output_bounds["end"][0] == pytest.approx(expected, rel=0.01)


def test_strict_proves_a_load_exactly(in_python):
    model, answer = in_python(SOURCE, AT_AN_END, strict=True)
    assert answer.proved[0]
    error = bar_error(model, answer, source_solution(model, 0))
    assert answer.error_bound[0] == pytest.approx(error, rel=1e-4)


def test_strict_takes_alpha_and_the_dual_residual_from_the_true_conductivity(in_python):
    model, answer = in_python(CONDUCTIVITY, AT_AN_END, strict=True)
    assert answer.proved[0]
    assert_attained(conductivity_error(model, answer.fields()[0], 0), answer.error_bound[0], 1e-3)
    assert_output_attained(answer, "end", 0.5 * (FIRST_CELL / 1e4 + 1 - FIRST_CELL))


def test_outside_the_samples_range_the_bound_is_proved(in_python):
    model, answer = in_python(CONDUCTIVITY, AT_AN_END | {"c": -0.05}, extrapolate=True)
    assert answer.proved[0]
    error = conductivity_error(model, answer.fields()[0], -0.05)
    assert_attained(error, answer.error_bound[0], 1e-3)


@pytest.mark.parametrize("text", [SOURCE, CONDUCTIVITY], ids=["load", "conductivity"])
def test_each_step_in_time_has_the_steady_share(in_python, simulate, text, equal_steps):
    """The first of the ten steps counts 1.5 times, and alpha may have a margin of 2 %."""
    steady = in_python(text, AT_AN_END)[1].error_bound[0]
    text = text.replace('source = "', 'source = "min(1, 10 * time) * ')  # off at time 0 only
    _, answer = simulate(text + IN_TIME, AT_AN_END)
    assert_attained(steady * np.sqrt(0.1 * (1.5**2 + 9)) * 0.995, answer.error_bound[0], 0.04)


@pytest.mark.parametrize("text", [SOURCE, CONDUCTIVITY], ids=["load", "conductivity"])
def test_in_continuous_time_the_steady_share_is_covered_too(in_python, text):
    """The bar follows its load at once, and that load is whole for nine tenths of the time."""
    steady = in_python(text, AT_AN_END)[1].error_bound[0]
    text = text.replace('source = "', 'source = "min(1, 10.0 * time) * ')
    assert 0.95 * steady <= in_python(text + IN_TIME, AT_AN_END)[1].error_bound[0] < np.inf


def test_an_interpolated_capacity_enters_the_residual_and_alpha(simulate, equal_steps):
    """The body is insulated, and its conduction negligible. The first cell holds no heat.

    The interpolant 1.05 gives du/dt = 1 / 1.05, and its estimated error is 0.1. The norm is that of
    the capacity 1.05, in which alpha = 1 - 0.1 / 1.05 at the shift 1.
    """
    text = f"""{BAR}
        parameters.c = [0, 0.1]
        time = {{ end = 1, step = 0.1 }}
        equation = {{ diffusion = 1e-12, initial = 0, source = "where(x < 1 / 16, 0, 1)" }}
        region.all = {{ where = "x > -1", capacity = "abs(where(x < 1 / 16, 1e6, 1 + c))" }}
        eim = {{ size = 1, samples = 40 }}
        greedy = {{ size = 2, samples = 20 }}
    """
    model, answer = simulate(text, {"s": 0.5, "c": 0})
    cells = model.cells[model.points[model.cells, 0].mean(axis=1) > FIRST_CELL]
    rho = 0.1 / 1.05 * norm(answer.fields()[0, -1], 1.05 * mass(model.points, cells))
    expected = 2 * rho * np.sqrt(0.1 * (1.5**2 + 9)) / (1 - 0.1 / 1.05)
    assert answer.error_bound[0] == pytest.approx(expected, rel=0.02)


HELD = f"""{ONE_TERM}
    equation.diffusion = "k"
    boundary.right.dirichlet = "abs(1 - 100 * y + 100 * c * y)"
    output.middle.point = [0.5, 0]
    output.corner.min = "right"
    output.hottest.max = "domain"
"""


def test_interpolated_boundary_values_have_the_documented_share(predict):
    """Their estimated error is 0.1. For an operator k X, work / alpha^(1/2) equals the energy."""
    model, answer = predict(HELD, AT_AN_END)
    product, x = stiffness(model.points, model.cells), model.points[:, 0]
    fixed = (x == 0) | (x == 1)
    interior = 0.1 * np.sqrt(abs(product[fixed][:, fixed]).sum())
    middle = dual_norm(1.0 * (model.points == [0.5, 0]).all(axis=1), product, fixed) * interior
    assert answer.error_bound[0] == pytest.approx(2 * interior)
    assert answer.output_bounds["middle"][0] == pytest.approx(middle)
    assert answer.output_bounds["hottest"][0] > middle
    assert answer.output_bounds["end"][0] == pytest.approx(0.1)
    assert answer.output_bounds["corner"][0] == pytest.approx(2 * answer.outputs["corner"][0])


def test_strict_lifts_the_missed_boundary_values_exactly(in_python):
    model, answer = in_python(HELD, AT_AN_END, strict=True)
    product, (x, y) = stiffness(model.points, model.cells), model.points.T
    exact = dense_solve(product, 0 * x, (x == 0) | (x == 1), x * (1 - 100 * y))
    assert_attained(bar_error(model, answer, exact), answer.error_bound[0])
    for name, value in {"end": 0.5, "middle": 0.25, "corner": 0}.items():
        assert answer.outputs[name][0] == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize(("level", "slope", "b"), [(0, 1, "x"), (300, 1e-3, "1")])
def test_the_estimate_for_an_outputs_weight_is_twice_its_error(in_python, level, slope, b):
    """The weight's error is nearly a multiple of u, which is x in one case and 300 in the other."""
    text = ONE_TERM.replace("dirichlet = 0", f"dirichlet = {level}")
    text += f"""
        boundary.right.flux = {slope}
        output.weighed = {{ integral = "domain", weight = "abs(where(x < 1 / 16, 1, c * {b}))" }}
    """
    _, answer = in_python(text, AT_AN_END)
    exact = WIDTH * (level * FIRST_CELL + slope * FIRST_CELL**2 / 2)
    error = answer.outputs["weighed"][0] - exact
    assert_attained(2 * error, answer.output_bounds["weighed"][0], 0.04)


def test_a_weights_error_also_acts_on_the_fields_error(in_python):
    """The interpolated weight is too small, and the answer misses all of u = x."""
    text = f"""{ONE_TERM} {ACROSS}
        boundary.right.flux = "hidden"
        output.weighed = {{ integral = "domain", weight = "abs(where(x < 1 / 16, 1, c))" }}
    """
    _, answer = in_python(text, AT_AN_END | {"s": 0.3, "c": 0.1})
    exact = WIDTH * (FIRST_CELL**2 + 0.1 * (1 - FIRST_CELL**2)) / 2
    assert_output_attained(answer, "weighed", exact, 1.7)


def test_a_reaction_reaches_the_error_through_the_first_eigenfunction(in_python):
    """Its error is 0.05 beyond the first cell, and u is close to that eigenfunction.

    There |u|_B = reach |u|, with reach^2 = 1 / (k pi^2 / 4 + 0.05) for the reference k = 1.
    """
    text = f"""{ONE_TERM}
        equation.reaction = "abs(where(x < 1 / 16, 1, c))"
        equation.source = "sin(pi * x / 2)"
    """
    model, answer = in_python(text, AT_AN_END)
    share = 0.1 / (np.pi**2 / 4 + 0.05)
    size = norm(answer.fields()[0], stiffness(model.points, model.cells)) * (1 + share / 2) ** 0.5
    assert answer.error_bound[0] == pytest.approx(size * share / (1 - share), rel=0.005)


@pytest.mark.parametrize("c", [0, 0.1])
def test_the_relative_bound_allows_for_a_smaller_true_load(in_python, c):
    model, answer = in_python(SOURCE, AT_AN_END | {"c": c})
    size = norm(source_solution(model, c), stiffness(model.points, model.cells))
    assert answer.relative_error_bound[0] >= answer.error_bound[0] / size


def test_the_relative_bound_allows_for_smaller_true_boundary_values(in_python):
    model, answer = in_python(HELD, AT_AN_END | {"c": 0.1})
    product, (x, y) = stiffness(model.points, model.cells), model.points.T
    exact = dense_solve(product, 0 * x, (x == 0) | (x == 1), x * (1 - 90 * y))
    assert answer.relative_error_bound[0] >= answer.error_bound[0] / norm(exact, product)


def test_a_load_that_moves_is_not_certified_past_the_files_end(simulate):
    text = ONE_TERM + IN_TIME + 'equation.source = "exp(-(x - time)^4)"'
    for end, is_certified in ((1, True), (1.1, False)):
        assert simulate(text, AT_AN_END, end=end)[1].certified[0] == is_certified
