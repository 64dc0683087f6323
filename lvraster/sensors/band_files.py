"""Scenes that come as one file for each band, as Sentinel-2's and Landsat's do, and how to stack them."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from lvraster.errors import LVRasterError, brief_list
from lvraster.files import kinds
from lvraster.storage.gdal import open_gdal
from lvraster.storage.zips import Location

_STACK = "rio stack {} -f GTiff -o scene.tif"
_SENTINEL_2 = "--wavelengths 492,560,665,704,740,783,865,1614,2202 --input-scale 0.0001"
_PRODUCTS = {
    r"s2[a-d]_msil1c_|mtd_msil1c|l[cotem]0\d_l1": "a level 1 product, not corrected for the atmosphere. Use level 2.",
    r"s2[a-d]_msil2a_|mtd_msil2a|manifest\.safe": (
        "a Sentinel-2 product, whose bands lie in GRANULE/*/IMG_DATA/R20m, or four of them in R10m. Unpack it, stack "
        f"the files of B02 to B07, B8A, B11 and B12 in that order with `{_STACK.format('FILES')}`, and give that with "
        f"{_SENTINEL_2} --input-offset -0.1. The offset is 0 if the name's N0... is below N0400."
    ),
    r"l[co]0[89]_l2": (
        f"a Landsat 8 or 9 product. Unpack it, stack SR_B1 to SR_B7 in that order with `{_STACK.format('FILES')}`, and "
        "give that with --wavelengths 443,482,561,655,865,1609,2201 --input-scale 0.0000275 --input-offset -0.2."
    ),
    r"l[et]0[457]_l2": (
        f"a Landsat 4 to 7 product. Unpack it, stack its six SR_B files in order with `{_STACK.format('FILES')}`, and "
        "give that with --wavelengths 485,560,660,835,1650,2220 --input-scale 0.0000275 --input-offset -0.2."
    ),
}


def refuse_band_products(path: Path) -> None:
    """Refuse a delivered folder, archive or metadata file. A user's own stack may well bear the product's name."""
    if path.is_dir() or path.suffix.lower() in (".zip", ".tar", ".gz", ".xml", ".safe", ".txt", ".json"):
        for name, advice in _PRODUCTS.items():
            if re.match(name, path.name, re.I):
                raise LVRasterError(f"{path} is {advice}")


def refuse_band_files(paths: Sequence[Path]) -> None:
    """Rasters of one band each over the same ground would otherwise be pooled as so many scenes."""
    if len(paths) > 1 and (first := _ground_of_band(paths[0])) and all(_ground_of_band(p) == first for p in paths[1:]):
        names = [path.name for path in paths]
        command = _STACK.format(" ".join(names) if len(names) <= 4 else f"{names[0]} {names[1]} ...")
        raise LVRasterError(
            f"{brief_list(names, 4)} hold one band each over the same ground, as one scene's bands do. Stack them, in "
            f"order of wavelength, with `{command}`, and give that file with --wavelengths."
        )


def _ground_of_band(path: Path) -> tuple[float, ...] | None:
    if os.access(path, os.F_OK) and path.suffix.lower() in (*kinds.GEOTIFFS, ".jp2", ".img", ".vrt"):
        with suppress(LVRasterError), open_gdal(Location(path)) as dataset:
            return tuple(dataset.bounds) if dataset.count == 1 and "lvraster_version" not in dataset.tags() else None
    return None
