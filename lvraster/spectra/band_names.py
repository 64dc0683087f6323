"""What a band's name says about it, in a table's header or a raster's descriptions."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lvraster.spectra.bands import Bands

_UNIT = r"nm|nanomet[er]{2}s?|[uµμ]m|micromet[er]{2}s?|microns?"
# The first form is 402.5 as R's janitor writes it: x402_5.
_NUMBER = r"(?<=^x)\d{3,4}_\d+|\d+(?:[.,]\d+)?(?:e[+-]?\d{1,2}(?!\d))?"
_NAME = re.compile(rf"(?P<prefix>.*?)(?P<number>{_NUMBER})[\s_.(\[]*(?P<unit>{_UNIT})?(?P<suffix>\D*)")


@dataclass(frozen=True)
class BandName:
    """The last number in a name. Names that differ only in their numbers share a `family`."""

    family: str
    number: float
    unit: str | None

    @classmethod
    def parse(cls, name: str) -> "BandName | None":
        match = _NAME.fullmatch(unicodedata.normalize("NFKC", name).lower()) if len(name) < 200 else None
        if not match:
            return None
        family = "#".join(re.sub(r"\d+", "0", re.sub(r"[\W_]", "", match[part])) for part in ("prefix", "suffix"))
        return cls(family, float(re.sub("[,_]", ".", match["number"])), match["unit"])


def are_wavelengths(numbers: np.ndarray, unit: str | None = None) -> bool:
    """Whole numbers that start low count bands; no imaging spectrometer sees below 200 nm."""
    in_micrometres = numbers.min() >= 0.2 and numbers.max() < 30 and np.any(numbers % 1)
    return bool(unit or numbers.min() >= 200 or in_micrometres)


def bands_from_names(names: Sequence[str | None], good: np.ndarray) -> Bands | None:
    """Wavelengths from names such as ``Band 1 (402.5 Nanometers)``, if every band has one."""
    parsed = [found for name in names if (found := BandName.parse(name or ""))]
    numbers = np.array([name.number for name in parsed])
    if len(parsed) != good.size or not are_wavelengths(numbers, parsed[0].unit):
        return None
    return Bands.of(good.size, numbers, good=good, unit=parsed[0].unit)
