"""Progress on standard error and results on standard output: rich on a terminal, else plain."""

import json
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from math import isfinite
from typing import TYPE_CHECKING, Any

from rbcli.progress import Advance, Reporter, TaskState
from rbcli.report.tables import ReportTable, duration, headline

if TYPE_CHECKING:
    from rbcli.result import Result

_LOG_SECONDS = 10  # the least time between progress lines in a log


def printable(text: str) -> str:
    """Make control characters harmless, since names come from other people's files."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


class TerminalReporter(Reporter):
    def notice(self, text: str) -> None:
        say(f"Note: {text}")

    def finished(self, result: "Result") -> None:
        if result.status in ("not-needed", "skipped"):
            why = f" ({result.summary['reason']})" if result.status == "not-needed" else ""
            return say(f"{result.stage}: {result.status.replace('-', ' ')}{why}")
        state = duration(result.summary["seconds"]) if result.status == "done" else "up to date"
        say(f"{result.stage}: {headline(result.stage, result.summary)} ({state})")
        if result.stage == "train" and "verdict" in result.summary:
            say(result.summary["verdict"])

    @contextmanager
    def task(self, title: str, total: float | None = None) -> Iterator[Advance]:
        state = TaskState(total)
        with (_bar if sys.stderr.isatty() else _lines)(printable(title), state):
            yield state.advance


def _bar(title: str, state: TaskState) -> AbstractContextManager[object]:
    """Show a bar that is redrawn four times a second, and removed at the end."""
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def draw() -> Table:
        row, bar = Table.grid(padding=(0, 1)), ProgressBar(state.total, state.done, width=20)
        row.add_row(Text(title, style="bold"), bar, Text(describe(state)))
        return row

    return Live(console=Console(stderr=True), transient=True, get_renderable=draw)


@contextmanager
def _lines(title: str, state: TaskState) -> Iterator[None]:
    """Print plain lines, also during a long step. They get rarer as the task gets longer."""
    has_ended = threading.Event()

    def report() -> None:
        with suppress(OSError):  # the log was closed
            while not has_ended.wait(min(max(_LOG_SECONDS, state.elapsed / 10), 60)):
                say(f"{title}: {describe(state)}")

    thread = threading.Thread(target=report, daemon=True)
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()


def describe(state: TaskState) -> str:
    """Return a text such as "3 of 8 (12 s so far, about 20 s left)"."""
    detail, times = state.detail, f"{_rounded(state.elapsed)} so far"
    if not detail and state.done:
        whole = f" of {state.total:,.0f}" if state.total else ""
        detail = f"{state.done:.0%}" if state.total == 1 else f"{state.done:,.0f}{whole}"
    if left := state.seconds_left:
        times += f", about {_rounded(max(left, 1))} left"
    return f"{detail} ({times})" if detail else times


def _rounded(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def show(tables: Iterable[ReportTable]) -> None:
    for index, table in enumerate(tables):
        print(("\n" if index else "") + printable(table.title))
        rows = [[printable(cell) for cell in row] for row in (table.header, *table.rows) if row]
        (_rich_table if sys.stdout.isatty() else _plain_table)(rows, bool(table.header))
        if table.note:
            print(printable(table.note))


def _plain_table(rows: list[list[str]], has_header: bool) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  " + "  ".join(map(str.ljust, row, widths)).rstrip())


def _rich_table(rows: list[list[str]], has_header: bool) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table as RichTable
    from rich.text import Text

    table = RichTable(box=box.ROUNDED, show_header=has_header, border_style="dim")
    for index, name in enumerate(rows[0]):
        table.add_column(Text(name), style="" if index else "cyan", overflow="fold")
    for row in rows[has_header:]:
        table.add_row(*map(Text, row))
    Console().print(table)


def as_json(value: Any) -> str:
    """Return strict JSON, in which inf and NaN become null."""
    return json.dumps(_finite(value), allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list):
        return _finite(value)
    return None if isinstance(value, float) and not isfinite(value) else value
