"""Certified RB-DeepONet surrogates for parametric elliptic PDEs.

The public API is the names in `__all__` here, in `rbcli.stages` and in `rbcli.serve`. Everything
else may change.
"""

from typing import TYPE_CHECKING

from rbcli.errors import ArtifactError, InputError, RbdoError, SolverError
from rbcli.lazy import lazy_names
from rbcli.version import __version__

if TYPE_CHECKING:
    from rbcli import serve, stages
    from rbcli.online.answer import Answer
    from rbcli.online.model import Model, load
    from rbcli.online.torch_module import torch_module
    from rbcli.studies.calibrate import calibrate
    from rbcli.studies.optimize import optimize
    from rbcli.studies.sensitivity import sensitivity

__all__ = [
    "Answer",
    "ArtifactError",
    "InputError",
    "Model",
    "RbdoError",
    "SolverError",
    "__version__",
    "calibrate",
    "load",
    "optimize",
    "sensitivity",
    "serve",
    "stages",
    "torch_module",
]

__getattr__ = lazy_names(
    __name__,
    {
        "Answer": "online.answer",
        "Model": "online.model",
        "load": "online.model",
        "torch_module": "online.torch_module",
        "stages": None,
        "serve": None,
        "calibrate": "studies.calibrate",
        "optimize": "studies.optimize",
        "sensitivity": "studies.sensitivity",
    },
)
