"""Every pair of features, as docs/combinations.md has it.

Each problem is made so that its exact solution lies in the finite element space: the truth is then
a closed form. A feature's term is balanced by a load, so a key that is ignored changes the answer.
"""

import ctypes
import json
import re
import shutil
import subprocess
from itertools import combinations, takewhile
from math import pi
from pathlib import Path

import numpy as np
import pytest
from scipy.io import mmwrite
from scipy.sparse import coo_matrix
from support import ROOT, rbdo, rbdo_json, write

ROWS = re.findall(
    r"^\| \[([\w ]+)\]\S* \|(.*)\|$", (ROOT / "docs/combinations.md").read_text(), re.M
)
FEATURES = [name for name, _ in ROWS]
WORKS = {
    (FEATURES[column], name): {"yes": True, "no": False, "-": False}[cell.strip()]
    for row, (name, cells) in enumerate(ROWS)
    for column, cell in enumerate(cells.split("|")[:row])
}
AT = {"k": 1.7, "q": 1.3, "s": 1.15, "c": 0.8, "g_1": 0.6}
BUMP = "exp(-c * x^2)"
POWER_MAP = {"power_map": {"die": {"on": "top", "tiles": [3, 1], "range": [0, 9]}}}
TIME = {"end": 1, "step": 0.25}
NO_MESH = "[[operator]] takes the place of a mesh and an equation"
FIELD = {"random_field": {"g": {"covariance": "matern32", "length": 1, "std": 0.1, "modes": 1}}}
CAUSES = {
    ("elasticity", "power map"): "power_map: it cannot go with elasticity",
    ("data modes", "power map"): "a power map cannot be used with [data]",
    ("nonlinear", "power map"): "a power map needs a linear problem",
    ("imported", "power map"): f"power_map: {NO_MESH}",
    ("map", "random field"): "cannot go with a mesh that a [map] moves",
    ("imported", "random field"): "cannot go with an imported system",
    ("advection", "elasticity"): "region.lower.velocity: unknown key",
    ("advection", "imported"): f"equation: {NO_MESH}",
    ("elasticity", "contact"): "contact: it cannot go with elasticity",
    ("elasticity", "time"): "time: it cannot go with elasticity",
    ("elasticity", "nonlinear"): "young: u cannot appear in elasticity",
    ("elasticity", "imported"): "operator: it cannot go with elasticity",
    ("order 2", "imported"): f"mesh: {NO_MESH}",
    ("axisymmetry", "imported"): f"mesh: {NO_MESH}",
    ("contact", "imported"): f"contact: {NO_MESH}",
    ("map", "imported"): f"map: {NO_MESH}",
    ("EIM", "imported"): "coefficient: x, y and z have no meaning here",
    ("data modes", "time"): "a problem in time cannot have [data]",
    ("data modes", "nonlinear"): "a nonlinear term cannot be used with [data]",
    ("data modes", "imported"): f"data: {NO_MESH}",
    ("data modes", "export"): "each query projects its [data] in a pass over the mesh",
    (
        "nonlinear",
        "imported",
    ): "coefficient: u may appear in diffusion, source, flux and power only",
}


def toml(value, top=True):
    if isinstance(value, dict):
        pairs = [f"{key} = {toml(item, False)}" for key, item in value.items()]
        return "\n".join(pairs) if top else "{" + ", ".join(pairs) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(toml(item, False) for item in value) + "]"
    return json.dumps(value)


def varying(has):
    """A coefficient that does not separate, or "" if no feature asks for one."""
    return " * ".join(f for name, f in (("EIM", BUMP), ("random field", "exp(g)")) if name in has)


def body(has):
    """A unit square from x = 1, whose height is s under the map."""
    problem = {
        "parameters": {"k": [1, 2]},
        "mesh": {"box": [[1, 0], [2, 1]], "nodes": [3, 5]},
        "equation": {},
        "region": {"lower": {"where": "y < 0.5"}, "upper": {"where": "y > 0.5"}},
    }
    problem.setdefault("data" if "data modes" in has else "parameters", {})["q"] = [1, 2]
    if "order 2" in has:
        problem["mesh"]["order"] = 2
    if "axisymmetry" in has:
        problem["mesh"]["axisymmetric"] = True
    if "contact" in has:
        problem["contact"] = {"seam": {"between": ["lower", "upper"], "conductance": 4}}
    if "map" in has:
        problem["parameters"]["s"], problem["map"] = [0.8, 1.2], {"y": "s * y"}
    if "EIM" in has:
        problem["parameters"]["c"] = [0.5, 1]
    if "time" in has:
        problem["time"] = TIME
        problem["equation"] |= {"capacity": 3, "initial": 0}
    if "advection" in has:
        problem["region"]["lower"]["velocity"] = [0, 2]
    height, girth = AT["s"] if "map" in has else 1, 3 * pi if "axisymmetry" in has else 1
    return problem, "s" if "map" in has else "1", height, girth


