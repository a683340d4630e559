"""The bounds that models of format 2 keep, against BDF2 on dense matrices."""

import numpy as np
import pytest
from scipy.linalg import eigh
from support import mass, norm, stiffness
from worst_cases import array, assert_attained, dual_norm

SCHEME = [(0, 0, 0), (1, -1, 0), (1.5, -2, 0.5)]


pytestmark = pytest.mark.usefixtures("equal_steps")


def rates(u, step):
    """du/dt at each step: 0, then backward Euler, then BDF2."""
    return np.vstack([0 * u[0], u[1] - u[0], 1.5 * u[2:] - 2 * u[1:-1] + 0.5 * u[:-2]]) / step


def stepped(operator, capacity, loads, step, start):
    u = [start, start]
    for n, load in enumerate(loads[1:], 1):
        now, last, earlier = np.array(SCHEME[min(n, 2)]) / step
        past = capacity @ (last * u[-1] + earlier * u[-2])
        u.append(np.linalg.solve(operator + now * capacity, load - past))
    return np.array(u[1:])


def row_norms(rows, matrix):
    return np.sqrt(np.vecdot(rows @ matrix, rows))


class Lumps:
    """The imported system k M du/dt + k A u = q(t), with an input for each unknown.

    Every load pushes the first unknown 1e4 times as hard as its own, and the first load takes that
    back. The greedy sees one load at a time, so its one vector is the first unknown.
    """

    def __init__(self, operator, capacity, steady_start=False):
        self.operator, self.capacity = np.array(operator, float), np.array(capacity, float)
        self.steady_start, self.size = steady_start, len(operator)
        self.inner_product = (self.operator + self.operator.T) / 2 + self.capacity / 2
        self.inputs, unit = [f"q{i}" for i in range(self.size)], np.eye(self.size)
        loads = [(unit[0], f"q0 - 1e4 * ({' + '.join(self.inputs[1:])})")]
        loads += [(unit[i] + 1e4 * unit[0], f"q{i}") for i in range(1, self.size)]
        tables = (f'{{ file = {array(load)}, coefficient = "{q}" }}' for load, q in loads)
        self.text = f"""
            parameters = {{ k = [0.2, 1.8], {", ".join(f"{q} = [-2, 2]" for q in self.inputs)} }}
            time = {{ end = 2, step = 0.1 }}
            equation.initial = {'"steady"' if steady_start else 0}
            operator = [{{ file = {array(operator)}, coefficient = "k" }}]
            capacity = [{{ file = {array(capacity)}, coefficient = "k" }}]
            load = [{", ".join(tables)}]
            output.last.vector = {array(unit[-1])}
            greedy = {{ size = 1, samples = 20, duals = false }}
        """

    def run(self, simulate, loads, step, k=0.5):
        """The answer, its errors at each step, and the bounds of those errors.

        The bound at each step is not public, but an output's bound is its dual norm times that.
        """
        times = step * np.arange(len(loads))
        history = {"time": times} | dict(zip(self.inputs, loads.T, strict=True))
        _, answer = simulate(self.text, {"k": k}, history=history, end=times[-1], step=step)
        operator, start = k * self.operator, np.zeros(self.size)
        start = np.linalg.solve(operator, loads[0]) if self.steady_start else start
        exact = stepped(operator, k * self.capacity, loads, step, start)
        errors = row_norms(answer.fields()[0] - exact, self.inner_product)
        bounds = answer.output_bounds["last"][0] / dual_norm(
            np.eye(self.size)[-1], self.inner_product
        )
        assert (errors <= bounds * (1 + 1e-12)).all()
        assert np.sqrt(step * errors[1:] @ errors[1:]) <= answer.error_bound[0]
        return answer, errors, bounds

    def inequality(self, u, loads, step, k=0.5):
        """The documented bounds at each step and of the whole history, with the exact alpha."""
        times, operator = step * np.arange(len(u)), k * self.operator
        residuals = loads - u @ operator.T - rates(u, step) @ (k * self.capacity)
        rho = row_norms(residuals, np.linalg.inv(self.inner_product))
        start, is_symmetric = rho[0] * self.steady_start, (operator == operator.T).all()
        rho += 0 if is_symmetric else start
        rho[:2] *= [0, 1.5]
        harmonic = np.r_[0, 0, np.cumsum(1 / np.arange(1, len(u) - 1))]
        each, whole = np.inf, np.inf
        for shift in [0] if self.steady_start else [0, 0.5 if is_symmetric else 0.05]:
            alpha = eigh(
                (operator + operator.T) / 2 + shift * k * self.capacity, self.inner_product
            )[0][0]
            if alpha < 1e-12:
                continue
            if is_symmetric:
                growth = 1 + shift * times
                reached = (growth + 0.4 * harmonic) * np.maximum.accumulate(rho)
            else:
                growth = 1 / (1 - 5 * shift * times)
                reached = growth * np.sqrt(np.cumsum(rho**2))
            summed = growth[-1] * np.sqrt(step * rho @ rho) + start * np.sqrt(times[-1])
            each, whole = np.minimum(each, (reached + start) / alpha), min(whole, summed / alpha)
        return each, whole


