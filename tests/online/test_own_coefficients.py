"""`bounds=False`, `reduced_system`, `certify` and `torch_module`, on models with affine blocks."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from support import rbdo, rbdo_json

import rbcli

PLATE = """
[parameters]
k = [0.5, 4]
q = [1, 2]
{more}
[greedy]
samples = 100
[mesh]
box = [[0, 0], [1, 1]]
nodes = [7, 7]
[equation]
diffusion = "{diffusion}"
source = "{source}"
{equation}
[boundary.left]
dirichlet = "q*(1 + y)"
[output.mean]
mean = "domain"
[output.peak]
max = "domain"
[output.ratio]
formula = "peak / mean"
"""
KINDS = {
    "affine": {},
    "interpolated": {"diffusion": "exp(0.3*k*x)"},
    "nonlinear": {"source": "10*q - 0.1*u^3"},
    "data": {"more": "[data]\ns = [0, 1]", "source": "10 + s*x"},
    "time": {"more": "[time]\nend = 1\nstep = 0.5", "equation": "capacity = 1\ninitial = 0"},
}
STEADY = [kind for kind in KINDS if kind != "time"]


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    models = {}

    def model(kind):
        if kind not in models:
            folder = tmp_path_factory.mktemp(kind)
            keys = {"more": "", "equation": "", "diffusion": "1 + k*x", "source": "10*q"}
            (folder / "p.toml").write_text(PLATE.format(**keys | KINDS[kind]))
            store = f"--store {folder / 'store'}"
            rbdo(f"run {folder / 'p.toml'} --until greedy {store}")
            if kind == "affine":
                rbdo(f"train --epochs 2 --samples 1000 {store}")
            rbdo(f"export {folder / 'm.h5'} {store}")
            models[kind] = rbcli.load(folder / "m.h5")
        return models[kind]

    return model


def queries(model):
    ranges = model.parameters | model.data_variables
    return {name: np.linspace(low, high, 5)[1:-1] for name, (low, high) in ranges.items()}


@pytest.mark.parametrize("kind", KINDS)
def test_values_alone_are_the_same_and_are_not_certified(built, kind):
    model = built(kind)
    for values in (queries(model), {name: float(k[0]) for name, k in queries(model).items()}):
        for method in ("galerkin", "network")[: 1 + (kind == "affine")]:
            plain, full = (model.predict(values, method=method, bounds=b) for b in (False, True))
            assert full.certified.all() and not (plain.certified | plain.proved).any()
            assert np.isinf([plain.error_bound, plain.relative_error_bound]).all()
            assert plain.notices[-1].startswith("No bound was asked for")
            for name, column in full.outputs.items():
                assert plain.outputs[name] == pytest.approx(column, rel=1e-9, nan_ok=True)
                assert np.isinf(plain.output_bounds[name]).all()


def test_the_command_marks_answers_without_bounds_and_refuses_a_tolerance(built):
    line = f"predict {built('affine')._origin[0]} --set k=1 --set q=1 --no-bounds"
    (result,) = rbdo_json(line)["results"]
    assert not result["certified"] and result["error_bound"] is None
    with pytest.raises(rbcli.InputError, match="A tolerance needs the bounds"):
        built("affine").predict({"k": 1, "q": 1}, bounds=False, tol=1e-3)


@pytest.mark.parametrize("kind", STEADY)
def test_any_coefficients_get_a_bound_that_covers_their_error(built, kind):
    model, values = built(kind), queries(built(kind))
    best = model.predict(values, method="galerkin")
    if kind != "nonlinear":
        matrices, loads = model.reduced_system(values)
        solved = np.linalg.solve(matrices, loads[:, :, None])[:, :, 0]
        assert solved == pytest.approx(best.coefficients, abs=1e-10)
    noise = 0.01 * np.random.default_rng(0).standard_normal(best.coefficients.shape)
    answer = model.certify(values, torch.tensor(best.coefficients + noise, requires_grad=True))
    error = np.linalg.norm(noise, axis=1)  # The trunk is orthonormal in the energy norm.
    assert (answer.method == "given").all()
    assert (error - best.error_bound <= answer.error_bound).all()
    assert (answer.error_bound < 10 * error).all()
    for name, bound in answer.output_bounds.items():
        gap = np.abs(answer.outputs[name] - best.outputs[name])
        assert (gap <= bound + best.output_bounds[name]).all()


@pytest.mark.parametrize(
    ("kind", "method"), [*((k, "galerkin") for k in STEADY), ("affine", "network")]
)
def test_the_torch_module_agrees_with_predict_and_passes_gradcheck(built, kind, method):
    model, values = built(kind), queries(built(kind))
    module = rbcli.torch_module(model, method=method)
    rows = torch.tensor(np.column_stack(list(values.values())), requires_grad=True)
    expected = np.column_stack(list(model.predict(values, method=method).outputs.values()))
    assert module(rows).detach().numpy() == pytest.approx(expected, rel=1e-9)
    assert module(rows.float()).dtype == torch.float32
    assert torch.autograd.gradcheck(module, rows)


def test_what_cannot_be_served_is_refused_with_its_cause(built):
    values = {"k": 1, "q": 1}
    for call, words in [
        (lambda: built("time").reduced_system(values), "reduced_system is for steady models"),
        (lambda: built("time").certify(values, [0]), "certify is for steady models"),
        (lambda: rbcli.torch_module(built("time")), "torch_module is for steady models"),
        (lambda: built("nonlinear").reduced_system(values), "equation.source depends on u"),
        (lambda: built("affine").certify(values, [0]), "one for each trunk vector"),
        (lambda: rbcli.torch_module(built("affine"))(torch.ones(2, 3)), "each of k, q"),
    ]:
        with pytest.raises(rbcli.InputError, match=words):
            call()


def test_importing_rbcli_does_not_import_torch():
    code = "import sys, rbcli; rbcli.load; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
