"""Wavelengths that a converter has left in a file beside a raster."""

import re
from contextlib import suppress
from dataclasses import replace

from lvraster.errors import LVRasterError, warn
from lvraster.files import kinds
from lvraster.scenes.scene import Scene
from lvraster.storage.zips import Location
from lvraster.tables.wavelengths import with_wavelengths

_SHORTEST_NM, _LONGEST_NM = 300, 3000
_WORDS = r"(wvl|wls?|wave\w*|bands?([._-]?(info|centers|centres|wavelengths))?|meta(data)?)"


def with_listed_wavelengths(scene: Scene, raster: Location) -> Scene:
    """The scene with wavelengths from NAME.wvl, a STAC item NAME.json and their like, or else the folder's own list."""
    if scene.bands.wavelengths is not None or len(scene.bands) < 2 or scene.is_map or not raster.path.is_file():
        return scene
    stem, text = (
        f"({re.escape(raster.path.name)}|{re.escape(raster.path.stem)})",
        "|".join(map(re.escape, kinds.TEXT_TABLES)),
    )
    own = "|".join(map(re.escape, (*kinds.BAND_LISTS, ".json")))
    likely = [raster.path.stem + end for end in (*kinds.BAND_LISTS, ".json")]
    likely += [f"{start}wavelengths{end}" for start in (f"{raster.path.stem}_", "") for end in (".txt", ".csv")]
    for pattern in (rf"{stem}([._-]{_WORDS})?({own})|{stem}[._-]{_WORDS}({text})?", rf"wavelengths?({text}|{own})"):
        for file in _matching(raster, pattern, likely):
            path = file.on_disk()
            # A file that lists no wavelengths for these bands is about something else.
            with suppress(LVRasterError, OSError):
                bands = with_wavelengths(scene.bands, path)
                centres = bands.positions[bands.good]
                if not _SHORTEST_NM < centres.min() < centres.max() < _LONGEST_NM:
                    continue
                warn(f"{raster.name} has no wavelengths of its own, so those in {file.name} are used.")
                return replace(scene, bands=bands, files=(*scene.files, path))
    return scene


def _matching(raster: Location, pattern: str, likely: list[str]) -> list[Location]:
    with suppress(OSError):
        return raster.siblings(pattern, likely)
    return []