def heat(has):
    """u = t (q y / k + b y^2), plus the contact's jump in the upper half."""
    problem, top, height, girth = body(has)
    b, t = int("order 2" in has), "time" if "time" in has else "1"
    jump = f"(q + {b} * k * {top}) / 4" if "contact" in has else "0"
    problem["equation"] |= {"diffusion": "k"} | ({"reaction": varying(has)} if varying(has) else {})
    for name, step in (("lower", "0"), ("upper", jump)):
        u = f"(q * y / k + {b} * y^2 + {step})"
        terms = {
            "time": f"3 * {u}",
            "advection": f"{3 if 'time' in has else 1} * 2 * {t} * (q / k + 2 * {b} * y)",
            "nonlinear": f"({t} * {u})^3 - u^3",
        }
        if name == "upper":  # which is at rest
            del terms["advection"]
        loads = [f"-2 * {b} * k * {t}", *(terms[name] for name in terms if name in has)]
        loads += [f"{varying(has)} * {t} * {u}"] if varying(has) else []
        problem["region"][name]["source"] = " + ".join(loads)
    flux = f"{t} * (q + 2 * {b} * k * {top})"
    flux += " - 1" if "power map" in has else ""  # which the tiles make up for
    problem["boundary"] = {"bottom": {"dirichlet": 0}, "top": {"flux": flux}}
    problem["output"] = {"end": {"mean": "top"}, "total": {"integral": "domain"}}
    slope, step = AT["q"] / AT["k"], ("contact" in has) * (AT["q"] + b * AT["k"] * height) / 4
    total = slope * height**2 / 2 + b * height**3 / 3 + step * height / 2
    return problem, {"end": slope * height + b * height**2 + step, "total": girth * total}


def bar(has):
    """Pulled along y: uy = q y / k."""
    problem, top, height, girth = body(has)
    young = "k + u" if "nonlinear" in has else "k"
    problem["equation"] |= {"kind": "elasticity", "young": young, "poisson": 0.25}
    problem["boundary"] = {"bottom": {"displacement": {"y": 0}}, "top": {"traction": [0, "q"]}}
    if "axisymmetry" not in has:
        problem["equation"]["plane"] = "stress"
        problem["boundary"]["left"] = {"displacement": {"x": 0}}
    if varying(has):  # with no lateral strain, a spring pulls along y alone
        problem["equation"]["poisson"] = 0
        pull = f"q + {varying(has)} * q * {top} / k"
        problem["boundary"]["top"] = {"traction": [0, pull], "spring": varying(has)}
    problem["output"] = {
        "end": {"mean": "top", "of": "uy"},
        "total": {"integral": "domain", "of": "syy"},
    }
    return problem, {"end": AT["q"] / AT["k"] * height, "total": AT["q"] * height * girth}


