"""Groups from cell arrays, for the formats that have no other place for them."""

import re

import numpy as np

from rbcli.arrays import Array
from rbcli.mesh.formats.raw import Block, Label, rows_by_value

MAX_VALUES = 1000  # an array with more, and no telling name, numbers cells and not materials
_TELLING = re.compile(r"physical|mat|region|domain|marker|tag|ref$|label|group|entity|attribute")
_BOOKKEEPING = re.compile(
    r"^vtk|^gmsh:(?!physical)|global|original|pedigree|^bulk_|^(cell_?)?ids?$"
)


def add_groups(blocks: list[Block], arrays: dict[str, list[Array]]) -> list[str]:
    """Give the blocks groups from `arrays`, which hold values for each block. Returns notices.

    The likeliest array gives the group numbers. Any other gives names, such as "layer=2".
    """
    ranked = []
    for name, parts in arrays.items():
        if not blocks or [part.size for part in parts] != [len(b.nodes) for b in blocks]:
            continue
        values = np.concatenate([part.ravel() for part in parts])
        if values.dtype.kind not in "iuf" or _BOOKKEEPING.search(name.lower()):
            continue
        is_float, is_telling = values.dtype.kind == "f", bool(_TELLING.search(name.lower()))
        if is_float and not (np.isfinite(values).all() and (values == np.round(values)).all()):
            continue
        if is_telling or len(np.unique(values)) <= MAX_VALUES:
            ranked.append((is_float, not is_telling, name))
    ranked.sort(key=lambda entry: entry[:2])
    names = [name for rank, (is_float, _, name) in enumerate(ranked) if not (rank and is_float)]
    for name in names:
        for block, part in zip(blocks, arrays[name], strict=True):
            for value, rows in rows_by_value(part.ravel()):
                # FEniCS marks what is in no group with the largest integer.
                if abs(value) < 2**31 - 1 and (value or name not in ("gmsh:physical", "cell_tags")):
                    label: Label = (None, value) if name == names[0] else (f"{name}={value}", None)
                    block.groups[label] = rows
    if len(names) < 2:
        return []
    return [
        f"Group numbers come from the cell array {names[0]}. "
        f'Other arrays give groups with names of the form "{names[1]}=1".'
    ]
