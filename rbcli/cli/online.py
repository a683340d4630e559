"""The command that answers queries: `predict`."""

from pathlib import Path
from typing import Annotated

from rbcli.cli import options as o
from rbcli.cli.options import option
from rbcli.cli.outcome import exit_if_short, reporting
from rbcli.cli.terminal import as_json, show


def predict(
    bundle: o.Bundle = None,
    assignments: o.Assignments = None,
    params: Annotated[
        Path | None, option("Read many queries from a CSV or .npy file.", "FILE")
    ] = None,
    powers: o.Powers = None,
    out: Annotated[Path | None, option("Save the answers as CSV.", "FILE")] = None,
    method: Annotated[
        str | None,
        option(
            "Answer by the network or by a small direct solve. A trained network is the default.",
            "network|galerkin",
        ),
    ] = None,
    tol: Annotated[
        float | None, option("Refine each answer whose relative bound is above this.", "T")
    ] = None,
    fields: Annotated[
        Path | None, option("Save the whole solution as .vtu, .xdmf or .h5.", "FILE")
    ] = None,
    data: Annotated[
        Path | None, option("Read new loads and boundary values from a TOML file.", "FILE")
    ] = None,
    modal: Annotated[
        Path | None,
        option("Read the loads and boundary values as modal coordinates, from .npy.", "FILE"),
    ] = None,
    save_modal: Annotated[
        Path | None, option("Save the modal coordinates as .npy.", "FILE")
    ] = None,
    extrapolate: Annotated[
        bool, option("Allow parameters outside their ranges.", None, "--extrapolate")
    ] = False,
    strict: Annotated[
        bool,
        option(
            "Prove the parts of a bound that are otherwise estimated. This is slower.",
            None,
            "--strict",
        ),
    ] = False,
    gradient: Annotated[
        bool, option("Add each output's derivatives by the parameters.", None, "--gradient")
    ] = False,
    no_bounds: Annotated[
        bool, option("Give values alone, which are not certified.", None, "--no-bounds")
    ] = False,
    history: o.History = None,
    hold: o.Hold = False,
    interval: o.Interval = None,
    column: o.Column = None,
    end: Annotated[float | None, option("End the simulation at this time.", "T")] = None,
    step: o.Step = None,
    times: Annotated[
        str | None,
        option("Answer at these times, written as 0.1,1,10 or log:FIRST:LAST:COUNT.", "LIST"),
    ] = None,
    plot: Annotated[
        Path | None, option("Save a figure of the power maps, or of the outputs in time.", "FILE")
    ] = None,
    encoding: Annotated[
        str | None, option("Read CSV files in this encoding, such as cp1251.", "NAME")
    ] = None,
    decimal: Annotated[str | None, option("Read CSV files with this decimal mark.", ".|,")] = None,
    model: o.Model = None,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Answer queries, each with its error bound."""
    from rbcli.files.logs import TableOptions
    from rbcli.pipeline import predict as predicting
    from rbcli.report import answers as views
    from rbcli.report.histories import save_figure
    from rbcli.report.power_maps import hottest_batch
    from rbcli.workspace.power_files import power_paths
    from rbcli.workspace.request import Files, read_request

    with reporting(json) as reporter:
        files = Files(bundle, params, data, modal, history, out, fields, save_modal, plot)
        files.powers = power_paths(powers)
        files.check()
        loaded = predicting.open_model(bundle, store, model, method, reporter)
        tables = TableOptions(encoding, decimal, o.columns(column), hold, interval)
        request = read_request(
            loaded, o.assignments(assignments), files, tables, extrapolate, reporter
        )
        request.options |= {"strict": strict, "gradient": gradient, "end": end, "step": step}
        request.options |= {"times": times, "extremes": True, "reporter": reporter}
        request.options["bounds"] = not no_bounds
        predicting.check_files(loaded, request, files, store)
        answers = predicting.answer(loaded, request, method, tol, bool(fields), reporter)
        for notice in [] if (rows := answers[0].times) is None else tables.ended_before(rows[-1]):
            reporter.notice(notice)
        written = predicting.save(loaded, request, answers, files, reporter)
        if plot:
            written.append(save_figure(hottest_batch(answers), plot))
    if json:
        print('{"results": [', end="")
        for index, record in enumerate(views.records(answers, request.extras)):
            print(", " * bool(index) + as_json(record), end="")
        print(f'], "files": {as_json([str(path) for path in written])}}}')
    else:
        show(views.tables(answers, request.extras, written))
    exit_if_short([predicting.shortfall(answers, tol)])
