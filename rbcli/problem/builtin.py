"""The problems that ship with rbdo. They are ordinary problem files."""

from pathlib import Path

from rbcli.errors import InputError
from rbcli.expressions.parse import suggestion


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
