"""The formats of `export`: how one is chosen, which flags it takes, and which files it writes."""

from enum import StrEnum
from pathlib import Path

from rbcli.errors import InputError
from rbcli.export import c
from rbcli.files.guard import Target
from rbcli.files.kinds import Kind


class Format(StrEnum):
    BUNDLE = "bundle"
    C = "c"
    FMU = "fmu"
    SPICE = "spice"
    MAT = "mat"
    FOSTER = "foster"
    CAUER = "cauer"


# For each format: what its file holds, and the suffixes that choose it.
_FILES = {
    Format.BUNDLE: (Kind.BUNDLE, (".h5", ".hdf5")),
    Format.C: (Kind.C, (".c",)),
    Format.FMU: (Kind.FMU, (".fmu",)),
    Format.SPICE: (Kind.NETLIST, (".cir", ".lib", ".sub", ".sp", ".spice")),
    Format.MAT: (Kind.STATE_SPACE, (".mat",)),
    Format.FOSTER: (Kind.TERMS, (".csv",)),
    Format.CAUER: (Kind.TERMS, (".csv",)),
}
DEFAULT_TOL = {Format.SPICE: 1e-6, Format.MAT: 1e-6, Format.FOSTER: 1e-3, Format.CAUER: 1e-3}


def format_of(path: Path, name: str | None) -> Format:
    """The format that `name` gives, or else the one that the suffix of `path` implies."""
    by_suffix = [each for each, (_, suffixes) in _FILES.items() if path.suffix.lower() in suffixes]
    if name is None:
        if len(by_suffix) > 1:
            raise InputError(
                f"{path} can hold either kind of terms of the thermal impedance.",
                "Add --format foster or --format cauer.",
            )
        return by_suffix[0] if by_suffix else Format.BUNDLE
    if name not in list(Format):
        raise InputError(f"--format: unknown format '{name}'.", f"Choose {', '.join(Format)}.")
    if (chosen := Format(name)) not in (Format.BUNDLE, *by_suffix):
        suffix = _FILES[chosen][1][0]
        raise InputError(f"{path} does not end in {suffix}.", f"Name it, say, model{suffix}.")
    return chosen


def check_flags(chosen: Format, prefix: str | None, tol: float | None, has_values: bool) -> None:
    if prefix is not None:
        if chosen is not Format.C:
            raise InputError("--prefix names the functions of --format c.", "Leave it out.")
        c.check_prefix(prefix)
    if (tol is not None or has_values) and chosen not in DEFAULT_TOL:
        raise InputError(
            f"--{'set' if has_values else 'tol'} is for the formats {', '.join(DEFAULT_TOL)}. The "
            f"format {chosen} keeps the whole model, with all of its parameters.",
            "Leave it out.",
        )
    if tol is not None and not 0 < tol < 1:
        raise InputError(f"--tol is {tol:g}.", "Give a share between 0 and 1, such as 1e-3.")


def has_its_suffix(path: Path, chosen: Format) -> bool:
    return path.suffix.lower() in _FILES[chosen][1]


def targets_of(path: Path, chosen: Format) -> list[Target]:
    """The files that an export to `path` writes."""
    paths = [path, path.with_suffix(".h")] if chosen is Format.C else [path]
    return [(each, _FILES[chosen][0]) for each in paths]
