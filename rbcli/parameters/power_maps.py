"""Power maps: rectangular tiles, each of which takes its own watts in every query.

The watts of all maps travel beside the parameters, as one array (queries, tiles) under the name
POWERS. The tiles are counted map by map, and within a grid row by row from the least y.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.expressions.parse import suggestion
from rbcli.parameters import queries
from rbcli.parameters.variables import Columns, Variable

POWERS = "powers__"


@dataclass
class PowerMap:
    """The tiles of one [power_map] table, each of which takes from `low` to `high` watts.

    `rectangles` (tiles, 4) holds each tile's least x, least y, greatest x and greatest y, in the
    mesh's coordinates. `shape` is that of one query's watts: the tiles along y and along x for a
    grid, or the number of blocks for a floorplan. Only a floorplan has names in `blocks`.
    """

    name: str
    rectangles: Array
    shape: list[int]
    low: float
    high: float
    blocks: list[str] = field(default_factory=list)

    @property
    def size(self) -> int:
        return len(self.rectangles)

    @property
    def sides(self) -> Array:
        """Each tile's width and height. A tile on a line has its length for both."""
        sides = self.rectangles[:, 2:] - self.rectangles[:, :2]
        return np.where(sides > 1e-9 * sides.max(), sides, sides.max(axis=1, keepdims=True))

    @property
    def names(self) -> list[str]:
        """The name of each tile. In a grid, x3_y0 is the fourth tile of the first row."""
        return self.blocks or [f"x{i}_y{j}" for j, i in np.ndindex(*self.shape)]

    def checked(
        self, given: Any, extrapolate: bool, place: Callable[[int], str] | None = None
    ) -> Array:
        """Return a caller's watts as (rows, tiles). `place` names a row in a message."""
        key, shape = f"powers of {self.name}", tuple(self.shape)
        if isinstance(given, Mapping):
            given = self._by_name(given)
        try:
            own_shape = np.shape(given)
        except ValueError as error:
            raise InputError(f"{key}: the rows differ in length.", self.expected) from error
        if shape not in (own_shape, own_shape[1:]):
            raise InputError(f"{key}: the array has the shape {own_shape}.", self.expected)
        watts = queries.numbers(key, given, len(own_shape)).reshape(-1, self.size)
        allowed = Variable(self.name, self.low, self.high, self.low)
        if extrapolate or not watts.size or allowed.contains(np.r_[watts.min(), watts.max()]).all():
            return watts
        row, tile = np.argwhere(~allowed.contains(watts))[0].tolist()
        refusal = InputError(
            f"{key}: {watts[row, tile]:.15g} W in {self.names[tile]} is outside the range "
            f"[{self.low:g}, {self.high:g}].",
            "Give each tile's power in watts, within the range; or allow others with "
            "--extrapolate (Python: extrapolate=True).",
        )
        where = place(row) if place else f"Map at index {row}"
        raise refusal.at(where) if len(watts) > 1 else refusal

    @property
    def expected(self) -> str:
        """A sentence that says which shape the watts must have."""
        if self.blocks:
            return f"Give one value for each of the {self.size} blocks, in the floorplan's order."
        return (
            f"Give {self.shape[0]} rows (along y) of {self.shape[1]} values (along x), with the "
            "first row at the least y."
        )

    def _by_name(self, given: Mapping[str, Any]) -> Array:
        """Arrange watts that are given by the tiles' names in the map's own shape."""
        names = self.names
        for name in sorted(map(str, given.keys() - set(names))):
            raise InputError(
                f"The power map {self.name} has no block '{name}'.",
                suggestion(name, names, "blocks"),
            )
        if missing := [name for name in names if name not in given]:
            raise InputError(
                f"powers of {self.name}: there is no value for {', '.join(missing[:5])}"
                + (f" and {len(missing) - 5} more." if len(missing) > 5 else "."),
                "Give every block its watts, also where they are 0.",
            )
        columns = {name: queries.numbers(name, given[name], 1) for name in names}
        count = queries.common_length(columns)
        table = np.column_stack([np.broadcast_to(column, count) for column in columns.values()])
        return table.reshape(count, *self.shape)


