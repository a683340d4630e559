"""The commands that build a model, one for each stage, and `run`."""

import time
from pathlib import Path
from typing import Annotated, Any

from rbcli import stages
from rbcli.cli import options as o
from rbcli.cli.options import option
from rbcli.cli.outcome import conclude, document, exit_if_short, reporting
from rbcli.cli.terminal import as_json, printable, say, show
from rbcli.report.tables import describe
from rbcli.result import Result

_OF_THE_VIEW = ("json", "details")


def _stage(name: str, arguments: dict[str, Any]) -> None:
    """Call a stage with its command's arguments, except --json, and show the result."""
    json = arguments.pop("json")
    with reporting(json) as reporter:
        result = getattr(stages, name)(**arguments, reporter=reporter)
    conclude(result, json)
    if "starter" in result.summary and not json:
        print(
            "\nA problem file to start from, to save beside the mesh:\n\n"
            + printable(result.summary["starter"])
        )


def mesh(
    problem: Annotated[
        str, o.argument("A problem file, a built-in problem or a mesh file.", "PROBLEM")
    ],
    size: o.MeshSize = None,
    tol: Annotated[
        float | None, option("Refine until each output's relative mesh error is below this.", "T")
    ] = None,
    max_nodes: Annotated[
        int | None, option("Stop refining for --tol at this many nodes.", "N")
    ] = None,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Check a problem, make or read its mesh, and list its regions and boundaries.

    Given a bare mesh file, list its groups and suggest a problem file.
    """
    _stage("mesh", locals())


def eim(
    tol: o.Tol = None,
    size: o.Size = None,
    max_size: o.MaxSize = None,
    absolute: o.Absolute = None,
    samples: o.Samples = None,
    seed: o.Seed = None,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Interpolate the coefficients that do not separate into parameters times space."""
    _stage("eim", locals())


def modes(
    tol: o.Tol = None,
    source_size: Annotated[int | None, option("Take this many source modes.", "R")] = None,
    boundary_size: Annotated[int | None, option("Take this many boundary modes.", "R")] = None,
    max_size: o.MaxSize = None,
    absolute: o.Absolute = None,
    samples: o.Samples = None,
    draw: Annotated[
        str | None,
        option(
            "Let later stages sample the loads apart from the other parameters, or tied to them.",
            "independent|tied",
        ),
    ] = None,
    uniform: o.Uniform = None,
    seed: o.Seed = None,
    solver: o.Solver = None,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Compress a family of loads and boundary values into a few typical shapes."""
    _stage("modes", locals())


def snapshots(
    samples: o.Samples = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    uniform: o.Uniform = None,
    seed: o.Seed = None,
    solver: o.Solver = None,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Save finite element solutions, for POD and for supervised training."""
    _stage("snapshots", locals())


def greedy(
    tol: o.Tol = None,
    size: o.Size = None,
    max_size: o.MaxSize = None,
    absolute: o.Absolute = None,
    target: Annotated[
        str | None,
        option(
            "Apply --tol to the bound of the field, or to those of the outputs.", "field|outputs"
        ),
    ] = None,
    duals: Annotated[
        bool | None,
        option(
            "Build a dual basis for each output, which tightens its bound.",
            None,
            "--duals/--no-duals",
        ),
    ] = None,
    samples: o.Samples = None,
    uniform: o.Uniform = None,
    seed: o.Seed = None,
    solver: o.Solver = None,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Build the reduced basis (the trunk) and its error bound, by a greedy search."""
    _stage("greedy", locals())


def converge(
    samples: o.Samples = None,
    seed: o.Seed = None,
    solver: o.Solver = None,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Estimate the error that the mesh causes in each output."""
    _stage("converge", locals())


def pod(
    tol: o.Tol = None,
    size: o.Size = None,
    max_size: o.MaxSize = None,
    absolute: o.Absolute = None,
    seed: Annotated[
        int | None, option("This is only recorded, because POD uses no random numbers.", "N")
    ] = None,
    solver: o.Solver = None,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Build a reduced basis and its error bound from the saved snapshots."""
    _stage("pod", locals())


def train(
    method: Annotated[
        str | None, option("Train this kind of network.", "rb-deeponet|pod-deeponet|feonet")
    ] = None,
    preset: Annotated[
        str | None,
        option("Use rbdo's own network and training recipe, or the paper's.", "default|paper"),
    ] = None,
    trunk: Annotated[
        str | None, option("Take RB-DeepONet's trunk from this stage.", "greedy|pod")
    ] = None,
    loss: Annotated[
        str | None,
        option(
            "Train FEONet with this loss. The plain one is the paper's.", "preconditioned|plain"
        ),
    ] = None,
    branch: Annotated[
        str | None, option("Give the default preset this form of network.", "auto|linear|inverse")
    ] = None,
    width: Annotated[int | None, option("Put this many units in each hidden layer.", "N")] = None,
    depth: Annotated[int | None, option("Use this many hidden layers.", "N")] = None,
    rank: Annotated[
        int | None, option("Let the inverse branch learn this many directions.", "N")
    ] = None,
    epochs: Annotated[int | None, option("Train for at most this many epochs.", "N")] = None,
    batch_size: Annotated[int | None, option("Use this many samples in each step.", "N")] = None,
    learning_rate: Annotated[
        float | None, option("Use this as the largest learning rate.", "RATE")
    ] = None,
    samples: o.Samples = None,
    time_limit: o.TimeLimit = None,
    seed: o.Seed = None,
    device: o.Device = None,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Train the network (the branch). An interrupted training resumes."""
    _stage("train", locals() | {"called": time.perf_counter()})  # the imports count too


def evaluate(
    samples: o.Samples = None,
    max_error: o.MaxError = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    seed: o.Seed = None,
    solver: o.Solver = None,
    details: o.Details = False,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Test every model in the store against finite element solutions."""
    arguments = {name: value for name, value in locals().items() if name not in _OF_THE_VIEW}
    with reporting(json) as reporter:
        result = stages.evaluate(**arguments, reporter=reporter)
        verdict = _verdict(store)
    if json:
        print(as_json(document(result) | {"verdict": verdict}))
    else:
        _show_verdict(verdict, result, details)
    exit_if_short([result.shortfall])


def _verdict(store: Path | None) -> dict[str, Any] | None:
    from rbcli.progress import SILENT
    from rbcli.report.verdict import verdict
    from rbcli.workspace.folder import opened

    with opened(store, SILENT, write=False) as workspace:
        return verdict(workspace, f" --store {store}" if store else "")


def _show_verdict(verdict: dict[str, Any] | None, last: Result, details: bool) -> None:
    if verdict:
        print(printable("\n".join(verdict["lines"])))
    if last.stage == "eval" and not details:
        print("--details shows every figure of the evaluation.")
    elif last.status in ("done", "up-to-date"):
        print("\n" * bool(verdict), end="")
        show(describe(last.stage, last.summary))


def run(
    problem: o.Problem,
    until: Annotated[
        str, option("Stop after this stage. The default is eval, the last one.", "STAGE")
    ] = "eval",
    size: o.MeshSize = None,
    max_error: o.MaxError = None,
    time_limit: o.TimeLimit = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    seed: o.Seed = None,
    solver: o.Solver = None,
    device: o.Device = None,
    details: o.Details = False,
    store: o.Store = None,
    json: o.Json = False,
) -> None:
    """Build and test a model. Stages that are up to date are skipped."""
    arguments = {name: value for name, value in locals().items() if name not in _OF_THE_VIEW}
    with reporting(json) as reporter:
        results = stages.run(**arguments, reporter=reporter)
        verdict = _verdict(store) if any(result.stage == "greedy" for result in results) else None
    if json:
        print(as_json({"stages": {r.stage: document(r) for r in results}, "verdict": verdict}))
    else:
        _show_verdict(verdict, results[-1], details)
    exit_if_short(result.shortfall for result in results)
    if results[-1].stage == "eval" and not json:
        flag = f" --store {store}" if store else ""
        say(f"Next: `rbdo export model.h5{flag}`, then `rbdo predict model.h5 --set NAME=VALUE`.")
