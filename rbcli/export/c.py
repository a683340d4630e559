"""A model as one C file and its header: the kernel's source, then the model's numbers."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from string import Template
from textwrap import fill

import numpy as np

from rbcli.arrays import Indices
from rbcli.errors import InputError
from rbcli.export.interface import Interface
from rbcli.files.atomic import replacing_together
from rbcli.kernel.tape import SOURCE, pooled
from rbcli.online.bundle import Bundle
from rbcli.version import __version__

MARK = "/* Written by rbdo"


@dataclass
class Sources:
    """The texts of the two files, and the number of doubles that a call works in.

    `source` holds a copy of `header`, so that it compiles alone.
    """

    header: str
    source: str
    work: int


def template(name: str) -> Template:
    return Template(Path(__file__).with_name(name).read_text("ascii"))


def identifier(text: str) -> str:
    """A name of letters, digits and underscores that C, FMI and SPICE all accept."""
    name = re.sub("[^A-Za-z0-9]+", "_", text).strip("_")
    return name if name[:1].isalpha() else f"model_{name}"


def write(path: Path, interface: Interface, prefix: str) -> dict[str, object]:
    header, texts = path.with_suffix(".h"), sources(interface, prefix)
    with replacing_together(path) as temporary_for:
        temporary_for(path).write_text(texts.source, "ascii")
        temporary_for(header).write_text(texts.header, "ascii")
    return {"header": str(header), "work_bytes": 8 * texts.work}


def check_prefix(prefix: str) -> None:
    if not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", prefix):
        raise InputError(
            f"--prefix: {prefix!r} cannot begin a name in C.",
            "Give a letter, then letters, digits or underscores.",
        )


def sources(interface: Interface, prefix: str) -> Sources:
    """Fill in the templates. `prefix` begins the name of each function."""
    bundle, programs = interface.bundle, interface.programs
    parameters, outputs = interface.parameters, interface.outputs
    numbers, steps = pooled(programs)
    work = max(program.registers for program in programs)
    names = interface.substitutions | {"prefix": prefix, "PREFIX": prefix.upper()}
    header = template("model.h.in").substitute(
        names,
        title=f"{MARK} {__version__} for the problem {_comment(bundle.problem_name)}",
        legend="\n".join(f" * {_comment(line)}".rstrip() for line in _legend(interface)),
        parameters=len(parameters),
        outputs=len(outputs),
        work=work,
        functions=template(f"{interface.template}.h.in").substitute(names),
    )
    starts = np.cumsum([0, *map(len, steps)])
    model = template("model.c.in").substitute(
        names,
        parameter_names="".join(f"{_string(p.name)}, " for p in parameters),
        output_names="".join(f"{_string(name)}, " for name in outputs),
        numbers=listed(doubles(numbers), 4),
        steps=listed(map(str, np.concatenate(steps).tolist()), 16),
        stages=", ".join(
            f"{{{starts[i]}, {len(p.steps)}, {p.first}}}" for i, p in enumerate(programs)
        ),
        functions=template(f"{interface.template}.c.in").substitute(names),
    )
    return Sources(header, "\n".join([header, SOURCE, model]), work)


def caution(bundle: Bundle) -> str | None:
    terms = bundle.model.point_terms
    keys = ", ".join(term.nonlinearity.key for term in terms if term.nonlinearity.conducts)
    return f"{keys} depends on u, so every exported bound is infinite." if keys else None


def _legend(interface: Interface) -> list[str]:
    bundle = interface.bundle
    lines = [
        f"parameters[{i}]  {p.name}, from {p.low} to {p.high}"
        for i, p in enumerate(interface.parameters)
    ]
    lines += [f"inputs[{i}]  {p.name}" for i, p in enumerate(interface.inputs)]
    lines += [f"outputs[{i}]  {name}" for i, name in enumerate(interface.outputs)]
    notes = [*bundle.notices, *filter(None, [caution(bundle)])]
    if bundle.model.expansion.is_estimated:
        notes += ["The share of interpolation (EIM) in each bound is estimated, not proved."]
    return lines + [line for note in notes for line in ("", *fill(note, 95).splitlines())]


def doubles(numbers: Indices) -> list[str]:
    """The numbers as C literals that read back exactly."""
    special = {"inf": "INFINITY", "-inf": "-INFINITY", "nan": "NAN", "0.0": "0"}
    return [special.get(text, text) for text in map(repr, numbers.tolist())]


def listed(items: Iterable[str], width: int) -> str:
    texts = list(items)
    return ",\n".join("    " + ", ".join(texts[i : i + width]) for i in range(0, len(texts), width))


def _string(text: str) -> str:
    """A C literal of the UTF-8 bytes, in which nothing can end the string or form a trigraph."""
    plain = (chr(b) if re.fullmatch(rb"\w", bytes([b])) else f"\\{b:03o}" for b in text.encode())
    return f'"{"".join(plain)}"'


def _comment(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9 _.,:;()\[\]+='%-]", "_", text)
