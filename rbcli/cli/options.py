"""Arguments and flags that commands share. A default of None defers to the problem file."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rbcli.errors import InputError


def option(text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, show_default=False)


def argument(text: str, metavar: str) -> Any:
    return typer.Argument(help=text, metavar=metavar, show_default=False)


Problem = Annotated[str, argument("A problem file, or the name of a built-in problem.", "PROBLEM")]
Bundle = Annotated[Path | None, argument("A bundle; without it, the store's model.", "[BUNDLE]")]
Store = Annotated[Path | None, option("The store; by default $RBDO_STORE, or ./artifacts.", "DIR")]
Json = Annotated[bool, option("Print one JSON document instead of tables.", None, "--json")]
Details = Annotated[bool, option("Show every figure of the evaluation.", None, "--details")]
MeshSize = Annotated[float | None, option("The mesh's element size.", "H")]
Tol = Annotated[float | None, option("Stop at this error, relative unless --absolute.", "T")]
Size = Annotated[int | None, option("Take exactly this many vectors, instead of --tol.", "N")]
MaxSize = Annotated[int | None, option("The most vectors to take for --tol.", "N")]
Absolute = Annotated[
    bool | None,
    option("Measure errors as they are, as the paper does.", None, "--absolute/--relative"),
]
Samples = Annotated[int | None, option("How many samples to draw.", "N")]
Uniform = Annotated[
    bool | None,
    option(
        "Draw uniformly, as the paper does, or by scale and corners.", None, "--uniform/--scaled"
    ),
]
Seed = Annotated[int | None, option("Fixes all sampling.", "N")]
Solver = Annotated[str | None, option("The truth solver.", "auto|scipy|amg|cholmod")]
Workers = Annotated[int | None, option("Solve on a local Dask cluster of N processes.", "N")]
Scheduler = Annotated[str | None, option("Solve on the Dask cluster at this address.", "ADDRESS")]
TimeLimit = Annotated[float | None, option("Stop training after this many seconds.", "SECONDS")]
Device = Annotated[
    str | None, option("Where to train; auto takes a GPU if there is one.", "auto|cpu|cuda")
]
MaxError = Annotated[
    float | None, option("Exit with 4 if the default model's mean rel-L2 is larger.", "E")
]
Model = Annotated[str | None, option("A model as eval names it; by default the first.", "NAME")]
History = Annotated[Path | None, option("In time: a table of the loads over time.", "FILE")]
Step = Annotated[float | None, option("In time: the length of a step.", "DT")]
Powers = Annotated[
    list[str] | None, option("The watts of a power map; repeat for each map.", "NAME=FILE")
]
Hold = Annotated[bool, option("In time: a row's values hold until the next row.", None, "--hold")]
Interval = Annotated[
    float | None, option("For a table with no time column: how long each row lasts.", "SECONDS")
]
Column = Annotated[
    list[str] | None,
    option("Read the column HEADER as NAME; repeat for each.", "HEADER=NAME", "--column"),
]
Assignments = Annotated[
    list[str] | None,
    option("A parameter or data variable; repeat for each.", "NAME=VALUE", "--set"),
]


def columns(texts: list[str] | None) -> dict[str, str]:
    """Split each `--column HEADER=NAME`. A header may itself contain an equals sign."""
    names: dict[str, str] = {}
    for text in texts or []:
        header, _, name = map(str.strip, text.rpartition("="))
        if not header or header in names:
            raise InputError(
                f"--column {text}: it needs a header that is not given twice, and a name.",
                'Write --column "HEADER=NAME", as in --column "CH1 (C)=Tj".',
            )
        names[header] = name
    return names


def assignments(texts: list[str] | None) -> dict[str, float]:
    values: dict[str, float] = {}
    for text in texts or []:
        name, _, value = map(str.strip, text.partition("="))
        if name in values:
            raise InputError(f"--set: {name} is given twice.", "Give it once.")
        try:
            values[name] = float(value)
        except ValueError:
            raise InputError(
                f"--set {text}: '{value}' is not a number.",
                "Write NAME=VALUE with a decimal point, as in --set k1=0.5 --set k2=1.",
            ) from None
    return values
