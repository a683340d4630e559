"""`plot`: the figures that a store's artifacts give."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from rbcli.errors import ArtifactError, InputError
from rbcli.evaluation.histories import unseen
from rbcli.expressions.parse import suggestion
from rbcli.fem.pullback import move
from rbcli.files.figures import FORMATS, check_figure_path, write_figure
from rbcli.mesh.quadratic import Grid
from rbcli.online import transient
from rbcli.parameters import queries
from rbcli.parameters.variables import describe, reference_of
from rbcli.pipeline.eval import Bench, trial_in_time
from rbcli.progress import Reporter
from rbcli.report.curves import Chart, bound_figure, semilog_figure
from rbcli.report.solids import deformed
from rbcli.report.surfaces import Panel, Surface, label, mesh_figure, panels
from rbcli.workspace import models, systems
from rbcli.workspace.contents import (
    EimContent,
    EvalContent,
    ModesContent,
    TrainContent,
    TrunkContent,
)
from rbcli.workspace.folder import StorePath, Workspace, opened

Figures = Iterator[tuple[str, Figure]]
KINDS = ("mesh", "field", "modes", "decay", "loss", "bound")
_MODES = 6
_NEEDS = {"mesh": "mesh", "loss": "train-rb-deeponet", "bound": "eval"}


@dataclass
class Gallery:
    """A store's figures. Each kind yields none if its artifacts are missing or stale."""

    workspace: Workspace
    values: dict[str, float]
    model: str | None = None

    def figures(self, kind: str) -> Figures:
        return getattr(self, kind)()

    def _trunks(self) -> list[str]:
        return [name for name in ("greedy", "pod") if self.workspace.is_current(name)]

    def mesh(self) -> Figures:
        setup, problem = self.workspace.setup, self.workspace.problem
        grid, selections = setup.mesh(), setup.selections()
        if grid and selections:
            regions = dict(
                zip((part.name for part in problem.regions), selections.regions, strict=True)
            )
            boundaries = {
                f"{part.name} ({next(iter(part.values), 'insulated').partition('.')[0]})": facets
                for part, facets in zip(problem.boundaries, selections.boundaries, strict=True)
            }
            yield "mesh", mesh_figure(setup.problem_name, grid, regions, boundaries)

    def field(self) -> Figures:
        """Draw the field at the given values (others at their reference) or an unseen sample."""
        if not self._trunks():
            return
        if self.workspace.problem.interval:
            yield "field", self._last_field()
            return
        bench, grid = Bench.of(self.workspace, strict=False), self._grid()
        if self.model and self.model not in bench.models_under_test:
            known = suggestion(self.model, bench.models_under_test, "models")
            raise InputError(f"--model: the store has no current '{self.model}'.", known)
        samples, variables = bench.source.draw(1, 0, False), bench.source.variables
        if self.values:
            given = queries.columns(self.values, {v.name: v for v in variables})
            samples[0].values |= reference_of(variables) | given
            queries.require_inside(bench.source.expansion.parameters, samples[0].values)
        cases, batch = bench.source.cases(samples, slice(0, 1))
        offset, centred = cases.weights.offset[0], bench.job.snapshots.system.space.centred
        truth, rows = centred(bench.job(cases).exact[0]) + offset, []
        fields = {
            name: centred(bench.models_under_test[name].predict(cases, batch).fields[0]) + offset
            for name in ([self.model] if self.model else bench.models_under_test)
        }
        mapping = bench.source.expansion.mapping
        points = move(grid.points, mapping, cases.values, 1)[0] if grid else None
        shown = {
            name: np.array([float(f"{column[0]:.3g}")])
            for name, column in cases.values.items()
            if column.ndim == 1
        }
        recovery = grid and systems.discretisation(self.workspace).layout.recovery
        if grid and points is not None and recovery:
            stresses = partial(recovery.stresses, grid.points, grid.cells, mapping, cases.values)
            yield "field", deformed(describe(shown, 0), grid, points, truth, fields, stresses)
            return
        count = self.workspace.problem.components
        for (name, field), component in product(fields.items(), range(count)):
            exact, u = truth[component::count], field[component::count]
            rows += [
                Panel("truth" + f" of u{component + 1}" * (count > 1), exact),
                Panel(name, u, limits=(exact.min(), exact.max())),
                Panel("error", u - exact, True),
            ]
        surface = Surface.of(grid, points) if grid else None
        yield "field", panels(f"u at {describe(shown, 0)}", surface, rows)

    def _grid(self) -> Grid | None:
        mesh = self.workspace.setup.mesh()
        return Grid(mesh, self.workspace.problem.order) if mesh else None

    def _last_field(self) -> Figure:
        """Draw the field at the end of an unseen history. Given values replace drawn ones."""
        trial, grid = trial_in_time(self.workspace), self._grid()
        values, history = unseen(trial.bundle.model.expansion, 0, 0)
        history.columns = {n: c for n, c in history.columns.items() if n not in self.values}
        answer = transient.predict(trial.bundle, values | self.values, history, None, None, False)
        times = answer.times
        assert times is not None
        last = deque(trial.truth(answer.parameters, history, times), 1)[0]
        truth, u = last.u + last.offset, deque(answer.series(0), 1)[0][-1]
        shown = [Panel("truth", truth), Panel("rb-galerkin", u), Panel("error", u - truth, True)]
        surface = Surface.of(grid, answer.points(0)) if grid else None
        return panels(f"u at time {times[-1]:g}", surface, shown)

    def modes(self) -> Figures:
        workspace, grid = self.workspace, self._grid()
        surface, sets = Surface.of(grid) if grid else None, {}
        for name in self._trunks():
            trunk = workspace.artifact(name).read(TrunkContent)
            sets[f"trunk-{name}"] = f"The {name} trunk", trunk.basis()[-trunk.model.system.size :]
        if workspace.is_current("modes"):
            modes = workspace.artifact("modes").read(ModesContent).modes()
            space = systems.discretisation(workspace).space
            sets["source-modes"] = (
                "Source modes, as Riesz representers",
                space.extend(modes.source[:_MODES]),
            )
            lifted = space.lift(space.solver("auto"), modes.boundary[:_MODES])
            sets["boundary-modes"] = "Boundary modes, lifted into the domain", lifted
        for name, (title, rows) in sets.items():
            shown = [
                Panel(f"mode {index}", row, True) for index, row in enumerate(rows[:_MODES], 1)
            ]
            if grid and rows.shape[1] > len(grid.points):  # the size of a displacement
                sizes = np.linalg.norm(rows[:_MODES].reshape(-1, *grid.points.shape), axis=2)
                shown = [Panel(p.title, size) for p, size in zip(shown, sizes, strict=True)]
            if shown:
                yield name, panels(title, surface, shown)

    def decay(self) -> Figures:
        workspace, charts = self.workspace, []
        for name in self._trunks():
            decay = workspace.artifact(name).read(TrunkContent).decay
            measure = "largest error bound" if name == "greedy" else "RMS projection error"
            title = "Greedy" if name == "greedy" else "POD"
            charts.append(
                Chart(title, "trunk size N", measure, {name: (decay.sizes, decay.errors)})
            )
        if workspace.is_current("eim"):
            eim = workspace.artifact("eim").read(EimContent)
            curves = list(zip(eim.keys, eim.decays, eim.held_out, strict=True))
            if len(curves) > 2:
                lines = {label(key): (decay.sizes, held_out) for key, decay, held_out in curves}
                charts.append(Chart("EIM", "terms Q", "largest held-out error", lines))
            for key, decay, held_out in curves if len(curves) <= 2 else ():
                lines = {
                    "training": (decay.sizes, decay.errors),
                    "held out": (decay.sizes, held_out),
                }
                charts.append(Chart(f"EIM of {key}", "terms Q", "largest error", lines))
        if workspace.is_current("modes"):
            modes = workspace.artifact("modes").read(ModesContent)
            decays = {"source": modes.source_decay, "boundary": modes.boundary_decay}
            lines = {kind: (decay.sizes, decay.errors) for kind, decay in decays.items()}
            charts.append(Chart("Data modes", "modes", "largest loss", lines))
        if charts:
            yield "decay", semilog_figure(charts)

    def loss(self) -> Figures:
        charts = []
        for variant in models.current_variants(self.workspace, strict=False):
            content = self.workspace.artifact(f"train-{variant}").read(TrainContent)
            epochs = np.arange(len(content.training_loss))
            lines = {
                "training": (epochs, content.training_loss),
                "validation": (epochs, content.validation_loss),
            }
            charts.append(Chart(variant, "epoch", "loss", lines))
        if charts:
            yield "loss", semilog_figure(charts)

    def bound(self) -> Figures:
        if self.workspace.is_current("eval"):
            artifact = self.workspace.artifact("eval")
            measures = artifact.read(EvalContent).measures
            names = artifact.header.summary["methods"]
            pairs = {n: (measures[n]["rel_energy"], measures[n]["rel_bound"]) for n in names}
            yield "bound", bound_figure(pairs)


