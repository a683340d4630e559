"""Compile the kernel into the wheel. Without a C compiler the wheel is pure, and NumPy serves."""

import runpy
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root = Path(__file__).resolve().parent
        for file in (root / "rbcli").rglob("*") if self.config.get("add-package") else ():
            name = file.relative_to(root).as_posix()
            if file.is_file() and "__pycache__" not in name and "/compiled-" not in name:
                build_data["force_include"][str(file)] = name
        kernel = runpy.run_path(str(root / "rbcli" / "kernel" / "build.py"))
        self._scratch, in_place = tempfile.TemporaryDirectory(), kernel["library_path"]()
        target = in_place if version == "editable" else Path(self._scratch.name, in_place.name)
        try:
            kernel["build"](target)
        except kernel["BuildError"] as error:
            self.app.display_warning(f"The kernel is not built, so NumPy will serve: {error}")
            return
        if version != "editable":
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data["force_include"][str(target)] = f"rbcli/kernel/{target.name}"
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
