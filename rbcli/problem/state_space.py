"""Expand [state_space] into the tables of an imported system."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from rbcli.errors import InputError, naming
from rbcli.files.state_space import read_state_space

_OWN_TABLES = ("operator", "load", "capacity", "mass", "mesh")


def implied_tables(
    content: dict[str, Any], folder: Path, notice: Callable[[str], None]
) -> dict[str, Any]:
    """The tables that follow from the sizes of the matrices, or none without [state_space]."""
    table = content.get("state_space")
    if not isinstance(table, dict) or not isinstance(file := table.get("file"), str):
        return {}
    for key in (key for key in _OWN_TABLES if key in content):
        raise InputError(f"{key}: [state_space] gives the whole system.", "Remove one of them.")
    with naming("state_space.file"):
        system = read_state_space(folder / file, lambda _: None)
    names = [f"q{j}" for j in range(1, system.b.shape[1] + 1)]
    ranges = [[-1, 1]] * len(names) if system.ranges is None else system.ranges.tolist()
    unranged = [name for name in names if name not in _table(content, "parameters")]
    if system.ranges is None and unranged:
        notice(
            f"{unranged[0]} may range from -1 to 1, like each input that [parameters] does not "
            f"list. For another range, write {unranged[0]} = [LOW, HIGH] there."
        )
    tables = {
        "parameters": dict(zip(names, ranges, strict=True)),
        "operator": [{"file": file, "symmetric": False}],
        "load": [{"file": file, "coefficient": name} for name in names],
        "output": {f"y{i}": {"vector": file} for i in range(1, len(system.c) + 1)},
    }
    for name in _table(content, "output"):
        keys = _table(content["output"], name).keys() - {"unit"}
        if keys != (set() if name in tables["output"] else {"formula"}):
            raise InputError(
                f"output.{name}: the rows of C are the outputs y1 to y{len(system.c)}.",
                "A further output needs another name, and a formula of those.",
            )
    in_time = {"capacity": [{"file": file}], "equation": {"initial": 0}}
    return tables | (in_time if "time" in content else {})


def _table(content: dict[str, Any], key: str) -> dict[str, Any]:
    """The table of that key. Validation refuses a value of another type later."""
    return table if isinstance(table := content.get(key), dict) else {}


def merged(implied: Any, given: Any) -> Any:
    """The implied tables with the user's keys in place of theirs, and the user's other keys."""
    if not (isinstance(implied, dict) and isinstance(given, dict)):
        return given
    return implied | {key: merged(implied.get(key), value) for key, value in given.items()}
