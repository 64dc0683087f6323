"""Compiling loops.c. An install runs this file on its own, so it imports nothing but the standard library."""

import os
import platform
import shlex
import subprocess
import sys
import tempfile
import zlib
from pathlib import Path

SOURCE = Path(__file__).with_name("loops.c")
# For each architecture, its kinds of loops from the quickest on, with the processor's features that each needs.
_KINDS: dict[str, dict[str, tuple[str, ...]]] = {
    "x86_64": {"avx512": ("avx512f", "fma"), "avx2": ("avx2", "fma"), "sse2": ()},
    "aarch64": {"neon": ()},
}
_SUFFIXES = {"windows": ".dll", "macos": ".dylib"}
# At -O3, GCC interleaves the loops over bands and pixels, and they run three times slower.
FLAGS = ("-O2", "-ftree-vectorize", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast")

_MACHINE = platform.machine().lower().replace("amd64", "x86_64").replace("arm64", "aarch64")
# A target is an architecture and a system, as the compiler of the ziglang package names them.
NATIVE = f"{_MACHINE}-{sys.platform.replace('win32', 'windows').replace('darwin', 'macos')}"


def kinds_for(target: str = NATIVE) -> dict[str, tuple[str, ...]]:
    return _KINDS.get(target.partition("-")[0], {"plain": ()})


def library_of(kind: str, target: str = NATIVE) -> Path:
    """The name follows the source, so a library that an update has outdated is never loaded."""
    suffix = _SUFFIXES.get(target.split("-")[1], ".so")
    return SOURCE.with_name(f"loops-{zlib.crc32(SOURCE.read_bytes()):08x}-{kind}{suffix}")


def own_compiler() -> list[str]:
    return shlex.split(os.environ.get("CC", "cc"))


def zig(target: str = NATIVE) -> list[str]:
    """Told no target, it would use every feature of this very processor."""
    # The loops need no C library. For Windows, ziglang would spend minutes building one.
    return [sys.executable, "-m", "ziglang", "cc", "-s", "-target", target, *["-nostdlib"] * ("macos" not in target)]


def build(compiler: list[str], target: str = NATIVE) -> list[Path]:
    """Each kind's library. Raises an `OSError`, in the compiler's words, if any cannot be made."""
    libraries = [library_of(kind, target) for kind in kinds_for(target)]
    # A linker may leave more files, and must not write into a library that a running process has loaded.
    with tempfile.TemporaryDirectory(dir=SOURCE.parent) as folder:
        for library, features in zip(libraries, kinds_for(target).values(), strict=True):
            command = [
                *compiler,
                *FLAGS,
                *(f"-m{name}" for name in features),
                "-shared",
                "-fPIC",
                str(SOURCE),
                "-o",
                library.name,
            ]
            done = subprocess.run(command, capture_output=True, text=True, errors="replace", cwd=folder)
            if done.returncode:
                raise OSError(done.stderr)
            Path(folder, library.name).replace(library)
    return libraries
