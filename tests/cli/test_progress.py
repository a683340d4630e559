"""Progress and the time left, on a clock that the tests move."""

import threading
from contextlib import contextmanager

import pytest

from rbcli import stages
from rbcli.cli import terminal
from rbcli.progress import Reporter, TaskState, share_of_digits


def test_the_time_left_leaves_out_the_set_up():
    now = [0]
    state = TaskState(10, lambda: now[0])
    for now[0], done in ((100, 1), (130, 2), (160, 3)):
        state.advance(done, "")
    now[0] = 170
    assert state.seconds_left == 200
    assert terminal.describe(state) == "3 of 10 (3 min so far, about 3 min left)"
    now[0] = 400  # the estimate has run out
    assert terminal.describe(state) == "3 of 10 (7 min so far)"


@pytest.mark.parametrize(
    ("first", "error", "tolerance", "share"),
    [(1, 1e-2, 1e-8, 0.25), (1, 3, 1e-8, 0), (1, 0, 1e-8, 1), (1, 0.1, 0, 0), (1e400, 1, 0.1, 0)],
)
def test_the_share_of_digits(first, error, tolerance, share):
    assert share_of_digits(first, error, tolerance) == pytest.approx(share)


def test_a_log_hears_from_a_step_that_never_reports(monkeypatch):
    lines, heard = [], threading.Event()
    monkeypatch.setattr(terminal, "_LOG_SECONDS", 0.01)
    monkeypatch.setattr(terminal, "say", lambda text: (lines.append(text), heard.set()))
    with terminal.TerminalReporter().task("assembly"):
        assert heard.wait(60)
    assert lines[0].startswith("assembly: ") and lines[0].endswith(" s so far")


def test_a_greedy_with_a_tolerance_knows_its_share(tmp_path):
    shares = []

    class Recorder(Reporter):
        @contextmanager
        def task(self, title, total=None):
            yield lambda done, detail: title == "greedy" and shares.append(done / total)

    stages.mesh("heat-inclusion", tmp_path, size=0.2)
    stages.greedy(tmp_path, reporter=Recorder())
    assert shares[0] < 0.1 < shares[len(shares) // 2] < shares[-1] == 1
