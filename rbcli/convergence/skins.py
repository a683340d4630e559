"""Find the cells whose size decides how soon each output of a problem in time is resolved."""

from contextlib import suppress

import numpy as np

from rbcli.arrays import Array
from rbcli.convergence.histories import one_step
from rbcli.convergence.level import Level
from rbcli.convergence.study import spread_samples
from rbcli.errors import RunawayError
from rbcli.online.mesh_error_in_time import OTHERS, Skin
from rbcli.parameters.time_interval import TimeInterval
from rbcli.parameters.variables import row_count, take
from rbcli.problem.outputs import OutputKind
from rbcli.truth.system import AffineSystem

_SAMPLES = 3


def output_slopes(level: Level, interval: TimeInterval) -> dict[str, Array]:
    """Return the magnitudes (samples, dofs) of the derivatives of each output but the formulas."""
    # An extreme reads the place where it lies, after a short time and after a long one.
    solutions = []
    for duration in (interval.step, interval.end):
        samples = spread_samples(one_step(level.problem, duration), _SAMPLES, 0)
        for values in (take(samples, [row]) for row in range(row_count(samples))):
            with suppress(RunawayError):
                solutions.append((values, level.solve(values).u[0]))
    at_rest = level.truth.layout.reference, np.zeros(level.truth.functions.size)
    used = [own for own in solutions if own[1].any()] or [at_rest]
    return {
        functional.spec.name: np.abs([level.derivative(index, values, u) for values, u in used])
        for index, functional in enumerate(level.truth.output_functionals)
        if not functional.spec.formula
    }


def skins(level: Level, system: AffineSystem, slopes: dict[str, Array]) -> dict[str, Skin]:
    """Return each output's Skin. `system` is the affine system on the level's mesh."""
    truth, principal = (
        level.truth,
        np.isin(range(len(system.operator)), [*system.structure.principal]),
    )
    faces = np.zeros((len(truth.layout.conditions), truth.functions.size))
    for face, facets in zip(faces, truth.layout.conditions.values(), strict=True):
        face[truth.functions.nodes(facets)] = 1
    images = np.array([block @ faces.T for block in system.operator]).T  # (faces, dofs, Q)
    diagonals = np.array([block.diagonal() for block in system.operator]).T

    def skin(weights: Array, may_be_on_face: bool) -> Skin:
        rows = [
            (weights * face) @ image
            for face, image in zip(faces, images, strict=True)
            if weights @ face > 1e-6 * weights.sum()
        ]
        # A power map heats a face that has no condition.
        is_on_face = may_be_on_face and bool(rows or level.problem.power_maps)
        blocks = np.array(rows or [weights @ diagonals])
        return Skin(blocks, blocks * principal, is_on_face)

    result = {OTHERS: skin(np.ones(truth.functions.size), True)}
    for functional in truth.output_functionals:
        if not (spec := functional.spec).formula:
            is_over_cells = spec.kind in (OutputKind.MEAN, OutputKind.INTEGRAL) and any(
                term.assembler.subdomain.cells is not None for term in functional.form_terms
            )
            result[spec.name] = skin(slopes[spec.name].sum(axis=0), not is_over_cells)
    return result
