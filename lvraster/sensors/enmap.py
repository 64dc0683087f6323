"""EnMAP L2A: a GeoTIFF whose bands are described by an XML file beside it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from lvraster.errors import require
from lvraster.scenes.scene import Scene, damage_refusal, radiance_refusal
from lvraster.spectra.bands import Bands
from lvraster.storage.gdal import read_gdal
from lvraster.storage.zips import Location

_MAX_METADATA_BYTES = 256 * 2**20
_PART = re.compile(r"(ENMAP.*)-(METADATA\.XML|SPECTRAL_IMAGE\w*\.\w+)", re.I)


def enmap_metadata_among(files: Sequence[Location]) -> list[Location]:
    return [file for file in files if re.fullmatch(r"ENMAP.*-METADATA\.XML", file.name, re.I)]


def enmap_siblings(path: Path) -> list[Location]:
    """The files of the product that `path` is the image or the metadata of; none if it is neither."""
    match = _PART.fullmatch(path.name)
    return [Location(file) for file in path.parent.iterdir() if file.name.startswith(match[1])] if match else []


def read_enmap(metadata: Location, files: Sequence[Location]) -> Scene:
    root = _parse(metadata)
    level = root.findtext("base/level") or root.findtext(".//processingLevel") or "L2A"
    if level.strip() != "L2A":
        raise radiance_refusal(metadata.path, f"EnMAP {level}", "the scene's L2A product")
    images = _parts(files, r"SPECTRAL_IMAGE(_COG)?\.(TIFF?|BSQ|BIL|BIP|JP2)")
    require(images, f"{metadata} has no SPECTRAL_IMAGE file beside it. Give the whole product.")
    if not images[0].on_disk().stat().st_size:
        raise damage_refusal(images[0], "the image is empty (0 bytes), so the product holds only metadata")
    scene = read_gdal(images[0], with_wavelengths=False)
    described = root.findall("specific/bandCharacterisation/bandID")
    try:
        described.sort(key=lambda band: int(band.get("number", 0)))
        wavelengths, fwhm, gain, offset = (
            np.array([float(band.findtext(tag, "")) for band in described])
            for tag in ("wavelengthCenterOfBand", "FWHMOfBand", "GainOfBand", "OffsetOfBand")
        )
        background = float(root.findtext("specific/backgroundValue") or 0)
    except ValueError as error:
        raise damage_refusal(metadata, error) from error
    return replace(
        scene,
        format="EnMAP L2A",
        files=tuple(dict.fromkeys((*scene.files, metadata.path))),
        bands=Bands.of(len(scene.bands), wavelengths, fwhm, unit="nm"),
        gain=gain,
        offset=offset,
        # A background of 0 is also a valid dark value, and is recognised by filling every band.
        nodata=tuple(value for value in (*scene.nodata, background) if value),
    )


def enmap_cloud_files(files: Sequence[Location]) -> list[Location]:
    return _parts(files, r"QL_QUALITY_(CLOUD|CLOUDSHADOW|CIRRUS)(_COG)?\.TIFF?")


def _parts(files: Sequence[Location], ending: str) -> list[Location]:
    return sorted((file for file in files if re.search(f"-{ending}$", file.name, re.I)), key=str)


def _parse(metadata: Location) -> ElementTree.Element:
    path = metadata.on_disk()
    require(path.stat().st_size <= _MAX_METADATA_BYTES, f"{metadata} is over 256 MiB, too large for metadata.")
    try:
        return ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise damage_refusal(metadata, error) from error
