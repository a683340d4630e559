"""The base class of the outputs, and what they take and return. See docs/bounds.md, "Outputs"."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.certificate import Certificate
from rbcli.bounds.residual import EimShare
from rbcli.bounds.state import State
from rbcli.expressions.tree import Expr
from rbcli.outputs.record import OutputRecord
from rbcli.outputs.seeds import Seeds
from rbcli.parameters.variables import Columns
from rbcli.system.expansion import Expansion, Weights
from rbcli.system.reduced import ReducedBlocks

ROUNDING = 1e-14
KERNEL_NUMBERS = 4_000_000  # the most entries of a sampler that the kernel takes
_SMALL = 1e-3  # an output that passes through zero counts as this share of what it could be


class Sample(NamedTuple):
    """The parameters and the offset T0 of some solutions on the mesh, where u is solution + T0."""

    values: Columns
    offset: Array


class OutputEstimate(NamedTuple):
    """An output's value and error bound, with one entry for each query.

    A relative tolerance refers to `scale`. An error of norm 1 moves the output by at most `norm`.
    """

    value: Array
    bound: Array
    scale: Array
    norm: Array


@dataclass
class Outputs:
    """The parts of every output's `OutputEstimate`, by the output's name."""

    values: Columns = field(default_factory=dict)
    bounds: Columns = field(default_factory=dict)
    scales: Columns = field(default_factory=dict)
    norms: Columns = field(default_factory=dict)


class Rate(NamedTuple):
    """The weights of the mass matrix, du/dt in the basis, and a bound on the error of du/dt."""

    mass: Weights
    change: Array
    error: Array


@dataclass
class Context:
    """What the outputs' bounds need of the rest of the model.

    `size` is the norm of u, and `known` holds the outputs that have been estimated so far.
    Without `bounds`, only the values are used, and the certificate says nothing.
    `sharper` holds, by name, bounds of linear outputs that are better than the certificate's.
    """

    mapping: list[Expr]
    system: ReducedBlocks
    eim: list[EimShare]
    size: Array
    rate: Rate | None = None
    known: Outputs = field(default_factory=Outputs)
    bounds: bool = True
    sharper: Mapping[str, Array] = field(default_factory=dict)


@dataclass
class Output(ABC):
    """A quantity of interest, which reads u through the fixed matrix `sampler`.

    The sampler is (coordinates of u, samples): sparse on the mesh, and dense in a reduced basis.
    A formula does not read u, and so has no `readings`, `derivative` or `seeds`.
    The kernel traces `estimate` and `seeds`, so they must not branch on a query's values.
    """

    record: OutputRecord
    sampler: Any

    has_adjoint: ClassVar[bool] = True  # without one, gradients are taken by differences

    @property
    def name(self) -> str:
        return self.record.name

    @property
    def sign(self) -> int:
        """-1 if the output is the least of its readings, and 1 otherwise."""
        return self.record.peak or 1

    @property
    def has_affine_readings(self) -> bool:
        """Whether `readings` is affine in u, so that it can be superposed over loads."""
        return True

    @property
    def obstacle(self) -> str | None:
        """Why the kernel cannot serve the output, as the words that follow its name, or None."""
        return None

    def readings(self, at: Sample, u: Array) -> Array:
        """The numbers (rows, parts, sites) of which the output is the extreme, for each row of u.

        Only an extreme has several sites. A site with several parts has their norm as its value.
        The rows of `at` may differ only in parameters that scale the loads.
        """
        raise NotImplementedError

    def value(self, at: Sample, u: Array, known: Columns) -> Array:
        """The output for each row of u. A formula needs the `known` values of the others."""
        return extreme(signed_sizes(self.readings(at, u), self.sign), self.sign)

    def derivative(self, at: Sample, u: Array) -> Array:
        """The derivative by the coordinates of u, at one solution u."""
        raise NotImplementedError

    def project(self, basis: Array) -> Self:
        """The same output of coordinates in the rows of `basis`."""
        return replace(self, sampler=np.ascontiguousarray(basis @ self.sampler))

    @abstractmethod
    def estimate(self, state: State, certificate: Certificate, context: Context) -> OutputEstimate:
        """The output of a reduced solution, and a bound on its distance from the full one's."""

    def seeds(self, state: State, value: Array, expansion: Expansion) -> Seeds:
        """The partial derivatives that start the adjoint solve, given the output's `value`."""
        raise NotImplementedError

    def rate_functional(self, mass: Weights) -> Array | None:
        """The functional of du/dt that the output includes, if there is one."""
        return None

    def _with_level(
        self, value: Array, level: Array, bound: Array, norm: Array, context: Context
    ) -> OutputEstimate:
        """The estimate of `value` + `level`, where the level is the part that is free of u."""
        bound = bound + ROUNDING * (np.abs(value) + np.abs(level))
        scale = np.maximum(self._scale(value, level), _SMALL * norm * context.size)
        return OutputEstimate(value + level, bound, scale, norm)

    def _scale(self, value: Array, level: Array) -> Array:
        """The offset is left out, so that a tolerance means the same in kelvin and in Celsius."""
        return np.abs(value)


def signed_sizes(readings: Array, sign: int) -> Array:
    """Each site's value times `sign`, from readings (..., parts, sites)."""
    return sign * (
        np.linalg.norm(readings, axis=-2) if readings.shape[-2] > 1 else readings[..., 0, :]
    )


def extreme(sizes: Array, sign: int) -> Array:
    """The greatest (`sign` = 1) or least value among the sites, given their `signed_sizes`."""
    return sign * sizes.max(axis=-1)
