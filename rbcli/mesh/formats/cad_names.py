"""The names of a CAD file's bodies and faces.

Gmsh labels a body with a path of assemblies and parts, joined by slashes that a name may also
hold. It knows no name of a body, and labels no body of a part that has several. So the names in a
STEP file are read from the file itself, and Gmsh's labels serve where the file gives none.
"""

import re
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from rbcli.arrays import AnyArray
from rbcli.mesh.drawing import Entity
from rbcli.mesh.formats.raw import Alias, Label, listing
from rbcli.mesh.formats.step import Body, StepFile

WORDS = {3: "solid", 2: "face", 1: "edge"}
_GENERATED = re.compile(r"Open CASCADE .*|Shapes|SOLID|COMPOUND|SHELL|FACE|NONE|=>.*|#\d+|")
_SAME = 1e-7  # of a body's size: two imports of it differ by no more than rounding


def label_name(gmsh: Any, entity: Entity, number: int) -> str:
    """The innermost name in Gmsh's label, or else one such as solid_1."""
    path = [part.strip() for part in gmsh.model.getEntityName(*entity).split("/")]
    given = [part for part in path if not (_GENERATED.fullmatch(part) or part.isdigit())]
    return given[-1] if given else f"{WORDS[entity[0]]}_{number}"


def step_bodies(
    gmsh: Any, path: Path, entities: list[Entity], notices: list[str]
) -> dict[Entity, Body]:
    """Which of the file's bodies each of the model's entities is a copy of.

    OpenCASCADE does not tell. So the bodies are numbered from 1, and for each binary digit the
    file is imported again with only the bodies whose number has that digit. The imports in which
    an entity is found spell the number of its body.
    """
    step, dimension = StepFile(path.read_bytes()), entities[0][0]
    bodies = step.bodies(dimension)
    if not bodies or len(bodies) == len(entities) == 1:
        return dict(zip(entities, bodies, strict=False))
    from scipy.spatial import KDTree  # Importing it takes longer than listing a plain part.

    shapes = KDTree(_shapes(gmsh, entities))
    tolerances = _SAME * shapes.data[:, 0]
    numbers = np.zeros(len(entities), dtype=int)
    # An entity of no body is in every import, so no body may have that number.
    for digit in (2**power for power in range((len(bodies) + 1).bit_length())):
        others = {body.record for number, body in enumerate(bodies, 1) if not number & digit}
        distances, nearest = shapes.query(_imported(gmsh, step.without(others), dimension))
        if (distances > tolerances[nearest]).any():
            notices.append("The names of its bodies are left out: they could not be matched.")
            return {}
        numbers[nearest] += digit
    is_distinct = shapes.query(shapes.data, k=2)[0][:, 1] > tolerances  # else the bodies coincide
    originals = {
        entity: bodies[number - 1]
        for entity, number in zip(entities, numbers * is_distinct, strict=True)
        if 1 <= number <= len(bodies)
    }
    arrived = set(originals.values())
    if (lost := [body for body in bodies if body not in arrived]) and is_distinct.all():
        names = (
            f"{_typed(body.name) or _typed(body.part)} #{body.record}".strip() for body in lost
        )
        notices.append(
            f"OpenCASCADE made no {WORDS[dimension]} of {len(lost)} of the file's {len(bodies)} "
            f"bodies, which are left out: {listing(names)}. Repair them in a CAD program."
        )
    return originals


def body_names(
    former: dict[Entity, str], bodies: dict[Entity, Body], notices: list[str]
) -> tuple[dict[Entity, str], list[Alias]]:
    """Each entity's name, and its other names. `former` holds those from Gmsh's labels.

    A part's only body is named as the part, and one of several by its own name.
    """
    parts = {entity: _typed(body.part) for entity, body in bodies.items()}
    owners = defaultdict(set)
    for entity, name in (*former.items(), *parts.items()):
        owners[name].add(entity)
    names, others, old = {}, defaultdict(list), defaultdict(list)
    for entity, label in former.items():
        typed = []
        if body := bodies.get(entity):
            part, own = parts[entity], _typed(body.name)
            if own and owners[own] and entity not in owners[own]:  # that name selects other bodies
                own = f"{part or label}/{own}"
            typed = [*filter(None, (part, own) if body.is_alone else (own, part))]
        name = names[entity] = typed[0] if typed else label
        group: Label = (name, entity[1])
        for other in typed:
            others[other].append(group)
        old[label].append(group)
        if name.isdigit() and int(name) != entity[1] and (entity[0], int(name)) in former:
            notices.append(
                f'Group {entity[1]} has the name "{name}". `group = "{name}"` selects it, and '
                f"`group = {name}` selects the group of that number."
            )
    aliases = [Alias(name, groups, is_former=False) for name, groups in others.items()]
    return names, aliases + [Alias(name, groups, is_former=True) for name, groups in old.items()]


def _typed(name: str) -> str:
    """Return the name if a person gave it, and not if a program made it up."""
    return "" if _GENERATED.fullmatch(name) else name


def _imported(gmsh: Any, content: bytes, dimension: int) -> AnyArray:
    """The `_shapes` of a STEP file's entities. The current model stays as it is."""
    current = gmsh.model.getCurrent()
    gmsh.model.add("some bodies")
    with TemporaryDirectory() as folder:
        (path := Path(folder, "bodies.step")).write_bytes(content)
        gmsh.model.occ.importShapes(str(path), False)
    shapes = _shapes(gmsh, gmsh.model.occ.getEntities(dimension))
    gmsh.model.remove()
    gmsh.model.setCurrent(current)
    return shapes


def _shapes(gmsh: Any, entities: list[Entity]) -> AnyArray:
    """A row of lengths by which to know each entity: its size, its centre and its bounding box."""
    occ = gmsh.model.occ
    rows = [
        [abs(occ.getMass(*e)) ** (1 / e[0]), *occ.getCenterOfMass(*e), *occ.getBoundingBox(*e)]
        for e in entities
    ]
    return np.reshape(rows, (-1, 10))
