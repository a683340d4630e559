"""Build the discretisation, the affine system and the sampler from a store's artifacts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from rbcli.errors import InputError, SolverError
from rbcli.reduction.samples import Sampler
from rbcli.solvers.solver import Solver
from rbcli.solvers.unknowns import Unknowns
from rbcli.truth.affine import affine_system
from rbcli.truth.discretisation import Discretisation
from rbcli.truth.imported import ImportedProblem
from rbcli.truth.system import AffineSystem
from rbcli.workspace.contents import EimContent, ModesContent
from rbcli.workspace.folder import Workspace


def needs(workspace: Workspace) -> list[str]:
    """Return which of `eim` and `modes` the problem needs."""
    return list(workspace.current("mesh").header.summary["needs"])


def require_linear(workspace: Workspace, what: str) -> None:
    if workspace.problem.is_nonlinear:
        raise InputError(
            f"{what} are for linear problems, and this one has a term in u.",
            "Use the defaults of `rbdo greedy` and `rbdo train`.",
        )


@contextmanager
def blaming_eim(workspace: Workspace) -> Iterator[None]:
    """Name the true cause if a solve fails because EIM's operator is far from the problem's."""
    try:
        yield
    except SolverError as error:
        has_eim = "eim" in needs(workspace) and not workspace.problem.is_nonlinear
        terms = workspace.artifact("eim").header.summary["terms"] if has_eim else []
        for term in (own for own in terms if own["stop_reason"] != "assembled"):
            if term["held_out_error"] > 0.01:
                raise SolverError(
                    f"EIM's {term['size']} terms miss {term['key']} by up to "
                    f"{term['held_out_error']:.0%}, and the system made of them cannot be solved.",
                    "The field varies in too many ways to be interpolated with so few terms. Run "
                    "`rbdo eim` with no --size or --tol, which can leave it uninterpolated.",
                ) from error
        raise


def discretisation(workspace: Workspace) -> Discretisation:
    def make() -> Discretisation:
        mesh, selections = workspace.setup.mesh(), workspace.setup.selections()
        assert mesh and selections, "callers have ruled out an imported system"
        truth = Discretisation(workspace.problem, mesh, selections, workspace.setup.offset)
        truth.riding = workspace.setup.riding
        return truth

    return workspace.keep("discretisation", make)


def truth_problem(workspace: Workspace) -> Discretisation | ImportedProblem:
    matrices = workspace.setup.matrices()
    return ImportedProblem(workspace.problem, matrices) if matrices else discretisation(workspace)


def system(workspace: Workspace) -> AffineSystem:
    """Return the affine system. With [data], its loads and Dirichlet vectors are the modes."""
    names = ["mesh", *needs(workspace)]

    for name in names:
        workspace.current(name)

    def make() -> AffineSystem:
        problem = truth_problem(workspace)
        if isinstance(problem, ImportedProblem):
            return problem.system()
        eim = workspace.artifact("eim").read(EimContent).interpolations() if "eim" in names else []
        affine = affine_system(problem, eim)
        if "modes" not in names:
            return affine
        modes = workspace.artifact("modes").read(ModesContent).modes()
        loads = affine.space.functionals_of(modes.source)
        return replace(affine, loads=loads, dirichlet=modes.boundary)

    return workspace.keep(tuple(workspace.inputs(*names).values()), make)


def solver(workspace: Workspace, space: Unknowns, name: str) -> Solver:
    """Return the solver of the store's own `space`, whose factorisation or levels stages share."""
    return workspace.keep(("solver", name), lambda: space.solver(name))


def sampler(workspace: Workspace) -> Sampler:
    if "modes" not in needs(workspace):
        return Sampler(workspace.problem.parameters, power_maps=workspace.problem.power_maps)
    modes = workspace.current("modes").read(ModesContent)
    return Sampler(workspace.problem.parameters, modes.family, modes.tied)
