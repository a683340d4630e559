"""The commands that put questions to a model: `optimize`, `calibrate`, `sensitivity`, `serve`."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from rbcli.cli import options as o
from rbcli.cli.options import option
from rbcli.cli.outcome import exit_if_short, reporting
from rbcli.cli.terminal import as_json, printable, say, show
from rbcli.errors import InputError
from rbcli.files.figures import check_figure_path, write_figure
from rbcli.progress import Reporter
from rbcli.report import studies as views
from rbcli.report.tables import ReportTable

if TYPE_CHECKING:
    from rbcli.online.model import Model

Held = Annotated[
    list[str] | None, option("Hold a parameter at a value. Repeat for each.", "NAME=VALUE", "--set")
]
Figure = Annotated[Path | None, option("Save a figure as .png, .svg or .pdf.", "FILE")]
Seed = Annotated[int, option("Seed the random numbers, so that a run can be repeated.", "N")]
Starts = Annotated[int, option("Start the search from this many points.", "N")]


def optimize(
    bundle: o.Bundle = None,
    minimize: Annotated[
        str | None, option("Minimise this formula of the outputs and the parameters.", "EXPR")
    ] = None,
    maximize: Annotated[
        str | None, option("Maximise this formula of the outputs and the parameters.", "EXPR")
    ] = None,
    subject_to: Annotated[
        list[str] | None,
        option('Require a condition such as "T <= 350". Repeat for each.', "INEQUALITY"),
    ] = None,
    held: Held = None,
    powers: o.Powers = None,
    starts: Starts = 8,
    seed: Seed = 0,
    figure: Figure = None,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Find the best design that meets its constraints, even with the stated errors."""
    from rbcli.studies.optimize import optimize as study

    goal = minimize or maximize or ""
    with reporting(json) as reporter:
        best = study(
            _open(bundle, store, figure, powers, reporter),
            minimize=minimize,
            maximize=maximize,
            subject_to=subject_to or (),
            fixed=o.assignments(held),
            starts=starts,
            seed=seed,
        )
        _conclude(best, views.optimum(best, goal), json, figure, lambda f: f.optimum(best, goal))
    exit_if_short([best.shortfall])


def calibrate(
    measured: Annotated[
        Path, option("Read the measured outputs and the known parameters from this table.", "FILE")
    ],
    fit: Annotated[list[str], option("Fit this parameter. Repeat for each.", "NAME")],
    bundle: o.Bundle = None,
    noise: Annotated[
        list[str] | None,
        option(
            "Give the measurements' standard deviation, or OUTPUT=SIGMA for each output.", "SIGMA"
        ),
    ] = None,
    held: Held = None,
    powers: o.Powers = None,
    history: o.History = None,
    hold: o.Hold = False,
    interval: o.Interval = None,
    column: o.Column = None,
    step: o.Step = None,
    starts: Starts = 4,
    seed: Seed = 0,
    encoding: Annotated[
        str | None, option("Read CSV files in this encoding, such as cp1251.", "NAME")
    ] = None,
    decimal: Annotated[str | None, option("Read CSV files with this decimal mark.", ".|,")] = None,
    figure: Figure = None,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Fit parameters to measurements, with standard errors."""
    from rbcli.files.logs import TableOptions
    from rbcli.studies.calibrate import calibrate as study
    from rbcli.workspace.request import read_measurements

    with reporting(json) as reporter:
        model = _open(bundle, store, figure, powers, reporter)
        tables = TableOptions(encoding, decimal, o.columns(column), hold, interval)
        readings, inputs = read_measurements(model, measured, history, tables, reporter)
        result = study(
            model,
            readings,
            fit,
            fixed=o.assignments(held),
            noise=_noise(noise or []),
            history=inputs,
            hold=tables.holds(history or measured),
            step=step,
            starts=starts,
            seed=seed,
        )
        _conclude(result, views.calibration(result), json, figure, lambda f: f.calibration(result))
    exit_if_short([result.shortfall])


def sensitivity(
    bundle: o.Bundle = None,
    distribution: Annotated[
        list[str] | None,
        option('Give a parameter another distribution, such as "k=normal(2, 0.1)".', "NAME=LAW"),
    ] = None,
    held: Held = None,
    powers: o.Powers = None,
    samples: Annotated[
        int | None,
        option("Draw this many samples. With P parameters, each costs P + 2 queries.", "N"),
    ] = None,
    seed: Seed = 0,
    figure: Figure = None,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Find how uncertain the outputs are, and which parameters cause that."""
    from rbcli.studies.sensitivity import sensitivity as study

    with reporting(json) as reporter:
        result = study(
            _open(bundle, store, figure, powers, reporter),
            distributions=_pairs("--distribution", distribution or []),
            fixed=o.assignments(held),
            samples=samples,
            seed=seed,
            reporter=reporter,
        )
        _conclude(result, views.sensitivity(result), json, figure, lambda f: f.sensitivity(result))


def serve(
    bundle: o.Bundle = None,
    port: Annotated[
        int, option("Listen on this port. The default is 4242, and 0 takes a free one.", "P")
    ] = 4242,
    host: Annotated[
        str, option("Listen on this address. By default only this machine can connect.", "ADDRESS")
    ] = "127.0.0.1",
    held: Held = None,
    powers: o.Powers = None,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Explore a model in the browser, and answer UM-Bridge clients."""
    with reporting(json) as reporter:
        from rbcli.serve.server import serve as run

        model = _open(bundle, store, None, powers, reporter)

        def ready(url: str) -> None:
            words = printable(f"Serving {model.name} at {url} until Ctrl+C.")
            print(as_json({"url": url, "name": model.name}) if json else words, flush=True)

        with suppress(KeyboardInterrupt):
            run(model, host=host, port=port, fixed=o.assignments(held), ready=ready)


def _open(
    bundle: Path | None,
    store: Path | None,
    figure: Path | None,
    powers: list[str] | None,
    reporter: Reporter,
) -> "Model":
    """Open the model, with its power maps held at the watts in the files of `powers`."""
    from rbcli.files.logs import TableOptions
    from rbcli.pipeline.predict import open_model
    from rbcli.workspace.power_files import power_paths, read_power_files

    check_figure_path("--figure", figure)
    model = open_model(bundle, store, None, "galerkin", reporter)
    maps, paths = model._expansion.power_maps, power_paths(powers)
    files = read_power_files(maps, paths, TableOptions(), False, reporter.notice)
    return model.with_powers({name: file.watts for name, file in files.items()}) if files else model


def _pairs(flag: str, texts: list[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        name, equals, value = map(str.strip, text.partition("="))
        if not equals or name in pairs:
            raise InputError(
                f"{flag} {text}: it needs a name of its own.", "Write NAME=... once each."
            )
        pairs[name] = value
    return pairs


def _noise(texts: list[str]) -> float | dict[str, float] | None:
    try:
        if len(texts) == 1 and "=" not in texts[0]:
            return float(texts[0])
        return {name: float(value) for name, value in _pairs("--noise", texts).items()} or None
    except ValueError as error:
        raise InputError(f"--noise: {error}.", "Write a number with a decimal point.") from error


def _conclude(
    result: Any,
    tables: list[ReportTable],
    json: bool,
    figure: Path | None,
    draw: Callable[[Any], Any],
) -> None:
    """Show a study's result. `draw` is given the module of figures, which is slow to import."""
    if not json:
        show(tables)
    for notice in result.notices:
        say(f"Note: {notice}")
    if figure:
        from rbcli.report import study_figures

        write_figure(draw(study_figures), figure)
    if json:
        print(as_json(views.document(result) | {"files": [str(figure)] if figure else []}))
