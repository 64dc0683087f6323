"""Adds the compiled loops to a wheel or an editable install, if a C compiler is at hand."""

import runpy
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CompileLoops(BuildHookInterface):
    def initialize(self, version: str, build_data: dict) -> None:
        building = runpy.run_path(str(Path(self.root, "lvraster/loops/building.py")))
        if building["build"]():
            build_data["artifacts"].append(building["LIBRARY"].relative_to(self.root).as_posix())
            build_data.update(pure_python=False, infer_tag=True)
