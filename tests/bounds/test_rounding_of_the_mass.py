"""The bound in time covers what the residual's basis may miss of M du/dt."""

import numpy as np
from worst_cases import array, assert_attained


def test_the_slack_of_the_mass_counts_for_each_term_of_the_rate(in_python, equal_steps):
    """The trunk is exact and X = 2 I, so the bound is twice the norm of the stated slack."""
    text = f"""
        parameters.q = [0, 1]
        time = {{ end = 1, step = 0.1 }}
        equation.initial = 0
        operator = [{{ file = {array(np.eye(2))} }}]
        capacity = [{{ file = {array(np.eye(2))} }}]
        load = [{{ file = {array([1, 0])}, coefficient = "q" }}]
        greedy = {{ size = 1, samples = 20 }}
    """
    model, _ = in_python(text, {"q": 1})
    model._bundle.model.estimator.slack[-1] = 1e-3  # of M times the one trunk vector
    answer = model.predict({"q": 1})
    c = np.sqrt(2) * answer.fields()[0, :, 0]
    rho = 1e-3 * np.r_[1.5 * c[1], 1.5 * c[2:] + 2 * c[1:-1] + 0.5 * c[:-2]] / 0.1
    assert_attained(2 * np.sqrt(0.1 * rho @ rho) * (1 - 1e-9), answer.error_bound[0], 1e-6)
