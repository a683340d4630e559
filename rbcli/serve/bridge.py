"""Version 1.0 of the UM-Bridge protocol (Seelinger et al., 2023), as functions of documents."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.expressions.parse import suggestion
from rbcli.online.answer import Answer
from rbcli.serve.served import Document, RequestError, Served, vector

_CONFIG = ("bounds", "extrapolate", "uncertified")


class Bridge:
    def __init__(self, served: Served) -> None:
        self.served, self.model = served, served.model
        self.routes: dict[str, Callable[[Document], Document]] = {
            "/ModelInfo": self._support,
            "/InputSizes": self._input_sizes,
            "/OutputSizes": self._output_sizes,
            "/Evaluate": self._evaluate,
            "/Gradient": self._gradient,
            "/ApplyJacobian": self._apply_jacobian,
            "/ApplyHessian": self._unsupported,
        }

    def info(self) -> Document:
        return {"protocolVersion": 1.0, "models": [self.model.name]}

    def _config(self, request: Document) -> Document:
        """Check that the request names this model, and return its options."""
        if request.get("name") != self.model.name:
            raise RequestError(
                f"There is no model {request.get('name')!r:.80}.",
                f"This server has '{self.model.name}'.",
                "ModelNotFound",
            )
        config = request.get("config") or {}
        if not isinstance(config, dict) or not all(type(x) is bool for x in config.values()):
            raise InputError(
                "config is not an object of true and false.", f"Its keys are {', '.join(_CONFIG)}."
            )
        for key in config.keys() - set(_CONFIG):
            raise InputError(f"config: unknown key {key!r:.80}.", suggestion(key, _CONFIG, "keys"))
        return config

    def _support(self, request: Document) -> Document:
        self._config(request)
        slopes = self.model._expansion.is_smooth
        support = {"Gradient": slopes, "ApplyJacobian": slopes, "ApplyHessian": False}
        return {"support": {"Evaluate": True} | support}

    def _input_sizes(self, request: Document) -> Document:
        self._config(request)
        return {"inputSizes": [len(self.served.inputs)]}

    def _output_sizes(self, request: Document) -> Document:
        return {"outputSizes": [len(self.model.outputs)] * (1 + self._wants_bounds(request))}

    def _wants_bounds(self, request: Document) -> bool:
        return bool(self._config(request).get("bounds"))

    def _answer(self, request: Document, gradient: bool = False) -> Answer:
        config, given = self._config(request), request.get("input")
        if not isinstance(given, list) or len(given) != 1:
            raise InputError(
                "input is not a list of one vector.", f"Give [[{', '.join(self.served.names)}]]."
            )
        answer = self.served.answer(given[0], bool(config.get("extrapolate")), gradient)
        # The protocol has no place to say so beside the numbers.
        if not answer.certified[0] and (config.get("bounds") or not config.get("uncertified")):
            raise InputError(
                " ".join(answer.notices) or "The answer is not certified.",
                'To have it all the same, give the config {"uncertified": true}, without bounds.',
            )
        return answer

    def _evaluate(self, request: Document) -> Document:
        answer = self._answer(request)
        parts = [answer.outputs, answer.output_bounds][: 1 + self._wants_bounds(request)]
        return _output(np.array([[column[0] for column in part.values()] for part in parts]))

    def _jacobian(self, request: Document) -> Array:
        """Return the Jacobian, with the shape (outputs, inputs)."""
        self._config(request)
        if not self.model._expansion.is_smooth:
            self._unsupported(request)
        for key in (key for key in ("outWrt", "inWrt") if request.get(key) != 0):
            raise InputError(f"{key} is not 0.", "Only the first vector has derivatives.")
        gradients = self._answer(request, gradient=True).gradients or {}
        table = [[slopes[name][0] for name in self.served.names] for slopes in gradients.values()]
        return np.reshape(table, (len(gradients), len(self.served.names)))

    def _gradient(self, request: Document) -> Document:
        jacobian = self._jacobian(request)
        return _output(vector("sens", request.get("sens"), self.model.outputs) @ jacobian)

    def _apply_jacobian(self, request: Document) -> Document:
        return _output(
            self._jacobian(request) @ vector("vec", request.get("vec"), self.served.names)
        )

    def _unsupported(self, request: Document) -> Any:
        raise RequestError(
            "The model does not have this derivative.", "See /ModelInfo.", "UnsupportedFeature"
        )


def _output(values: Array) -> Document:
    if not np.isfinite(values).all():
        raise InputError("A result is not finite at this input.", "Try it with `rbdo predict`.")
    return {"output": values.tolist()}
