"""What the benchmarks share: running the command, timing in pairs, and printing against targets."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

RBDO = Path(sys.executable).with_name("rbdo")
WORK = Path(__file__).with_name("work")


@dataclass
class Run:
    """A whole process: its wall time, its peak memory, and its JSON if it was asked for."""

    seconds: float
    gigabytes: float
    summary: dict[str, Any]


def rbdo(*arguments: object, environment: dict[str, str] | None = None) -> Run:
    command = [str(RBDO), *map(str, arguments)]
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        started = time.perf_counter()
        process = subprocess.Popen(
            command, stdout=output, stderr=errors, env=os.environ | (environment or {})
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        output.seek(0)
        errors.seek(0)
        if status:
            raise SystemExit(f"{' '.join(command)} failed:\n{errors.read().decode()}")
        summary = json.load(output) if "--json" in command else {}
    return Run(seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9, summary)


def alternate(
    actions: list[Callable[[], object]], rounds: int, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """The least time of each action. They take turns, so that noise meets all of them alike."""
    best = [float("inf")] * len(actions)
    for _ in range(rounds):
        for index, action in enumerate(actions):
            started = clock()
            action()
            best[index] = min(best[index], clock() - started)
    return best


least_cpu = partial(alternate, clock=time.process_time)  # other processes disturb it less


def at_most(work: str, value: float, target: float, detail: str = "") -> None:
    _row(work, value, f"<= {target:g}", value <= target, detail)


def at_least(work: str, value: float, target: float, detail: str = "") -> None:
    _row(work, value, f">= {target:g}", value >= target, detail)


def _row(work: str, value: float, target: str, met: bool, detail: str) -> None:
    print(f"{'met   ' if met else 'MISSED'}  {work}: {value:.3g} ({target})  {detail}", flush=True)


def main(*parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or all of them."""
    known = {part.__name__: part for part in parts}
    if set(sys.argv[1:]) - set(known):
        raise SystemExit(f"Name any of: {', '.join(known)}")
    WORK.mkdir(exist_ok=True)
    for name in sys.argv[1:] or known:
        known[name]()
