"""A trained model, as `rbcli.load` returns it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from rbcli.arrays import Array, Indices, Mask, keep_freed_memory
from rbcli.errors import ArtifactError, InputError
from rbcli.online import transient
from rbcli.online.answer import Answer
from rbcli.online.batch import QueryOptions
from rbcli.online.bundle import Bundle, open_bundle
from rbcli.online.gradient import Differentiator
from rbcli.online.linear import LinearModel
from rbcli.online.new_data import DataInput, NewData
from rbcli.online.query_options import OptionChooser
from rbcli.online.solver import QuerySolver
from rbcli.online.state_space import StateSpace, state_space
from rbcli.online.steady import steady_answer
from rbcli.parameters import queries
from rbcli.parameters.power_maps import by_map, checked_powers
from rbcli.parameters.time_interval import refuse_in_time
from rbcli.parameters.variables import Columns
from rbcli.progress import SILENT, Reporter
from rbcli.system.inputs import Input, ModalInput, PowerInput


def load(path: str | os.PathLike[str]) -> "Model":
    """Verify and open a bundle from `rbdo export`. Its mesh and trunk stay on disk until needed."""
    artifact = open_bundle(path)
    return Model(artifact.read(Bundle), (Path(path).resolve(), artifact.header.fingerprint))


def _load_again(path: Path, fingerprint: str) -> "Model":
    model = load(path)
    if model._origin != (path, fingerprint):
        raise ArtifactError(f"{path} has been replaced since it was loaded.", "Load it again.")
    return model


class Model:
    """A reduced model that answers queries.

    `parameters` and `data_variables` map names to ranges, and `size` is the trunk's N.
    `power_maps` holds each power map by its name, with its tiles' rectangles, names and range.
    """

    def __init__(self, bundle: Bundle, origin: tuple[Path, str] | None = None) -> None:
        self._origin = origin
        self._bundle, self._expansion = bundle, bundle.model.expansion
        data = bundle.family.variables if bundle.family else []
        self._variables = {v.name: v for v in (*self._expansion.own_parameters, *data)}
        self.name, self.size = bundle.problem_name, bundle.model.system.size
        self.parameters = {p.name: (p.low, p.high) for p in self._expansion.own_parameters}
        self.is_transient = self._expansion.interval is not None
        self.data_variables = {v.name: (v.low, v.high) for v in data}
        self.outputs = [output.name for output in bundle.model.functionals.outputs]
        self.power_maps = {power_map.name: power_map for power_map in self._expansion.power_maps}
        self._held_powers: Mapping[str, Any] | None = None
        self._solver, self._options = QuerySolver(bundle), OptionChooser(bundle)
        # New data, terms in u and format 1 need checks that the kernel's path for one query lacks.
        self._is_plain = (
            not (bundle.family or bundle.model.nonlinear or self.power_maps)
            and bundle.model.estimator.grain is not None
        )
        keep_freed_memory()

    def __reduce__(self) -> tuple[Any, ...]:
        """A model goes to another process as its bundle's path."""
        return _load_again, self._origin, {"_held_powers": self._held_powers}

    def __repr__(self) -> str:
        return f"<Model {self.name}: {self._bundle.variant}, N = {self.size}>"

    @property
    def points(self) -> Array | None:
        """The mesh's nodes (nodes, dimension), or None for an imported system."""
        return geometry.points if (geometry := self._bundle.geometry()) else None

    @property
    def cells(self) -> Indices | None:
        """The mesh's simplices (cells, dimension + 1), or None for an imported system."""
        return geometry.cells if (geometry := self._bundle.geometry()) else None

    @cached_property
    def _new_data(self) -> NewData:
        if not self._bundle.family:
            raise InputError(
                f"{self.name} has no boundary or source modes, so it takes no new data.",
                "Describe a family of data in the problem file with [data], and run it again.",
            )
        return NewData(self._bundle)

    def predict(
        self,
        parameters: Mapping[str, Any],
        *,
        method: str | None = None,
        tol: float | None = None,
        data: Mapping[str, Any] | None = None,
        modal: Any = None,
        extrapolate: bool = False,
        strict: bool = False,
        history: Mapping[str, Any] | None = None,
        end: float | None = None,
        step: float | None = None,
        times: Any = None,
        hold: bool = False,
        extremes: bool = False,
        reporter: Reporter = SILENT,
        gradient: bool = False,
        bounds: bool = True,
        powers: Mapping[str, Any] | None = None,
    ) -> Answer:
        """Answer queries. Each parameter or data variable is a number, or an array of them.

        `method` is "network" or "galerkin". Answers whose relative bound exceeds `tol` are refined,
        up to the Galerkin solution. Without either, a trained network answers, and is refined if it
        is far worse than its trunk. `strict` proves EIM's share, by a pass over the mesh.

        In Case II, `data` replaces formulas, by key, with expressions or nodal values; or `modal`
        gives modal coordinates, as in `Answer.modal`, and the bounds are then for the data that
        those stand for.

        `powers` gives each power map its watts, by the map's name: (tiles along y, tiles along x),
        or one value for each block of a floorplan. A further first axis counts the queries, or
        the rows of `history`.

        With [time], `history` has the column "time" and one for each parameter that changes. With
        `hold`, a row's values hold until the next row. `end` and `step` replace the problem file's,
        or `times` gives the time of each row of the answer. `extremes` finds `Answer.extremes` at
        once, which saves a second pass over the time. `reporter` is told of the progress.

        `gradient` fills `Answer.gradients`. Without `bounds`, the answer has values alone, and is
        marked as not certified.
        """
        options, parameters = self._options(method, tol, strict, bounds), self._named(parameters)
        differentiator = self._differentiator if gradient else None
        if self.is_transient or not (history is end is step is times is None):
            self._expansion.require_interval(self.name)
            steady = {"data": data, "modal": modal is not None}
            steady["strict"] = strict and bool(self._expansion.interpolated)
            for name in (name for name, value in steady.items() if value):
                raise InputError(
                    f"{name}: that is for steady problems.", "Leave it out with [time]."
                )
            asked = {"times": times, "strict": strict, "extremes": extremes, "reporter": reporter}
            asked["watts"] = self._watts(powers, extrapolate)
            in_time = transient.predict(
                self._bundle, parameters, history, end, step, extrapolate, hold, **asked
            )
            return in_time if bounds else in_time._without_bounds()
        is_plain = self._is_plain and not (data or strict) and modal is None and powers is None
        answer = self._solver.kernel.one(parameters, options) if is_plain else None
        if answer is None:
            checked = self._queries(parameters, data, modal, powers, extrapolate)
            answer = self._solve(*checked, options)
            answer._has_new_data = bool(data) or modal is not None
        if differentiator:
            galerkin = partial(
                self.predict,
                method="galerkin",
                data=data,
                modal=modal,
                powers=powers,
                extrapolate=True,
            )
            is_galerkin = not (strict or (options.network and self._bundle.branch))
            answer.gradients = differentiator(answer, galerkin, is_galerkin, extrapolate)
        return answer if bounds else answer._without_bounds()

    def certify(
        self,
        values: Mapping[str, Any],
        coefficients: Any,
        *,
        data: Mapping[str, Any] | None = None,
        modal: Any = None,
        extrapolate: bool = False,
        strict: bool = False,
        powers: Mapping[str, Any] | None = None,
    ) -> Answer:
        """Return the outputs and bounds of trunk `coefficients` (queries, N) from anywhere.

        They may be a torch tensor. The other arguments are those of `predict`.
        """
        cause = f"certify is for steady models, and {self.name} has [time]."
        refuse_in_time(self._expansion.interval, cause, "Use predict, which bounds its own steps.")
        is_tensor = hasattr(coefficients, "detach")
        own = coefficients.detach().cpu().double().numpy() if is_tensor else coefficients
        if (own := queries.numbers("coefficients", own, 2)).shape[1] != self.size:
            raise InputError(
                f"coefficients has {own.shape[1]} numbers a query.",
                f"Give {self.size}, one for each trunk vector.",
            )
        columns, inside, given = self._queries(
            values, data, modal, powers, extrapolate, coefficients=own
        )
        given.coefficients = np.array(np.broadcast_to(own, (len(inside), self.size)))
        answer = self._solve(columns, inside, given, self._options("galerkin", None, strict))
        answer._has_new_data = bool(data) or modal is not None
        return answer

    def reduced_system(
        self,
        values: Mapping[str, Any],
        *,
        data: Mapping[str, Any] | None = None,
        modal: Any = None,
        extrapolate: bool = False,
        powers: Mapping[str, Any] | None = None,
    ) -> tuple[Array, Array]:
        """Return the reduced matrices A (queries, N, N) and loads F (queries, N).

        The Galerkin coefficients c solve A c = F. The other arguments are those of `predict`.
        """
        cause = f"reduced_system is for steady models, and {self.name} has [time]."
        refuse_in_time(self._expansion.interval, cause, "Use state_space for its matrices.")
        if self._expansion.nonlinear:
            raise InputError(
                f"{self.name} has no linear system: {self._expansion.nonlinear[0]} depends on u.",
                "certify still bounds any coefficients, and predict gives Galerkin's.",
            )
        return self._solver.systems(*self._queries(values, data, modal, powers, extrapolate))

    def _named(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        if not hasattr(parameters, "keys"):
            raise InputError(
                "The parameters need names.", f"Give a dict with the keys {[*self.parameters]}."
            )
        return parameters if isinstance(parameters, dict) else dict(parameters)

    def _queries(
        self,
        parameters: Mapping[str, Any],
        data: Any,
        modal: Any,
        powers: Any,
        extrapolate: bool,
        **more: Array,
    ) -> tuple[Columns, Mask, Input]:
        """Check steady queries. Return their values, which are in range, and their input."""
        values = queries.columns(self._named(parameters), self._variables)
        queries.require(self._expansion.parameters, values)
        given = self._input(values, data, modal, self._watts(powers, extrapolate))
        arrays = values | given.arrays | more
        values, _, inside = queries.spread(self._expansion.parameters, values, arrays, extrapolate)
        return values, inside, given

    def _solve(self, values: Columns, inside: Mask, given: Input, options: QueryOptions) -> Answer:
        solved = replace(self._solver.solve(values, inside, given, options), values=values)
        return steady_answer(self._bundle, solved, given, options)

    def _input(self, values: Columns, data: Any, modal: Any, watts: Array | None) -> Input:
        if modal is not None:
            return self._modal_input(modal, values, data)
        if data or self._bundle.family:
            return DataInput(self._new_data, data or {}, values)
        return Input() if watts is None else PowerInput(self._expansion, watts)

    def _modal_input(self, modal: Any, values: Columns, data: Any) -> ModalInput:
        system = self._bundle.model.system
        if not self._bundle.family:
            raise InputError(f"{self.name} has no modes.", "Leave the modal coordinates out.")
        if data or values.keys() & self.data_variables.keys():
            raise InputError(
                "Modal coordinates take the place of data and data variables.", "Give only one."
            )
        array, sources = queries.numbers("modal", modal, 2), len(system.load)
        if array.shape[1] != sources + len(system.lifting):
            raise InputError(
                f"modal has {array.shape[1]} coordinates a query.",
                f"Give {sources} source coordinates, then {len(system.lifting)} boundary ones.",
            )
        return ModalInput(array, sources)

    def _watts(self, powers: Any, extrapolate: bool) -> Array | None:
        """Check the `powers`, and return them as (rows, all tiles), or None without a power map."""
        powers = self._held_powers if powers is None else powers
        watts = checked_powers(self._expansion.power_maps, powers, extrapolate)
        return watts if self.power_maps else None

    def with_powers(self, powers: Mapping[str, Any] | None) -> "Model":
        """Return this model with one set of watts for the queries that give no `powers`."""
        if (watts := self._watts(powers, False)) is None or powers is None:
            return self
        if len(watts) != 1:
            raise InputError(
                f"There are {len(watts):,} sets of powers, and only one can be held.",
                "Give one, such as their mean or the worst of them.",
            )
        model = Model(self._bundle, self._origin)
        model._held_powers = by_map(self._expansion.power_maps, watts)
        return model

    def state_space(self, parameters: Mapping[str, Any]) -> StateSpace:
        """A, B, C and D of a model in time, at one value of each parameter that is no input."""
        self._expansion.require_interval(self.name)
        values = queries.columns(parameters, self._variables)
        return state_space(LinearModel(self._bundle.model, values))

    @cached_property
    def _differentiator(self) -> Differentiator:
        return Differentiator(self._bundle, self._solver)
