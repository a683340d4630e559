"""What an exported model offers its caller: answers to steady queries, or steps in time."""

import numpy as np

from rbcli.errors import InputError
from rbcli.kernel.tape import Program
from rbcli.online.batch import Method, QueryOptions
from rbcli.online.bundle import Bundle
from rbcli.online.cautions import least_alpha
from rbcli.online.compiled import exact_step, time_step
from rbcli.online.compiled.exchange import derivative_program, exchange_of
from rbcli.online.compiled.programs import methods
from rbcli.online.compiled.results import listed_results, watts_inside
from rbcli.online.compiled.tracing import Unserved, trace
from rbcli.online.exact_scheme import is_exact
from rbcli.parameters.power_maps import tile_variables
from rbcli.parameters.time_interval import TimeInterval
from rbcli.parameters.variables import Variable


class Interface:
    """The interface of a steady model, which answers as `predict` does by default.

    `programs` are the kernel's. `template` names the files of C functions, and `substitutions` are
    their values. The tiles of power maps are the last `parameters`, and their mean temperatures the
    last `outputs`. `inputs` are the parameters that may change in time.

    The rest describes an FMU. `fixed` are the parameters that cannot change once it runs, and
    `delayed` the results that no input changes at once. For model exchange it has `states`, whose
    size is about `state_scale`; `no_exchange` says why a model in time has none.
    """

    template, description, bound_span = "steady", "A steady reduced model.", ""
    states, state_scale, no_exchange = 0, 1.0, ""

    def __init__(self, bundle: Bundle) -> None:
        self.bundle, expansion = bundle, bundle.model.expansion
        self.tiles = tile_variables(expansion.power_maps)
        self.parameters = [*expansion.own_parameters, *self.tiles]
        self.outputs = [output.name for output in bundle.model.functionals.outputs]
        self.outputs += [f"{tile.name}.mean" for tile in self.tiles]
        self.units = bundle.units | {tile.name: "W" for tile in self.tiles}
        self.programs = self._record()
        self.substitutions: dict[str, object] = {"tolerance": float(bundle.refine_to or 0)}
        self.inputs: list[Variable] = []
        self.fixed: list[Variable] = []
        self.delayed: set[str] = set()
        self.experiment: dict[str, str] = {}

    def _record(self) -> list[Program]:
        options = QueryOptions(self.bundle.prefers_network, self.bundle.refine_to)
        return [self._program(method) for method in methods(self.bundle, options)]

    def _program(self, method: Method) -> Program:
        """The results are those of `enum result` in model.c.in."""
        traced = trace(self.bundle, method)
        result = traced.result
        holds = result.holds & (result.bound < np.inf)
        if least := least_alpha(self.bundle):
            holds = holds & (result.alpha >= least)
        weights, watts = traced.weights, traced.inputs[:, len(self.parameters) - len(self.tiles) :]
        u = np.concatenate([weights.dirichlet, result.coefficients], axis=1)
        inside = weights.inside & watts_inside(self.bundle, watts)
        return traced.inputs.program(
            *(
                inside,
                np.isfinite(result.coefficients).all(axis=1),
                holds,
                result.relative,
                result.bound,
            ),
            *listed_results(self.bundle, result.outputs, u, weights.offset, result.bound),
        )


class SteppingInterface(Interface):
    """The interface of a model in time, which takes one step of fixed length in each call."""

    template, description = "stepping", "A reduced model in time."
    bound_span = ", over all the time so far"

    def __init__(self, bundle: Bundle, interval: TimeInterval) -> None:
        super().__init__(bundle)
        step, end = interval.even_step, float(interval.end)
        self.inputs = [*bundle.model.expansion.inputs, *self.tiles]
        self.fixed = [p for p in self.parameters if p not in self.inputs]
        self.substitutions = {
            "inputs": len(self.inputs),
            "places": "".join(f"{self.parameters.index(p)}, " for p in self.inputs),
            "step": step,
            "end": end,
            "kept": self.programs[0].inputs,
        }
        self.experiment = {"stopTime": repr(end), "stepSize": repr(step), "startTime": "0"}
        # An input acts only through a step, so a controller's loop is not algebraic.
        self.delayed = {*self.outputs, *(f"{name}_bound" for name in self.outputs), "error_bound"}
        exchange = exchange_of(bundle)
        self.no_exchange = exchange.obstacle
        if not exchange.obstacle:
            self.states, self.state_scale = bundle.model.system.size, exchange.scale
            self.delayed -= set(self.outputs if exchange.direct is None else exchange.direct)

    def _record(self) -> list[Program]:
        if self.tiles:
            raise Unserved("a [power_map] in time is exported only without a flow")
        return [time_step.program(self.bundle), derivative_program(self.bundle)]


class ExactInterface(SteppingInterface):
    """The interface of a symmetric model in time, which is integrated exactly over any length."""

    template = "exact"

    def __init__(self, bundle: Bundle, interval: TimeInterval) -> None:
        super().__init__(bundle, interval)
        self.substitutions |= {"kept": self.programs[1].inputs + 3, "changed": self._changed}

    def _record(self) -> list[Program]:
        programs, self._changed = exact_step.programs(self.bundle)
        return programs


def interface_of(bundle: Bundle) -> Interface:
    """Record the model's programs, or explain why it cannot be exported."""
    try:
        if bundle.family:
            raise Unserved("each query projects its [data] in a pass over the mesh")
        interval = bundle.model.expansion.interval
        if interval and interval.is_continuous and is_exact(bundle.model, {interval.name}):
            return ExactInterface(bundle, interval)
        return SteppingInterface(bundle, interval) if interval else Interface(bundle)
    except Unserved as error:
        raise InputError(
            f"{bundle.problem_name} cannot run without Python: {error}.",
            "Export a bundle, such as model.h5, and answer with `rbdo predict` or `rbcli.load`.",
        ) from error
