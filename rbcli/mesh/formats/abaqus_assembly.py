"""The parts, instance and assembly that Abaqus/CAE wraps around a mesh."""

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.mesh.formats.abaqus_cards import Card


def single_instance(cards: list[Card]) -> tuple[list[Card], list[list[str]]]:
    """The cards without the parts that are not used, and the data that place the instance."""
    instances = [card for card in cards if card.keyword == "instance"]
    parts = [card for card in cards if card.keyword == "part"]
    if len(bodies := instances or parts) > 1:
        names = ", ".join(card.options.get("name", "?") for card in bodies)
        raise InputError(
            f"The file has {len(bodies)} {bodies[0].keyword}s ({names}), each with nodes of its "
            "own, so they do not form one conforming mesh.",
            "Merge them into one part (in Abaqus/CAE: Instance > Merge/Cut), and export again.",
        )
    keywords = [card.keyword for card in cards]
    for keyword in ("part", "instance", "assembly"):
        if keywords.count(keyword) != keywords.count(f"end {keyword}"):
            raise EOFError(f"*{keyword.upper()} has no *END {keyword.upper()}")
    if not instances:
        return cards, []
    kept, scope = [], None
    for card in cards:
        if card.keyword in ("part", "assembly", "instance"):
            scope = card.keyword
            used = card.options.get("name", "").lower() == instances[0].options["part"].lower()
            if scope == "part" and not used:
                scope = "unused"
        elif card.keyword == "end instance":
            scope = "assembly"
            kept.append(Card(card.keyword, instances[0].options))
        elif card.keyword in ("end part", "end assembly"):
            scope = None
        elif scope != "unused" and not (scope == "assembly" and _is_reference_point(card)):
            kept.append(card)
        elif scope == "assembly" and card.keyword in ("nset", "elset"):
            kept.append(Card(card.keyword, card.options))  # empty, as other sets may name it
    return kept, instances[0].rows()


def _is_reference_point(card: Card) -> bool:
    """The assembly numbers its own nodes from 1 again, and they belong to no cell."""
    if card.keyword in ("nset", "elset") and "instance" not in card.options:
        return bool(card.lines) and all(x.isdigit() for row in card.rows() for x in row if x)
    return card.keyword == "node"


def placed(points: Array, rows: list[list[str]]) -> Array:
    """Translate, and then rotate about the line through two points by an angle in degrees."""
    from scipy.spatial.transform import Rotation

    shift, *rotation = (np.array([float(x or 0) for x in [*row, "", ""]]) for row in rows)
    points = points + shift[:3]
    for values in rotation:
        origin, axis = values[:3], values[3:6] - values[:3]
        turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * values[6], degrees=True)
        points = turn.apply(points - origin) + origin
    return points