def find_map(maps: Sequence[PowerMap], name: str) -> PowerMap:
    if not maps:
        raise InputError("This model has no power map.", "Leave the powers out.")
    for power_map in maps:
        if power_map.name == name:
            return power_map
    names = [power_map.name for power_map in maps]
    raise InputError(f"Unknown power map '{name}'.", suggestion(str(name), names, "power maps"))


def checked_powers(maps: Sequence[PowerMap], given: Any, extrapolate: bool) -> Array:
    """Check the `powers` that a caller gives for every map. Return them as (rows, all tiles)."""
    if not isinstance(given, Mapping | None):
        raise InputError("The powers need the name of their map.", "Give a dict, by that name.")
    watts = {n: find_map(maps, n).checked(own, extrapolate) for n, own in (given or {}).items()}
    for power_map in (power_map for power_map in maps if power_map.name not in watts):
        name = power_map.name
        raise InputError(
            f"No powers for the power map {name}.",
            f'Give them with --powers {name}=FILE (Python: powers={{"{name}": array}}).',
        )
    count = queries.common_length({f"the power map {name}": own for name, own in watts.items()})
    parts = [np.broadcast_to(watts[each.name], (count, each.size)) for each in maps]
    return parts[0] if len(parts) == 1 else np.hstack([np.zeros((count, 0)), *parts])


def tile_ranges(maps: Sequence[PowerMap]) -> list[slice]:
    """Where the tiles of each map lie among all tiles."""
    ends = np.cumsum([0, *(power_map.size for power_map in maps)]).tolist()
    return [slice(ends[index], ends[index + 1]) for index in range(len(maps))]


def by_map(maps: Sequence[PowerMap], values: Array) -> Columns:
    """Split `values` (..., all tiles) into one array for each map, in the shape of its watts."""
    return {
        power_map.name: values[..., tiles].reshape(*values.shape[:-1], *power_map.shape)
        for power_map, tiles in zip(maps, tile_ranges(maps), strict=True)
    }


def watts_from_unit(maps: Sequence[PowerMap], unit: Array) -> Array:
    """Map `unit` (rows, all tiles) from [0, 1] onto the ranges. 0 is the end nearer to 0 W."""
    ends = [sorted((each.low, each.high), key=abs) for each in maps]
    near, far = np.repeat(ends, [each.size for each in maps], axis=0).T
    return near + (far - near) * unit


def usual_powers(maps: Sequence[PowerMap]) -> Columns:
    """Watts to show where the user has given none: a quarter of the range, in every tile."""
    return {each.name: watts_from_unit([each], np.array(0.25)).reshape(each.shape) for each in maps}


def draw_powers(maps: Sequence[PowerMap], count: int, rng: np.random.Generator) -> Columns:
    """Draw random maps, under the name POWERS. Without power maps, the result is empty.

    The first map is even. A quarter of the others have a single hot tile. In the rest, a random
    share of the tiles is on, at random levels.
    """
    if not maps:
        return {}
    tiles = sum(power_map.size for power_map in maps)
    shares = np.where(rng.random(count) < 0.25, 0, (2 * rng.random(count)).clip(max=1) ** 2)
    unit = rng.random((count, tiles)) * (rng.random((count, tiles)) < shares[:, None])
    unit[np.arange(count), rng.integers(tiles, size=count)] = 1
    unit[:1] = 0.5
    return {POWERS: watts_from_unit(maps, unit)}


def tile_variables(maps: Sequence[PowerMap]) -> list[Variable]:
    """Each tile's watts as a variable, under the name MAP.TILE that the exports give it."""
    return [
        Variable(f"{each.name}.{tile}", each.low, each.high, min(each.low, each.high, key=abs))
        for each in maps
        for tile in each.names
    ]
