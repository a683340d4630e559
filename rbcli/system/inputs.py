"""How queries supply the right-hand side B q: by parameters, coordinates of modes, or watts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbcli.arrays import Array, Rows
from rbcli.parameters.variables import Columns
from rbcli.system.expansion import Expansion, Weights

NO_COLUMNS = np.zeros((1, 0))


@dataclass
class Supplied:
    """The loads and boundary values of a batch of queries, with one row for each query.

    `coordinates` are the modal coordinates, and `lost` the shares of the data that the modes miss.
    `exact` holds the data on the mesh, as a `full_order.Data`, if the weights only approximate it.
    """

    weights: Weights
    coordinates: Array
    lost: Array
    exact: Any = None


class Input:
    """The plain input, in which the problem file's formulas give all weights. Others extend it.

    `columns` (queries, n) is what the kernel takes after the parameters, or None if the input needs
    the mesh. `arrays` holds by name whatever has a row for each query, or one row for all.
    `coefficients` (queries, N) are the caller's own answers, if they are only to be certified.
    """

    coefficients: Array | None = None

    def __init__(self) -> None:
        self.columns: Array | None = NO_COLUMNS
        self.arrays: dict[str, Array] = {}

    def supply(self, weights: Weights, rows: Rows) -> Supplied:
        """Complete the `weights` that the parameters give, for the queries in `rows`."""
        return Supplied(weights, weights.load[:, :0], weights.load[:, :0])

    def notices(self, values: Columns, lost: Array) -> list[str]:
        """What the user should know about the input, after all queries are answered."""
        return []


class ModalInput(Input):
    """Modal coordinates: those of the `sources` source modes, then those of the boundary modes."""

    def __init__(self, coordinates: Array, sources: int) -> None:
        self.columns, self.arrays, self._sources = coordinates, {"modal": coordinates}, sources

    def supply(self, weights: Weights, rows: Rows) -> Supplied:
        modal = self.arrays["modal"]
        modal = modal[rows] if len(modal) > 1 else modal[np.zeros(len(weights), int)]
        load, dirichlet = modal[:, : self._sources], modal[:, self._sources :]
        return Supplied(replace(weights, load=load, dirichlet=dirichlet), modal, modal[:, :0])


class PowerInput(Input):
    """The `watts` (1 or queries, tiles) of all power maps, whose tiles are the last loads."""

    def __init__(self, expansion: Expansion, watts: Array) -> None:
        self.columns, self.arrays, self._expansion = watts, {"powers": watts}, expansion

    def supply(self, weights: Weights, rows: Rows) -> Supplied:
        watts = self.arrays["powers"]
        weights = self._expansion.with_powers(weights, watts[rows] if len(watts) > 1 else watts)
        return super().supply(weights, rows)
