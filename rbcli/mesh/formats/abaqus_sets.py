"""The named sets of an Abaqus input file."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.mesh.formats import raw
from rbcli.mesh.formats.abaqus_cards import Card


class Sets:
    """Sets of node or element numbers. Abaqus ignores the letter case of their names."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}
        self.parts: dict[str, list[Array]] = defaultdict(list)
        self.qualified: dict[str, str] = {}

    def add(self, name: str | None, numbers: Array) -> None:
        if not name:
            return
        if qualified := self.qualified.pop(name.lower(), None):
            self.names[qualified.lower()] = qualified
            self.parts[qualified] = self.parts.pop(self.names.pop(name.lower()))
        self.parts[self.names.setdefault(name.lower(), name)].append(numbers)

    def end_instance(self, instance: str) -> None:
        """The assembly may use a name again, for another set. The part's then is INSTANCE.NAME."""
        self.qualified = {key: f"{instance}.{name}" for key, name in self.names.items()}

    def resolve(self, items: list[str]) -> Array:
        """Each item is a number or the name of a set, perhaps after the instance's name."""
        numbers, parts = [], []
        for item in filter(None, items):
            local = item.partition(".")[2] or item
            if local.isdigit() and item.lower() not in self.names:
                numbers.append(int(local))
            elif name := self.names.get(item.lower()) or self.names.get(local.lower()):
                parts += self.parts[name]
            else:
                raise InputError(f"The set {item} is used but not defined.", raw.EXPORT_AGAIN)
        return np.concatenate([np.array(numbers, dtype=np.int64), *parts])

    def add_card(self, card: Card) -> None:
        name = card.options[card.keyword]
        if "generate" not in card.options:
            self.add(name, self.resolve([item for row in card.rows() for item in row]))
            return
        for row in card.rows():
            first, last, *step = map(int, filter(None, row))
            self.add(name, np.arange(first, last + 1, step[0] if step else 1))

    def items(self) -> Iterator[tuple[str, Array]]:
        return ((name, np.concatenate(parts)) for name, parts in self.parts.items())
