"""A model as a differentiable function in PyTorch. Only this file of `online` imports torch."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.expressions.tree import symbol
from rbcli.online.model import Model
from rbcli.parameters.time_interval import refuse_in_time
from rbcli.parameters.variables import Columns
from rbcli.system.derivatives import differences


def torch_module(
    model: Model, *, method: str | None = None, extrapolate: bool = False
) -> nn.Module:
    """Return a module from parameters (queries, parameters) to outputs (queries, outputs).

    The columns are named by its `parameter_names` and `output_names`. Its values are those of
    `model.predict(..., bounds=False)` with this `method`. It has no weights to train.
    """
    return ModelModule(model, method, extrapolate)


class ModelModule(nn.Module):
    """The module of `torch_module`. It computes in double precision, on the CPU."""

    def __init__(self, model: Model, method: str | None, extrapolate: bool) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise InputError(f"{model!r:.60} is not a model.", "Open its bundle with rbcli.load.")
        cause = f"torch_module is for steady models, and {model.name} has [time]."
        refuse_in_time(model._expansion.interval, cause, "Use its state_space, or predict.")
        if not model.outputs:
            raise InputError(f"{model.name} has no outputs.", "Add an [output.NAME] to its file.")
        _ = model._differentiator  # This refuses a model whose outputs move in steps.
        options = model._options(method, None, False, bounds=False)
        self.method = "network" if options.network and model._bundle.branch else "galerkin"
        self.model, self.extrapolate = model, extrapolate
        self.parameter_names, self.output_names = [*model._variables], [*model.outputs]

    def extra_repr(self) -> str:
        return f"{self.model.name}, method={self.method}"

    def forward(self, parameters: Tensor) -> Tensor:
        if parameters.shape[-1:] != (len(self.parameter_names),):
            raise InputError(
                f"The parameters have the shape {tuple(parameters.shape)}.",
                f"Give one column for each of {', '.join(self.parameter_names)}.",
            )
        rows = parameters.reshape(-1, len(self.parameter_names))
        rows = rows if rows.is_floating_point() else rows.double()
        return _Outputs.apply(rows, self).reshape(*parameters.shape[:-1], len(self.output_names))

    def columns(self, rows: Tensor) -> Columns:
        """Name the columns. A value that single precision has rounded out of range is put back."""
        values, rounding = {}, torch.finfo(rows.dtype).eps
        table = rows.detach().cpu().double().numpy().T
        for variable, column in zip(self.model._variables.values(), table, strict=True):
            nearest = column.clip(variable.low, variable.high)
            is_rounded = np.abs(column - nearest) <= rounding * np.abs(nearest)
            values[variable.name] = np.where(is_rounded, nearest, column)
        return values

    def outputs(self, values: Columns, extrapolate: bool) -> Array:
        answer = self.model.predict(
            values, method=self.method, extrapolate=extrapolate, bounds=False
        )
        return np.column_stack(list(answer.outputs.values()))

    def jacobian(self, values: Columns) -> Array:
        """Return the derivatives (parameters, queries, outputs) of the values of `outputs`.

        Galerkin's come from its adjoint. A network is cheap, so central differences give its own.
        """
        if self.method == "network":
            variables, names = [*self.model._variables.values()], map(symbol, values)
            return differences(lambda moved, _: self.outputs(moved, True), variables, values, names)
        slopes = self.model.predict(
            values, method="galerkin", extrapolate=True, gradient=True, bounds=False
        ).gradients
        assert slopes
        return np.array([[own[name] for name in values] for own in slopes.values()]).transpose(
            1, 2, 0
        )


class _Outputs(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, rows: Tensor, module: ModelModule) -> Tensor:
        context.module, context.values, context.jacobian = module, module.columns(rows), None
        return torch.from_numpy(module.outputs(context.values, module.extrapolate)).to(rows)

    @staticmethod
    @once_differentiable
    def backward(context: Any, by_outputs: Tensor) -> tuple[Tensor, None]:
        if context.jacobian is None:
            context.jacobian = torch.from_numpy(context.module.jacobian(context.values))
        slopes = torch.einsum("pqo,qo->qp", context.jacobian, by_outputs.cpu().double())
        return slopes.to(by_outputs), None