def springs(has):
    """Two in a row, pulled at the end. The other features' keys have no meaning beside them."""
    arrays = {"k": [[2, -1], [-1, 1]], "m": np.eye(2), "f": [[0], [1]], "g": [[1], [2]]}
    for name, array in arrays.items():
        mmwrite(f"{name}.mtx", coo_matrix(np.array(array, float)))
    problem = {
        "parameters": {"k": [1, 2], "q": [1, 2], "c": [0.5, 1]},
        "operator": [{"file": "k.mtx", "coefficient": "k"}],
        "load": [{"file": "f.mtx", "coefficient": "q * time" if "time" in has else "q"}],
        "output": {"end": {"vector": "f.mtx"}},
    }
    keys = {
        "advection": {"equation": {"velocity": [0, 2]}},
        "elasticity": {"equation": {"kind": "elasticity"}},
        "order 2": {"mesh": {"box": [[0, 0], [1, 1]], "nodes": [3, 3], "order": 2}},
        "axisymmetry": {"mesh": {"box": [[0, 0], [1, 1]], "nodes": [3, 3], "axisymmetric": True}},
        "contact": {"contact": {"seam": {"between": [1, 2], "conductance": 4}}},
        "map": {"map": {"y": "c * y"}},
        "EIM": {"operator": [{"file": "k.mtx", "coefficient": BUMP}]},
        "data modes": {"data": {"a": [0, 1]}},
        "nonlinear": {"operator": [{"file": "k.mtx", "coefficient": "k + u"}]},
        "time": {
            "time": TIME,
            "equation": {"initial": 0},
            "capacity": [{"file": "m.mtx"}],
            "load": [*problem["load"], {"file": "g.mtx", "coefficient": "q / k"}],
        },
    }
    for feature in has:
        problem |= keys.get(feature, {})
    return problem, {"end": 2 * AT["q"] / AT["k"]}


def in_c(values, count, in_time):
    subprocess.run(["cc", "-shared", "-fPIC", "model.c", "-o", "model.so", "-lm"], check=True)
    library = ctypes.CDLL(str(Path("model.so").resolve()))
    given, outputs, bounds, field = (
        np.ctypeslib.as_ctypes(np.array(row, float)) for row in (values, *[[0] * count] * 3)
    )
    if not in_time:
        assert library.rbdo_predict(given, outputs, bounds, field) == 0
        return outputs, bounds
    state = ctypes.create_string_buffer(1_000_000)
    assert library.rbdo_start(state, given, ctypes.c_double(0.25), outputs, bounds) == 0
    places = (ctypes.c_int * (len(values) + 1)).in_dll(library, "rbdo_input_places")
    inputs = np.array([values[place] for place in takewhile(lambda i: i >= 0, places)])
    for _ in range(4):
        assert library.rbdo_step(state, inputs.ctypes, outputs, bounds, field) == 0
    return outputs, bounds


def assert_refused(line, cause):
    error = rbdo_json(line, 2)["error"]
    assert cause in error["cause"] and error["remedy"]


def test_the_table_has_every_pair():
    assert len(FEATURES) == 14 and WORKS.keys() == set(combinations(FEATURES, 2))
    assert CAUSES.keys() == {pair for pair, works in WORKS.items() if not works}


@pytest.mark.parametrize("has", WORKS, ids=" + ".join)
def test_a_pair_is_right_or_refused(has):
    make = springs if "imported" in has else bar if "elasticity" in has else heat
    problem, expected = make(has)
    problem |= FIELD if "random field" in has else {}
    problem |= POWER_MAP if "power map" in has else {}
    write(toml(problem | {"greedy": {"tol": 1e-4, "samples": 40}}))
    if not WORKS[has] and "export" not in has:
        assert_refused("mesh problem.toml", CAUSES[has])
        return
    rbdo("mesh problem.toml")
    rbdo("greedy")
    names = [*problem["parameters"], *["g_1"] * ("random field" in has), *problem.get("data", ())]
    values = {name: AT[name] for name in names}
    settings = " ".join(f"--set {name}={value}" for name, value in values.items())
    if "power map" in has:
        edges = np.linspace(1, 2, 4)
        np.save("die.npy", watts := np.diff([pi * edges**2 if "axisymmetry" in has else edges]))
        settings, values = f"{settings} --powers die=die.npy", values | dict(enumerate(watts[0]))
    (found,) = rbdo_json(f"predict {settings}")["results"]
    answers = [(found["outputs"].values(), found["output_bounds"].values())]
    if not WORKS[has]:
        assert_refused("export model.c --format c", CAUSES[has])
    elif "export" in has:
        rbdo("export model.c --format c")
        if shutil.which("cc"):
            in_library = in_c([*values.values()], len(expected) + 3, "time" in has)  # and tiles
            answers.append([own[: len(expected)] for own in in_library])
    assert found["certified"]
    for outputs, bounds in answers:
        for exact, value, bound in zip(expected.values(), outputs, bounds, strict=True):
            value, bound = np.ravel(value)[-1], np.ravel(bound)[-1]
            assert abs(value - exact) <= bound + 1e-12 < 1e-2 * exact
