"""A linear model in time as the matrices of a state space, in a MATLAB file."""

from pathlib import Path

import numpy as np
from scipy.io import savemat

from rbcli.online.linear import LinearModel
from rbcli.system.balancing import Realisation
from rbcli.version import __version__

MARK = "Written by rbdo"


def write(
    path: Path,
    model: LinearModel,
    system: Realisation,
    outputs: list[str],
    error: float,
    trunk_error: float | None,
) -> None:
    """The errors are those of the shortening and of the trunk, as shares of the largest gain."""
    variables = {
        "about": f"{MARK} {__version__}: dx/dt = A x + B q, y = y0 + C x + D q",
        **dict(zip("ABCD", system, strict=True)),
        "inputs": np.array(model.inputs, object),
        "outputs": np.array(outputs, object),
        "input_ranges": model.ranges,
        "y0": np.array([model.steady_outputs.get(name, np.nan) for name in outputs]),
        "relative_error": error,
        "trunk_error_bound": np.nan if trunk_error is None else trunk_error,
    }
    with path.open("wb") as file:
        savemat(file, variables, oned_as="column")
