"""How the library tells its caller what it is doing, without knowing of any terminal."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import inf, log

from rbcli.result import Result

Notice = Callable[[str], None]  # tells the user one sentence or a few
Advance = Callable[[float, str], None]  # takes the work done so far, and a few words on the state


class Reporter:
    """The base class reports nothing. Subclass it to show notices and progress."""

    def notice(self, text: str) -> None:
        """Report something that the user should know."""

    def finished(self, result: Result) -> None:
        """Report that one of several stages has ended."""

    @contextmanager
    def task(self, title: str, total: float | None = None) -> Iterator[Advance]:
        """Report a long piece of work. `total` is its amount, if that is known.

        Work that has no natural count has the total 1, and advances by the share that is done.
        """
        yield lambda done, detail: None


SILENT = Reporter()


def share_of_digits(first: float, error: float, tolerance: float) -> float:
    """Return how far an error has come from `first` to `tolerance`, on a logarithmic scale."""
    if error <= tolerance:
        return 1.0
    return log(first / error) / log(first / tolerance) if 0 < tolerance < error < first < inf else 0


class TaskState:
    """The latest state of a task, from which the time left is estimated."""

    def __init__(self, total: float | None, clock: Callable[[], float] = time.monotonic) -> None:
        self.total, self.done, self.detail, self._clock = total, 0.0, "", clock
        self._marks = [(clock(), 0.0)]  # (time, done) at the start, the first report and the last

    def advance(self, done: float, detail: str) -> None:
        self._marks = [*self._marks[:2], (self._clock(), done)]
        self.done, self.detail = done, detail

    @property
    def elapsed(self) -> float:
        return self._clock() - self._marks[0][0]

    @property
    def seconds_left(self) -> float | None:
        """The time left at the mean rate so far, or None if there is no estimate.

        The first step often includes a set-up, so the rate is measured from its end.
        """
        if not self.total or len(marks := self._marks) < 3:
            return None
        (start, first), (end, last) = marks[1:]
        if last <= first:
            return None
        left = (self.total - last) * (end - start) / (last - first) - (self._clock() - end)
        return left if left > 0 else None


class KeptNotices(Reporter):
    """Passes notices on, and keeps them for the stages and commands that repeat them."""

    def __init__(self, reporter: Reporter) -> None:
        self.reporter, self.texts = reporter, list[str]()

    def notice(self, text: str) -> None:
        if text not in self.texts:
            self.texts.append(text)
            self.reporter.notice(text)
