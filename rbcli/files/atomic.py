"""Replace a file in one step, so that a crash leaves the old one or the new one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rbcli.errors import ArtifactError, InputError

PARTIAL = ".partial-"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, with its suffix, and move it there on success."""
    if path.is_dir():
        raise InputError(f"{path} is a folder.", "Give the name of a file to write.")
    if path.exists() and not path.is_file():  # a pipe or a device is written, never replaced
        yield path
        return
    temporary = path.with_name(f"{PARTIAL}{os.getpid()}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    except OSError as error:
        raise ArtifactError(
            f"Cannot write {path}: {error.strerror or error}.",
            "Earlier files are intact. Free some space or choose a writable place, "
            "then run the same command again.",
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink(missing_ok=True)
