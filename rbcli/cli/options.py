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
Bundle = Annotated[
    Path | None,
    argument("A model file from `rbdo export`. By default the store's model is used.", "[BUNDLE]"),
]
Store = Annotated[
    Path | None,
    option("The folder of the stages' results. The default is $RBDO_STORE, or ./artifacts.", "DIR"),
]
Json = Annotated[bool, option("Print one JSON document instead of tables.", None, "--json")]
Details = Annotated[bool, option("Show every figure of the evaluation.", None, "--details")]
MeshSize = Annotated[float | None, option("Make the largest cells of the mesh this long.", "H")]
Tol = Annotated[
    float | None, option("Stop at this error, which is relative unless you give --absolute.", "T")
]
Size = Annotated[int | None, option("Take exactly this many vectors, instead of --tol.", "N")]
MaxSize = Annotated[int | None, option("Take at most this many vectors to reach --tol.", "N")]
Absolute = Annotated[
    bool | None,
    option(
        "Measure absolute errors, as the paper does, or relative ones.",
        None,
        "--absolute/--relative",
    ),
]
Samples = Annotated[int | None, option("Draw this many samples of the parameters.", "N")]
Uniform = Annotated[
    bool | None,
    option(
        "Draw samples uniformly, or on each parameter's scale and at the ranges' corners.",
        None,
        "--uniform/--scaled",
    ),
]
Seed = Annotated[int | None, option("Seed the random numbers, so that a run can be repeated.", "N")]
Solver = Annotated[
    str | None,
    option("Solve the finite element systems with this solver.", "auto|scipy|amg|cholmod"),
]
Workers = Annotated[int | None, option("Solve on a local Dask cluster of N processes.", "N")]
Scheduler = Annotated[str | None, option("Solve on the Dask cluster at this address.", "ADDRESS")]
TimeLimit = Annotated[float | None, option("Stop training after this many seconds.", "SECONDS")]
Device = Annotated[
    str | None,
    option("Train on this device. With auto, a GPU is used if there is one.", "auto|cpu|cuda"),
]
MaxError = Annotated[
    float | None,
    option("Exit with code 4 if the default model's mean relative L2 error is above this.", "E"),
]
Model = Annotated[
    str | None,
    option("Use this model of the store, such as rb-galerkin, and not the default one.", "NAME"),
]
History = Annotated[
    Path | None, option("Read how the parameters change in time from this table.", "FILE")
]
Step = Annotated[float | None, option("Space the rows of an answer in time this far apart.", "DT")]
Powers = Annotated[
    list[str] | None,
    option("Read the watts of a power map from a file. Repeat for each map.", "NAME=FILE"),
]
Hold = Annotated[
    bool,
    option(
        "Hold each row of a history until the next row, and do not interpolate.", None, "--hold"
    ),
]
Interval = Annotated[
    float | None,
    option("Let each row last this long, in a table that has no time column.", "SECONDS"),
]
Column = Annotated[
    list[str] | None,
    option(
        "Read the table's column HEADER as NAME. Repeat for each column.", "HEADER=NAME", "--column"
    ),
]
Assignments = Annotated[
    list[str] | None,
    option(
        "Give a parameter or a data variable its value. Repeat for each.", "NAME=VALUE", "--set"
    ),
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
