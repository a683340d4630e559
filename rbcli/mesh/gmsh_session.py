"""Start and stop Gmsh, which is one global state for the whole process."""

import io
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

from rbcli.errors import InputError
from rbcli.mesh.simplex import MAX_NODES

_LOCK = threading.Lock()


class GmshUnavailable(InputError):
    """Gmsh is not installed, or its library does not load on this system."""


@contextmanager
def running_gmsh(remedy: str) -> Iterator[tuple[Any, Any]]:
    """Yield the modules gmsh and pygmsh, started and silent. `remedy` goes with Gmsh's errors."""
    gmsh, pygmsh = _load()
    with _LOCK, _immediate_interrupt():
        if gmsh.isInitialized():
            raise InputError(
                "Gmsh is already in use in this process, and meshing would discard its model.",
                "Call gmsh.finalize() first.",
            )
        # pygmsh's own start-up reads the user's Gmsh options, which would change the mesh, and
        # sets a signal handler, which fails off the main thread and is never put back.
        gmsh.initialize([], readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.option.setNumber("General.NumThreads", 1)  # threads make the mesh vary
            yield gmsh, pygmsh
        except Exception as error:
            if type(error) is not Exception:  # Gmsh raises nothing but the bare class
                raise
            raise InputError(f"Gmsh failed: {str(error).strip().rstrip('.')}.", remedy) from error
        finally:
            gmsh.finalize()


def check_node_count(count: float, remedy: str) -> None:
    """Refuse a mesh that is too large, before any time is spent on it."""
    if not count <= MAX_NODES:
        raise InputError(
            f"The mesh would have about {count:.3g} nodes, and the limit is {MAX_NODES:,}.", remedy
        )


def _load() -> tuple[Any, Any]:
    try:
        with redirect_stdout(io.StringIO()):  # it prints when its library is missing
            import gmsh
            import pygmsh

        gmsh.isInitialized()  # without the library the import passes, and the first call fails
    except (ImportError, OSError, AttributeError) as error:
        raise GmshUnavailable(
            f"This mesh needs Gmsh, which cannot be loaded: {error}.",
            "Install it with `pip install pygmsh`; on Debian or Ubuntu it also needs `apt-get "
            "install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1`. A mesh "
            "`file`, or a `box` with `nodes`, works without Gmsh.",
        ) from error
    return gmsh, pygmsh


@contextmanager
def _immediate_interrupt() -> Iterator[None]:
    """Let Ctrl-C end the process: Python's handler would wait minutes for Gmsh to return."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    previous = signal.getsignal(signal.SIGINT)
    if not on_main_thread or previous is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
