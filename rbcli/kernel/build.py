"""Compile the kernel. The wheel's build runs this file alone, so it imports nothing of rbcli."""

import hashlib
import os
import platform
import shlex
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

FOLDER = Path(__file__).parent
_FLAGS = "-std=gnu99 -O2 -fPIC -fopenmp-simd -ffp-contract=fast -fno-math-errno -fno-trapping-math"
_SOURCES = ("kernel.c", "path.c", "sweeps.c", "recurrence.c", "build.py")
# Each entry's source file and flags.
_ANY = {
    "portable_batch": "path.c -DWIDTH=2 -DLANES=2",
    "portable_single": "path.c -DWIDTH=2 -DLANES=1 -DDISPATCH",
    "portable_recurrence": "recurrence.c",
    "portable_1": "sweeps.c -DWIDTH=1 -DLANES=1",
    "portable_4": "sweeps.c -DWIDTH=2 -DLANES=4",
    "portable_8": "sweeps.c -DWIDTH=2 -DLANES=8",
}
_X86 = {
    "avx2_batch": "path.c -DWIDTH=4 -DLANES=4 -mavx2 -mfma",
    "avx2_single": "path.c -DWIDTH=4 -DLANES=1 -mavx2 -mfma",
    "avx2_recurrence": "recurrence.c -mavx2 -mfma",
    "avx2_1": "sweeps.c -DWIDTH=1 -DLANES=1 -mavx2 -mfma",
    "avx2_4": "sweeps.c -DWIDTH=4 -DLANES=4 -mavx2 -mfma",
    "avx2_8": "sweeps.c -DWIDTH=4 -DLANES=8 -mavx2 -mfma",
    "avx512_batch": "path.c -DWIDTH=8 -DLANES=8 -mavx512f -mfma -mprefer-vector-width=512",
    "avx512_8": "sweeps.c -DWIDTH=8 -DLANES=8 -mavx512f -mfma -mprefer-vector-width=512",
}


class BuildError(Exception):
    pass


def library_path() -> Path:
    """Its name holds a digest of the sources, so that a stale library is never found."""
    sources = b"".join((FOLDER / name).read_bytes() for name in _SOURCES)
    digest = hashlib.sha256(sources).hexdigest()[:16]
    return FOLDER / f"compiled-{sys.platform}-{platform.machine()}-{digest}.lib"


def compiler() -> list[str] | None:
    """The command in CC, or else GCC or Clang."""
    named = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt")
    commands = [named] if named else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if shutil.which(command[0])), None)


def compile_c(arguments: Sequence[str | Path]) -> None:
    import subprocess

    if not (command := compiler()):
        raise BuildError("there is no C compiler")
    try:
        done = subprocess.run([*command, *arguments], capture_output=True, errors="replace")
    except OSError as error:
        raise BuildError(f"{command[0]} does not start: {error}") from error
    if done.returncode:
        raise BuildError(f"{command[0]} failed: {done.stderr.strip()[-500:]}")


def build(target: Path, flags: Sequence[str] = ()) -> None:
    """Write the library in one step, so that several processes may do so at once."""
    import tempfile

    entries = _ANY | (_X86 if platform.machine().lower() in ("x86_64", "amd64") else {})
    with tempfile.TemporaryDirectory(prefix="compiled-", dir=target.parent) as scratch:
        objects = [Path(scratch, f"{entry}.o") for entry in entries]
        for (entry, own), file in zip(entries.items(), objects, strict=True):
            source, *own_flags = own.split()
            options = [*_FLAGS.split(), *own_flags, *flags, f"-DENTRY={entry}"]
            compile_c([*options, "-c", FOLDER / source, "-o", file])
        compile_c([*flags, "-shared", *objects, "-lm", "-o", Path(scratch, target.name)])
        Path(scratch, target.name).replace(target)


if __name__ == "__main__":  # python build.py FILE [FLAG ...]
    build(Path(sys.argv[1]), sys.argv[2:])
