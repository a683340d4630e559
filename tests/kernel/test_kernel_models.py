"""Whole models on every path of the kernel, against the NumPy reference."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_support import BENT, SINK, WALL, needs_compiler, paths
from support import FAMILY, PLATE, ROOT, galerkin_model, rbdo_json

import rbcli
from rbcli import stages
from rbcli.kernel.tape import Tape
from rbcli.learning import abridge
from rbcli.online.batch import Batch, Method, QueryOptions, solve
from rbcli.online.branch import Branch, Perceptron, PlainBranch
from rbcli.online.compiled.programs import Kernel
from rbcli.online.compiled.tracing import Unserved, trace
from rbcli.online.model import Model
from rbcli.online.reduced import ReducedModel
from rbcli.system.inputs import NO_COLUMNS

pytestmark = needs_compiler
TEXTS = {"wall": WALL, "bent": BENT, "sink": SINK, "family": FAMILY.replace("1e-7", "1e-3")}
NAMES = [*TEXTS, "moving", "springs"]


def with_plain_branch(bundle):
    """The paper's kind, with random weights."""
    names, rng = [p.name for p in bundle.model.expansion.parameters], np.random.default_rng(0)
    layers = [rng.normal(size=(len(names) + 1, 5)), rng.normal(size=(6, bundle.model.system.size))]
    plain = PlainBranch(Perceptron("gelu", layers), names, False, 0.1, 2.0, 0.3)
    return replace(bundle, branch=Branch(plain=plain))


@pytest.fixture(scope="module")
def bundles(tmp_path_factory):
    found = {}
    for name, text in TEXTS.items():
        folder = tmp_path_factory.mktemp(name)
        (folder / "problem.toml").write_text(text)
        stages.run(folder / "problem.toml", folder, until="greedy" if name == "bent" else "train")
        found[name] = rbcli.load(stages.export(folder / "model.h5", folder).path)._bundle
    for name in NAMES[len(TEXTS) :]:
        found[name] = rbcli.load(ROOT / f"tests/fixtures/format-1/{name}.h5")._bundle
    found["bent"] = with_plain_branch(found["bent"])
    return {name: (b, [Kernel(b, path) for path in paths()]) for name, b in found.items()}


def drawn(bundle, count, rng):
    model = bundle.model
    values = {p.name: p.from_unit(rng.random(count)) for p in model.expansion.parameters}
    modes = len(model.system.load) + len(model.system.lifting)
    return values, rng.normal(size=(count, modes)) if bundle.family else None


def reference(bundle, values, modal, wish):
    count = len(next(iter(values.values())))
    with np.errstate(all="ignore"):
        weights = bundle.model.expansion.weights(values, count)
    if modal is not None:
        weights.load, weights.dirichlet = np.hsplit(modal, [len(bundle.model.system.load)])
    return solve(bundle, Batch(weights), wish)


def assert_same(found, expected, rows):
    """A bound near rounding level has few digits of its own, so it is held to the answer's."""

    @np.errstate(invalid="ignore")
    def close(mine, theirs, scale):
        missed = np.abs(mine[rows] - theirs)
        assert (missed <= 1e-7 * np.abs(theirs) + 1e-11 * scale)[mine[rows] != theirs].all()

    assert (found.method[rows] == expected.method).all()
    assert (found.proved[rows] == expected.proved).all()
    close(found.coefficients, expected.coefficients, expected.size[:, None])
    close(found.bound, expected.bound, expected.size / expected.alpha / 100)
    close(found.relative, expected.relative, 1)
    for name in ("alpha", "rounding", "size"):
        close(getattr(found, name), getattr(expected, name), 0)
    assert list(found.outputs.values) == list(expected.outputs.values)
    for name, value in expected.outputs.values.items():
        np.testing.assert_allclose(found.outputs.values[name][rows], value, 1e-10, 1e-12)
        close(found.outputs.bounds[name], expected.outputs.bounds[name], np.abs(value) / 100)


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=12)
@given(
    seed=st.integers(0, 2**32),
    count=st.integers(1, 37),
    wish=st.sampled_from(
        [QueryOptions(False), QueryOptions(), QueryOptions(tol=0.03), QueryOptions(tol=1e-9)]
    ),
    bad=st.sampled_from([np.nan, np.inf, -np.inf, -1e300, 1e300]),
)
def test_every_path_equals_the_reference(bundles, name, seed, count, wish, bad):
    (bundle, kernels), rng = bundles[name], np.random.default_rng(seed)
    values, modal = drawn(bundle, count, rng)
    good = np.arange(count) % 5 != 1
    values[rng.choice(list(values))][~good] = bad
    rest = {key: column[good] for key, column in values.items()}
    expected = reference(bundle, rest, None if modal is None else modal[good], wish)
    for kernel in kernels:
        with np.errstate(all="ignore"):
            answers = kernel.many(values, count, wish, NO_COLUMNS if modal is None else modal)
        assert answers, kernel.path
        assert (answers.ordinary == good).all()
        assert_same(answers.result, expected, good)