def save_figures(
    store: StorePath,
    kinds: list[str],
    out: Path | None,
    suffix: str,
    values: dict[str, float],
    model: str | None,
    reporter: Reporter,
) -> list[Path]:
    """Save the kinds that are named, which must be available, or else all available kinds."""
    if suffix not in FORMATS:
        raise InputError(
            f"--format: unknown format '{suffix}'.", f"Choose one of {', '.join(FORMATS)}."
        )
    is_file = bool(out and out.suffix[1:].lower() in FORMATS)
    if is_file and len(kinds) != 1:
        raise InputError(f"--out: {out} can hold one figure.", "Name one kind, or give a folder.")
    for kind in (kind for kind in kinds if kind not in KINDS):
        raise InputError(f"Unknown kind '{kind}'.", suggestion(kind, KINDS, "kinds"))
    check_figure_path("--out", out if is_file else None)
    paths: list[Path] = []
    with opened(store, reporter, write=False) as workspace, reporter.task("plot"):
        workspace.current("mesh")
        gallery = Gallery(workspace, values, model)
        for kind in kinds or KINDS:
            before = len(paths)
            for name, figure in gallery.figures(kind):
                path = (out or workspace.folder / "figures") / f"{name}.{suffix}"
                if out and is_file:
                    path = out.with_stem(f"{out.stem}-{name}") if paths else out
                check_figure_path("--out", path)
                paths.append(write_figure(figure, path, bbox_inches="tight"))
            if kinds and len(paths) == before:
                workspace.current(_NEEDS.get(kind, "greedy"))
                raise ArtifactError(
                    f"There is no {kind} to plot.", "An imported system has no mesh."
                )
    return paths
