"""Write docs/flags.md and docs/keys.md from the code: python docs/tools/reference.py

A flag's description is its `--help` text. A key's description is the string under its field in the
pydantic table. tests/test_docs.py fails if a committed page differs from what this script writes.
"""

import ast
import inspect
import json
import typing
from functools import cache
from itertools import groupby, pairwise
from pathlib import Path

import typer
from pydantic import BaseModel

from rbcli.cli.main import app
from rbcli.physics.equations import EQUATIONS
from rbcli.problem.schema import STAGE_TABLES, Document

DOCS = Path(__file__).parent.parent
NOTE = "<!-- `make reference` writes this page from the code. Do not edit it by hand. -->"
GUIDES = {
    "data": "data.md",
    "random_field": "random-fields.md",
    "definitions": "problem-file.md#expressions",
    "mesh": "meshes.md",
    "region": "problem-file.md#selectors",
    "boundary": "problem-file.md#boundary-conditions",
    "contact": "problem-file.md#contacts",
    "source": "problem-file.md#totals",
    "power_map": "power-maps.md",
    "output": "problem-file.md#outputs",
    "map": "problem-file.md#moving-geometry",
    "time": "time.md",
    "operator": "imported.md",
    "state_space": "imported.md#a-state-space",
}
SAME_KEYS = {
    "data": ("parameters", "It has the keys of `[parameters.NAME]`."),
    "region": ("equation", "It has the keys of `[equation]`, and one of these selectors."),
    "capacity": ("operator", "It has the keys of `[[operator]]`."),
}
COMMANDS = typer.main.get_command(app).commands


def markdown_table(header, rows):
    """Return a table without the columns that are empty throughout."""
    kept = [i for i in range(len(header)) if any(row[i] for row in rows)]
    lines = [[row[i].replace("|", "\\|") for i in kept] for row in (header, *rows)]
    lines.insert(1, ["---"] * len(kept))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if rows else ""


def default_of(field):
    if field.is_required():
        return "required"
    is_plain = isinstance(field.default, int | float | str) and field.default != ""
    return f"`{json.dumps(field.default)}`" if is_plain else ""


def stage_fields(command):
    """Return the fields of the problem file's table for a command, if it has one."""
    return Document.model_fields[command].annotation.model_fields if command in STAGE_TABLES else {}


def flag_row(command, flag):
    if flag.param_type_name == "argument":
        return [f"`{flag.metavar}`", flag.help, ""]
    names = "/".join(flag.opts + flag.secondary_opts)
    field = stage_fields(command).get(flag.name)
    default = default_of(field).replace('"', "") if field else "required" * flag.required
    if field and flag.secondary_opts:
        default = f"`{(flag.opts if field.default else flag.secondary_opts)[0]}`"
    elif type(flag.default) is int:
        default = f"`{flag.default}`"
    if (command, flag.name) == ("eim", "tol"):
        default = "from the greedy's"
    return [f"`{names} {flag.metavar}`" if flag.metavar else f"`{names}`", flag.help, default]


def flags_page():
    parts = [
        "# Commands and flags",
        NOTE,
        "This page lists what `rbdo COMMAND --help` prints. [The command line](commands.md) "
        "explains\nhow the commands work together. A flag of a stage overrides the key of that "
        "name in the\n[stage's table](keys.md#settings-of-the-stages) of the problem file, which "
        "overrides the default here.",
    ]
    for panel, commands in groupby(COMMANDS.values(), lambda command: command.rich_help_panel):
        parts.append(f"## {panel}")
        for command in commands:
            rows = [flag_row(command.name, flag) for flag in command.params]
            parts += [f"### rbdo {command.name}", inspect.cleandoc(command.help)]
            parts.append(markdown_table(["Argument or flag", "Meaning", "Default"], rows))
    return parts


@cache
def descriptions(table):
    """Return the string under each field of a table, or of the table that it inherits it from."""
    texts = {}
    for owner in reversed(table.__mro__[: table.__mro__.index(BaseModel)]):
        for field, text in pairwise(ast.parse(inspect.getsource(owner)).body[0].body):
            if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr):
                texts[field.target.id] = " ".join(text.value.value.split())
    return texts


