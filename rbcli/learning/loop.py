"""The one training loop: epochs, validation, the best weights, the time limit and checkpoints."""

import copy
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from math import inf, isfinite
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rbcli.arrays import Array
from rbcli.learning.budget import Budget
from rbcli.learning.networks import to_array
from rbcli.learning.plan import Plan, Samples
from rbcli.parameters.variables import batches, stream
from rbcli.progress import Advance

_CHECKPOINT_SECONDS = 3.0


@dataclass
class Checkpoint:
    """The state from which training resumes. The losses have an entry for each epoch from 0."""

    epoch: int = 0
    seconds: float = 0.0
    training_losses: list[float] = field(default_factory=list)
    validation_losses: list[float] = field(default_factory=list)
    weights: list[Array] = field(default_factory=list)
    best_weights: list[Array] = field(default_factory=list)
    moments: list[dict[str, Array]] = field(default_factory=list)
    schedule: dict[str, Any] = field(default_factory=dict)
    work: dict[str, Any] = field(default_factory=dict)


def _tensors(arrays: list[Array], dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    return [
        torch.as_tensor(np.require(a, requirements=["C", "W"]), dtype=dtype, device=device)
        for a in arrays
    ]


def _assign(module: nn.Module, weights: Iterable[Any]) -> None:
    with torch.no_grad():
        for parameter, value in zip(module.parameters(), weights, strict=True):
            parameter.copy_(torch.as_tensor(value))


class Trainer:
    def __init__(self, plan: Plan, device: torch.device, seed: int, state: Checkpoint) -> None:
        self.plan, self.device, self.seed, self.state = plan, device, seed, state
        self.twin, self.exact_loss = plan.module.to(device), plan.loss.to(device)
        self.module = copy.deepcopy(self.twin).float()
        self.loss = copy.deepcopy(self.exact_loss).to(plan.precision)
        self.optimiser = plan.optimiser(self.module.parameters())
        self._load(plan.training)
        self.validation, self._earlier_work = self._exact(plan.validation), state.work
        if state.epoch:
            _assign(self.module, state.weights)
            for parameter, moments in zip(self.module.parameters(), state.moments, strict=True):
                self.optimiser.state[parameter] = {
                    key: torch.tensor(value, device=device) for key, value in moments.items()
                }
            plan.schedule.state = state.schedule

    def _load(self, samples: Samples) -> None:
        self.plan.training = samples
        self.inputs = _tensors(samples.inputs, torch.float32, self.device)
        self.targets = _tensors(samples.targets, self.plan.precision, self.device)

    def _exact(self, samples: Samples) -> tuple[list[Tensor], list[Tensor]]:
        return (
            _tensors(samples.inputs, torch.float64, self.device),
            _tensors(samples.targets, torch.float64, self.device),
        )

    def run(
        self, started: float, deadline: float, save: Callable[[Checkpoint], None], advance: Advance
    ) -> str:
        """Train until a reason to stop, and leave the best weights in the plan's module.

        Both times are `time.perf_counter()`s; checkpoints count their seconds from `started`.
        """
        state, plan = self.state, self.plan
        started -= state.seconds
        budget, due = Budget(deadline, plan.polish is not None), 0.0
        if not state.epoch:
            state.training_losses.append(self._record(budget))
        while not (reason := self._reason_to_stop(budget)):
            before = time.perf_counter()
            if state.epoch and before >= due:
                state.seconds = before - started
                save(self._checkpoint())
                due = before + max(_CHECKPOINT_SECONDS, 50 * (time.perf_counter() - before))
                before = time.perf_counter()
            state.training_losses.append(self._epoch(budget.end_of_steps))
            state.epoch += 1
            self._record(budget)
            budget.count_epoch(time.perf_counter() - before, warm=state.epoch > 2)
            if plan.schedule.is_settled(state.epoch):
                self._polish(budget)
            best = min(state.validation_losses) * plan.unit
            last = self._last_epoch(budget)
            detail = f"epoch {state.epoch} of at most {last}, best loss {best:.2e}"
            advance(state.epoch / last, detail)
        if reason == "time-limit" and not plan.schedule.is_settled(state.epoch):
            self._polish(budget)
        _assign(self.twin, state.best_weights)
        return reason

    def work(self) -> dict[str, int]:
        """Count the factorisations and back-substitutions, including those of earlier runs."""
        keys = ("factorisations", "back_substitutions") if self.plan.solver else ()
        return {k: self._earlier_work.get(k, 0) + getattr(self.plan.solver, k) for k in keys}

    def _last_epoch(self, budget: Budget) -> int:
        return int(min(self.plan.epochs, self.state.epoch + budget.epochs_left()))

    def _reason_to_stop(self, budget: Budget) -> str | None:
        state, plan, last = self.state, self.plan, self._last_epoch(budget)
        reason = plan.schedule.review(state.epoch, state.validation_losses, last)
        if not isfinite(state.training_losses[-1]):
            return "diverged"
        if reason or state.epoch < last:
            return reason
        return "epochs" if state.epoch >= plan.epochs else "time-limit"

    def _epoch(self, deadline: float) -> float:
        plan, epoch = self.plan, self.state.epoch
        if plan.renewed and (samples := plan.renewed(epoch)) is not plan.training:
            self._load(samples)
        order = stream(self.seed, f"epoch {epoch}").permutation(len(plan.training))
        steps = torch.tensor(order, device=self.device).split(plan.batch_size)
        total, seen = torch.zeros((), dtype=torch.float64, device=self.device), 0
        for step, rows in enumerate(steps):
            self.optimiser.param_groups[0]["lr"] = plan.schedule.rate(
                epoch + (step + 0.5) / len(steps)
            )
            batch = ([tensor[rows] for tensor in part] for part in (self.inputs, self.targets))
            value = plan.descend(self.module, self.optimiser, self.loss, *batch)
            if not value.isfinite():
                return inf
            total, seen = total + value * len(rows), seen + len(rows)
            if time.perf_counter() >= deadline:
                break
        return float(total) / seen

    def _record(self, budget: Budget) -> float:
        """Validate the weights in double precision, and keep them if they are the best."""
        before = time.perf_counter()
        _assign(self.twin, self.module.parameters())
        self._keep_if_best(loss := self._validate())
        self.state.validation_losses.append(loss)
        budget.validation = time.perf_counter() - before
        return loss

    @torch.no_grad()
    def _polish(self, budget: Budget) -> None:
        """Polish the weights, and keep the result for this epoch if its loss is lower."""
        plan, losses, before = self.plan, self.state.validation_losses, time.perf_counter()
        if plan.polish and isfinite(losses[-1]) and before < (end := budget.end_of_polish):
            _assign(self.twin, self.module.parameters())
            plan.polish(self.twin, self.exact_loss, *self._exact(plan.training), end)
            budget.polish = time.perf_counter() - before
            self._keep_if_best(loss := self._validate())
            losses[-1] = min(losses[-1], loss)

    def _keep_if_best(self, loss: float) -> None:
        state = self.state
        if not state.validation_losses or loss < min(state.validation_losses):
            state.best_weights = [to_array(parameter) for parameter in self.twin.parameters()]

    @torch.no_grad()
    def _validate(self) -> float:
        (inputs, targets), total = self.validation, 0.0
        count = len(self.plan.validation)
        for rows in batches(count, 250):
            output = self.twin(*(tensor[rows] for tensor in inputs))
            total += len(output) * float(self.exact_loss(output, *(t[rows] for t in targets))[0])
        return max(total / count, 0.0) if isfinite(total) else inf

    def _checkpoint(self) -> Checkpoint:
        state, parameters = self.state, list(self.module.parameters())
        state.weights = [to_array(parameter) for parameter in parameters]
        state.moments = [
            {key: to_array(value) for key, value in self.optimiser.state[parameter].items()}
            for parameter in parameters
        ]
        state.schedule, state.work = self.plan.schedule.state, self.work()
        return state
