"""A problem file solved directly, with nothing interpolated or reduced."""

import tomllib
from pathlib import Path

import numpy as np

from rbcli.expressions.tree import ZERO
from rbcli.mesh.make import mesh_of
from rbcli.mesh.select import select
from rbcli.parameters.variables import reference_of
from rbcli.physics.equations import read_problem
from rbcli.progress import SILENT
from rbcli.truth.discretisation import Discretisation


def solved(text, solver="auto"):
    """The discretisation, u and the outputs at the reference parameters."""
    problem = read_problem(tomllib.loads(text))
    mesh = mesh_of(problem, Path(), None, SILENT)
    truth = Discretisation(problem, *select(problem, mesh), ZERO)
    truth.check()
    values, space = reference_of(problem.parameters), truth.space
    (load,), (u,) = truth.data_at(values, 1)
    rest = space.restrict((load - space.inner_product @ u)[None])
    u += space.extend(space.solver(solver).riesz(rest))[0]
    return truth, u, truth.outputs_at(values, u)


def rate(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0]
