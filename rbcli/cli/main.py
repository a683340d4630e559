"""The `rbdo` command. Nothing heavy is imported until a command runs."""

import atexit
import gc
import io
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from rbcli.cli import bundles, inspection, offline, online, studies
from rbcli.cli.outcome import INTERRUPTED, reporting
from rbcli.files.interrupts import dropped_interrupts_repeated
from rbcli.version import __version__

_PANELS: dict[str, list[Callable[..., None]]] = {
    "Start here": [inspection.problems, inspection.init, offline.run],
    "Use a model": [online.predict, bundles.export, bundles.info],
    "Study a design": [studies.optimize, studies.calibrate, studies.sensitivity, studies.serve],
    "Check a model": [inspection.status, inspection.plot, inspection.report, inspection.reproduce],
    "Build a model one stage at a time": [
        offline.mesh,
        offline.eim,
        offline.modes,
        offline.snapshots,
        offline.greedy,
        offline.converge,
        offline.pod,
        offline.train,
        offline.evaluate,
    ],
}

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _panel, _commands in _PANELS.items():
    for _command in _commands:
        _name = "eval" if _command is offline.evaluate else _command.__name__
        app.command(_name, rich_help_panel=_panel)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"rbdo {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Turn a finite element model of heat flow or stress into a small one with error bounds.

    Try `rbdo run heat-inclusion`.
    """


def main() -> None:
    atexit.register(gc.freeze)  # spares Python a last search for garbage through all the modules
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not fail on a legacy code page
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with dropped_interrupts_repeated():
            app(prog_name="rbdo")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except ModuleNotFoundError:  # a command imports its stage before it starts to report
        try:
            with reporting("--json" in sys.argv):
                raise
        except typer.Exit as reported:
            sys.exit(reported.exit_code)
