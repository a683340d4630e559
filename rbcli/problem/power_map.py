"""The keys of [power_map.NAME]."""

from collections.abc import Mapping
from math import prod
from typing import Annotated, Self

from pydantic import Field, model_validator

from rbcli.errors import InputError
from rbcli.expressions.scope import check_name
from rbcli.problem.shapes import Number
from rbcli.problem.table import Table

# A model needs one trunk vector for each tile, and in time several. Its size grows with the square
# of that number, and the work of building it with the cube.
MAX_TILES, MAX_TILES_IN_TIME = 2048, 256

Count = Annotated[int, Field(ge=1, strict=True)]


class PowerMapTable(Table):
    on: str
    """The boundary or the region that the map heats."""
    tiles: list[Count] | None = None
    """The number of tiles along x and along y. The grid covers the whole place."""
    floorplan: str | None = None
    """A HotSpot floorplan file, whose blocks take the place of a grid."""
    origin: tuple[Number, Number] | None = None
    """Where the floorplan's point (0, 0) lies on the part."""
    range: tuple[Number, Number]
    """The least and the greatest watts of one tile."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self._at_most_one("tiles", "floorplan"):
            raise ValueError('give tiles = [along x, along y], or floorplan = "chip.flp"')
        if self.tiles is not None and len(self.tiles) != 2:
            raise ValueError("tiles needs two counts, along x and along y")
        if self.origin and not self.floorplan:
            raise ValueError("origin places a floorplan; a grid of tiles covers its whole place")
        if self.range[0] >= self.range[1]:
            raise ValueError("range needs the least and then the greatest watts of one tile")
        return self


def check_power_map_tables(
    tables: Mapping[str, PowerMapTable], is_transient: bool, has_data: bool, nonlinear: set[str]
) -> None:
    """Refuse what can be refused without a mesh. `nonlinear` holds the keys that depend on u."""
    for name in tables:
        check_name(key := f"power_map.{name}", name)
        if has_data:
            raise InputError(
                f"{key}: a power map cannot be used with [data] or representative fields.",
                "Move the variables to [parameters].",
            )
        if nonlinear:
            raise InputError(
                f"{key}: a power map needs a linear problem, and {min(nonlinear)} depends on u.",
                "Replace that term by a linear one, such as a film coefficient for radiation.",
            )
    check_tile_count(sum(prod(table.tiles or [0]) for table in tables.values()), is_transient)


def check_tile_count(count: int, is_transient: bool) -> None:
    most, where = (MAX_TILES_IN_TIME, " in time") if is_transient else (MAX_TILES, "")
    if count > most:
        raise InputError(
            f"power_map: there are {count:,} tiles in all, and the limit{where} is {most:,}.",
            "Use larger tiles, or a floorplan that has small blocks only where the power varies.",
        )
