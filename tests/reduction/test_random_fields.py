"""Models that apply a random field through the quadrature points, against scikit-fem."""

import shutil

import numpy as np
import pytest
import skfem
import torch
from skfem.helpers import dot, grad
from support import assert_certified, rbdo, rbdo_json, write

import rbcli

COUNT = 8
SERIES = " + ".join(
    f"z{i}*cos({i % 3}*pi*x + {i})*cos({1 + i // 3}*pi*y)/{2 + i}" for i in range(COUNT)
)
NORMAL = "".join(
    f'z{i} = {{ range = [-5, 5], distribution = "normal(0, 1)" }}\n' for i in range(COUNT)
)
FLOW = f"""
[parameters]
{NORMAL}k = {{ range = [1e-13, 1e-11], scale = "log" }}
[definitions]
g = "{SERIES}"
[mesh]
box = [[0, 0], [1, 1]]
nodes = [11, 11]
[equation]
diffusion = "k*exp(g)"
[boundary.left]
dirichlet = 3e5
[boundary.right]
dirichlet = 1e5
[output.mean]
mean = "domain"
[output.flow]
flow = "right"
[converge]
skip = true
[train]
epochs = 4
batch_size = 32
width = 32
[eval]
samples = 16
"""
FIELD = """
[random_field.g]
covariance = "exponential"
length = 0.3
modes = 6
[mesh]
box = [[0, 0], [1, 1]]
nodes = [13, 13]
[equation]
diffusion = "exp(g)"
source = 1
[boundary.left]
dirichlet = 0
[output.mean]
mean = "domain"
[eval]
samples = 16
[converge]
samples = 4
"""


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The result of `run`, and its bundle, whose store is then deleted."""
    folder = tmp_path_factory.mktemp("flow")
    (folder / "p.toml").write_text(FLOW)
    result = rbdo_json(f"run {folder / 'p.toml'} --store {folder / 'store'}")
    rbdo(f"export {folder / 'm.h5'} --store {folder / 'store'}")
    shutil.rmtree(folder / "store")
    return result, rbcli.load(folder / "m.h5")


def draws(count, scale=1):
    rng = np.random.default_rng(7)
    values = {f"z{i}": scale * rng.standard_normal(count) for i in range(COUNT)}
    return values | {"k": 10 ** rng.uniform(-13, -11, count)}


def scikit_fem(model, values, row):
    """Return u, the matrix at the reference, and the two outputs."""
    basis = skfem.Basis(
        skfem.MeshTri(model.points.T.copy(), model.cells.T.copy()), skfem.ElementTriP1(), intorder=2
    )
    x, y = basis.global_coordinates()
    modes = [np.cos(i % 3 * np.pi * x + i) * np.cos((1 + i // 3) * np.pi * y) for i in range(COUNT)]
    g = sum(values[f"z{i}"][row] * mode / (2 + i) for i, mode in enumerate(modes))
    form = skfem.BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v)))
    matrix = form.assemble(basis, k=values["k"][row] * np.exp(g))
    left, right = (model.points[:, 0] == side for side in (0, 1))
    held = np.flatnonzero(left | right)
    u = skfem.solve(*skfem.condense(matrix, 0 * basis.zeros(), 3e5 * left + 1e5 * right, D=held))
    mean = skfem.LinearForm(lambda v, w: v).assemble(basis) @ u
    return u, form.assemble(basis, k=1e-12), {"mean": mean, "flow": (matrix @ u)[right].sum()}


def test_run_chooses_the_quadrature_points_and_says_so(built):
    stages, verdict = built[0]["stages"], built[0]["verdict"]
    assert "evaluates it at the quadrature points" in " ".join(stages["eim"]["notices"])
    methods = stages["eval"]["methods"]
    assert_certified(methods)
    assert methods["rb-galerkin"]["rel_l2"]["mean"] < 1e-3
    assert methods["rb-deeponet"]["rel_l2"]["mean"] < 0.02
    assert verdict["better_method"] in ("network", "galerkin")
    assert "is the better method for this model" in " ".join(verdict["lines"])


@pytest.mark.parametrize("options", [{"method": "network"}, {"method": "galerkin"}, {"tol": 5e-3}])
@pytest.mark.parametrize("scale", [1, 4])
def test_the_bounds_cover_the_distance_from_scikit_fem(built, options, scale):
    model, values = built[1], draws(3, scale)
    answer = model.predict(values, extrapolate=True, **options)
    assert answer.proved.all() and answer.eim_share is None
    for row, field in enumerate(answer.fields()):
        u, reference, outputs = scikit_fem(model, values, row)
        error = np.sqrt((field - u) @ reference @ (field - u))
        assert error <= answer.error_bound[row] <= (20 if scale == 1 else 1e4) * error
        for name, value in outputs.items():
            assert abs(answer.outputs[name][row] - value) <= answer.output_bounds[name][row]


def test_the_researchers_functions_use_the_true_operator(built):
    model, values = built[1], draws(2)
    matrices, loads = model.reduced_system(values)
    answer = model.certify(values, np.linalg.solve(matrices, loads[:, :, None])[:, :, 0])
    u, _, outputs = scikit_fem(model, values, 1)
    assert answer.fields(1) == pytest.approx(u, rel=1e-3)
    assert answer.outputs["flow"][1] == pytest.approx(outputs["flow"], rel=2e-3)
    k = torch.tensor(values.pop("k"))[:, None]
    z = torch.tensor(np.column_stack(list(values.values())), requires_grad=True)
    for method in ("network", "galerkin"):
        module = rbcli.torch_module(model, method=method)
        expected = model.predict(values | {"k": k.numpy()[:, 0]}, method=method).outputs

        def relative(z, module=module, expected=expected):
            return module(torch.hstack([z, k])) / torch.tensor(np.array([*expected.values()]).T)

        assert relative(z).detach().numpy() == pytest.approx(1, rel=1e-10)
        assert torch.autograd.gradcheck(relative, z)


def test_sensitivity_draws_from_the_distributions_and_checks_a_subset(built):
    model = built[1]
    result = rbcli.sensitivity(
        model, fixed={"k": 1e-12} | {f"z{i}": 0 for i in range(2, COUNT)}, samples=256
    )
    found = result.certification
    assert (found["samples"], found["checked"], found["certified"]) == (512, 256, 256)
    assert 0 < found["largest_relative_bound"] < 0.5
    places, weights = np.polynomial.hermite_e.hermegauss(5)
    values = dict.fromkeys(model.parameters, 0) | {"z0": places.repeat(5), "z1": np.tile(places, 5)}
    flows = model.predict(values | {"k": 1e-12}, method="galerkin").outputs["flow"]
    spread = np.sqrt(np.cov(flows, aweights=np.outer(weights, weights).ravel(), bias=True))
    assert result.outputs["flow"]["std"] == pytest.approx(spread, rel=0.1)


def test_a_karhunen_loeve_field_converges_on_the_finer_space_and_goes_into_a_bundle():
    stages = rbdo_json(f"run {write(FIELD)} --until converge")["stages"]
    assert 0.4 < stages["mesh"]["random_fields"]["g"]["variance_kept"] < 0.7
    assert stages["converge"]["max_relative_error"] < 0.03  # Another field would differ far more.
    assert_certified(rbdo_json("eval")["methods"])
    rbdo("export m.h5")
    values = [f"--set g_{i}={i / 4 - 1}" for i in range(1, 7)]
    stored, bundled = (rbdo_json(f"predict {own} {' '.join(values)}") for own in ("", "m.h5"))
    assert stored == bundled and stored["results"][0]["proved"]


def test_a_two_valued_field_gets_an_honest_model_or_the_true_cause():
    text = write(FIELD, '"exp(g)"', '"where(g > 0, 12, 3)"', "[13, 13]", "[15, 15]")
    greedy = rbdo_json(f"run {text} --until greedy")["stages"]["greedy"]
    methods = rbdo_json("eval")["methods"]
    assert_certified(methods)
    assert methods["rb-galerkin"]["rel_energy"]["max"] < greedy["max_bound"]
    rbdo("eim --size 100")
    assert (
        "EIM's 100 terms miss equation.diffusion"
        in rbdo("greedy --size 30 --samples 100", 2).output
    )


def test_a_random_field_in_time_is_refused_with_its_cause():
    changes = (
        "source = 1",
        "capacity = 1\ninitial = 1\n[time]\nend = 1\nstep = 0.5\n[eim]\nmax_size = 20",
    )
    assert "cannot go with [time]" in " ".join(
        rbdo(f"run {write(FIELD, *changes)}", 4).output.split()
    )
