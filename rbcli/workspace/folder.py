"""A store while a command uses it: its artifacts, whether they are current, and their inputs."""

import json
import os
import time
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from copy import copy
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from rbcli.arrays import keep_freed_memory
from rbcli.convergence.order import at_order
from rbcli.errors import ArtifactError, InputError
from rbcli.files.guard import check_targets
from rbcli.files.kinds import Kind
from rbcli.physics.equations import read_problem
from rbcli.problem.builtin import builtin_problems
from rbcli.problem.model import Problem
from rbcli.problem.settings import Settings, resolve
from rbcli.problem.state_space import merged
from rbcli.progress import SILENT, Reporter
from rbcli.result import Result
from rbcli.store.artifact import Artifact, Header, as_json, write_artifact
from rbcli.store.lock import locked
from rbcli.workspace.artifact_names import ARTIFACTS, CHECKPOINTS, VARIANTS
from rbcli.workspace.contents import MeshContent
from rbcli.workspace.kept import is_another, set_aside
from rbcli.workspace.source import Source

T = TypeVar("T")
S = TypeVar("S", bound=Settings)
StorePath = str | os.PathLike[str] | None

NO_EFFECT = {"workers", "device", "max_error"}  # settings that do not change an artifact


def store_folder(store: StorePath) -> Path:
    return Path(store or os.environ.get("RBDO_STORE") or "artifacts")


@contextmanager
def opened(
    store: StorePath, reporter: Reporter, write: bool = True, create: bool = False
) -> Iterator["Workspace"]:
    """Open a store. Readers take no lock, since files are replaced atomically and checked."""
    workspace = Workspace(store_folder(store), reporter)
    keep_freed_memory()
    if not create and not workspace.has("mesh"):
        raise ArtifactError(
            f"The store {workspace.folder} has no mesh.h5.",
            "Start with `rbdo run PROBLEM` or `rbdo mesh PROBLEM`, or give another --store.",
        )
    with locked(workspace.folder) if write else nullcontext():
        if write:
            targets = [(workspace.path(name), Kind.ARTIFACT) for name in ARTIFACTS]
            check_targets(targets, remedy="Give --store a folder of its own")
        yield workspace


