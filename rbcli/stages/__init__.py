"""One function for each stage. Each reads artifacts from a store, writes one, and returns a Result.

`store` is a folder, by default $RBDO_STORE or ./artifacts. Settings are named as the flags.
"""

from typing import TYPE_CHECKING

from rbcli.lazy import lazy_names

if TYPE_CHECKING:
    from rbcli.progress import Reporter
    from rbcli.stages.bundling import export
    from rbcli.stages.data_modes import modes
    from rbcli.stages.evaluating import evaluate
    from rbcli.stages.interpolation import eim
    from rbcli.stages.inventory import status
    from rbcli.stages.meshing import mesh
    from rbcli.stages.pipeline import run
    from rbcli.stages.result import Result
    from rbcli.stages.solutions import snapshots
    from rbcli.stages.training import train
    from rbcli.stages.trunks import greedy, pod

__all__ = [
    "Reporter",
    "Result",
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
    {
        "Reporter": "workspace",
        "Result": "result",
        "eim": "interpolation",
        "evaluate": "evaluating",
        "export": "bundling",
        "greedy": "trunks",
        "mesh": "meshing",
        "modes": "data_modes",
        "pod": "trunks",
        "run": "pipeline",
        "snapshots": "solutions",
        "status": "inventory",
        "train": "training",
    },
)