CONDUCTION = np.array([[3, -1, 0], [-1, 2, -1], [0, -1, 1.0]])
INSULATED = CONDUCTION - np.diag([2, 0, 0])
CAPACITY = np.array([[2, 0.5, 0], [0.5, 2, 0.5], [0, 0.5, 1]])
SKEW = 0.5 * np.array([[0, 1, 0], [-1, 0, 1], [0, -1, 0.0]])


@pytest.mark.parametrize(
    ("lumps", "slack"),
    [
        pytest.param(Lumps(CONDUCTION, 0.1 * CAPACITY), 0.025, id="held"),
        pytest.param(Lumps(INSULATED, CAPACITY), 1e-6, id="insulated"),
        pytest.param(Lumps(CONDUCTION, CAPACITY, True), 0.025, id="steady start"),
        pytest.param(Lumps(CONDUCTION + SKEW, 0.01 * CAPACITY), 0.025, id="advection"),
        pytest.param(Lumps(INSULATED + SKEW, CAPACITY), 1e-3, id="insulated advection"),
        pytest.param(Lumps(CONDUCTION + SKEW, CAPACITY, True), 0.025, id="steady advection"),
    ],
)
def test_the_bounds_are_the_documented_inequalities(simulate, lumps, slack):
    """The history is long enough to be stepped in several parts, and its largest loads come first.

    Without a shift, alpha is a computed eigenvalue less a margin of 2 %, which `slack` allows for.
    """
    loads = np.random.default_rng(0).uniform(-1, 1, (2200, 3)) * np.linspace(1, 0.5, 2200)[:, None]
    loads[:2] = [[1, -1, 1], [2, 1.5, 1.5]]
    answer, _, bounds = lumps.run(simulate, loads, 1e-3)
    each, whole = lumps.inequality(answer.fields()[0], loads, 1e-3)
    assert (each[1:] <= bounds[1:] * (1 + 1e-7)).all()
    assert (bounds[1:] <= each[1:] * (1 + slack)).all()
    assert_attained(whole * (1 - 1e-7), answer.error_bound[0], slack)


def test_errors_in_modes_of_many_time_scales_need_the_harmonic_sum(simulate):
    """Each mode is loaded when that moves it most at the last step, by a residual of norm 1.

    The modes' errors add up to more than any one residual over alpha.
    """
    step, speeds = 1e-6, np.array([1, 100, 0.5, 0.06, 0.008])
    lumps = Lumps(np.eye(5), np.diag(step / speeds))
    pulse = np.zeros((402, 5))
    pulse[2] = 1
    loads = stepped(lumps.operator, lumps.capacity, pulse, step, np.zeros(5))[::-1] * [
        0,
        1,
        1,
        1,
        1,
    ]
    loads = np.vstack([np.zeros((2, 5)), loads[:-2]])
    loads[2:] /= np.linalg.norm(loads[2:], axis=1, keepdims=True)
    _, errors, bounds = lumps.run(simulate, loads, step, k=1)
    assert errors[-1] > 1.3 and bounds[-1] < 2.8 * errors[-1]


def test_the_error_of_an_insulated_body_attains_the_growth_factor(simulate):
    """A missed load heats it without limit. The first step is eased to offset its factor 1.5."""
    loads = np.zeros((41, 2))
    loads[1:, 1] = [2 / 3] + [1] * 39
    _, errors, bounds = Lumps(np.diag([1, 0]), np.eye(2)).run(simulate, loads, 50.0)
    assert_attained(errors[-1], bounds[-1], 0.02)


@pytest.mark.parametrize("skew", [0, 0.01], ids=["symmetric", "advection"])
def test_a_body_with_little_capacity_attains_the_bounds(simulate, skew):
    """Its error follows a pulse of the residual at once."""
    operator = np.eye(3) + skew * np.array([[0, 0, 0], [0, 0, 1], [0, -1, 0]])
    loads = np.zeros((6, 3))
    loads[3, 2] = 1
    answer, errors, bounds = Lumps(operator, 1e-6 * np.eye(3)).run(simulate, loads, 0.01)
    assert_attained(np.sqrt(0.01 * errors @ errors), answer.error_bound[0], 0.03)
    assert_attained(errors[3] * (1 if skew else 1 + 0.4 * 1.5), bounds[3], 0.03)


