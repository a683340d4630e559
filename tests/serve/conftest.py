import pytest
from servers import BAR, STORE, started

from rbcli import stages


def _built(factory, text):
    pytest.importorskip("starlette")
    pytest.importorskip("uvicorn")
    folder = factory.mktemp("served")
    (folder / "problem.toml").write_text(text)
    stages.mesh(folder / "problem.toml", folder / "store")
    stages.greedy(folder / "store", samples=20)
    return stages.export(folder / "model.h5", folder / "store").path


@pytest.fixture(scope="session")
def bar(tmp_path_factory):
    return _built(tmp_path_factory, BAR)


@pytest.fixture(scope="session")
def in_time(tmp_path_factory):
    return _built(tmp_path_factory, STORE)


@pytest.fixture(scope="session")
def url(bar):
    """tip = 20 + 2 q / k."""
    with started(bar) as (address, _):
        yield address


@pytest.fixture(scope="session")
def url_in_time(in_time):
    with started(in_time) as (address, _):
        yield address