class Workspace:
    def __init__(self, folder: Path, reporter: Reporter = SILENT) -> None:
        self.folder, self.reporter = folder, reporter
        self._open: dict[str, Artifact] = {}
        self._kept: dict[Any, Any] = {}

    def path(self, name: str) -> Path:
        return self.folder / f"{name}.h5"

    def has(self, name: str) -> bool:
        return self.path(name).exists()

    def keep(self, key: Any, make: Callable[[], T]) -> T:
        """Make something once for all stages of a command."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def command(self, name: str) -> str:
        """Return the command that writes an artifact."""
        if name in CHECKPOINTS:
            name = f"train{VARIANTS[name.removeprefix('train-')]}"
        return f"`rbdo {'mesh PROBLEM' if name == 'mesh' else name}{self._flag}`"

    @property
    def _flag(self) -> str:
        return "" if self.folder == store_folder(None) else f" --store {self.folder}"

    def artifact(self, name: str) -> Artifact:
        if name not in self._open:
            artifact = Artifact(self.path(name), f"Make it again with {self.command(name)}.")
            if artifact.header.kind != name:
                raise ArtifactError(
                    f"{artifact.path} holds a {artifact.header.kind} artifact, not {name}.",
                    f"Make it again with {self.command(name)}.",
                )
            self._open[name] = artifact
        return self._open[name]

    @cached_property
    def setup(self) -> MeshContent:
        return self.artifact("mesh").read(MeshContent)

    @cached_property
    def _live(self) -> tuple[Source | None, str | None]:
        """Return the problem file as it is now, if it still exists, and what has changed in it."""
        setup = self.setup
        if setup.source is None:
            return None, None
        path = Path(os.path.normpath(self.folder.resolve() / setup.source))
        if not path.is_file():
            self.reporter.notice(
                f"The problem file is no longer at {path}: using the store's copy, which does not "
                "follow edits. `rbdo run PROBLEM` links the store to the file again."
            )
            return None, None
        path = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
        try:
            source = Source.read(path, implied=json.loads(setup.implied))
            return source, source.change_since(setup.problem_text, setup.files)
        except InputError as error:
            return None, f"the problem file changed and is not valid ({error.cause})"

    @cached_property
    def problem(self) -> Problem:
        """The problem, with the stages' tables as they are now: editing those needs no new mesh."""
        source, change = self._live
        if source and not change:
            problem = source.problem
        else:
            text, implied = self.setup.problem_text, self.setup.implied
            problem = self.artifact("mesh").guard(
                lambda: read_problem(merged(json.loads(implied), tomllib.loads(text)))
            )
        problem = copy(problem.with_fields(self.setup.random_fields))
        problem.upwinds_rate = self.artifact("mesh").format_version > 2
        return at_order(problem.with_power_maps(self.setup.power_maps), self.setup.order)

    @property
    def problem_folder(self) -> Path | None:
        """The folder of the files that the problem names, if the problem file still exists."""
        if self.setup.source is None:
            return next(iter(builtin_problems().values())).parent
        return self._live[0].path.parent if self._live[0] else None

    @property
    def problem_file(self) -> str:
        return str(self._live[0].path) if self._live[0] else self.setup.problem_name

    def source_from(self, folder: Path) -> str | None:
        """Return the problem file relative to `folder`, or None if it is built in or gone."""
        return self._live[0].relative_to(folder) if self._live[0] else None

    def staleness(self, name: str) -> tuple[str, str] | None:
        """Return why an artifact is out of date, and the first artifact to make again."""
        if name == "mesh":
            return (self._live[1], name) if self._live[1] else None
        inputs = self.artifact(name).header.inputs
        for earlier in filter(self.has, inputs):
            if stale := self.staleness(earlier):
                return stale
            if self.artifact(earlier).header.fingerprint != inputs[earlier]:
                return f"{earlier}.h5 changed after {name}.h5 was made from it", name
        stage, (source, _) = name.partition("-")[0], self._live
        then, now = self.artifact(name).header.defaults, self.problem.defaults(stage)
        if source and any(then.get(key) != now.get(key) for key in {*then, *now} - NO_EFFECT):
            return f"[{stage}] of {source.path} changed", name
        followed = self.artifact(name).header.summary.get("greedy_tol")
        if followed and self.problem.defaults("greedy").get("tol", followed) < followed:
            return "its tolerance follows that of [greedy], which is now smaller", name
        for model in ("greedy", "pod", *CHECKPOINTS) if name == "eval" else ():
            if model not in inputs and self.is_current(model):
                return f"{model}.h5 is newer than eval.h5", name
        return None

    def is_current(self, name: str) -> bool:
        return self.has(name) and not self.staleness(name)

    def current(self, name: str) -> Artifact:
        """Return an artifact, and refuse one that is missing or stale."""
        if not self.has(name):
            raise ArtifactError(f"{self.path(name)} is missing.", f"Run {self.command(name)}.")
        if stale := self.staleness(name):
            command = self.command(stale[1]).replace("PROBLEM", self.problem_file)
            raise ArtifactError(
                f"{self.path(name)} is stale: {stale[0]}.",
                f"Run {command}, or `rbdo run {self.problem_file}{self._flag}` to update all.",
            )
        return self.artifact(name)

    def require(
        self, name: str, build: Callable[["Workspace", Mapping[str, Any]], Result]
    ) -> Artifact:
        """Return a stage's input. Build it if it is missing, and refuse it if it is stale."""
        if not self.has(name):
            self.reporter.notice(f"{name}.h5 is missing: building it with the problem's settings.")
            if shortfall := build(self, {}).shortfall:
                self.reporter.notice(shortfall)
        return self.current(name)

    def settings(self, model: type[S], stage: str, flags: Mapping[str, Any]) -> S:
        self.current("mesh")
        return resolve(model, self.problem.defaults(stage), flags)

    def inputs(self, *names: str) -> dict[str, str]:
        """Return the fingerprints of artifacts and their inputs, which outlast a deleted input."""
        fingerprints: dict[str, str] = {}
        for name in names:
            header = self.artifact(name).header
            fingerprints |= header.inputs | {name: header.fingerprint}
        return fingerprints

    def header(self, kind: str, settings: Settings, summary: dict[str, Any], *read: str) -> Header:
        """Return the header of an artifact that was made from the artifacts `read`."""
        return Header(kind, "", self.inputs(*read), settings.model_dump(), summary=summary)

    def write(self, header: Header, content: Any, started: float, stream: Any = None) -> Result:
        """Write an artifact. `started` is the `time.perf_counter()` after its inputs were built."""
        stage = header.kind.partition("-")[0]
        if stage != "mesh":
            header.defaults = self.problem.defaults(stage)
        else:
            self._keep_other_problem(header, content)
        header.summary = as_json(header.summary | {"seconds": time.perf_counter() - started})
        self.replace(header, content, stream)
        return Result(stage, "done", header.summary, self.path(header.kind))

    def _keep_other_problem(self, header: Header, new: MeshContent) -> None:
        """Set an earlier problem aside. Call this after meshing, so a faulty one moves nothing."""
        try:
            then, old = self.artifact("mesh").header, self.setup
        except ArtifactError:  # none, or damaged
            return
        changed = then.fingerprint != header.fingerprint
        if changed and is_another(self.folder, old, new.problem_name, new.source):
            self._open.clear()
            kept = set_aside(self.folder, then, old, new.source, ARTIFACTS)
            self.reporter.notice(
                f"{new.problem_name} replaces {old.problem_name} in the store {self.folder}. "
                f"What was there is kept: use it with --store {kept}, or delete that folder. "
                "To work on several problems, give each its own --store."
            )

    def replace(self, header: Header, content: Any, stream: Any = None) -> None:
        self._open.pop(header.kind, None)  # first, or Windows would need a copy of the open file
        write_artifact(self.path(header.kind), header, content, stream)
        if header.kind == "mesh":
            self._kept.clear()
            for name in ("setup", "_live", "problem"):
                vars(self).pop(name, None)
