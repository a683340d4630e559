"""The commands around a bundle: `export` and `info`."""

from pathlib import Path
from typing import Annotated

from rbcli import stages
from rbcli.cli import options as o
from rbcli.cli.options import argument, option
from rbcli.cli.outcome import conclude, reporting
from rbcli.result import Result


def export(
    file: Annotated[
        Path, argument("The file to write: model.h5, .c, .fmu, .cir, .mat or .csv.", "FILE")
    ],
    format: Annotated[
        str | None,
        option(
            "Write a bundle, c, fmu, spice, mat, foster or cauer. By default the suffix decides.",
            "NAME",
        ),
    ] = None,
    assignments: o.Assignments = None,
    tol: Annotated[
        float | None,
        option("Keep as few states in a .cir, .mat or .csv as this relative error allows.", "T"),
    ] = None,
    prefix: Annotated[
        str | None,
        option("Begin the names in the C source with this. The default is rbdo.", "NAME"),
    ] = None,
    model: o.Model = None,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Write a model that answers queries anywhere: a bundle, or a file for another tool."""
    with reporting(json) as reporter:
        result = stages.export(
            file,
            store,
            model=model,
            format=format,
            prefix=prefix,
            parameters=o.assignments(assignments),
            tol=tol,
            reporter=reporter,
        )
    conclude(result, json)


def info(
    file: Annotated[
        Path, argument("A model file from `rbdo export`, or a file from a store.", "FILE")
    ],
    json: o.Json = False,
) -> None:
    """Verify a model file's checksum, and describe the model."""
    from rbcli.online.bundle import Bundle
    from rbcli.online.compiled.programs import engine
    from rbcli.store.artifact import Artifact

    with reporting(json):
        artifact = Artifact(file, "Get a whole copy, or write one with `rbdo export FILE`.")
        header = artifact.header
        details: dict[str, object] = {"settings": header.settings}
        if header.kind == "bundle":
            kernel, reason = engine(artifact.read(Bundle))
            details = header.summary | {"kernel": kernel, "kernel_reason": reason}
    summary = {
        "file": str(file),
        "kind": header.kind,
        "verified": True,
        "format_version": artifact.format_version,
        "rbdo_version": header.rbdo_version,
        "bytes": file.stat().st_size,
    }
    conclude(Result("info", "done", summary | details), json)
