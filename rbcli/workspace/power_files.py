"""The files of `--powers`: a grid of numbers, a `.npy` array, or a table with the tiles' names."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError, naming
from rbcli.expressions.parse import suggestion
from rbcli.files.binary import read_npy
from rbcli.files.tables import read_table
from rbcli.files.text import read_text, reading
from rbcli.parameters.power_maps import PowerMap, find_map

Notice = Callable[[str], None]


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
    extrapolate: bool,
    notice: Notice,
    encoding: str | None = None,
    decimal: str | None = None,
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
        elif _is_table(power_map, text := read_text(path, encoding)):
            others = [block for other in maps if other is not power_map for block in other.blocks]
            known = [*dict.fromkeys([*power_map.names, *others, "time"])]
            table = read_table(path, [], known, encoding=encoding, decimal=decimal, notice=notice)
            for column in table.extras:
                raise InputError(
                    f"{path}: the power map {name} has no block '{column}'.",
                    suggestion(column, power_map.names, "blocks"),
                )
            given = {n: table.numbers[n] for n in power_map.names if n in table.numbers}
            times, rows = table.numbers.get("time"), table.rows
        else:
            given = _grid(path, text, power_map, decimal)
        with naming(path):
            labels = None if rows is None else [f"row {row}" for row in rows].__getitem__
            watts = power_map.checked(given, extrapolate, labels)
        files[name] = PowerFile(path, watts.reshape(-1, *power_map.shape), times)
    return files


def _lines(text: str) -> list[tuple[int, str]]:
    """The lines that are neither empty nor comments, with their numbers."""
    numbered = enumerate((line.strip() for line in text.splitlines()), 1)
    return [(number, line) for number, line in numbered if line and line[0] not in "#%"]


def _is_words(line: str) -> bool:
    return bool(re.search(r"[^\W\deE]", line)) and not re.match(r"[-+]?[\d.]", line)


def _is_table(power_map: PowerMap, text: str) -> bool:
    """Whether the file has a header of names. A grid of numbers may have a title instead."""
    if power_map.blocks:
        return any(_is_words(line) for _, line in _lines(text[:10_000])[:1])
    return bool(re.search(r"\bx\d+_y\d+\b", text))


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
