"""The problems that ship with rbdo. They are ordinary problem files."""

import tomllib
from itertools import chain
from pathlib import Path
from typing import Any

from rbcli.errors import InputError
from rbcli.expressions.parse import suggestion
from rbcli.files.atomic import replacing
from rbcli.problem.random_fields import RandomFieldTable


def builtin_problems() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    folder = package / "problems"  # where the wheel puts them; a checkout has them one level up
    folder = folder if folder.is_dir() else package.parent / "problems"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_problem(problem: str | Path) -> Path:
    """A file of that name if there is one, else the built-in problem."""
    known = builtin_problems()
    if Path(problem).is_file():
        return Path(problem)
    if str(problem) in known:
        return known[str(problem)]
    raise InputError(
        f"'{problem}' is neither a file nor a built-in problem.",
        suggestion(str(problem), known, "built-in problems"),
    )


def describe_builtins() -> list[dict[str, Any]]:
    documents = {name: tomllib.loads(path.read_text()) for name, path in builtin_problems().items()}
    return [
        {"name": name, "description": table["description"], "parameters": _parameters(table)}
        for name, table in documents.items()
    ]


def _parameters(document: dict[str, Any]) -> list[str]:
    fields = document.get("random_field", {})
    of_fields = (RandomFieldTable(**table).parameters(name) for name, table in fields.items())
    return [*document.get("parameters", {}), *chain(*of_fields)]


def copy_builtin(name: str, folder: Path) -> list[Path]:
    """Copy the problem file, then any files of the same stem. An edited copy is never replaced."""
    known = builtin_problems()
    if name not in known:
        raise InputError(f"'{name}' is not built in.", suggestion(name, known, "built-in problems"))
    sources = dict.fromkeys([known[name], *sorted(known[name].parent.glob(f"{name}.*"))])
    contents = {folder / source.name: source.read_bytes() for source in sources}
    for target, content in contents.items():
        if target.exists() and not (target.is_file() and target.read_bytes() == content):
            raise InputError(f"{target} already exists.", "Move it away, or give another folder.")
    for target, content in contents.items():
        with replacing(target) as temporary:
            temporary.write_bytes(content)
    return list(contents)
