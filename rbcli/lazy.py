"""Names that a package imports on first use, so that each command pays only for what it needs."""

import gc
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def lazy_names(package: str, modules: Mapping[str, str | None]) -> Callable[[str], Any]:
    """A module `__getattr__`. `modules` gives each name's module in rbcli, or None if it is one."""

    def find(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module '{package}' has no attribute '{name}'")
        was_enabled = gc.isenabled()
        gc.disable()  # importing makes little garbage, but the search for it takes 10 % of the time
        try:
            module = import_module(f"rbcli.{modules[name] or name}")
        finally:
            if was_enabled:
                gc.enable()
        return getattr(module, name) if modules[name] else module

    return find
