"""The equation M du/dt + A u + N(u) = B q, in one form for the mesh and for the reduced model.

Every array has one row for each query. A solution is u = lifting + T x, where x holds the
unknowns. On the mesh, the lifting is a vector on all degrees of freedom. In the reduced model it
holds the weights of the liftings, and u is [lifting, x].
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from rbcli.arrays import Array, Mask, Rows
from rbcli.expressions.tree import Expr
from rbcli.parameters.variables import Columns

# Solves for each row of right-hand sides. The second argument is a guess, or None.
Inverse = Callable[[Array, Array | None], Array]
# Takes a state with one row for each query. Returns the next state, and which queries go on.
Iteration = Callable[["System", Array], tuple[Array, Mask]]


class Blocks(ABC):
    """The matrices A_q of a sum of theta_q A_q, and the linear algebra that goes with them."""

    @abstractmethod
    def apply(self, theta: Array, x: Array) -> Array:
        """Return A(theta) T x, tested with the functions that the unknowns stand for."""

    @abstractmethod
    def apply_lifting(self, theta: Array, lifting: Array) -> Array:
        """Return A(theta) times the lifting, tested in the same way."""

    @abstractmethod
    def inverse(self, theta: Array, transposed: bool = False) -> Inverse:
        """Return the function that solves with A(theta), or with its transpose."""

    @abstractmethod
    def solution(self, lifting: Array, x: Array) -> Array:
        """Return u."""

    @abstractmethod
    def norm(self, lifting: Array, x: Array) -> Array:
        """Return the size of u that Newton's method compares its steps with."""

    @abstractmethod
    def dual_norm(self, residual: Array) -> Array:
        """Return the norm of a residual. It is not finite if the residual is not."""

    def iterate(self, step: Iteration, system: "System", state: Array) -> Array:
        """Repeat `step` on each query until that query stops, and return the last states."""
        final, rows = np.empty(state.shape), np.arange(len(state))
        while len(rows):
            state, goes_on = step(system, state)
            if not goes_on.all():
                final[rows] = state
                system, state, rows = system[goes_on], state[goes_on], rows[goes_on]
        return final


class NonlinearTerms(ABC):
    """The terms N(u) of a system, with the damping that suits Newton's method at their size.

    Unless the whole step multiplies the residual's norm by `sufficient_decrease` or less, the
    `step_lengths` are tried in turn. If none is enough and the terms `must_descend`, it gives up.

    Each of the `terms` has a `nonlinearity`, and can `sample` u at its points. `cold` is the
    uniform u of the cold part. Adding `to_kelvin` to u gives kelvin, if the scale is known.
    """

    step_lengths: ClassVar[tuple[float, ...]]
    sufficient_decrease: ClassVar[float]
    must_descend: ClassVar[bool]

    terms: list[Any]
    cold: Expr | None
    to_kelvin: Expr | None

    @property
    def may_feed_back(self) -> bool:
        """Whether a term may give more heat, or lose less, as u rises."""
        return any(term.nonlinearity.may_feed_back for term in self.terms)

    @property
    def limits_heat(self) -> bool:
        """Whether a conductivity may fall so fast that the part cannot carry its load away."""
        return any(term.nonlinearity.limits_heat for term in self.terms)

    @property
    def may_run_away(self) -> bool:
        """Whether some loads may have no stable steady state."""
        return self.may_feed_back or self.limits_heat

    @abstractmethod
    def first_guess(self, system: "System") -> Array:
        """Return the unknowns from which Newton's method starts."""

    @abstractmethod
    def tested(self, system: "System", fields: list[Array]) -> Array:
        """Return the sum of the terms, tested, given each term's field at its points."""

    @abstractmethod
    def inverse_with(
        self, system: "System", slopes: list[list[Array]], transposed: bool = False
    ) -> Inverse:
        """Return the function that solves with A + N', where the terms have these slopes."""

    @abstractmethod
    def at_nodes(self, u: Array) -> Array:
        """Return u at the nodes where the part may be coldest."""

    def vector(self, system: "System", x: Array) -> Array:
        """Return N(u), tested."""
        u, values = system.solution(x), system.values
        return self.tested(system, [t.nonlinearity.field(values, *t.sample(u)) for t in self.terms])

    def slopes(self, system: "System", x: Array) -> list[list[Array]]:
        """Return the derivatives of each term's field by its arguments."""
        u = system.solution(x)
        return [term.nonlinearity.slopes(system.values, *term.sample(u)) for term in self.terms]

    def inverse(self, system: "System", x: Array, transposed: bool = False) -> Inverse:
        """Return the function that solves with the Jacobian A + N'(u)."""
        return self.inverse_with(system, self.slopes(system, x), transposed)

    def check(self, system: "System", x: Array) -> Array:
        """Return the result of `solve`. A query that has NaN keeps it, and the others stand."""
        return x


@dataclass
class System:
    """M du/dt + A u + N(u) = B q at given parameter values.

    `operator` and `mass` are the weights (queries, blocks) of A and M; a single row serves all
    queries. `rhs` is B q - A lifting, tested. A steady system has no mass.
    """

    blocks: Blocks
    operator: Array
    rhs: Array
    lifting: Array
    values: Columns
    mass: Array | None = None
    nonlinear: NonlinearTerms | None = None

    def __getitem__(self, rows: Rows | list[int]) -> "System":
        def chosen(array: Array) -> Array:
            return array if len(array) == 1 else array[rows]

        return replace(
            self,
            operator=chosen(self.operator),
            rhs=self.rhs[rows],
            lifting=self.lifting[rows],
            values={name: chosen(column) for name, column in self.values.items()},
            mass=None if self.mass is None else chosen(self.mass),
        )

    def solution(self, x: Array) -> Array:
        """Return u for the unknowns x."""
        return self.blocks.solution(self.lifting, x)

    def residual(self, x: Array) -> Array:
        """Return B q - A u - N(u), tested."""
        residual = self.rhs - self.blocks.apply(self.operator, x)
        return residual - self.nonlinear.vector(self, x) if self.nonlinear else residual

    def jacobian(self, x: Array, transposed: bool = False) -> Inverse:
        """Return the function that solves with A + N'(u), or with its transpose."""
        if self.nonlinear:
            return self.nonlinear.inverse(self, x, transposed)
        return self.blocks.inverse(self.operator, transposed)

    def implicit(self, rate: Array | float, past_lifting: Array, past_x: Array) -> "System":
        """Return the steady system of one implicit step, in which du/dt = rate u + past.

        `rate` is a number, or a column (queries, 1).
        """
        assert self.mass is not None
        rhs = self.rhs - self.blocks.apply_lifting(self.mass, rate * self.lifting + past_lifting)
        rhs = rhs - self.blocks.apply(self.mass, past_x)
        return replace(self, operator=self.operator + rate * self.mass, rhs=rhs, mass=None)
