"""The commands that show things: problems, the store, figures, and the paper's examples."""

from pathlib import Path
from typing import Annotated

import typer

from rbcli import stages
from rbcli.cli import options as o
from rbcli.cli.options import argument, option
from rbcli.cli.outcome import conclude, reporting
from rbcli.cli.terminal import as_json, show
from rbcli.errors import ArtifactError, InputError
from rbcli.report.tables import ReportTable
from rbcli.result import Result


def problems(json: o.Json = False) -> None:
    """List the built-in problems."""
    from rbcli.problem.builtin import describe_builtins

    builtins = describe_builtins()
    if json:
        print(as_json({"problems": builtins}))
    else:
        rows = [[row["name"], row["description"]] for row in builtins]
        show(
            [ReportTable("Built-in problems", [], rows, "Copy one to edit with `rbdo init NAME`.")]
        )


def init(
    problem: Annotated[str, argument("The name of a built-in problem.", "PROBLEM")],
    folder: Annotated[
        Path, argument("The folder to copy it into. The default is the current one.", "[DIR]")
    ] = Path(),
    json: o.Json = False,
) -> None:
    """Copy a built-in problem to edit."""
    from rbcli.problem.builtin import copy_builtin

    with reporting(json):
        files = [str(path) for path in copy_builtin(problem, folder)]
    if json:
        print(as_json({"file": files[0], "files": files}))
    else:
        print(f"Wrote {', '.join(files)}. Edit it, then `rbdo run {files[0]}`.")


def status(store: o.Store = None, json: o.Json = False) -> None:
    """Show each stage's stored result, and whether it is up to date."""
    with reporting(json) as reporter:
        result = stages.status(store, reporter=reporter)
    conclude(result, json)
    if any(row["state"] == "damaged" for row in result.summary["artifacts"].values()):
        raise typer.Exit(ArtifactError.exit_code)


def plot(
    kinds: Annotated[
        list[str] | None,
        argument(
            "Draw mesh, field, modes, decay, loss or bound. The default is all that apply.",
            "[KIND]...",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        option(
            "Save into this folder, or one figure as this file. The default is STORE/figures.",
            "PATH",
        ),
    ] = None,
    suffix: Annotated[
        str,
        option("Save the figures in this format. The default is png.", "png|svg|pdf", "--format"),
    ] = "png",
    assignments: o.Assignments = None,
    model: Annotated[str | None, option("Show only this model's field.", "NAME")] = None,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Save figures of the mesh, a field, the modes, the decay, the loss and the bounds."""
    from rbcli.report.gallery import save_figures

    with reporting(json) as reporter:
        values = o.assignments(assignments)
        paths = save_figures(store, kinds or [], out, suffix, values, model, reporter)
    print(as_json({"files": list(map(str, paths))}) if json else "\n".join(map(str, paths)))


def report(
    file: Annotated[
        Path | None, argument("The page to write. The default is STORE/report.html.", "[FILE]")
    ] = None,
    out: Annotated[Path | None, option("This is another way to give FILE.", "FILE")] = None,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Write one self-contained HTML page with the problem, the tables and the figures."""
    from rbcli.report.page import write_report

    with reporting(json) as reporter:
        if file and out:
            raise InputError("FILE and --out both name the page.", "Give one of them.")
        path = write_report(store, file or out, reporter)
    print(as_json({"file": str(path)}) if json else path)


def reproduce(
    example: Annotated[int, argument("The paper's example: 1, 2 or 3.", "EXAMPLE")],
    quick: Annotated[
        bool,
        option("Use fewer samples and epochs, to finish in about two minutes.", None, "--quick"),
    ] = False,
    feonet_epochs: Annotated[
        int | None, option("Train FEONet for at most this many epochs.", "N")
    ] = None,
    seed: o.Seed = None,
    workers: o.Workers = None,
    device: o.Device = None,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Run one of the paper's examples, and compare with its published figures.

    It works in STORE/example-N, and resumes there.
    """
    from rbcli.report.reproduce import reproduce_example

    flags = {"seed": seed, "workers": workers, "device": device}
    with reporting(json) as reporter:
        summary = reproduce_example(example, store, quick, feonet_epochs, flags, reporter)
    conclude(Result("reproduce", "done", summary), json)
