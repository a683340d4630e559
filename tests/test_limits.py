"""The process's own limits on memory and threads, and what happens where work does not fit."""

import shlex
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from support import COMMAND, PLATE, galerkin_model, rbdo_json, write
from threadpoolctl import threadpool_info, threadpool_limits

from rbcli import limits
from rbcli.errors import InputError
from rbcli.threads import threads_within_limits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="cgroups are Linux's")

WALL = """
[parameters]
q = [0, 10]
[mesh]
box = [[0, 0], [1, 1]]
nodes = [5, 5]
[time]
end = 1
step = 0.1
[equation]
capacity = 1
initial = 0
source = "q"
[boundary.left]
dirichlet = 0
[output.T]
mean = "right"
"""


@pytest.fixture
def cgroup(tmp_path, monkeypatch):
    """Puts the process, which holds 102,400,000 bytes, into cgroups made of the given files."""

    def make(membership, files):
        files = {f"cgroup/{name}": text for name, text in files.items()}
        files |= {"self/cgroup": membership, "self/status": "Name:\trbdo\nVmRSS:\t  100000 kB"}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(limits, "PROCESS_FOLDER", tmp_path / "self")
        monkeypatch.setattr(limits, "CGROUP_FOLDER", tmp_path / "cgroup")

    return make


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 502_400_000}),
        ("0::/job/step", {"job/memory.max": 502_400_000, "job/step/memory.max": "max"}),
        ("0::/job", {"job/memory.high": 502_400_000, "job/memory.max": 10**9}),
        ("4:memory:/a:b\n0::/", {"memory/a:b/memory.limit_in_bytes": 502_400_000}),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": 502_400_000}),
    ],
)
def test_memory_is_what_the_tightest_cgroup_leaves(cgroup, membership, files):
    cgroup(membership, files)
    assert 8 * limits.room() == pytest.approx(0.7 * 400e6)


@pytest.mark.parametrize(
    ("membership", "files", "threads"),
    [
        ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ("2:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": 50000, "cpu/cpu.cfs_period_us": 100000}, 1),
        ("2:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}, 64),
    ],
)
def test_threads_follow_the_cpu_quota(cgroup, monkeypatch, membership, files, threads):
    cgroup(membership, files)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64))
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert limits.thread_count() == threads


def test_blas_keeps_to_the_cpu_quota(cgroup, monkeypatch):
    cgroup("0::/", {"cpu.max": "100000 100000"})
    monkeypatch.delenv("OMP_NUM_THREADS")
    with threadpool_limits(2, user_api="blas"), threads_within_limits():
        assert {p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"} == {1}


def test_a_history_or_its_fields_that_cannot_fit_are_refused(cgroup):
    model = galerkin_model(WALL)
    cgroup("0::/", {"memory.max": 120_000_000})
    with pytest.raises(InputError, match=r"1,000,000 steps.* this container or job"):
        model.predict({"q": 1}, end=1e6, step=1)
    answer = model.predict({"q": 1}, end=5e4, step=1)
    with pytest.raises(InputError, match=r"fields at 50,001 times"):
        answer.fields()
    assert sum(map(len, answer.series(0))) == 50_001


@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_ulimit_counts(flag):
    galerkin_model(WALL)
    line = f"{shlex.quote(str(COMMAND))} predict --set q=1 --end 9e7 --step 1"
    done = subprocess.run(f"ulimit {flag} 3000000; {line}", shell=True, capture_output=True)
    assert done.returncode == 2 and f"`ulimit {flag}` leaves" in " ".join(
        done.stderr.decode().split()
    )


@pytest.mark.parametrize("flags", ["", "--max-nodes 1000000"])
def test_refinement_stops_at_the_memory_and_writes_its_mesh(cgroup, flags):
    steady = WALL.replace("[time]\nend = 1\nstep = 0.1\n", "")
    write(steady, "capacity = 1\ninitial = 0\n", "", '"q"', '"q * exp(x * y)"')
    cgroup("0::/", {"memory.max": 110_000_000})
    found = rbdo_json(f"mesh problem.toml --tol 1e-14 {flags}", 4)
    assert found["nodes"] <= found["max_nodes"] < 1000 and Path("artifacts/mesh.h5").exists()
    assert "No more nodes fit in memory" in found["shortfall"]


def test_a_batch_is_answered_where_no_thread_can_start(monkeypatch):
    model, queries = galerkin_model(PLATE), {"k1": np.linspace(1, 2, 20_000), "k2": 0.5}
    expected, refused = model.predict(queries), []

    def start(thread):
        refused.append(thread)
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr("rbcli.kernel.library.thread_count", lambda: 4)
    monkeypatch.setattr("rbcli.kernel.library._SHARE", 1)
    monkeypatch.setattr(threading.Thread, "start", start)
    assert np.array_equal(model.predict(queries).coefficients, expected.coefficients)
    if not refused:
        pytest.skip("the kernel is not in use")
