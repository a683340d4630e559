"""`snapshots`: truth solves for POD and supervised training, saved in chunks as they finish."""

import shutil
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from rbcli.arrays import Array
from rbcli.errors import ArtifactError
from rbcli.parameters.variables import batches, stream
from rbcli.pipeline.modes import require_system
from rbcli.problem.settings import SnapshotsSettings
from rbcli.progress import SILENT, Reporter
from rbcli.result import Result
from rbcli.store.artifact import Artifact, Header, write_artifact
from rbcli.store.codec import fingerprint
from rbcli.threads import threads_within_limits
from rbcli.truth.jobs import SnapshotJob
from rbcli.workspace import cluster, systems
from rbcli.workspace.contents import SnapshotsContent
from rbcli.workspace.folder import StorePath, Workspace, opened


@dataclass
class _Chunk:
    u: Array


def snapshots(
    store: StorePath = None,
    *,
    scheduler: str | None = None,
    reporter: Reporter = SILENT,
    **settings: Any,
) -> Result:
    """Write snapshots.h5. `settings` are the keys of [snapshots]."""
    cluster.check_choice(settings.get("workers"), scheduler)
    with opened(store, reporter) as workspace:
        return build_snapshots(workspace, settings, scheduler)


@threads_within_limits()
def build_snapshots(
    workspace: Workspace, flags: Mapping[str, Any], scheduler: str | None = None
) -> Result:
    settings = workspace.settings(SnapshotsSettings, "snapshots", flags)
    inputs = workspace.inputs(*require_system(workspace))
    started, system, reporter = time.perf_counter(), systems.system(workspace), workspace.reporter
    rng = stream(settings.seed, "training")
    queries = systems.sampler(workspace).draw(settings.samples, rng, settings.uniform)
    nodes, identity = system.space.dofs, fingerprint([inputs, queries])
    _require_disk(workspace.folder, 16 * queries.count * nodes)
    folder = workspace.folder / "snapshots.chunks"
    size = min(64, 2e5 / nodes, queries.count / 8)
    chunks = {
        folder / f"{identity[:16]}-{rows.start}-{rows.stop}.h5": rows
        for rows in batches(queries.count, size)
    }
    missing = [path for path in chunks if not _is_intact(path)]
    done = resumed = queries.count - sum(chunks[path].stop - chunks[path].start for path in missing)
    if resumed:
        reporter.notice(f"Resuming: {resumed} of {queries.count} snapshots are already saved.")
    job = SnapshotJob(system, settings.solver)
    with (
        systems.blaming_eim(workspace),
        cluster.running(job, settings.workers, scheduler, reporter) as solve,
        reporter.task("snapshots", queries.count) as advance,
    ):
        for path, u in solve((p, queries[chunks[p]].weights(system.expansion)) for p in missing):
            write_artifact(path, Header("snapshot-chunk", identity), _Chunk(u))
            done += len(u)
            advance(done, "")

    def join(file: h5py.File) -> None:
        dataset = file.create_dataset("u", (queries.count, nodes), float)
        for path, rows in chunks.items():
            offsets = queries[rows].weights(system.expansion).offset[:, None]
            u = Artifact(path, "Run the same command again.").read(_Chunk).u
            dataset[rows] = system.space.centred(u) + offsets

    summary = {
        "samples": queries.count,
        "nodes": workspace.artifact("mesh").header.summary.get("nodes", nodes),
        "truth_solves": queries.count - resumed,
        "resumed": resumed,
    }
    header = Header("snapshots", identity, inputs, settings.model_dump(), summary=summary)
    result = workspace.write(header, SnapshotsContent(queries), started, join)
    shutil.rmtree(folder, ignore_errors=True)
    return result


def _is_intact(path: Path) -> bool:
    try:
        Artifact(path, "")
    except ArtifactError:
        return False
    return True


def _require_disk(folder: Path, size: int) -> None:
    if size > shutil.disk_usage(folder).total:
        raise ArtifactError(
            f"The snapshots would take {size / 1e9:,.0f} GB, more than the disk holds.",
            "Use fewer --samples, or `rbdo greedy`, which needs no snapshots.",
        )
