"""The modes of a reduced model in time, at one value of each parameter."""

from rbcli.online.reduced import ReducedModel
from rbcli.system.expansion import Weights
from rbcli.system.steppers.modal import ModalDecomposition


def modes_of(model: ReducedModel, steady: Weights, mass: Weights) -> ModalDecomposition:
    """Decompose the reduced A and M that have the first row of these weights."""
    a, m = (model.system.matrix(weights.operator[0]) for weights in (steady, mass))
    return ModalDecomposition.of(a, m, model.expansion.require_interval().end, model.symmetric)
