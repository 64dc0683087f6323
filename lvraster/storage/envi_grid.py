"""ENVI's `map info`, read as the format means it. GDAL misreads several rotated forms."""

import math
from dataclasses import dataclass

from affine import Affine

from lvraster.errors import LVRasterError
from lvraster.scenes.grid import parse_crs


@dataclass(frozen=True)
class MapInfo:
    """`fields` are the unnamed ones, in lower case; `options` are those written as ``name=value``."""

    fields: tuple[str, ...]
    options: dict[str, str]
    transform: Affine

    @classmethod
    def parse(cls, text: str) -> "MapInfo":
        items = [item.strip().lower() for item in text.strip("{} ").split(",")]
        fields = tuple(item for item in items if "=" not in item)
        options = {key.strip(): value.strip() for key, _, value in (i.partition("=") for i in items if "=" in i)}
        try:
            column, row, east, north, width, height = map(float, fields[1:7])
            angle = math.radians(float(options.get("rotation") or 0))
            # Rounding makes a quarter or half turn exact.
            cos, sin = (value if abs(value) > 1e-15 else 0.0 for value in (math.cos(angle), math.sin(angle)))
        except ValueError as error:
            raise LVRasterError(
                f"The map info {text!r:.120} needs a reference pixel, its easting and northing, and two pixel "
                "sizes, all as numbers. Correct the header."
            ) from error
        turned = Affine(width * cos, height * sin, east, width * sin, -height * cos, north)
        return cls(fields, options, turned @ Affine.translation(1 - column, 1 - row))

    @property
    def utm_without_datum(self) -> bool:
        return self.fields[0] == "utm" and not any(self.fields[9:10])

    def wgs84_utm(self) -> str | None:
        """The CRS, if it is the usual one of AVIRIS. Others are GDAL's business."""
        if self.fields[0] != "utm" or len(self.fields) < 9 or self.options.get("units", "meters") != "meters":
            return None
        zone, hemisphere = self.fields[7:9]
        is_wgs84 = self.utm_without_datum or self.fields[9].replace("-", "").replace(" ", "") == "wgs84"
        if is_wgs84 and zone in map(str, range(1, 61)) and hemisphere in ("north", "south"):
            return parse_crs((32600 if hemisphere == "north" else 32700) + int(zone))
        return None
