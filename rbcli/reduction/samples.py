"""Training queries: parameters, and in Case II the modal coordinates of data."""

from dataclasses import dataclass, field, replace

import numpy as np

from rbcli.arrays import Array, Rows
from rbcli.online.batch import Batch, assembled
from rbcli.online.reduced import Surrogate
from rbcli.parameters.power_maps import PowerMap, draw_powers
from rbcli.parameters.time_interval import RATE
from rbcli.parameters.variables import Columns, Variable, batches, draw, likely, take
from rbcli.reduction.rates import with_sampled_rates
from rbcli.system.expansion import Expansion, Weights


@dataclass
class Queries:
    """The paper's k, or k_aug: `source` (count, r_f) is a and `boundary` (count, r_g) is b.

    `assembled` is as in Weights, for one trunk. In time, `datum` chooses each query's one load.
    """

    count: int
    values: Columns
    source: Array | None = None
    boundary: Array | None = None
    assembled: Array | None = None
    datum: Array | None = None

    def __getitem__(self, rows: Rows) -> "Queries":
        parts = (
            None if p is None else p[rows]
            for p in (self.source, self.boundary, self.assembled, self.datum)
        )
        return Queries(len(np.arange(self.count)[rows]), take(self.values, rows), *parts)

    def weights(self, expansion: Expansion) -> Weights:
        values = self.values
        if self.datum is not None:
            values = with_sampled_rates(expansion, values, self.count)
        weights = expansion.weights(values, self.count)
        if self.assembled is not None:
            weights.assembled = self.assembled
        if self.datum is not None:
            return expansion.one_datum(weights, self.datum)
        if self.source is None or self.boundary is None:
            return weights
        return replace(weights, load=self.source, dirichlet=self.boundary)


@dataclass
class Sampler:
    """`family` holds the data samples of Case II; `tied` keeps each with its own parameters.

    With a `surrogate`, queries come with its reduced form of the loads that have no weights.
    """

    parameters: list[Variable]
    family: Queries | None = None
    tied: bool = False
    surrogate: Surrogate | None = None
    power_maps: list[PowerMap] = field(default_factory=list, kw_only=True)

    def draw(self, count: int, rng: np.random.Generator, uniform: bool = False) -> Queries:
        """Uniformly, as the paper does; or by each parameter's scale, corners included.

        A parameter that has a distribution is drawn from it in both cases.
        A tied draw has no more queries than the family.
        """
        if self.family and self.tied:
            return self.family[:count]
        values = (
            draw(self.parameters, count, rng, True)
            if uniform
            else likely(self.parameters, count, rng)
        )
        if not self.family:
            values |= draw_powers(self.power_maps, count, rng)
            datum = rng.random(count) if RATE in values else None
            return self._with_assembled(Queries(count, values, datum=datum))
        rounds = range(count // self.family.count + 1)
        a, b = (
            self.family[
                np.concatenate([rng.permutation(self.family.count) for _ in rounds])[:count]
            ]
            for _ in range(2)
        )
        return Queries(count, values, a.source, b.boundary)

    def _with_assembled(self, queries: Queries) -> Queries:
        surrogate = self.surrogate
        if surrogate and surrogate.model.expansion.assembled:
            weights = queries.weights(surrogate.model.expansion)
            parts = batches(queries.count, surrogate.pass_size)
            found = (assembled(surrogate, Batch(weights[rows])).weights for rows in parts)
            queries.assembled = np.vstack([part.assembled for part in found])
        return queries

    def split(self, share: float) -> tuple["Sampler", "Sampler"]:
        """Two samplers that have no data sample in common; the second gets `share` of them."""
        if not self.family or self.family.count < 5:
            return self, self
        cut = round(self.family.count * (1 - share))
        return replace(self, family=self.family[:cut]), replace(self, family=self.family[cut:])
