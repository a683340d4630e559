"""The errors a user can mend. Each gives its cause and remedy, and maps to an exit code."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class RbdoError(Exception):
    """Base class of the expected failures; anything else is a bug."""

    exit_code = 2

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause}\n{self.remedy}" if self.remedy else self.cause


class InputError(RbdoError):
    """Bad usage or input: a problem file, a mesh, a table or a flag."""

    def at(self, place: object) -> "InputError":
        """The same error, prefixed with the file or key that it came from."""
        return InputError(f"{place}: {self.cause}", self.remedy)


class ArtifactError(RbdoError):
    """An artifact or bundle is missing, stale, damaged or locked, or a file cannot be written."""

    exit_code = 3


class SolverError(RbdoError):
    """A truth system is not positive definite, or its iterative solve did not converge."""


class RunawayError(SolverError):
    """A part has no stable steady state at these `parameters`, because it keeps heating up."""

    def __init__(
        self, cause: str, remedy: str = "", parameters: dict[str, Any] | None = None
    ) -> None:
        super().__init__(cause, remedy)
        self.parameters = parameters or {}


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put a file or a key on the input errors raised within."""
    try:
        yield
    except InputError as error:
        raise error.at(place) from error
