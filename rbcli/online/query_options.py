"""Check how a caller asks for steady queries to be answered."""

from functools import cached_property

import numpy as np

from rbcli.errors import ArtifactError, InputError
from rbcli.online.batch import QueryOptions
from rbcli.online.bundle import Bundle


class OptionChooser:
    """Turns the arguments of `Model.predict` into the `QueryOptions` for one bundle."""

    def __init__(self, bundle: Bundle) -> None:
        self._bundle, self._expansion = bundle, bundle.model.expansion

    def __call__(
        self, method: str | None, tol: float | None, strict: bool, bounds: bool = True
    ) -> QueryOptions:
        if method not in (None, "network", "galerkin"):
            raise InputError(f"Unknown method '{method}'.", "Choose network or galerkin.")
        if tol is not None and not 0 < tol < np.inf:
            raise InputError(f"The tolerance is {tol}.", "Give a positive number.")
        if method == "network" and self._bundle.branch is None:
            raise ArtifactError(
                "This model has no trained network.",
                "Use the method galerkin, or run `rbdo train` and export again.",
            )
        if strict and self._expansion.interpolated and not self._bundle.can_prove:
            raise ArtifactError(
                "This bundle is of format 1, and lacks the terms that a strict bound needs.",
                "Export it again from its store.",
            )
        if not bounds and (tol or strict):
            raise InputError(
                f"{'A tolerance' if tol else 'A strict proof'} needs the bounds.",
                "Leave it out, or leave out --no-bounds (Python: bounds=False).",
            )
        # With terms in u, the bound is what checks the answer, so it is always computed.
        if not (bounds or self._expansion.nonlinear):
            # A network that is refined by default is too poor to answer unchecked.
            is_trusted = method == "network" or not (method or self._bundle.refine_to)
            return QueryOptions(is_trusted, bounds=False, insists_on_network=method == "network")
        if not (tol or strict):
            return self._usual[method]
        return self._with_bounds(method, tol, strict)

    @cached_property
    def _usual(self) -> dict[str | None, QueryOptions]:
        """Making the options would take a twentieth of a single query's time."""
        return {m: self._with_bounds(m, None, False) for m in (None, "network", "galerkin")}

    def _with_bounds(self, method: str | None, tol: float | None, strict: bool) -> QueryOptions:
        return QueryOptions(
            method == "network" if method else self._bundle.prefers_network,
            tol or (None if method else self._bundle.refine_to),
            strict,
            insists_on_network=method == "network",
        )
