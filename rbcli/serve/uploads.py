"""Read the files that the page's user chooses, with the readers of `rbdo predict`."""

import os
from base64 import b64decode
from pathlib import Path
from tempfile import TemporaryDirectory

from rbcli.errors import InputError, RbdoError
from rbcli.files.logs import TableOptions, late_start
from rbcli.serve.served import Document, Served, check_rows
from rbcli.workspace.power_files import read_power_files

_MEND = (
    "Mend the table: write plain numbers with a decimal point and within their ranges, and start "
    "a history with a header such as `time, NAME`."
)


def read_upload(served: Served, request: Document) -> Document:
    """Read the base64 "content" of a file: as the watts of a "map", or else as a history."""
    name = str(request.get("name"))[:80]
    try:
        content = b64decode(request.get("content", ""), validate=True)
    except (TypeError, ValueError) as error:
        raise InputError("The content is not base64.", "Encode the file's bytes so.") from error
    with TemporaryDirectory() as folder:
        path = Path(folder, "upload" + ".npy" * name.lower().endswith(".npy"))
        path.write_bytes(content)
        notices: list[str] = []
        try:
            if "map" in request:
                reply = _powers(served, str(request["map"]), path, notices)
            else:
                reply = _history(served, path, bool(request.get("hold")), notices)
        except RbdoError as error:
            cause = error.cause.replace(os.fspath(path), name)
            has_flags = "--" in error.remedy  # The page's user cannot give those.
            raise InputError(cause, _MEND if has_flags else error.remedy) from error
    return reply | {"notices": [notice.replace(os.fspath(path), name) for notice in notices]}


def _powers(served: Served, name: str, path: Path, notices: list[str]) -> Document:
    maps = served.model._expansion.power_maps
    _, watts, times = read_power_files(maps, {name: path}, TableOptions(), False, notices.append)[
        name
    ]
    check_rows(str(path), len(watts))
    rows = watts.reshape(len(watts), -1).tolist()
    return {"watts": rows, "times": None if times is None else times.tolist()}


def _history(served: Served, path: Path, hold: bool, notices: list[str]) -> Document:
    names = [each.name for each in served.model._expansion.changeable if each.name in served.names]
    table = TableOptions(hold=hold).read_log(path, names, notices.append)
    check_rows(str(path), len(table))
    if not (used := [name for name in names if name in table.numbers]):
        raise InputError(
            f"{path} has no column of an input that may change in time.",
            f"Head a column with one of these names: {', '.join(names)}.",
        )
    if table.extras:
        notices.append(f"These columns are not used: {', '.join(table.extras)}.")
    notices += late_start(table.numbers["time"], used)
    return {"history": {name: table.numbers[name].tolist() for name in ("time", *used)}}
