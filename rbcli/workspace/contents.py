"""What each artifact holds."""

from dataclasses import dataclass, field

from rbcli.arrays import Array
from rbcli.expressions.tree import Expr
from rbcli.mesh.select import Selections
from rbcli.mesh.simplex import Mesh
from rbcli.online.branch import Branch
from rbcli.online.reduced import ReducedModel
from rbcli.parameters.power_maps import PowerMap
from rbcli.reduction.bases.pod import Labels
from rbcli.reduction.loop import Decay
from rbcli.reduction.samples import Queries
from rbcli.store.codec import Lazy
from rbcli.truth.affine import Interpolation
from rbcli.truth.imported import Matrices


@dataclass
class MeshContent:
    """The mesh and its problem. `source` is its file relative to the store, or None if built in.

    `files` maps the files that it names, relative to itself, to their SHA-256. `stacks` holds the
    user's representative fields, in the order of `Problem.stacks`. `offset` is as in
    Discretisation. `order` is the elements', where `mesh --tol` has chosen it.
    `random_fields` holds the formula of each [random_field], whose modes depend on the mesh.
    `power_maps` holds the tiles as they lie on the mesh.
    `implied` is `Source.implied` as JSON.
    `riding` is as in Discretisation.
    """

    problem_name: str
    problem_text: str
    source: str | None
    files: dict[str, str]
    mesh: Lazy[Mesh | None]
    selections: Lazy[Selections | None]
    stacks: Lazy[list[Array]]
    matrices: Lazy[Matrices | None]
    offset: Expr | None = None
    order: int | None = None
    random_fields: dict[str, Expr] = field(default_factory=dict)
    power_maps: list[PowerMap] = field(default_factory=list)
    implied: str = "{}"
    riding: list[Expr] = field(default_factory=list)


@dataclass
class EimContent:
    """The interpolation of each term that was tried, or None for a load that is assembled.

    `held_out` goes with the sizes in `decays`.
    """

    interpolations: Lazy[list[Interpolation | None]]
    keys: list[str]
    decays: list[Decay]
    held_out: list[Array]


@dataclass
class DataModes:
    """The source and boundary modes, whose fields are described in Projection."""

    source: Array
    boundary: Array
    boundary_duals: Array


@dataclass
class ModesContent:
    """The data modes. `family` holds the modal coordinates of their training samples."""

    modes: Lazy[DataModes]
    family: Queries
    tied: bool
    source_decay: Decay
    boundary_decay: Decay


@dataclass
class SnapshotsContent:
    """The snapshots' parameters. The solutions are in the dataset `u` (samples, nodes)."""

    queries: Queries


@dataclass
class TrunkContent:
    """A reduced model. `basis` has the liftings, then the trunk, as rows. POD adds `labels`."""

    model: ReducedModel
    basis: Lazy[Array]
    decay: Decay
    labels: Lazy[Labels | None]


@dataclass
class TrainContent:
    """The best weights, and the mean loss of each epoch from epoch 0."""

    branch: Branch
    training_loss: Array
    validation_loss: Array


@dataclass
class EvalContent:
    """The test parameters, and for each model its measures, one entry a sample."""

    values: dict[str, Array]
    measures: dict[str, dict[str, Array]]
