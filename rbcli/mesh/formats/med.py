"""MED (Salome, Code_Aster). An element is in one family, and a family in any number of groups."""

from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.mesh.formats import raw
from rbcli.mesh.formats.raw import Block, Label, RawMesh

_TYPES = {
    raw.VERTEX: "PO1",
    raw.LINE: "SE2 SE3 SE4",
    raw.TRIANGLE: "TR3 TR6 TR7",
    raw.QUAD: "QU4 QU8 QU9",
    raw.TETRA: "TE4 T10",
    raw.PYRAMID: "PY5 P13",
    raw.WEDGE: "PE6 P15 P18",
    raw.HEXA: "HE8 H20 H27",
}
_KINDS = {code: kind for kind, codes in _TYPES.items() for code in codes.split()}


def read(path: Path) -> RawMesh:
    with h5py.File(path, "r") as file:
        names = list(file["ENS_MAA"])
        if len(names) != 1:
            raise InputError(
                f"The file holds {len(names)} meshes ({', '.join(names)}).",
                "Export the one to solve on into a file of its own.",
            )
        root = file["ENS_MAA"][names[0]]
        step = root if "NOE" in root else root[min(root)]
        families = root["FAS"] if "FAS" in root else file.get(f"FAS/{names[0]}", {})
        element_families = _group_names(families.get("ELEME", {}))
        mesh = RawMesh(step["NOE/COO"][()].reshape(int(root.attrs["ESP"]), -1).T, [])
        for code, elements in step.get("MAI", {}).items():
            if code not in _KINDS:
                raise InputError(f"MED cells of type {code} are not read.", raw.USE_SUPPORTED_CELLS)
            nodes = elements["NOD"][()].reshape(int(elements["NOD"].attrs["NBR"]), -1, order="F")
            mesh.blocks.append(Block(_KINDS[code], nodes - 1, _groups(elements, element_families)))
        node_groups = _groups(step["NOE"], _group_names(families.get("NOEUD", {})))
        mesh.node_sets = {label: nodes for label, nodes in node_groups.items() if label[0]}
    return mesh


def _group_names(families: Any) -> dict[int, list[str]]:
    names = {}
    for family in families.values():
        rows = family["GRO/NOM"][()] if "GRO" in family else []
        texts = (raw.decode_name(row.tobytes().partition(b"\0")[0]).strip() for row in rows)
        names[int(family.attrs["NUM"])] = list(filter(None, texts))
    return names


def _groups(entities: Any, names: dict[int, list[str]]) -> dict[Label, Array]:
    """A group that is exactly one family has its number. Other families are groups by number."""
    if "FAM" not in entities:
        return {}
    families_with = Counter(name for own in names.values() for name in own)
    parts: dict[Label, list[Array]] = defaultdict(list)
    for family, rows in raw.rows_by_value(entities["FAM"][()]):
        if family == 0:  # in no group
            continue
        own = names.get(family, [])
        if len(own) == 1 and families_with[own[0]] == 1:
            parts[own[0], family].append(rows)
        else:
            parts[None, family].append(rows)
            for name in own:
                parts[name, None].append(rows)
    return {label: np.concatenate(rows) for label, rows in parts.items()}
