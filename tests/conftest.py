import os
import shutil

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the test processes share the cores
    os.environ.setdefault(_name, "1")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402
from support import FAMILY, PLATE  # noqa: E402

from rbcli import stages  # noqa: E402
from rbcli.mesh.gmsh_session import GmshUnavailable, running_gmsh  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RBDO_STORE", raising=False)


@pytest.fixture(scope="session")
def gmsh():
    try:
        with running_gmsh(""):
            pass
    except GmshUnavailable:
        pytest.skip("Gmsh does not load here")


def _built(factory, text):
    folder = factory.mktemp("built")
    (folder / "problem.toml").write_text(text)
    stages.run(folder / "problem.toml", folder / "artifacts")
    stages.export(folder / "model.h5", folder / "artifacts")
    return folder


@pytest.fixture(scope="session")
def _plate(tmp_path_factory):
    return _built(tmp_path_factory, PLATE)


@pytest.fixture(scope="session")
def _family(tmp_path_factory):
    return _built(tmp_path_factory, FAMILY)


@pytest.fixture
def plate(_plate, tmp_path):
    """The test's folder holds problem.toml, its finished store and model.h5."""
    shutil.copytree(_plate, tmp_path, dirs_exist_ok=True)


@pytest.fixture
def family(_family, tmp_path):
    """The same for a Case II problem."""
    shutil.copytree(_family, tmp_path, dirs_exist_ok=True)
