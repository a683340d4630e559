"""What a bundle holds, and the check that a file is one."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from rbcli.arrays import Array, Indices
from rbcli.errors import ArtifactError
from rbcli.expressions.tree import Expr
from rbcli.fem.data import Datum
from rbcli.online.mesh_error import MeshErrors
from rbcli.online.projection import Projection
from rbcli.online.reduced import Surrogate
from rbcli.parameters.variables import Variable
from rbcli.physics.elasticity.recovery import StressRecovery
from rbcli.store.artifact import Artifact
from rbcli.store.codec import Lazy


@dataclass
class Geometry:
    """The mesh without its groups. Quadratic `cells` have their mid-nodes too.

    `regions` gives each cell the number of its [region] table, from 1, or 0 if it is in none.
    """

    points: Array
    cells: Indices
    file_nodes: Indices | None
    file_node_count: int | None
    solid: StressRecovery | None = None
    regions: Indices | None = None


@dataclass
class Family:
    """The data family of Case II.

    `errors` are the largest shares that the source modes and the boundary modes lost offline.
    """

    variables: list[Variable]
    definitions: dict[str, Expr]
    errors: list[float]
    data: Lazy[list[Datum]]
    projection: Lazy[Projection]


@dataclass
class Bundle(Surrogate):
    """An exported model, with all that its queries need.

    `variant` names the model as `eval` does. An imported system has no geometry. By default, a
    network's answers are refined to the relative bound `refine_to`. `notices` come from the mesh
    stage and from an older format's limits. `mesh_errors` is from `converge`, if that has run.
    `units` holds the units of the parameters and outputs for which the problem file gives one.
    """

    problem_name: str
    problem_text: str
    variant: str
    geometry: Lazy[Geometry | None]
    family: Family | None
    refine_to: float | None = None
    notices: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict, kw_only=True)
    mesh_errors: Lazy[MeshErrors | None] = field(
        default_factory=lambda: Lazy.of(None), kw_only=True
    )


def open_bundle(path: str | os.PathLike[str]) -> Artifact:
    if Path(path).is_dir() or Path(path).suffix == ".toml":
        raise ArtifactError(
            f"{path} is a folder or a problem file, not a bundle.",
            "Write a bundle with `rbdo run PROBLEM`, then `rbdo export FILE`.",
        )
    artifact = Artifact(Path(path), "Get a whole copy, or write one with `rbdo export FILE`.")
    if artifact.header.kind != "bundle":
        raise ArtifactError(
            f"{path} is a store's {artifact.header.kind} artifact, not a bundle.",
            "Write a bundle with `rbdo export FILE`.",
        )
    return artifact
