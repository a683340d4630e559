"""One function for each stage. Each reads artifacts from a store, writes one, and returns a Result.

`store` is a folder, by default $RBDO_STORE or ./artifacts. Settings are named as the flags.
"""

from typing import TYPE_CHECKING

from rbcli.lazy import lazy_names

if TYPE_CHECKING:
    from rbcli.pipeline.converge import converge
    from rbcli.pipeline.eim import eim
    from rbcli.pipeline.eval import evaluate
    from rbcli.pipeline.export import export
    from rbcli.pipeline.greedy import greedy
    from rbcli.pipeline.mesh import mesh
    from rbcli.pipeline.modes import modes
    from rbcli.pipeline.pod import pod
    from rbcli.pipeline.run import run
    from rbcli.pipeline.snapshots import snapshots
    from rbcli.pipeline.status import status
    from rbcli.pipeline.train import train
    from rbcli.progress import Reporter
    from rbcli.result import Result

__all__ = [
    "Reporter",
    "Result",
    "converge",
    "eim",
    "evaluate",
    "export",
    "greedy",
    "mesh",
    "modes",
    "pod",
    "run",
    "snapshots",
    "status",
    "train",
]

__getattr__ = lazy_names(
    __name__,
    {name: f"pipeline.{name}" for name in __all__}
    | {"evaluate": "pipeline.eval", "Reporter": "progress", "Result": "result"},
)
