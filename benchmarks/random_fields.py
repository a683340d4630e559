"""Darcy flow with a log-normal permeability: accuracy, speed, and POD-DeepONet at equal cost."""

import shutil
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import skfem
from harness import WORK, at_least, at_most, least_cpu, main, rbdo
from skfem.helpers import dot, grad

import rbcli
from rbcli.problem.builtin import find_problem

_CHECKED = 200  # queries that scikit-fem solves


def _series(count: int) -> list[tuple[float, int, int]]:
    """The amplitude and the indices of each mode cos(i pi x) cos(j pi y), smoothest first."""
    pairs = sorted(product(range(12), repeat=2), key=lambda pair: pair[0] ** 2 + pair[1] ** 2)
    return [
        (3 * 2 ** (((i > 0) + (j > 0)) / 2) / (np.pi**2 * (i * i + j * j) + 9), i, j)
        for i, j in pairs[1 : count + 1]
    ]


def _problem(count: int) -> Path:
    """Write the built-in `darcy` with the cosine series in place of its random field."""
    modes = enumerate(_series(count))
    series = " + ".join(f"{a!r}*z{n}*cos({i}*pi*x)*cos({j}*pi*y)" for n, (a, i, j) in modes)
    lines = [f'z{n} = {{ range = [-6, 6], distribution = "normal(0, 1)" }}' for n in range(count)]
    rest = find_problem("darcy").read_text().partition("[mesh]")[2]
    path = WORK / f"darcy-{count}.toml"
    path.write_text(
        "\n".join(["[parameters]", *lines, f'[definitions]\ng = "{series}"\n[mesh]{rest}'])
    )
    return path


def against_scikit_fem(model: rbcli.Model, count: int) -> None:
    """Print the network's error, and its bounds' standing, against an independent code."""
    draws = np.random.default_rng(1).standard_normal((count, _CHECKED))
    answer = model.predict(dict(zip(model.parameters, draws, strict=True)), method="network")
    mesh = skfem.MeshTri(model.points.T.copy(), model.cells.T.copy())
    basis = skfem.Basis(mesh, skfem.ElementTriP1(), intorder=2)
    x, y = basis.global_coordinates()
    modes = np.array(
        [a * np.cos(i * np.pi * x) * np.cos(j * np.pi * y) for a, i, j in _series(count)]
    )
    diffusion = skfem.BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v)))
    mass = skfem.BilinearForm(lambda u, v, w: u * v).assemble(basis)
    load, reference = mass @ basis.ones(), diffusion.assemble(basis, k=1.0)
    relative, energies = [], []
    for z, field in zip(draws.T, answer.fields(), strict=True):
        matrix = diffusion.assemble(basis, k=np.exp(np.tensordot(z, modes, 1)))
        u = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs()))
        relative.append(np.sqrt((field - u) @ mass @ (field - u) / (u @ mass @ u)))
        energies.append(np.sqrt((field - u) @ reference @ (field - u)))
    ratios = answer.error_bound / energies
    detail = f"median {np.median(ratios):.2f}; mean rel-L2 {np.mean(relative):.2e}"
    at_least("least bound over the distance from scikit-fem", ratios.min(), 1, detail)


def _benchmark(name: str, problem: Path | str, target: float) -> rbcli.Model:
    store, bundle = WORK / name, WORK / f"{name}.h5"
    shutil.rmtree(store, ignore_errors=True)
    run = rbdo("run", problem, "--store", store, "--json")
    trunk, tested = (run.summary["stages"][stage] for stage in ("greedy", "eval"))
    network, galerkin = (tested["methods"][method] for method in ("rb-deeponet", "rb-galerkin"))
    print(f"{name}: N = {trunk['size']}, from {trunk['truth_solves']} full solves")
    at_most("rbdo run, minutes", run.seconds / 60, 5)
    at_most("rbdo run, GB", run.gigabytes, 2)
    detail = f"Galerkin {galerkin['rel_l2']['mean']:.2e}"
    at_most("the network's mean rel-L2", network["rel_l2"]["mean"], target, detail)
    at_most("violated bounds", network["bound_violations"] + galerkin["bound_violations"], 0)

    rbdo("export", bundle, "--store", store)
    model, rng = rbcli.load(bundle), np.random.default_rng(0)
    asked = [(20_000, {"bounds": False}), (1000, {}), (100, {"method": "galerkin"})]
    queries = [
        partial(model.predict, {p: rng.standard_normal(count) for p in model.parameters}, **options)
        for count, options in asked
    ]
    plain, bounded, solved = 1e6 * np.array(least_cpu(queries, 3)) / [count for count, _ in asked]
    full = 1e6 * tested["truth_seconds_per_query"]
    detail = f"{plain:.1f} us; {bounded:.0f} with a bound, Galerkin {solved:.0f}, full {full:.0f}"
    at_least("a full solve over a query without a bound", full / plain, 200, detail)

    rbdo("snapshots", "--samples", trunk["truth_solves"], "--store", store)
    rbdo("pod", "--size", trunk["size"], "--store", store)
    rbdo("train", "--method", "pod-deeponet", "--store", store)
    baseline = rbdo("eval", "--store", store, "--json").summary["methods"]["pod-deeponet"]
    print(f"        POD-DeepONet with as many full solves: {baseline['rel_l2']['mean']:.2e}")
    return model


def modes16() -> None:
    against_scikit_fem(_benchmark("darcy-16", _problem(16), 2e-4), 16)


def modes64() -> None:
    against_scikit_fem(_benchmark("darcy-64", _problem(64), 1e-3), 64)


def builtin() -> None:
    _benchmark("darcy", "darcy", 1e-3)


if __name__ == "__main__":
    main(modes16, modes64, builtin)
