"""Wavelengths that a converter has left in a file beside a raster."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from lvraster.errors import LVRasterError, warn
from lvraster.files import kinds
from lvraster.scenes.scene import Scene
from lvraster.tables.wavelengths import with_wavelengths

_SHORTEST_NM, _LONGEST_NM = 300, 3000
_WORDS = r"(wvl|wls?|wave\w*|bands?([._-]?(info|centers|centres|wavelengths))?|meta(data)?)"


def with_listed_wavelengths(scene: Scene) -> Scene:
    """The scene with wavelengths from NAME.wvl, a STAC item NAME.json and their like, or else the folder's own list."""
    raster = Path(scene.name)
    if scene.bands.wavelengths is not None or len(scene.bands) < 2 or scene.is_map or not raster.is_file():
        return scene
    stem, text = f"({re.escape(raster.name)}|{re.escape(raster.stem)})", "|".join(map(re.escape, kinds.TEXT_TABLES))
    own = "|".join(map(re.escape, (*kinds.BAND_LISTS, ".json")))
    for pattern in (rf"{stem}([._-]{_WORDS})?({own})|{stem}[._-]{_WORDS}({text})?", rf"wavelengths?({text}|{own})"):
        for file in _matching(raster.parent, pattern):
            # A file that lists no wavelengths for these bands is about something else.
            with suppress(LVRasterError, OSError):
                bands = with_wavelengths(scene.bands, file)
                centres = bands.positions[bands.good]
                if not _SHORTEST_NM < centres.min() < centres.max() < _LONGEST_NM:
                    continue
                warn(f"{raster.name} has no wavelengths of its own, so those in {file.name} are used.")
                return replace(scene, bands=bands, files=(*scene.files, file))
    return scene


def _matching(folder: Path, pattern: str) -> list[Path]:
    with suppress(OSError):
        return sorted(file for file in folder.iterdir() if re.fullmatch(pattern, file.name, re.I))
    return []
