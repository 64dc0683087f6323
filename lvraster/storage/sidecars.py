"""The one rule for a file and its sidecar: that completes the file, and where the two disagree, the newer wins."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from affine import Affine

from lvraster.errors import warn
from lvraster.scenes.georeference import parse_transform
from lvraster.scenes.grid import is_same_crs, parse_crs
from lvraster.scenes.scene import Scene, damage_refusal
from lvraster.spectra.bands import Bands
from lvraster.storage.envi_grid import MapInfo
from lvraster.storage.envi_header import Header


@dataclass(frozen=True, eq=False)
class Statement:
    """What one file says of a scene, with None where it is silent. `scaling` is a gain and an offset for each band."""

    place: Affine | None = None
    CRS: str | None = None
    scaling: np.ndarray | None = None
    wavelengths: Bands | None = None

    @classmethod
    def of(cls, scene: Scene) -> "Statement":
        grid, bands = scene.grid, scene.bands
        return cls(
            grid.transform if grid.is_placed else None,
            grid.crs,
            _scaling(scene.gain, scene.offset, len(bands)),
            None if bands.wavelengths is None else bands,
        )

    @classmethod
    def of_header(cls, header: Header, bands: Bands) -> "Statement":
        listed = None if bands.wavelengths is None else bands
        said = cls(scaling=_scaling(*header.scaling(), len(bands)), wavelengths=listed)
        if "map info" not in header.values:
            return said
        info, wkt = MapInfo.parse(header.values["map info"]), header.values.get("coordinate system string")
        return replace(said, place=info.transform, CRS=parse_crs(wkt) if wkt else info.wgs84_utm())

    def less(self, known: "Statement") -> "Statement":
        """What this statement adds to, or changes in, the `known`."""
        same = (name for name in _FACTS if _has(known, name) and _has(self, name) and _agree(name, self, known))
        return replace(self, **dict.fromkeys(same))


def placing_in(sidecar: Path) -> Statement:
    """The place and CRS in GDAL's .aux.xml, which several of its own drivers overlook."""
    try:
        root = ElementTree.parse(sidecar).getroot()
        crs, numbers = root.findtext(".//SRS"), root.findtext("GeoTransform")
        return Statement(parse_transform(numbers) if numbers else None, parse_crs(crs) if crs else None)
    except (ElementTree.ParseError, TypeError, ValueError) as error:
        raise damage_refusal(sidecar, error) from error


def settled(scene: Scene, file: Path, said: Statement, sidecar: Path) -> Scene:
    """The scene as its `file` describes it, with what the `sidecar` has `said`."""
    own = Statement.of(scene)
    said = said.less(own)
    if disputed := [name for name in _FACTS if _has(own, name) and _has(said, name)]:
        # A correction is made after the file, and a leftover comes from before it.
        lead = sidecar.stat().st_mtime_ns - file.stat().st_mtime_ns
        newer = sidecar if lead >= 0 else file
        why = "is the newer, and is followed" if lead else "is followed, since neither is known to be the newer"
        warn(
            f"{file.name} and {sidecar.name} disagree on the {' and '.join(disputed)}. {newer.name} {why}. "
            f"Delete {sidecar.name} if it is a leftover"
            + ("." if newer is sidecar else ", or save it again if it is right.")
        )
        said = said if newer is sidecar else replace(said, **dict.fromkeys(disputed))
    scene = replace(
        scene, grid=replace(scene.grid, transform=said.place or scene.grid.transform, crs=said.CRS or own.CRS)
    )
    if said.scaling is not None:
        scene = replace(scene, gain=said.scaling[0], offset=said.scaling[1])
    if said.wavelengths is not None:
        listed = said.wavelengths
        scene = replace(
            scene, bands=replace(listed, names=scene.bands.names or listed.names).without(~scene.bands.good)
        )
    return scene


_FACTS = [field.name for field in fields(Statement)]
# Each format rounds in its own way.
_AGREE: dict[str, Callable[[Any, Any], bool]] = {
    "place": lambda one, other: (~one @ other).almost_equals(Affine.identity(), 0.01),
    "CRS": is_same_crs,
    "scaling": lambda one, other: np.allclose(one, other, rtol=1e-4, atol=1e-9),
    "wavelengths": lambda one, other: np.allclose(one.wavelengths, other.wavelengths, rtol=0, atol=0.51),
}


def _has(statement: Statement, name: str) -> bool:
    return getattr(statement, name) is not None


def _agree(name: str, one: Statement, other: Statement) -> bool:
    return _AGREE[name](getattr(one, name), getattr(other, name))


def _scaling(gain: np.ndarray | float, offset: np.ndarray | float, count: int) -> np.ndarray | None:
    if (
        np.size(gain) not in (1, count)
        or np.size(offset) not in (1, count)
        or not (np.any(gain != 1) or np.any(offset))
    ):
        return None
    return np.array([np.broadcast_to(gain, count), np.broadcast_to(offset, count)], float)
