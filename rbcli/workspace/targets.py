"""List the files that stores and problems use, so that files/guard.py can protect them.

A query from a bundle must work without scikit-fem, which a store and a validated problem need.
"""

import os
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from rbcli.errors import InputError
from rbcli.files.guard import Target, check_targets
from rbcli.files.kinds import Kind, kind_of
from rbcli.files.text import read_text, read_toml
from rbcli.online.bundle import Bundle, open_bundle
from rbcli.progress import SILENT
from rbcli.workspace.artifact_names import ARTIFACTS

_FILE_KEYS = ("file", "fields", "vector", "floorplan")  # the keys that name other files


def check_results(targets: list[Target], inputs: Iterable[Path]) -> None:
    """Run check_targets, and also refuse the names that any store keeps for its artifacts."""
    for path, _ in targets:
        for place in (path, Path(os.path.realpath(path))):
            if place.suffix.lower() == ".h5" and _is_artifact_name(place):
                raise InputError(
                    f"{path} is one of the store's own files: the artifact {place.stem} of "
                    f"{place.parent}.",
                    "Choose another name.",
                )
    check_targets(targets, inputs)


def _is_artifact_name(path: Path) -> bool:
    mesh = path.with_name("mesh.h5")
    with suppress(OSError):
        if path.stem.removesuffix(".resume") in ARTIFACTS and mesh.is_file():
            return kind_of(mesh) in (Kind.ARTIFACT, Kind.DAMAGED)
    return False


def inputs_of_store(store: str | os.PathLike[str] | None) -> list[Path]:
    """List the problem file that a store was made from, and then the files that it names."""
    from rbcli.workspace.folder import opened

    with opened(store, SILENT, write=False) as workspace:
        if (setup := workspace.setup).source is None:
            return []
        problem = Path(os.path.normpath(workspace.folder.resolve() / setup.source))
        return _with_named_files(problem, setup.files)


def inputs_of_bundle(bundle: Bundle, path: Path, targets: list[Target]) -> Iterator[Path]:
    """List a bundle's problem file and the files that it names, if any target already exists.

    The bundle may have been moved, or be too old to record where its problem file is. So that file
    is also sought, by the problem's name or text, in the working folder, beside the bundle and in
    the folders above the targets.
    """
    places = {target.resolve().parent for target, _ in targets if os.path.isfile(target)}
    if not places or not (names := list(_named_files(tomllib.loads(bundle.problem_text)))):
        return
    beside = path.resolve().parent
    folders = {Path.cwd(), beside, *places, *(above for place in places for above in place.parents)}
    candidates = [file for folder in folders for file in folder.glob("*.toml")]
    if recorded := open_bundle(path).header.settings.get("source"):
        candidates.append(beside / recorded)
    for file in filter(os.path.isfile, candidates):
        with suppress(InputError):
            name = read_toml(file).get("name") or file.stem
            if name == bundle.problem_name or read_text(file) == bundle.problem_text:
                yield from _with_named_files(file, names)


def _named_files(value: object, key: str = "") -> Iterator[str]:
    if isinstance(value, dict):
        for inner_key, inner in value.items():
            yield from _named_files(inner, inner_key)
    elif isinstance(value, list):
        for inner in value:
            yield from _named_files(inner, key)
    elif isinstance(value, str) and key in _FILE_KEYS:
        yield value


def _with_named_files(problem: Path, names: Iterable[str]) -> list[Path]:
    return [problem, *(file for name in names for file in files_read_from(problem.parent / name))]


def files_read_from(path: Path) -> list[Path]:
    """List a mesh or field file with the files that hold its arrays, or a folder's fields."""
    from rbcli.mesh.read import companion_files

    return [*path.glob("*.[vV][tT][uU]")] if path.is_dir() else [path, *companion_files(path)]
