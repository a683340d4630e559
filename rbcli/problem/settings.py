"""The settings of each stage: one model serves its flags and its table in the problem file."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from rbcli.errors import InputError

MAX_SAMPLES = 1_000_000
MAX_SIZE = 5000

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Samples = Annotated[int, Field(ge=1, le=MAX_SAMPLES)]
Size = Annotated[int, Field(ge=1, le=MAX_SIZE)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
SolverName = Literal["auto", "scipy", "amg", "cholmod"]
Workers = Annotated[int, Field(ge=1, le=1024)]


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _spelled_as_flags(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        return {key.replace("-", "_"): value for key, value in table.items()}


class ByToleranceOrSize(Settings):
    """`tol` is ignored once `size` is set."""

    tol: Positive = 1e-5
    size: Size | None = None
    max_size: Size = 1000
    absolute: bool = False

    @model_validator(mode="after")
    def _not_both(self) -> Self:
        if {"tol", "size"} <= self.model_fields_set:
            raise ValueError("give tol or size, not both; max-size limits a run by tolerance")
        return self

    @property
    def goal(self) -> float:
        return 0.0 if self.size else self.tol

    @property
    def limit(self) -> int:
        return self.size or self.max_size


class MeshSettings(Settings):
    """What `rbdo mesh` has flags for. `make_mesh` checks the size."""

    size: float | None = None
    tol: Annotated[float, Field(gt=0, lt=1)] | None = None
    max_nodes: Annotated[int, Field(ge=10)] | None = None


class EimSettings(ByToleranceOrSize):
    """Without `tol` or `size`, each term's tolerance follows from the greedy's."""

    tol: Positive = 1e-7
    max_size: Size = 300
    samples: Samples = 1000
    seed: Seed = 0


class ModesSettings(Settings):
    tol: Positive = 1e-5
    source_size: Size | None = None
    boundary_size: Size | None = None
    max_size: Size = 1000
    absolute: bool = False
    samples: Samples = 2000
    draw: Literal["independent", "tied"] = "independent"
    uniform: bool = False
    seed: Seed = 0
    solver: SolverName = "auto"


class SnapshotsSettings(Settings):
    samples: Samples = 200
    uniform: bool = False
    seed: Seed = 0
    solver: SolverName = "auto"
    workers: Workers | None = None


class GreedySettings(ByToleranceOrSize):
    target: Literal["field", "outputs"] = "field"
    duals: bool = True
    samples: Samples = 2000
    uniform: bool = False
    seed: Seed = 0
    solver: SolverName = "auto"


class ConvergeSettings(Settings):
    """Without `samples`, their number follows from the parameters and the mesh's size."""

    samples: Annotated[int, Field(ge=4, le=500)] | None = None
    skip: bool = False
    """True leaves this stage out of `rbdo run`."""
    seed: Seed = 0
    solver: SolverName = "auto"


class PodSettings(ByToleranceOrSize):
    tol: Positive = 1e-7
    seed: Seed = 0
    solver: SolverName = "auto"


class FeonetLoss(StrEnum):
    PRECONDITIONED = "preconditioned"
    PLAIN = "plain"


class TrainSettings(Settings):
    """None leaves a choice to the preset."""

    method: Literal["rb-deeponet", "pod-deeponet", "feonet"] = "rb-deeponet"
    preset: Literal["default", "paper"] = "default"
    trunk: Literal["greedy", "pod"] = "greedy"
    loss: FeonetLoss | None = None
    branch: Literal["auto", "linear", "inverse"] = "auto"
    width: Annotated[int, Field(ge=1, le=4096)] | None = None
    depth: Annotated[int, Field(ge=1, le=32)] | None = None
    rank: Size | None = None
    epochs: Annotated[int, Field(ge=1, le=10_000_000)] | None = None
    batch_size: Samples | None = None
    learning_rate: Positive | None = None
    samples: Annotated[int, Field(ge=2, le=MAX_SAMPLES)] | None = None
    time_limit: Positive | None = None
    seed: Seed = 0
    device: str = "auto"

    @model_validator(mode="after")
    def _loss_is_feonets(self) -> Self:
        if self.loss and self.method != "feonet":
            raise ValueError(f"{self.method} has only one loss; give loss only with method feonet")
        return self


class EvalSettings(Settings):
    samples: Samples = 1000
    max_error: Positive | None = None
    seed: Seed = 0
    solver: SolverName = "auto"
    workers: Workers | None = None


S = TypeVar("S", bound=Settings)


def resolve(model: type[S], table: Mapping[str, Any], flags: Mapping[str, Any]) -> S:
    """The problem file's `table`, overridden by the `flags` that are not None."""
    given = {key: value for key, value in flags.items() if value is not None}
    replaced = {"size", "source_size", "boundary_size"} if "tol" in given else set()
    if "size" in given:
        replaced.add("tol")
    try:
        return model(**{key: table[key] for key in table if key not in replaced} | given)
    except ValidationError as error:
        first = error.errors()[0]
        flag = "".join(f"--{str(part).replace('_', '-')}: " for part in first["loc"][:1])
        cause = first["msg"].removeprefix("Value error, ")
        instead = f", not {first['input']!r}" if flag else ""
        raise InputError(f"{flag}{cause}{instead}.", "See the command's --help.") from error
