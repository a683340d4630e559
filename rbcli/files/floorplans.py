"""Floorplans in HotSpot's .flp format."""

from math import isfinite
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.files.text import read_text

# Floorplans are written with a few digits, so edges that should meet may differ by this share of
# the smaller block's side.
ROUNDING = 5e-3
_LINE = "Each line is: name, width, height, left x and bottom y, in metres."


class Floorplan(NamedTuple):
    """The blocks' names and `rectangles` (blocks, 4), as in PowerMap.

    `has_materials` says that some lines go on with a specific heat and a resistivity.
    """

    names: list[str]
    rectangles: Array
    has_materials: bool


def read_floorplan(path: Path) -> Floorplan:
    blocks, has_materials = dict[str, list[float]](), False
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if not (words := line.partition("#")[0].split()):
            continue
        place, name = f"{path}, line {number}", words[0]
        try:
            width, height, left, bottom, *material = map(float, words[1:])
        except ValueError as error:
            raise InputError(f"{place}: {line.strip()!r:.80} is not a block.", _LINE) from error
        if not (isfinite(width + height + left + bottom) and min(width, height) > 0):
            raise InputError(f"{place}: {name} needs a positive width and height.", _LINE)
        if name in blocks:
            raise InputError(f"{place}: two blocks are named {name}.", "Rename one of them.")
        blocks[name] = [left, bottom, left + width, bottom + height]
        has_materials |= bool(material)
    if not blocks:
        raise InputError(f"{path} has no blocks.", _LINE)
    return Floorplan([*blocks], np.array([*blocks.values()]), has_materials)


def refuse_overlaps(path: Path, floorplan: Floorplan) -> None:
    low, high = floorplan.rectangles[:, :2], floorplan.rectangles[:, 2:]
    for index, name in enumerate(floorplan.names):
        shared = np.minimum(high[index], high[:index]) - np.maximum(low[index], low[:index])
        sides = np.minimum(high[index] - low[index], high[:index] - low[:index])
        for other in np.flatnonzero((shared > ROUNDING * sides).all(axis=1)):
            raise InputError(
                f"{path}: the blocks {floorplan.names[other]} and {name} overlap, by "
                f"{shared[other, 0]:.3g} in x and {shared[other, 1]:.3g} in y.",
                f"Move or shrink one of them. {_LINE}",
            )
