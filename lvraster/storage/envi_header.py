"""ENVI headers, for images and spectral libraries alike."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lvraster.errors import LVRasterError, brief_list, require, warn
from lvraster.files import kinds
from lvraster.files.names import beside
from lvraster.scenes.grid import MAX_SIDE
from lvraster.spectra.bands import Bands
from lvraster.storage.raw import RawCube
from lvraster.storage.zips import Location

_MAX_HEADER_BYTES = 32 * 2**20
_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_AXES = {"bsq": "byx", "bil": "ybx", "bip": "yxb"}


@dataclass(frozen=True)
class Header:
    """Keys are in lower case with single spaces, and values have lost their braces."""

    path: Path
    text: str
    values: dict[str, str]

    @classmethod
    def read(cls, path: Path) -> "Header":
        require(path.stat().st_size <= _MAX_HEADER_BYTES, f"{path} is over 32 MiB, too large for an ENVI header.")
        text = path.read_bytes().decode("utf-8-sig", errors="replace")
        require(text.lstrip()[:4].upper() == "ENVI", f"{path} does not begin with ENVI, as an ENVI header must.")
        values, lines = {}, iter(line for line in text.splitlines() if not line.lstrip().startswith(";"))
        for line in lines:
            key, equals, value = line.partition("=")
            parts = [value.strip()]
            while parts[0].startswith("{") and "}" not in parts[-1]:
                following = next(lines, None)
                require(following is not None, f"{path} is cut short: the list for '{key.strip()}' never closes.")
                parts.append(following or "")
            value = " ".join(parts)
            value = value[1 : value.rindex("}")].strip() if value.startswith("{") else value
            if equals and value:
                values[" ".join(key.lower().replace("_", " ").split())] = value
        return cls(path, text, values)

    @property
    def is_library(self) -> bool:
        return "library" in self.values.get("file type", "").lower()

    def texts(self, key: str) -> list[str]:
        return [item.strip() for item in self.values[key].rstrip(", ").split(",")] if key in self.values else []

    def numbers(self, key: str) -> np.ndarray | None:
        if key not in self.values:
            return None
        try:
            return np.array(self.values[key].replace(",", " ").split(), dtype=float)
        except ValueError as error:
            raise LVRasterError(f"'{key}' in {self.path} must hold numbers ({error}). Correct the header.") from error

    def integer(self, key: str, default: int | None = None) -> int:
        match = re.match(r"\+?(\d{1,18})(\.0*)?\s*(;|$)", self.values.get(key, str(default)))
        if not match:
            found = f"is {self.values[key]!r:.40}" if key in self.values else "is missing"
            raise LVRasterError(f"'{key}' in {self.path} {found}, but must be a whole number. Correct the header.")
        return int(match[1])

    def bands(self, count: int, *, with_wavelengths: bool = True) -> Bands:
        centres = self.numbers("wavelength") if with_wavelengths else None
        unit = self.values.get("wavelength units")
        return Bands.of(
            count, centres, self.numbers("fwhm"), good=self.numbers("bbl"), unit=unit, names=self.texts("band names")
        )

    def scaling(self) -> tuple[np.ndarray | float, np.ndarray | float]:
        """The gain and offset that turn stored numbers into reflectance."""
        prefix = "data reflectance" if "data reflectance gain values" in self.values else "data"
        gain, offset = self.numbers(f"{prefix} gain values"), self.numbers(f"{prefix} offset values")
        factor = self.numbers("reflectance scale factor")
        divisor = 1.0 if factor is None or not factor.size else float(factor[0])
        require(0 < divisor < np.inf, f"'reflectance scale factor' in {self.path} is {divisor:g}; it must be positive.")
        if gain is not None and np.allclose(gain * divisor, 1):
            # The two keys then state the same scale, and applying both would square it.
            divisor = 1.0
        return (1.0 if gain is None else gain) / divisor, (0.0 if offset is None else offset) / divisor

    def fits(self, count: int, shape: tuple[int, int], dtype: str) -> bool:
        """Whether all that the header says of the raster's size and type is true."""
        code = next((code for code, kind in _TYPES.items() if np.dtype(kind).name == dtype), 0)
        facts = {"bands": count, "lines": shape[0], "samples": shape[1], "data type": code}
        return all(self.integer(key, fact) == fact for key, fact in facts.items())

    def nodata(self) -> tuple[float, ...]:
        values = self.numbers("data ignore value")
        return () if values is None else tuple(values[:1].tolist())

    def cube(self, data: Path) -> RawCube:
        sizes = {"y": self.integer("lines"), "x": self.integer("samples"), "b": self.integer("bands")}
        require(
            all(0 < size <= MAX_SIDE for size in sizes.values()),
            f"{self.path} claims {sizes['y']:,} lines, {sizes['x']:,} samples and {sizes['b']:,} bands; each must be "
            f"1 to {MAX_SIDE:,}. Correct the header.",
        )
        code, order = self.integer("data type", 1), self.integer("byte order", 0)
        interleave = self.values.get("interleave", "bsq").lower()[:3]
        require(
            code in _TYPES and order in (0, 1) and interleave in _AXES,
            f"{self.path} gives data type {code}, byte order {order} and interleave {interleave!r}. Needed: a real "
            f"type ({', '.join(map(str, _TYPES))}), order 0 or 1, and bsq, bil or bip.",
        )
        axes, dtype = _AXES[interleave], "<>"[order] + _TYPES[code]
        return RawCube(Location(data), self.integer("header offset", 0), dtype, axes, tuple(sizes[a] for a in axes))


def require_whole(cube: RawCube) -> None:
    """GDAL would read zeros past the end of a short file."""
    size = cube.location.size
    require(
        size >= cube.end,
        f"{cube.location} holds {size:,} bytes, but its header describes {cube.end:,}. The data file is truncated, "
        "or the header is not its own. Copy or download both again.",
    )
    if size - cube.end >= (cube.end - cube.offset) // cube.shape[0]:
        warn(f"{cube.location} holds {size:,} bytes, but its header describes only {cube.end:,}. Check the header.")


def header_of(path: Path) -> Path | None:
    """The ENVI header that `path` is, or that lies beside it."""
    if path.suffix.lower() == ".hdr":
        return path
    for candidate in beside(path, (f"{path.name}.hdr", f"{path.stem}.hdr")):
        with candidate.open("rb") as file:
            if b"ENVI" in file.read(32).upper():
                return candidate
    return None


def raw_files_of(header: Path) -> list[Path]:
    """The files beside a header that are named as its flat data would be."""
    return beside(header, (header.stem + suffix for suffix in kinds.FLAT_DATA))


def data_file_of(header: Path) -> Path:
    found = raw_files_of(header)
    found = found or [path for path in header.parent.iterdir() if path.stem == header.stem and _may_be_data(path)]
    require(
        found,
        f"{header} is only a header: its data file, {header.stem} or {header.stem}.img, is missing. Put it beside "
        "the header.",
    )
    require(len(found) == 1, f"{header} could describe {brief_list([p.name for p in found])}. Give the data file.")
    return found[0]


def _may_be_data(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() not in (".hdr", *kinds.TABLES, *kinds.NOT_DATA)
