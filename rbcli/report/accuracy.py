"""The largest relative errors that a store's model states for its answers, across the ranges."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from rbcli.arrays import Array
from rbcli.convergence.histories import Trials
from rbcli.convergence.power_maps import with_hottest_places
from rbcli.evaluation.sizes import output_sizes
from rbcli.online.answer import Answer
from rbcli.online.batch import Batch, QueryOptions, solve
from rbcli.online.bundle import Bundle
from rbcli.online.map_results import hottest_name
from rbcli.online.model import Model
from rbcli.online.steady_states import clear_of_runaway
from rbcli.online.transient import TransientAnswer, predict_in_time
from rbcli.parameters.power_maps import POWERS, by_map
from rbcli.parameters.variables import Columns, draw, stream, take
from rbcli.workspace import systems
from rbcli.workspace.folder import Workspace

ROUNDING = 1e-10  # No relative error below this is worth improving.
_FINER_MESH = ("ask for a finer mesh or order = 2 in [mesh]{again}", None)


class ErrorSource(StrEnum):
    MESH = "mesh"
    STEP = "step"
    TRUNK = "trunk"
    NETWORK = "network"


@dataclass
class Accuracy:
    """The largest relative errors of one quantity.

    `model` is the default answer's error and `trunk` is Galerkin's. They are bounds if `proved`,
    else estimates. `modes` is the part of both that the data modes lose. `step` is the time step's.
    """

    model: float
    trunk: float
    proved: bool
    mesh: float | None = None
    step: float | None = None
    modes: float = 0.0

    def include_modes(self, stated: float) -> None:
        """Add the modes' error: the excess of `stated`, the bound for the true data."""
        if stated > self.model:
            self.modes = stated - self.model
            self.model, self.trunk = stated, self.trunk + self.modes

    @property
    def total(self) -> float:
        return self.model + (self.mesh or 0) + (self.step or 0)

    @property
    def limit(self) -> ErrorSource:
        if self.step and self.step > max(self.model, self.mesh or 0):
            return ErrorSource.STEP
        if self.mesh is not None and self.mesh >= self.model:
            return ErrorSource.MESH
        return ErrorSource.NETWORK if self.model > 2 * self.trunk else ErrorSource.TRUNK


@dataclass
class Accuracies:
    """The accuracy of the field, in the energy norm, and of each output.

    `nodal` is an error that the field's absolute bound allows in a single unknown, relative to the
    largest unknown. `near_zero` holds the outputs that never exceed their own bounds, each with
    its largest absolute bound. `is_aliased` says that another time step gives other answers.
    `remedies` replace the usual advice for a source of error. Each is a text and its command.
    """

    energy: Accuracy
    outputs: dict[str, Accuracy] = field(default_factory=dict)
    nodal: float = 0.0
    left_out: float = 0.0  # the share of the samples that are past runaway, or close to it
    near_zero: dict[str, float] = field(default_factory=dict)
    is_aliased: bool = False
    remedies: dict[ErrorSource, tuple[str, str | None]] = field(default_factory=dict)


def in_time(workspace: Workspace, bundle: Bundle) -> Accuracies:
    specs = with_hottest_places(workspace.problem).outputs
    answers = (trials := Trials(bundle, specs, 4)).answers
    proved = all(answer.proved[0] for answer in answers)
    estimates = [(a.relative_error_estimate, a.relative_error_bound) for a in answers]
    bound = max(float((own if estimate is None else estimate)[0]) for estimate, own in estimates)
    accuracy = Accuracies(Accuracy(bound, bound, proved))
    shorter = f"rbdo predict --step {bundle.model.expansion.require_interval().step / 4:g}"
    accuracy.remedies = {
        ErrorSource.STEP: ("`{command}`, or set it in [time]", shorter),
    }
    if bundle.model.expansion.require_interval().is_continuous:
        accuracy.remedies[ErrorSource.STEP] = ("ask for a smaller tol in [greedy]{again}", None)
    if bundle.model.expansion.power_maps or not bundle.model.symmetric:
        accuracy.remedies[ErrorSource.MESH] = _FINER_MESH
    if not specs:
        return accuracy
    bounds, stated, changes = (
        np.nan_to_num(trials.relative(errors), nan=np.inf, posinf=np.inf).max(axis=0)
        for errors in (
            [answer.output_estimates or answer.output_bounds for answer in answers],
            [{n: 0 * own for n, own in a.outputs.items()} | a.step_errors for a in answers],
            [_change_with_step(bundle, answer) for answer in answers],
        )
    )
    # The other step is 1.6 times as long, which changes a second-order result by 1.6 errors.
    steps = np.maximum(stated, changes / 1.6)
    accuracy.is_aliased = bool((steps > 10 * (stated + bounds) + ROUNDING).any())
    for spec, bound, step in zip(specs, bounds.tolist(), steps.tolist(), strict=True):
        accuracy.outputs[spec.name] = Accuracy(bound, bound, proved, step=step)
    return accuracy


