"""The files of `--powers`: a grid of numbers, a `.npy` array, or a table with the tiles' names."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError, naming
from rbcli.expressions.parse import suggestion
from rbcli.files.binary import read_npy
from rbcli.files.logs import TableOptions
from rbcli.files.text import read_text, reading
from rbcli.parameters.power_maps import POWERS, PowerMap, find_map
from rbcli.parameters.variables import Columns
from rbcli.progress import Notice
from rbcli.system.history import History, check_times


class PowerFile(NamedTuple):
    """The `watts` (rows, the map's shape) in a file, and its column of `times` if it has one."""

    path: Path
    watts: Array
    times: Array | None = None


def power_paths(texts: Sequence[str] | None) -> dict[str, Path]:
    """Split each `--powers NAME=FILE` into the map's name and the path."""
    paths: dict[str, Path] = {}
    for text in texts or ():
        name, _, path = text.partition("=")
        if not path or name.strip() in paths:
            raise InputError(
                f"--powers {text}: it needs the name of a power map, and a file.",
                "Write --powers NAME=FILE once for each map.",
            )
        paths[name.strip()] = Path(path)
    return paths


def read_power_files(
    maps: Sequence[PowerMap],
    paths: Mapping[str, Path],
    tables: TableOptions,
    extrapolate: bool,
    notice: Notice,
) -> dict[str, PowerFile]:
    """Read and check each map's file. One table may hold the blocks of several floorplans."""
    files = {}
    for name, path in paths.items():
        with naming("--powers"):
            power_map = find_map(maps, name)
        given: Array | dict[str, Array]
        times, rows = None, None
        if path.suffix.lower() == ".npy":
            with reading(path) as file:
                given = read_npy(path, file)
        elif _is_table(power_map, tables, text := read_text(path, tables.encoding)):
            others = [block for other in maps if other is not power_map for block in other.blocks]
            known = [*dict.fromkeys([*power_map.names, *others, "time"])]
            table = tables.read(path, [], known, notice)
            for column in table.extras:
                raise InputError(
                    f"{path}: the power map {name} has no block '{column}'.",
                    suggestion(column, power_map.names, "blocks"),
                )
            given = {n: table.numbers[n] for n in power_map.names if n in table.numbers}
            times, rows = table.numbers.get("time"), table.rows
        else:
            given = _grid(path, text, power_map, tables.decimal)
        with naming(path):
            labels = None if rows is None else [f"row {row}" for row in rows].__getitem__
            watts = power_map.checked(given, extrapolate, labels)
        files[name] = PowerFile(path, watts.reshape(-1, *power_map.shape), times)
    return files


def with_power_traces(
    history: History | None, files: Mapping[str, PowerFile], tables: TableOptions
) -> tuple[History | None, Columns]:
    """Put the maps that change and the `history` of the parameters on the same rows of time.

    Return that history, and each map's watts: with a row for each of its rows, or else just one.
    """
    powers, parts = {name: file.watts for name, file in files.items()}, [history] if history else []
    for name, (path, watts, times) in files.items():
        if times is None and tables.interval:
            times = tables.even_times(path, len(watts))
        elif times is None and len(watts) == 1:
            continue
        elif times is None and history and len(history.times) == len(watts):
            parts.append(replace(history, columns={_key(name): watts.reshape(len(watts), -1)}))
            continue
        elif times is None:
            raise InputError(
                f"{path} has {len(watts):,} sets of powers, and no times.",
                "Give the time that each lasts with --interval, or add a column time.",
            )
        with naming(path):
            check_times(times, "set {}".format)
        parts.append(
            History(times, {_key(name): watts.reshape(len(watts), -1)}, tables.holds(path))
        )
    if not parts:
        return None, powers
    joined = _joined(parts)
    for name in (name for name in files if _key(name) in joined.columns):
        powers[name] = joined.columns.pop(_key(name)).reshape(-1, *powers[name].shape[1:])
    return joined, powers


def _key(name: str) -> str:
    return f"{name} {POWERS}"


def _joined(parts: list[History]) -> History:
    """One history with all columns. Beside a part that is linear, a held one jumps at each row."""
    times, hold = np.unique(np.concatenate([p.times for p in parts])), all(p.hold for p in parts)
    after = np.ones(len(times), bool)
    if not hold:
        times = times[times <= min(part.times[-1] for part in parts if not part.hold)]
        jumps = [p.times[1:] if p.hold else p.times[1:][np.diff(p.times) == 0] for p in parts]
        times = times.repeat(1 + np.isin(times, np.concatenate(jumps)))
        after = np.r_[np.diff(times) > 0, True]
    columns = {name: own for part in parts for name, own in part.at(times, after, 0).items()}
    return History(times, columns, hold)


def _lines(text: str) -> list[tuple[int, str]]:
    """The lines that are neither empty nor comments, with their numbers."""
    numbered = enumerate((line.strip() for line in text.splitlines()), 1)
    return [(number, line) for number, line in numbered if line and line[0] not in "#%"]


def _is_words(line: str) -> bool:
    return bool(re.search(r"[^\W\deE]", line)) and not re.match(r"[-+]?[\d.]", line)


def _is_table(power_map: PowerMap, tables: TableOptions, text: str) -> bool:
    """Whether the file has a header of names. A grid of numbers may have a title instead."""
    if power_map.blocks:
        return any(_is_words(line) for _, line in _lines(text[:10_000])[:1])
    return bool(re.search(r"\bx\d+_y\d+\b", " ".join([text[:10_000], *tables.columns.values()])))


def _grid(path: Path, text: str, power_map: PowerMap, decimal: str | None) -> Array:
    """Read rows of numbers. A title is skipped, and so is a row that only states the shape."""
    lines, rows = _lines(text), list[list[float]]()
    has_title = bool(lines) and _is_words(lines[0][1])
    has_commas = decimal == "," or (not decimal and any(";" in line for _, line in lines))
    for number, line in lines[has_title:]:
        cells = re.split(r"\s*[,;]\s*|\s+", (line.replace(",", ".") if has_commas else line))
        try:
            rows.append([float(cell) for cell in cells[: len(cells) - (not cells[-1])]])
        except ValueError as error:
            cause = f"{path}, line {number}: it has something else than numbers ({error})."
            raise InputError(cause, power_map.expected) from error
    if (
        has_title
        and len(rows) == power_map.shape[0] + 1
        and sorted(rows[0]) == sorted(power_map.shape)
    ):
        del rows[0]
    if len(widths := {len(row) for row in rows}) != 1:
        cause = "its rows differ in length" if widths else "it has no numbers"
        raise InputError(f"{path}: {cause}.", power_map.expected)
    return (
        np.ravel(rows) if power_map.blocks and widths == {1} != {power_map.size} else np.array(rows)
    )