def test_the_error_of_a_steady_start_lasts_after_its_load_has_gone(simulate):
    loads = np.zeros((6, 2))
    loads[0, 1] = 1
    answer, errors, bounds = Lumps(np.eye(2), np.eye(2), True).run(simulate, loads, 1e-4)
    assert_attained(errors[-1], bounds[-1], 0.03)
    assert_attained(np.sqrt(1e-4 * errors[1:] @ errors[1:]), answer.error_bound[0], 0.03)


def test_with_advection_the_shift_serves_only_to_twice_the_files_end(simulate):
    lumps = Lumps(INSULATED + SKEW, CAPACITY)
    for steps, is_certified in ((39, True), (41, False)):
        answer, *_ = lumps.run(simulate, np.ones((steps + 1, 3)), 0.1)
        assert answer.certified[0] == is_certified


def test_the_relative_bound_divides_by_the_history_less_its_bound(in_python):
    lumps = Lumps(np.eye(2), np.eye(2), True)
    answer, *_ = lumps.run(in_python, np.tile([2, 0.1], (11, 1)), 0.1)
    sizes, bound = row_norms(answer.fields()[0, 1:], lumps.inner_product), answer.error_bound[0]
    expected = bound / (np.sqrt(0.1 * sizes @ sizes) - bound)
    assert 0.1 < expected == pytest.approx(answer.relative_error_bound[0])


def test_a_flow_is_bounded_with_the_heat_that_the_boundary_cells_store(simulate):
    """The absolute weights of BDF2 sum to 4, so du/dt is off by at most 4 |e| / step."""
    text = """
        parameters.q = [0, 2]
        time = { end = 2, step = 0.01 }
        mesh = { box = [[0, 0], [1, 1]], nodes = [4, 3] }
        equation = { capacity = 3, initial = 0 }
        boundary = { left.dirichlet = 0, right.flux = "q" }
        output = { held.flow = "left", total.integral = "domain" }
        greedy = { size = 1, samples = 20, duals = false }
    """
    model, answer = simulate(text, {"q": 1}, end=0.1)
    conduction, unit_mass = stiffness(model.points, model.cells), mass(model.points, model.cells)
    product, fixed = conduction + 3 * unit_mass / 2, model.points[:, 0] == 0
    total, conducted, stored = (
        dual_norm(functional, product, fixed)
        for functional in (unit_mass.sum(axis=0), conduction @ fixed, 3 * unit_mass @ fixed)
    )
    errors = answer.output_bounds["total"][0, 1:] / total
    assert answer.output_bounds["held"][0, 1:] == pytest.approx((conducted + 400 * stored) * errors)


def test_a_direction_that_the_residual_basis_dropped_is_in_the_bound(simulate):
    """Two loads differ by 1e-13, and the query magnifies that difference to 1."""
    text = f"""
        parameters.q = [0, 1e13]
        time = {{ end = 1, step = 0.1 }}
        equation.initial = 0
        operator = [{{ file = {array(np.eye(2))} }}]
        capacity = [{{ file = {array(1e-6 * np.eye(2))} }}]
        load = [
            {{ file = {array([1, 0])}, coefficient = "1 - q" }},
            {{ file = {array([1, 1e-13])}, coefficient = "q" }},
        ]
        greedy = {{ size = 1, samples = 20, duals = false }}
    """
    _, answer = simulate(text, {"q": 1e13})
    errors = answer.fields()[0, 1:] - 1
    assert 0.1 < np.sqrt(0.1 * (errors**2).sum()) <= answer.error_bound[0]


def test_the_rounding_of_a_large_offset_is_in_the_bound(simulate):
    """The state is steady and the trunk exact, but near 1e12 a value keeps only four decimals."""
    text = """
        parameters.q = [0, 1]
        time = { end = 1, step = 0.1 }
        mesh = { box = [[0, 0], [1, 1]], nodes = [2, 2] }
        equation = { capacity = 1, initial = "steady" }
        boundary = { left.dirichlet = 1e12, right.flux = "q" }
        greedy = { size = 2, samples = 20, duals = false }
    """
    model, answer = simulate(text, {"q": 0.7})
    errors = answer.fields()[0, -1] - 1e12 - 0.7 * model.points[:, 0]
    assert 1e-6 < norm(errors, stiffness(model.points, model.cells)) <= answer.error_bound[0]
