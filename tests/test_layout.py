"""The layers of docs/architecture.md, and the public names."""

import re

from support import ROOT

import rbcli


def test_a_package_imports_only_from_those_above_it():
    layers = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text(), re.M)
    assert set(layers) == {path.parent.name for path in (ROOT / "rbcli").glob("*/__init__.py")}
    for index, layer in enumerate(layers):
        for path in (ROOT / "rbcli" / layer).rglob("*.py"):
            used = set(re.findall(r"from rbcli\.(\w+)", path.read_text()))
            assert not used & set(layers[index + 1 :]), path


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs/python.md").read_text()
    for package in (rbcli, rbcli.stages):
        for name in package.__all__:
            assert getattr(package, name) is not None
            assert name in page or name == "__version__"
