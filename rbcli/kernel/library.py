"""Find the compiled kernel, choose its vector path, and run programs on it."""

import ctypes
import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.kernel import build
from rbcli.kernel.sweeps import CompiledSweeps
from rbcli.kernel.tape import Program
from rbcli.limits import thread_count

# The vector paths, each with the one that serves where its own vectors would be too wide.
_PATHS = {"portable": "portable", "avx2": "avx2", "avx512": "avx2"}
_FEW = 2  # queries, up to which most lanes would be idle
_SHARE = 20_000_000  # operations that a thread takes at a time: about a millisecond


class _Header(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("steps", "numbers")),
        *((n, ctypes.c_size_t) for n in ("length", "registers", "inputs", "first", "results")),
    )


@dataclass
class VectorPath:
    """The library's functions for a batch and for one query. ctypes releases the GIL for them.

    `sweeps` has the passes over sparse matrices for each number of lanes, with the fewest first.
    """

    name: str
    batch: Any
    single: Any
    sweeps: list[CompiledSweeps]
    recurrence: Any


def paths_in(file: Path) -> dict[str, VectorPath]:
    """The vector paths of the library that this machine can run, with the fastest last."""
    library, paths = ctypes.CDLL(str(file)), {}
    for name, narrow in list(_PATHS.items())[: library.usable_paths()]:
        sweeps = [
            CompiledSweeps(library, f"{path}_{lanes}", lanes)
            for path, lanes in ((narrow, 1), (narrow, 4), (name, 8))
        ]
        batch, single = library[f"{name}_batch"], library[f"{narrow}_single"]
        paths[name] = VectorPath(name, batch, single, sweeps, library[f"{narrow}_recurrence"])
        for entry in (paths[name].batch, paths[name].single):
            entry.argtypes = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_size_t)
    return paths


@cache
def installed() -> dict[str, VectorPath] | str:
    """The paths, or why there are none. A clone builds its own library when its source changes."""
    try:
        file = build.library_path()
        if not file.exists():
            if not (build.FOLDER.parents[1] / "hatch_build.py").exists():
                return "rbdo was installed without a working C compiler"
            build.build(file)
        return paths_in(file)
    except (build.BuildError, OSError) as error:
        return f"the kernel is not built: {error}"
    except AttributeError as error:  # ctypes raises this for a function that the library lacks
        return f"the kernel's library is incomplete: {error}"


def chosen_path() -> VectorPath | str:
    """The fastest path or the one in RBDO_KERNEL, or else the reason why NumPy answers."""
    wanted = os.environ.get("RBDO_KERNEL")
    if wanted == "numpy":
        return "RBDO_KERNEL asks for it"
    if isinstance(paths := installed(), str):
        return paths
    if wanted and wanted not in paths:
        raise InputError(
            f"RBDO_KERNEL is '{wanted}', which this machine cannot run.",
            f"Unset it, or choose one of {', '.join([*paths, 'numpy'])}.",
        )
    return paths[wanted or list(paths)[-1]]


class Runner:
    """A program on one path. It keeps no state between calls, so threads may share it."""

    def __init__(self, program: Program, path: VectorPath) -> None:
        self.program, self._path = program, path
        self.rows = program.inputs + program.results
        self._header = _Header(
            *(program.steps.ctypes.data, program.numbers.ctypes.data, len(program.steps)),
            *(program.registers, program.inputs, program.first, program.results),
        )
        self._address = ctypes.addressof(self._header)

    def __call__(self, table: Array) -> None:
        """Fill in `table` (inputs + results, queries), of contiguous doubles, from its inputs."""
        rows, count = table.shape
        assert rows == self.rows and table.itemsize == 8
        start = ctypes.addressof(ctypes.c_char.from_buffer(table))  # type: ignore[arg-type]
        if count <= _FEW:
            failed = self._path.single(self._address, start, count, count)
        else:
            failed = self._in_threads(start, count)
        if failed:
            raise MemoryError

    def _in_threads(self, start: int, count: int) -> bool:
        """Short calls keep Ctrl-C working."""
        share, failures = 64 * max(1, _SHARE // (64 * self.program.cost)), []

        def answer(first: int) -> None:
            size = min(share, count - first)
            failures.append(self._path.batch(self._address, start + 8 * first, count, size))

        threads = min(thread_count(), count // share) if count > share else 1
        in_threads([partial(answer, first) for first in range(0, count, share)], threads)
        return any(failures)


def in_threads(tasks: Sequence[Callable[[], None]], threads: int) -> None:
    """Run the tasks on this thread and on up to `threads` - 1 others. Raise the first failure.

    The threads end with the tasks, so a later fork is safe.
    """
    waiting, errors = list(tasks)[::-1], list[BaseException]()

    def work() -> None:
        while not errors:
            try:
                task = waiting.pop()
            except IndexError:
                return
            try:
                task()
            except BaseException as error:
                errors.append(error)

    helpers = []
    try:
        for _ in range(min(threads, len(tasks)) - 1):
            helper = threading.Thread(target=work)
            try:
                helper.start()
            except RuntimeError:  # a limit on threads or memory: those that run do the work
                break
            helpers.append(helper)
        work()
    finally:
        waiting.clear()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[0]
