"""Hyperspectral maps with a calibrated prediction interval for every pixel.

The public names are those that __init__.pyi lists. Each loads on first use, so importing the package is free.
"""

import re
from importlib import import_module
from pathlib import Path
from typing import Any

_LISTED = re.findall(r"from (\S+) import (\w+)", Path(__file__).with_suffix(".pyi").read_text("utf-8"))
_HOMES = {name: module for module, name in _LISTED}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lvraster' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