def _change_with_step(bundle: Bundle, answer: TransientAnswer) -> Columns:
    """How far the outputs at the end move with a step that is no simple multiple of the file's.

    A periodic load can be the same at every step, and the step's own estimate then misses it. The
    number of steps is even, so that one ends where the trial's inputs jump.
    """
    assert answer.times is not None
    if bundle.model.expansion.require_interval().is_continuous:  # its step only spaces the rows
        return {name: 0 * own[:, -1:] for name, own in answer.outputs.items()}
    end, count = answer.times[-1], 2 * max(1, round(0.309 * (len(answer.times) - 1)))
    history = answer._history
    values = {n: column for n, column in answer.parameters.items() if n not in history.columns}
    other = predict_in_time(bundle, values, 1, history, end, end / count)._with_hottest().outputs
    return {name: np.abs(other[name][:, -1:] - own[:, -1:]) for name, own in answer.outputs.items()}


def steady(workspace: Workspace, bundle: Bundle) -> Accuracies:
    expansion, specs = bundle.model.expansion, workspace.problem.outputs
    count, rng = 32 if expansion.needs_mesh else 256, stream(0, "accuracy")
    weights = systems.sampler(workspace).draw(count, rng).weights(expansion)
    drawn, weights = len(weights), weights[clear_of_runaway(bundle, weights)]
    usual = QueryOptions(bundle.prefers_network, bundle.refine_to)
    default, galerkin = (
        solve(bundle, Batch(weights), options) for options in (usual, QueryOptions(network=False))
    )
    proved = bool(default.proved.all() and galerkin.proved.all())
    stated = Accuracies(Accuracy(default.relative.max(), galerkin.relative.max(), proved))
    if expansion.power_maps:
        stated.remedies[ErrorSource.MESH] = _FINER_MESH
    stated.left_out, answer = 1 - len(weights) / drawn, None
    if not workspace.problem.stacks:  # Otherwise a query needs fields from the user.
        variables = bundle.family.variables if bundle.family else []
        values = draw(variables, len(weights), rng) | weights.values
        if values:
            rows = slice(32 if bundle.family else None)  # Data take a pass over the mesh.
            watts = (values := take(values, rows)).pop(POWERS, None)
            powers = None if watts is None else by_map(expansion.power_maps, watts)
            answer = Model(bundle).predict(values, powers=powers)
    if answer is not None and expansion.power_maps:
        stated.outputs = _of_hottest_places(answer, proved, galerkin.bound / answer.error_bound)
    if answer is not None and bundle.family:
        stated.energy.include_modes(answer.relative_error_bound.max())
    if answer is not None and not workspace.problem.document.mesh:
        stated.nodal = _nodal_error(workspace, answer)
    if not specs:
        return stated
    own = galerkin.outputs
    outputs = np.column_stack([own.values[spec.name] for spec in specs])
    for spec, sizes in zip(specs, output_sizes(specs, outputs, weights.offset).T, strict=True):
        bound = own.bounds[spec.name]
        if (np.abs(own.values[spec.name]) <= bound).all() and np.isfinite(bound).all():
            stated.near_zero[spec.name] = _largest(default.outputs.bounds[spec.name])
            if max(stated.energy.trunk, stated.nodal) < 0.01:  # Else it may just be inaccurate.
                sizes = own.scales[spec.name].clip(sizes)
        model, trunk = (_largest(x.outputs.bounds[spec.name] / sizes) for x in (default, galerkin))
        stated.outputs[spec.name] = Accuracy(model, trunk, proved)
    if answer is not None:
        # Only a whole query states the mesh's error, and what the data modes lose.
        outputs = np.column_stack([answer.outputs[spec.name] for spec in specs])
        bounds = answer.output_estimates or answer.output_bounds
        for spec, sizes in zip(specs, output_sizes(specs, outputs, answer._offsets).T, strict=True):
            if spec.name not in stated.near_zero:
                accuracy = stated.outputs[spec.name]
                if bundle.family:
                    accuracy.include_modes(_largest(bounds[spec.name] / sizes))
                if answer.mesh_errors:
                    accuracy.mesh = _largest(answer.mesh_errors[spec.name] / sizes)
    return stated


def _of_hottest_places(answer: Answer, proved: bool, gain: Array) -> dict[str, Accuracy]:
    """`gain` is the ratio of Galerkin's bound to the answer's own, for each query."""
    accuracies = {}
    for name, place in answer.hottest.items():
        rise = np.abs(place["value"] - answer._offsets).clip(1e-300)
        bounds, errors = place["bound"] / rise, place["mesh_error"]
        mesh = None if errors is None else _largest(errors / rise)
        accuracies[hottest_name(name)] = Accuracy(
            _largest(bounds), _largest(gain * bounds), proved, mesh
        )
    return accuracies


def _largest(errors: Array) -> float:
    """Return the largest error. NaN marks a sample with no value, and is left out."""
    return float(np.fmax.reduce(errors, initial=0))


def _nodal_error(workspace: Workspace, answer: Answer) -> float:
    """Return the relative error that the energy bound allows in a single unknown.

    An error e in unknown i alone has the energy norm |e| sqrt(X_ii). An imported system's rows can
    have any scale, and a few large ones make the relative bound small while others are far off.
    """
    space, row = systems.system(workspace).space, int(answer.relative_error_bound.argmax())
    weakest = space.interior(space.inner_product).diagonal().min(initial=np.inf)
    size = np.abs(answer.fields(row)).max()
    return float(answer.error_bound[row] / np.sqrt(weakest) / size) if size > 0 else 0.0
