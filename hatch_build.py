"""Adds the compiled loops to a wheel or an editable install. Where no C compiler works, the ziglang package is one.

With LVRASTER_TARGET set to one of the `PLATFORMS`, the wheel is built for that.
"""

import os
import runpy
import sysconfig
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PLATFORMS = {
    "x86_64-windows": "win_amd64",
    "aarch64-macos.11.0": "macosx_11_0_arm64",
    "x86_64-macos.11.0": "macosx_11_0_x86_64",
    "x86_64-linux-gnu.2.17": "manylinux_2_17_x86_64",
    "aarch64-linux-gnu.2.17": "manylinux_2_17_aarch64",
}
building = runpy.run_path(str(Path(__file__).with_name("lvraster") / "loops" / "building.py"))
TARGET = os.environ.get("LVRASTER_TARGET")


class CompileLoops(BuildHookInterface):
    @cached_property
    def by_own_compiler(self):
        with suppress(OSError):
            return [] if TARGET else building["build"](building["own_compiler"]())
        return []

    def dependencies(self):
        has_zig = building["NATIVE"].startswith(("x86_64", "aarch64"))
        return ["ziglang>=0.13"] if has_zig and not self.by_own_compiler else []

    def initialize(self, version, build_data):
        platform = PLATFORMS[TARGET] if TARGET else sysconfig.get_platform().replace("-", "_").replace(".", "_")
        target = TARGET or building["NATIVE"]
        try:
            libraries = self.by_own_compiler or building["build"](building["zig"](target), target)
        except OSError as error:
            if TARGET:
                raise
            self.app.display_warning(f"The loops could not be compiled, so maps will be slower. {error}")
            return
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")
        build_data["artifacts"] += [f"lvraster/loops/{library.name}" for library in libraries]
