"""A model in time as dx/dt = A x + B q, y = C x + D q."""

import numpy as np

from rbcli.arrays import Array
from rbcli.online.linear import LinearModel


class StateSpace(tuple[Array, Array, Array, Array]):
    """(A, B, C, D), with the names of the `inputs` q and of the `outputs` y."""

    inputs: list[str]
    outputs: list[str]


def state_space(linear: LinearModel) -> StateSpace:
    """Return the state space in which y is what the inputs add to the outputs."""
    kept, stiffness, outputs = linear.stores, linear.stiffness, linear.outputs
    # The modes without a mass follow the others at once, so all modes are spread x + direct q.
    spread, direct = np.eye(len(kept))[:, kept], np.zeros(linear.forcing.shape)
    at_once = np.linalg.inv(stiffness[~kept][:, ~kept])
    direct[~kept] = at_once @ linear.forcing[~kept]
    spread[~kept] = -at_once @ (stiffness @ spread)[~kept]
    a, b = (
        linear.unmassed(each.T).T[kept]
        for each in (-stiffness @ spread, linear.forcing - stiffness @ direct)
    )
    states, through = linear.modes.T @ spread, linear.through.T + linear.modes.T @ direct
    stored = outputs.rates @ states
    c = outputs.functionals @ states + stored @ a
    d = outputs.functionals @ through + outputs.direct + stored @ b
    # The heat that a held boundary stores itself follows dq/dt, which a state space cannot hold.
    is_proper = np.abs(outputs.rates @ linear.through.T).sum(axis=1) == 0
    result = StateSpace((a, b, c[is_proper], d[is_proper]))
    result.inputs = linear.inputs
    result.outputs = [name for name, proper in zip(outputs.names, is_proper, strict=True) if proper]
    return result
