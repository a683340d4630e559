"""The problem file and the files that it names, and whether they changed since `mesh` ran."""

import hashlib
import json
import os
import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rbcli.errors import InputError, naming
from rbcli.files.state_space import member_files
from rbcli.files.text import read_text, read_toml
from rbcli.physics.equations import read_problem
from rbcli.problem.builtin import builtin_problems
from rbcli.problem.model import Problem
from rbcli.problem.schema import STAGE_TABLES
from rbcli.problem.state_space import implied_tables, merged
from rbcli.progress import SILENT, Reporter

_WITH_UNITS = ("parameters", "data", "output")
_MESH_START = re.compile(rb"\s*(\$MeshFormat|ISO-10303|# vtk|<\?xml|<VTKFile|\x89HDF|\*[A-Za-z*])")
_PROBLEM_TABLE = re.compile(
    rb"\[\s*(parameters|mesh|equation|operator|state_space|boundary|output)\b"
)


def physics(content: dict[str, Any]) -> dict[str, str]:
    """Return the tables that decide the solution, in order, since the later region wins."""
    idle = (*STAGE_TABLES, "name", "description")
    return {
        key: json.dumps(_without_units(content[key]) if key in _WITH_UNITS else content[key])
        for key in sorted(content)
        if key not in idle
    }


def _without_units(tables: dict[str, Any]) -> dict[str, Any]:
    """A unit is only a label, so `{ range = [0, 1], unit = "W" }` means the same as `[0, 1]`."""
    plain = dict(tables)
    for name, table in tables.items():
        if isinstance(table, dict) and "unit" in table:
            rest = {key: value for key, value in table.items() if key != "unit"}
            plain[name] = rest["range"] if rest.keys() == {"range"} else rest
    return plain


@dataclass
class Source:
    """`implied` holds the tables that follow from the files that the problem names."""

    path: Path
    text: str
    problem: Problem
    implied: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(
        cls, path: Path, reporter: Reporter = SILENT, implied: dict[str, Any] | None = None
    ) -> "Source":
        """Read a problem file. A store passes the tables that it knows to be `implied`."""
        try:
            content = read_toml(path, reporter.notice)
        except InputError:
            _refuse_other_formats(path)
            raise
        with naming(path):
            implied = implied or implied_tables(content, path.parent, reporter.notice)
            return cls(path, read_text(path), read_problem(merged(implied, content)), implied)

    @property
    def name(self) -> str:
        return self.problem.document.name or self.path.stem

    def relative_to(self, folder: Path) -> str | None:
        if self.path in builtin_problems().values():
            return None
        try:
            return Path(os.path.relpath(self.path.resolve(), folder.resolve())).as_posix()
        except ValueError:  # on another drive
            return self.path.resolve().as_posix()

    def named_files(self) -> list[str]:
        document = self.problem.document
        tables = [
            *document.operator,
            *document.load,
            *document.capacity,
            *([document.mass] if document.mass else []),
        ]
        names = [table.file for table in tables]
        if document.state_space:
            members = member_files(self.path.parent / document.state_space.file).values()
            names += [os.path.relpath(member, self.path.parent) for member in members]
        names += [table.vector for table in document.output.values() if table.vector]
        names += [table.floorplan for table in document.power_map.values() if table.floorplan]
        names += [stack.path for stack in self.problem.stacks.values()]
        names += [v.file.path for v in self.problem.vector_fields.values() if v.file]
        if document.mesh and document.mesh.file:
            from rbcli.mesh.read import companion_files

            folder, mesh_file = self.path.parent, self.path.parent / document.mesh.file
            companions = companion_files(mesh_file) if mesh_file.is_file() else []
            names += [document.mesh.file, *(os.path.relpath(path, folder) for path in companions)]
        return names

    def hashes(self) -> dict[str, str]:
        """Hash the named files that exist. A deleted file does not make its artifacts stale."""
        paths = {name: self.path.parent / name for name in self.named_files()}
        return {name: _hash(path) for name, path in paths.items() if path.exists()}

    def change_since(self, text: str, hashes: dict[str, str]) -> str | None:
        now, then = physics(tomllib.loads(self.text)), physics(tomllib.loads(text))
        tables = [f"[{key}]" for key in {**then, **now} if now.get(key) != then.get(key)]
        if tables:
            return f"{', '.join(tables)} of {self.path} changed"
        files = [name for name, digest in self.hashes().items() if hashes.get(name) != digest]
        return f"{', '.join(files)} changed" if files else None


def _refuse_other_formats(path: Path) -> None:
    """Refuse a file that is clearly no problem file, rather than report its TOML errors."""
    from rbcli.mesh.read import KNOWN_FORMATS

    if not os.access(path, os.R_OK) or not path.is_file():
        return
    with path.open("rb") as file:
        head = file.read(1 << 16).replace(b"\0", b"")
    is_named_toml = path.suffix.lower() == ".toml" and not _MESH_START.match(head)
    if not is_named_toml and not _PROBLEM_TABLE.search(head):
        raise InputError(
            f"{path} is not a problem file, nor named as a mesh format that can be read.",
            f"If it is a mesh or a geometry, export it as one of {KNOWN_FORMATS}.",
        ) from None


def _hash(path: Path) -> str:
    digest = hashlib.sha256()
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        if file.is_file():
            with file.open("rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()
