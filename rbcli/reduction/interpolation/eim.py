"""Empirical interpolation of a field (Barrault, Maday, Nguyen and Patera, 2004)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from rbcli.arrays import Array, Indices
from rbcli.parameters.variables import batches
from rbcli.progress import Advance
from rbcli.reduction.loop import Decay, Stop, StoppingCriteria, greedy
from rbcli.system.expansion import ErrorRecord

PROBES = 4
_ROUNDING = 2e-14
_NEGLIGIBLE = 1e-6
_HOPELESS = 100  # terms that leave half of some sample

Norm = Callable[[Array], Array]  # of each field in (samples, components, simplices)


@dataclass
class Interpolated:
    """The result of EIM: its basis `fields`, its points and its errors.

    `pivots` index a flattened field: first the interpolation points, then the probes.
    The other arrays are as in Interpolant. `held_out` is the error on other parameters, in the
    terms of `decay`, at each of its sizes. `samples` are those that the basis was made from.
    """

    fields: Array
    pivots: Indices
    weights: Array
    at_probes: Array
    errors: ErrorRecord
    decay: Decay
    held_out: Array
    samples: list[int]


class _Residuals:
    """Training and held-out fields, overwritten by what the interpolant leaves of them."""

    def __init__(
        self, fields: Array, training: int, norm: Norm, emphasis: Array, request: StoppingCriteria
    ) -> None:
        self.fields, self.training, self.norm, self.emphasis = fields, training, norm, emphasis
        self.chunks = batches(len(fields), 60_000 / fields[0].size)
        self.errors = np.concatenate([norm(fields[rows]) for rows in self.chunks])
        # A sample that nearly vanishes is not resolved for its own sake.
        self.sizes = np.maximum(self.errors, max(_NEGLIGIBLE * self.errors.max(), 1e-300))
        self.impatient = request.impatient
        self.scales = np.ones(len(fields)) if request.absolute else self.sizes
        self.basis: list[Array] = []
        self.pivots: list[int] = []
        self.samples: list[int] = []
        self.amounts: list[Array] = []  # of each basis field in each sample
        self.held_out: list[float] = []

    @property
    def size(self) -> int:
        return len(self.basis)

    def evaluate(self) -> float:
        errors = self.errors / self.scales
        self.held_out.append(float(errors[self.training :].max()))
        return float(errors[: self.training].max())

    def extend(self) -> Stop | None:
        errors = np.where(self.errors > _ROUNDING * self.sizes, self.errors / self.scales, 0)
        # Sample 0 is the reference. Taking it first makes the blocks sum to X exactly there.
        worst = 0 if not self.basis and errors[0] else int(errors[: self.training].argmax())
        if not errors[worst]:
            return Stop.ROUNDING
        if self.impatient and self.size >= _HOPELESS and errors[worst] > 0.5:
            return Stop.SLOW
        pivot = int(np.abs(self.fields[worst] * self.emphasis).argmax())
        vector = self.fields[worst] / self.fields[worst].flat[pivot]
        self.basis.append(vector)
        self.pivots.append(pivot)
        self.samples.append(worst)
        self.amounts.append(self.fields.reshape(len(self.fields), -1)[:, pivot].copy())
        for rows in self.chunks:
            part = self.fields[rows]
            part -= part.reshape(len(part), -1)[:, pivot, None, None] * vector
            self.errors[rows] = self.norm(part)
        return None


def interpolate(
    fields: Array,
    training: int,
    norm: Norm,
    emphasis: Array,
    request: StoppingCriteria,
    advance: Advance,
) -> Interpolated:
    """Interpolate the first `training` of the `fields`, and test on the others.

    The fields are overwritten. `emphasis` (simplices,) weighs the choice of pivots.
    """
    tolerance, limit = request.tolerance, request.limit
    residuals = _Residuals(fields, training, norm, emphasis, request)
    decay = greedy(residuals, tolerance, limit, advance)
    while tolerance and decay.stop_reason == Stop.TOLERANCE and residuals.held_out[-1] > tolerance:
        # The error is larger on unseen parameters, so go on until they meet the tolerance too.
        if residuals.size >= limit or residuals.extend():
            decay.stop_reason = Stop.HELD_OUT
        else:
            decay.sizes = np.append(decay.sizes, residuals.size)
            decay.errors = np.append(decay.errors, residuals.evaluate())
            advance(1, f"size {residuals.size}, held out {residuals.held_out[-1]:.2e}")
    if not residuals.basis:  # the field is zero
        residuals.basis, residuals.pivots = [np.zeros_like(fields[0])], [0]
    left = fields.reshape(len(fields), -1)
    worst = np.argsort(-residuals.errors)[:PROBES]
    probes = np.unique([np.abs(fields[sample] * emphasis).argmax() for sample in worst])
    basis = np.array(residuals.basis)
    flat = basis.reshape(len(basis), -1)
    weights = solve_triangular(flat[:, residuals.pivots], np.eye(len(basis)), unit_diagonal=True)
    pivots = np.concatenate([residuals.pivots, probes])
    amounts = np.reshape(residuals.amounts, (-1, len(fields))).T
    values = amounts @ flat[: amounts.shape[1], pivots] + left[:, pivots]
    return Interpolated(
        basis,
        pivots,
        weights,
        flat[:, probes],
        _record(residuals, np.abs(values).max(axis=1), np.abs(left[:, probes]).max(axis=1)),
        decay,
        np.array(residuals.held_out),
        residuals.samples,
    )


def _record(residuals: _Residuals, sizes: Array, missed: Array) -> ErrorRecord:
    floor = max(_NEGLIGIBLE * sizes.max(), 1e-280)
    errors = np.maximum(residuals.errors, _ROUNDING * residuals.sizes)
    missed = np.maximum(missed, 50 * _ROUNDING * sizes.clip(floor))
    absolute, relative = (
        [float((each / scale).max()) for each in (errors, missed)]
        for scale in (1, sizes.clip(floor))
    )
    vanished = residuals.errors[sizes == 0].max() if not sizes.all() else relative[0] * floor
    return ErrorRecord(absolute, relative, float(floor), float(vanished))