def parts_of(annotation):
    """Yield a type and all the types and literal values within it."""
    yield annotation
    for inner in typing.get_args(annotation):
        yield from parts_of(inner)


def table_in(field):
    tables = (part for part in parts_of(field.annotation) if type(part) is type(BaseModel))
    return next(tables, None)


def is_repeated(field):
    return typing.get_origin(field.annotation) is list and table_in(field) is not None


def key_rows(table, prefix=""):
    """Return a row for each key, and for each key of an inline table such as `convection`."""
    rows = []
    for key, field in table.model_fields.items():
        if is_repeated(field):
            continue
        choices = [p for p in parts_of(field.annotation) if isinstance(p, str)]
        meaning = descriptions(table)[key]
        if choices:
            meaning += f" The choices are {', '.join(f'`{json.dumps(c)}`' for c in choices)}."
        rows.append([f"`{prefix}{key}`", meaning, default_of(field)])
        if inner := table_in(field):
            rows += key_rows(inner, f"{prefix}{key}.")
    return rows


def heading(key, field):
    if is_repeated(field):
        return f"`[[{key}]]`"
    is_named = str in typing.get_args(field.annotation) and table_in(field)
    return f"`[{key}.NAME]`" if is_named else f"`[{key}]`"


def keys_table(rows):
    return markdown_table(["Key", "Meaning", "Default"], rows)


def sections(parent, path=""):
    """Yield the text for each table within `parent`, and for each list of tables within those."""
    for key, field in parent.model_fields.items():
        is_table = is_repeated(field) if path else key not in ("name", "description")
        if not is_table or key in STAGE_TABLES:
            continue
        guide = f" See [the guide]({GUIDES[key]})." if key in GUIDES else ""
        yield f"### {heading(path + key, field)}"
        yield descriptions(parent)[key] + guide
        if table := table_in(field):
            same = SAME_KEYS.get(key)
            known = key_rows(table_in(parent.model_fields[same[0]])) if same else []
            yield same[1] if same else ""
            yield keys_table([row for row in key_rows(table) if row not in known])
            yield from sections(table, f"{key}.")


def keys_page():
    heat, elastic = (EQUATIONS[k].problem_type.document_type for k in ("diffusion", "elasticity"))
    top = [[f"`{key}`", descriptions(heat)[key], ""] for key in ("name", "description")]
    parts = [
        "# Keys of the problem file",
        NOTE,
        "This page lists every table and key. [The problem file](problem-file.md) explains how to "
        "write one.\nA material, a load or a boundary value is a number or an "
        "[expression](problem-file.md#expressions).\nThe solution is called u. NAME stands for a "
        "name of your choice, and a table in double brackets may be repeated.",
        "## Before the first table",
        keys_table(top),
        "## Tables",
        'These are the keys for heat and other diffusion, where `kind = "diffusion"` in '
        "`[equation]` may be left out.",
        *sections(heat),
        "## Tables of elasticity",
        'With `kind = "elasticity"` in `[equation]`, the file describes an '
        "[elastic body](elasticity.md).\nThe keys below then take the place of those for heat. "
        "Selectors and the places of outputs stay as above.",
    ]
    for key, field in elastic.model_fields.items():
        table, usual = table_in(field), table_in(heat.model_fields[key])
        if table is not usual and key not in ("contact", "source"):
            rows = [row for row in key_rows(table) if row not in key_rows(usual)]
            parts += [f"### {heading(key, field)} in elasticity", keys_table(rows)]
    rows = []
    for stage in STAGE_TABLES:
        keys = ", ".join(f"`{key}`" for key in stage_fields(stage))
        own = descriptions(Document.model_fields[stage].annotation)
        keys += "".join(f". For `{key}`: {text}" for key, text in own.items())
        rows.append([f"[`[{stage}]`](flags.md#rbdo-{stage})", keys])
    note = "Each stage has a table whose keys mean the same as its flags. Follow a link for those."
    return [*parts, "## Settings of the stages", note, markdown_table(["Table", "Keys"], rows)]


def pages():
    """Return the text of each generated page, by its path."""
    return {
        DOCS / name: "\n\n".join(filter(None, parts)) + "\n"
        for name, parts in (("flags.md", flags_page()), ("keys.md", keys_page()))
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
