"""Version 1.0 of the UM-Bridge protocol (Seelinger et al., 2023), as functions of documents."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.expressions.parse import suggestion
from rbcli.online.answer import Answer
from rbcli.online.quantities import standing
from rbcli.serve.served import Document, RequestError, Served, number, table, unboxed, vector

_FLAGS = ("bounds", "extrapolate", "uncertified", "hold")
_IN_TIME = ("times", "end", "step", "history", "hold")


class Bridge:
    """In time, the output vector holds one output at every time, and then the next output."""

    def __init__(self, served: Served) -> None:
        self.served, self.model = served, served.model
        self._has_slopes = self.model._expansion.is_smooth and not self.model.is_transient
        self._keys = [*_FLAGS[:3], *_IN_TIME * self.model.is_transient]
        self._keys += ["powers"] * bool(self.model.power_maps)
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

    def _check_name(self, request: Document) -> None:
        if unboxed(request.get("name")) != self.model.name:
            raise RequestError(
                f"There is no model {request.get('name')!r:.80}.",
                f"This server has '{self.model.name}'.",
                "ModelNotFound",
            )

    def _config(self, request: Document) -> Document:
        """Check that the request names this model, and return its options."""
        self._check_name(request)
        config = dict(table("config", request.get("config")))
        for key, value in config.items():
            if key not in self._keys:
                remedy = suggestion(key, self._keys, "keys")
                raise InputError(f"config: unknown key {key!r:.80}.", remedy)
            if key in ("end", "step"):
                config[key] = number(f"config: {key}", value)
            elif key in ("history", "powers"):
                config[key] = table(f"config: {key}", value) or None
            elif key in _FLAGS:
                config[key] = unboxed(value)
                if type(config[key]) is not bool:
                    raise InputError(f"config: {key} is {value!r:.80}.", "Give true or false.")
        return config

    def _support(self, request: Document) -> Document:
        self._config(request)
        slopes = dict.fromkeys(("Gradient", "ApplyJacobian"), self._has_slopes)
        return {"support": {"Evaluate": True, **slopes, "ApplyHessian": False}}

    def _sizes(self, request: Document) -> tuple[list[int], Document]:
        """Return the output sizes, and a warning if the config is wrong.

        The Python client turns an error from a query of sizes into a bare KeyError. So a wrong
        config counts as none here, and the client shows its error at the first evaluation.
        """
        self._check_name(request)
        try:
            config, rows = self._config(request), 1
            if self.model.is_transient:
                rows = len(self.served.times(*map(config.get, ("times", "end", "step"))))
        except InputError as error:
            warning = f"A client's request for sizes is wrong: {error.cause} {error.remedy}"
            logging.getLogger("uvicorn.error").warning(warning)
            return [len(self.model.outputs)], {"warning": warning}
        return [rows * len(self.model.outputs)] * (1 + config.get("bounds", False)), {}

    def _input_sizes(self, request: Document) -> Document:
        return {"inputSizes": [len(self.served.inputs)]} | self._sizes(request)[1]

    def _output_sizes(self, request: Document) -> Document:
        sizes, warning = self._sizes(request)
        return {"outputSizes": sizes} | warning

    def _answer(self, request: Document, gradient: bool = False) -> Answer:
        config, given = self._config(request), request.get("input")
        if not isinstance(given, list) or len(given) != 1:
            raise InputError(
                "input is not a list of one vector.", f"Give [[{', '.join(self.served.names)}]]."
            )
        if self.model.power_maps and not (config.get("powers") or self.model._held_powers):
            raise InputError(
                f"There are no powers for {', '.join(self.model.power_maps)}.",
                'Give the config {"powers": {"NAME": [...]}}, or start the server with --powers.',
            )
        options = {key: config[key] for key in config.keys() - {"bounds", "uncertified"}}
        answer = self.served.answer(given[0], gradient=gradient, **options)
        if len(answer) != 1:
            raise InputError(f"There are {len(answer)} sets of powers.", "Give one for each query.")
        if standing(answer)[0] == "no value":
            raise InputError(" ".join(answer.notices), "Choose another input.")
        # The protocol has no place to say so beside the numbers.
        if not answer.certified[0] and (config.get("bounds") or not config.get("uncertified")):
            raise InputError(
                " ".join(answer.notices) or "The answer is not certified.",
                'To have it all the same, give the config {"uncertified": true}, without bounds.',
            )
        return answer

    def _evaluate(self, request: Document) -> Document:
        answer = self._answer(request)
        parts = [answer.outputs, answer.output_bounds][
            : 1 + self._config(request).get("bounds", False)
        ]
        return _output(np.array([np.ravel([*part.values()]) for part in parts]))

    def _jacobian(self, request: Document) -> Array:
        """Return the Jacobian, with the shape (outputs, inputs)."""
        self._config(request)
        if not self._has_slopes:
            self._unsupported(request)
        for key in (key for key in ("outWrt", "inWrt") if unboxed(request.get(key)) != 0):
            raise InputError(f"{key} is not 0.", "Only the first vector has derivatives.")
        gradients = self._answer(request, gradient=True).gradients or {}
        rows = [[slopes[name][0] for name in self.served.names] for slopes in gradients.values()]
        return np.reshape(rows, (len(gradients), len(self.served.names)))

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
