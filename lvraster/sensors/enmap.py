"""EnMAP L2A: a GeoTIFF whose bands are described by an XML file beside it."""

import re
from dataclasses import replace
from functools import partial
from xml.etree import ElementTree

import numpy as np

from lvraster.errors import require
from lvraster.scenes.quantities import quantity_refusal
from lvraster.scenes.scene import Layer, Scene, damage_refusal
from lvraster.sensors.envi import read_raster
from lvraster.spectra.bands import Bands
from lvraster.storage.zips import Location

# Quick-looks and quality layers. DESIS names its files in the same way.
OTHER_FILES = r"(enmap|desis).*-(ql_|history)"
_MAX_METADATA_BYTES = 256 * 2**20
_IMAGE, _METADATA = r"SPECTRAL_IMAGE(_COG)?\.(TIFF?|BSQ|BIL|BIP|JP2)", r"METADATA\.XML"
_USUAL_ENDINGS = (
    "METADATA.XML",
    "METADATA.xml",
    *(
        f"{part}{form}.TIF"
        for part in ("SPECTRAL_IMAGE", "QL_QUALITY_CLOUD", "QL_QUALITY_CLOUDSHADOW", "QL_QUALITY_CIRRUS")
        for form in ("", "_COG")
    ),
)
_CLOUDS = r"QL_QUALITY_(CLOUD|CLOUDSHADOW|CIRRUS)(_COG)?\.TIFF?"


def product_of(name: str) -> str | None:
    """The product that a file of this name is the delivered image or metadata of."""
    match = re.fullmatch(rf"(ENMAP.*)-({_IMAGE}|{_METADATA})", name, re.I)
    return match[1] if match else None


def is_enmap(location: Location) -> bool:
    return bool(product_of(location.name) and _parts(location, _METADATA))


def read_enmap(location: Location) -> Scene:
    metadata = _parts(location, _METADATA)[0]
    root = _parse(metadata)
    level = root.findtext("base/level") or root.findtext(".//processingLevel") or "L2A"
    if level.strip() != "L2A":
        raise quantity_refusal(metadata.label, "radiance", f"EnMAP {level}", "the scene's L2A product")
    images = _parts(location, _IMAGE) if location == metadata else [location]
    require(images, f"{metadata} has no SPECTRAL_IMAGE file beside it. Give the whole product.")
    if not images[0].size:
        raise damage_refusal(images[0], "the image is empty (0 bytes), so the product holds only metadata")
    scene = read_raster(images[0], with_wavelengths=False)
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
        versions=images[0].versions + metadata.versions,
        bands=Bands.of(len(scene.bands), wavelengths, fwhm, unit="nm"),
        gain=gain,
        offset=offset,
        # A background of 0 is also a valid dark value, and is recognised by filling every band.
        nodata=tuple(value for value in (*scene.nodata, background) if value),
        clouds=partial(_clouds, location),
    )


def _clouds(location: Location) -> list[Layer]:
    return [read_raster(file, with_wavelengths=False).as_layer() for file in _parts(location, _CLOUDS)]


def _parts(location: Location, ending: str) -> list[Location]:
    """The files with this ending, of the same product only: a folder may hold several."""
    product = str(product_of(location.name))
    return location.siblings(rf"{re.escape(product)}-{ending}", (f"{product}-{usual}" for usual in _USUAL_ENDINGS))


def _parse(metadata: Location) -> ElementTree.Element:
    path = metadata.on_disk()
    require(path.stat().st_size <= _MAX_METADATA_BYTES, f"{metadata} is over 256 MiB, too large for metadata.")
    try:
        return ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise damage_refusal(metadata, error) from error
