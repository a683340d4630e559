"""Each worst case is answered in NumPy, by the compiled kernel, and by the exported C."""

import contextlib
from functools import cache

import pytest
from kernel_support import library_of, needs_compiler
from support import galerkin_model, rbdo
from worst_cases import answer_in_c, save_arrays

import rbcli
from rbcli.parameters.time_interval import TimeInterval


@pytest.fixture
def equal_steps(monkeypatch):
    """Models in time are built and stepped as those of format 2 are."""
    monkeypatch.setattr(TimeInterval, "is_continuous", False)


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """A function that reduces a problem, once a session, and returns the folder of its store."""

    @cache
    def build(text):
        folder = tmp_path_factory.mktemp("worst-case")
        with contextlib.chdir(folder):
            galerkin_model(save_arrays(text), ".")
        return folder

    return build


@pytest.fixture(scope="session")
def exported(built):
    """A function that compiles a problem's exported C, once a session."""

    @cache
    def export(text):
        with contextlib.chdir(built(text)):
            rbdo("export model.c --store .")
            return library_of("model.c")

    return export


@pytest.fixture
def in_python(built):
    """`in_python(text, values, **options)` returns the model of a problem file and its answer.

    The compiled kernel answers wherever it can, as it does for a user.
    """

    def predict(text, values, **options):
        model = rbcli.load(built(text) / "model.h5")
        return model, model.predict(values, **options)

    return predict


@pytest.fixture
def in_numpy(in_python, monkeypatch):
    monkeypatch.setenv("RBDO_KERNEL", "numpy")
    return in_python


@pytest.fixture
def in_c(in_numpy, exported):
    def predict(text, values, **options):
        model, answer = in_numpy(text, values, **options)
        return model, answer_in_c(exported(text), model, answer, options.get("history", {}))

    return predict


@pytest.fixture(params=["numpy", "python", pytest.param("c", marks=needs_compiler)])
def predict(request):
    """Like `in_python`, once for each way of computing the outputs and the bounds."""
    return request.getfixturevalue(f"in_{request.param}")


@pytest.fixture(params=["python", pytest.param("c", marks=needs_compiler)])
def simulate(request):
    """Like `predict`, for a problem in time, which Python always steps in NumPy."""
    return request.getfixturevalue(f"in_{request.param}")