@pytest.mark.parametrize("name", ["wall", "bent", "sink"])
def test_predict_gives_the_same_by_either_way(bundles, name, monkeypatch):
    """Also for one query, and for those that the kernel hands back."""
    bundle, _ = bundles[name]
    values, _ = drawn(bundle, 9, np.random.default_rng(0))
    first, *_, last = values.values()
    first[2], last[5] = -0.35, 0.75
    rows = [{key: column[i].item() for key, column in values.items()} for i in range(9)]

    def answers():
        model = Model(bundle)
        return [model.predict(query, extrapolate=True) for query in (values, *rows)]

    fast = answers()
    monkeypatch.setenv("RBDO_KERNEL", "numpy")
    for mine, theirs in zip(fast, answers(), strict=True):
        for key in ("notices", "eim_share", "modal"):
            assert getattr(mine, key) == getattr(theirs, key)
        for key in ("method", "certified", "proved"):
            np.testing.assert_array_equal(getattr(mine, key), getattr(theirs, key), strict=True)
        np.testing.assert_allclose(mine.fields(), theirs.fields(), 1e-10)
        np.testing.assert_allclose(mine.error_bound, theirs.error_bound, 1e-6)
        np.testing.assert_allclose(mine.relative_error_bound, theirs.relative_error_bound, 1e-6)
        for name, bound in mine.output_bounds.items():
            np.testing.assert_allclose(bound, theirs.output_bounds[name], 1e-4)
        for key in ("parameters", "outputs"):
            found, expected = getattr(mine, key), getattr(theirs, key)
            assert list(found) == list(expected)
            np.testing.assert_allclose([*found.values()], [*expected.values()], 1e-10)


def test_an_unsymmetric_model_takes_no_cholesky_step(bundles, monkeypatch):
    bundle, solves, solve = bundles["wall"][0], [], Tape.solve
    estimator = bundle.model.estimator
    estimator = replace(estimator, coercivity=replace(estimator.coercivity, symmetric=False))
    model = replace(bundle.model, estimator=estimator)
    monkeypatch.setattr(Tape, "solve", lambda *given: solves.append(given[1]) or solve(*given))
    bundle = replace(bundle, model=model)
    values, _ = drawn(bundle, 9, np.random.default_rng(0))
    expected = reference(bundle, values, None, QueryOptions(False))
    for path in paths():
        found = Kernel(bundle, path).many(values, 9, QueryOptions(False)).result
        assert_same(found, expected, slice(None))
    assert set(solves) == {"lu"}


def test_abridged_norms_are_never_less_and_seldom_much_more(bundles, monkeypatch):
    monkeypatch.setattr(abridge, "FEWEST", 0)
    monkeypatch.setattr(abridge, "WIDE", 2)
    bundle, rng = bundles["bent"][0], np.random.default_rng(0)
    weights = bundle.model.expansion.weights(drawn(bundle, 100, rng)[0], 100)
    branch = abridge.with_abridged_norms(bundle.branch, bundle.model, weights)
    short, values = replace(bundle, branch=branch), drawn(bundle, 100, rng)[0]
    assert branch.norms[0] and any(branch.norms[1:])
    whole, found = (reference(each, values, None, QueryOptions()) for each in (bundle, short))
    assert (found.bound > whole.bound).all() and (found.bound / whole.bound).mean() < 1.05
    for name, bound in whole.outputs.bounds.items():
        assert (found.outputs.bounds[name] >= bound).all()
    factors = rng.normal(size=(50, len(branch.norms[0].lost)))
    assert (
        short.abridged.model.estimator.norm(factors) >= bundle.model.estimator.norm(factors)
    ).all()
    assert_same(
        Kernel(short, paths()[-1]).many(values, 100, QueryOptions()).result, found, slice(None)
    )


def test_threads_share_a_model(bundles):
    model, rng = Model(bundles["wall"][0]), np.random.default_rng(0)
    asked = [drawn(model._bundle, 500, rng)[0] for _ in range(6)]
    with ThreadPoolExecutor(3) as pool:
        for values, answer in zip(asked, pool.map(model.predict, asked), strict=True):
            assert (answer.error_bound == model.predict(values).error_bound).all()


def test_a_model_with_an_unknown_part_is_left_to_numpy(bundles):
    @dataclass
    class Grown(ReducedModel):
        heat_capacity: float | None = None

    Grown.__name__, bundle = "ReducedModel", bundles["wall"][0]
    parts = {name: getattr(bundle.model, name) for name in ReducedModel.__dataclass_fields__}
    trace(replace(bundle, model=Grown(**parts)), Method.GALERKIN)
    grown = replace(bundle, model=Grown(**parts, heat_capacity=2.0))
    with pytest.raises(Unserved, match="heat capacity"):
        trace(grown, Method.GALERKIN)
    assert Model(grown).predict(drawn(bundle, 3, np.random.default_rng(0))[0]).certified.all()


def test_info_says_what_answers(monkeypatch):
    galerkin_model(PLATE, size=3)
    found = rbdo_json("info artifacts/model.h5")
    assert (found["kernel"], found["kernel_reason"]) == (paths()[-1].name, None)
    galerkin_model(PLATE.replace('"k2"', '"where(x < k2, 1, 0)"'), "jump", size=3)
    found = rbdo_json("info jump/model.h5")
    assert found["kernel"] == "numpy"
    assert "pass over the mesh" in found["kernel_reason"]
    monkeypatch.setenv("RBDO_KERNEL", "numpy")
    assert rbdo_json("info artifacts/model.h5")["kernel"] == "numpy"
