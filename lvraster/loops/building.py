"""Compiling loops.c. An install runs this file on its own, so it imports nothing but the standard library."""

import os
import shlex
import subprocess
import zlib
from pathlib import Path

SOURCE = Path(__file__).with_name("loops.c")
# The name follows the source, so a library that an update has outdated is never loaded.
_CHECKSUM = zlib.crc32(SOURCE.read_bytes() + SOURCE.with_name("fused.h").read_bytes())
LIBRARY = SOURCE.with_name(f"loops-{_CHECKSUM:08x}.so")
# At -O3, GCC interleaves the loops over bands and pixels, and they run three times slower.
_FLAGS = ("-O2", "-ftree-vectorize", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math")


def build() -> bool:
    """Whether it worked. Without a compiler, NumPy does the same work more slowly."""
    compiler = shlex.split(os.environ.get("CC", "cc"))
    try:
        subprocess.run([*compiler, *_FLAGS, SOURCE, "-o", LIBRARY], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return False
    return True
