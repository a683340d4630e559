"""The parser, derivatives, interval bounds and the affine split, on generated formulas."""

import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from rbcli.errors import InputError
from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.interval import enclose
from rbcli.expressions.parse import restore
from rbcli.expressions.scope import Scope
from rbcli.expressions.separate import separate

NAMES = ["x", "y", "k1", "k2"]
SMOOTH = ["({} + {})", "({} - {})", "{} * {}", "{} - {}", "-{} + {}", "{} / (2 + cos({}))"]
SMOOTH += ["({})**2 * {}", "sin({} + {})", "exp(tanh({}) - sin({}))", "sqrt(1 + ({})**2) * {}"]
ROUGH = ["min({}, {})", "abs({} * {})", "where(x < 0.25, {}, {})", "where(k1 > 0.25, {}, {})"]
TESTS = ["({} < {})", "({} >= {})", "({} == {})", "({} != {})", "({} > 0 or not {} <= 0.5)"]
TESTS += ["where(k2 > x and {} < 1, {}, 2)"]
PYTHON = vars(math) | {"where": lambda condition, a, b: a if condition else b}


def formulas(patterns):
    return st.recursive(
        st.sampled_from([*NAMES, "2", "0.5", "3e-1", "pi"]),
        lambda parts: st.builds(str.format, st.sampled_from(patterns), parts, parts),
        max_leaves=8,
    )


points = st.fixed_dictionaries(
    {name: st.integers(-100, 100).map(lambda n: n / 97) for name in NAMES}
)


def parsed(text):
    return Scope(NAMES, {}).formula("key", text)


@settings(max_examples=300)
@given(formulas(SMOOTH + ROUGH), points)
def test_formulas_mean_what_they_mean_in_python(text, point):
    expected = eval(text, PYTHON | point)
    for formula in (parsed(text), parsed(text.replace("**", "^")), restore(str(parsed(text)))):
        assert evaluate(formula, point) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    "text", ["-2**2", "2**-1", "2**3**2", "1 - 2 - 3", "8 / 4 / 2", "not 1 < 0 or 0", "0 < 1 < 0.5"]
)
def test_precedence(text):
    assert evaluate(parsed(text), {}) == eval(text)


@settings(max_examples=500)
@given(
    st.text()
    | st.lists(
        st.sampled_from([*NAMES, *"()[],+-*/^<=.e19 ", "sin", "diff", "interp", "where", " not "])
    ).map("".join)
)
def test_any_text_is_a_formula_or_an_input_error(text):
    with suppress(InputError):
        formula = parsed(text)
        assert restore(str(formula)) is formula


@settings(max_examples=200)
@given(formulas(SMOOTH), points)
def test_diff_is_the_derivative(text, point):
    left, right = (eval(text, PYTHON | point | {"x": point["x"] + step}) for step in (-1e-6, 1e-6))
    assume(abs(left) < 1e3)
    assert evaluate(parsed(f"diff({text}, x)"), point) == pytest.approx(
        (right - left) / 2e-6, rel=1e-4, abs=1e-5
    )


@settings(max_examples=300)
@given(formulas(SMOOTH + ROUGH), points)
def test_the_affine_split_sums_to_the_formula(text, point):
    terms = separate(parsed(text))
    assert not any(factor.is_spatial for factor, _ in terms)
    total = sum(evaluate(factor, point) * evaluate(field, point) for factor, field in terms)
    assert total == pytest.approx(eval(text, PYTHON | point), rel=1e-8, abs=1e-8)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("k1 * x + k2 * x", 1),
        ("(k1 + x)^2", 3),
        ("exp(k1 + x)", 1),
        ("sin(k1 + x)", 2),
        ("where(x < 0.5, k1, k2)", 2),
        ("x / k1", 1),
    ],
)
def test_what_separates_is_found(text, count):
    terms = separate(parsed(text))
    assert len(terms) == count and not any(field.variables for _, field in terms)


@settings(max_examples=200)
@given(formulas(SMOOTH + ROUGH + TESTS), points, points)
def test_an_interval_holds_every_value(text, one, other):
    box = {name: tuple(np.sort([one[name], other[name]])) for name in NAMES}
    low, high = enclose(parsed(text), box)
    for share in (0, 0.3, 1):
        value = eval(text, PYTHON | {n: share * one[n] + (1 - share) * other[n] for n in NAMES})
        assert low - 1e-9 * (1 + abs(value)) <= value <= high + 1e-9 * (1 + abs(value))
