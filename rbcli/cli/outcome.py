"""Print results and errors, and choose the exit code."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

from rbcli.cli.terminal import TerminalReporter, as_json, say, show
from rbcli.errors import InputError, RbdoError
from rbcli.progress import Reporter
from rbcli.report.tables import describe
from rbcli.result import Result

NOT_MET, INTERRUPTED = 4, 130
# torch raises RuntimeError, in words that differ between Linux, Windows and GPUs.
_TORCH_MEMORY = re.compile(
    r"can't allocate memory|not enough memory|out of memory|bad.alloc|ALLOC_FAILED"
)


@contextmanager
def reporting(json: bool) -> Iterator[Reporter]:
    """Turn the errors that a user can mend into a message and an exit code."""
    try:
        yield TerminalReporter()
    except (RbdoError, MemoryError, ModuleNotFoundError, RuntimeError) as caught:
        if not (error := _mendable(caught)):
            raise
        say(f"Error: {error}")
        if json:
            print(as_json({"error": {"cause": error.cause, "remedy": error.remedy}}))
        raise typer.Exit(error.exit_code) from None
    except KeyboardInterrupt:
        say("Interrupted. Earlier artifacts are intact: run the same command again to go on.")
        raise typer.Exit(INTERRUPTED) from None


def _mendable(error: Exception) -> RbdoError | None:
    if isinstance(error, RbdoError):
        return error
    if isinstance(error, ModuleNotFoundError):
        package = (error.name or "rbcli").partition(".")[0]
        if package == "rbcli":
            return None
        return InputError(
            f"This needs the package {package}, which is not installed.",
            "An install for queries only answers from bundles. For everything else, install the "
            "whole of rbdo: in a clone, pip install .",
        )
    if isinstance(error, MemoryError):
        return InputError("There is not enough memory.", "Use fewer samples or a coarser mesh.")
    if _TORCH_MEMORY.search(str(error)):
        return InputError(
            f"There is not enough memory: {str(error).splitlines()[0]:.200}",
            "Train with fewer samples, a smaller batch or a smaller network. "
            "If a GPU is full, try --device cpu.",
        )
    return None


def document(result: Result) -> dict[str, Any]:
    return {"stage": result.stage, "status": result.status} | result.summary


def conclude(result: Result, json: bool) -> None:
    if json:
        print(as_json(document(result)))
    elif result.status in ("not-needed", "skipped"):
        print(f"{result.stage} is {result.status.replace('-', ' ')}: {result.summary['reason']}.")
    else:
        show(describe(result.stage, result.summary))
    exit_if_short([result.shortfall])


def exit_if_short(shortfalls: Iterable[str | None]) -> None:
    texts = [text for text in shortfalls if text]
    for text in texts:
        say(f"Not met: {text}")
    if texts:
        raise typer.Exit(NOT_MET)
