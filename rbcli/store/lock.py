"""One writer at a time in a store. The system releases the lock when its holder dies."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rbcli.errors import ArtifactError
from rbcli.files.atomic import PARTIAL


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not _lock_folder(folder, stack):
                from filelock import FileLock

                stack.enter_context(FileLock(folder / ".lock", timeout=0))
        except (BlockingIOError, TimeoutError) as error:
            raise ArtifactError(
                f"The store {folder} is locked: another rbdo command is writing to it.",
                "Wait for that command to end, or use another --store.",
            ) from error
        except OSError as error:
            raise ArtifactError(
                f"Cannot use {folder} as a store: {error.strerror}.",
                "Give --store a writable folder.",
            ) from error
        for leftover in folder.glob(f"{PARTIAL}*"):  # from a writer that was killed
            leftover.unlink(missing_ok=True)
        yield


def _lock_folder(folder: Path, stack: ExitStack) -> bool:
    """Lock the folder itself, which leaves no file. Windows and NFS cannot."""
    if sys.platform == "win32":
        return False
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    stack.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in (errno.EBADF, errno.ENOLCK, errno.ENOTSUP, errno.ENOSYS):
            raise
        return False
    return True
