"""What a band's label says about it, in a table's header, a data frame's columns or a raster's descriptions."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lvraster.spectra.bands import WAVENUMBER_UNIT, Bands

UNIT = rf"nm|nanomet[er]{{2}}s?|[uµμ]m|micromet[er]{{2}}s?|microns?|{WAVENUMBER_UNIT}"
# 1,000 and 1.000 match as decimals too, and are told from those by their neighbours. "Band 1 400" is two numbers.
_THOUSANDS = r"(?<!band )(?<!b)(?<!\d)[1-9]\d?[ '’]\d{3}(?:[.,]\d+)?(?!\d)|[1-9]\d?[.,]\d{3}[.,]\d+"
# The first form is how R's janitor writes 402.5: x402_5.
_NUMBER = rf"(?<=^x)(?:\d{{3,5}}_\d+|\d\d?_\d{{3}})|{_THOUSANDS}|\d+(?:[.,]\d+)?(?:e[+-]?\d{{1,2}}(?!\d))?"
_NAME = re.compile(rf"(?P<prefix>.*?)(?P<number>{_NUMBER})[\s_.(\[]*(?P<unit>{UNIT})?(?P<suffix>\D*)")
# Sentinel-2 has a band 8A, and its files add the pixel size to each name.
_LETTER, _PIXEL_SIZE = re.compile(r"(?<=8)a(?![a-z])"), re.compile(r"(?<=[\da])_[126]0m$")


@dataclass(frozen=True)
class BandName:
    """The last number in a name. Names that differ only in their numbers share a `family`."""

    prefix: str
    suffix: str
    number: float
    letter: str
    unit: str | None
    may_be_thousands: bool

    @classmethod
    def parse(cls, name: str) -> "BandName | None":
        text = _PIXEL_SIZE.sub("", unicodedata.normalize("NFKC", name).strip().lower())
        match = _NAME.fullmatch(_LETTER.sub("", text)) if len(name) < 200 else None
        if not match:
            return None
        prefix, suffix = (re.sub(r"\d+", "0", re.sub(r"[\W_]", "", match[part])) for part in ("prefix", "suffix"))
        digits = re.sub(r"[ '’]|[.,](?=\d{3}[.,])", "", match["number"])
        return cls(
            prefix,
            suffix,
            float(re.sub("[,_]", ".", digits)),
            "a" if _LETTER.search(text) else "",
            match["unit"] or ("cm-1" if re.fullmatch("wn|wavenumbers?", prefix) else None),
            bool(re.fullmatch(r"[1-9]\d?[.,_]\d{3}", digits)),
        )

    @property
    def family(self) -> tuple[str, str]:
        return self.prefix, self.suffix

    @property
    def rank(self) -> tuple[float, str]:
        return self.number, self.letter


def parse_names(labels: Iterable[str]) -> list[BandName | None]:
    """Each label's name, if it has a number. 1,000 is a thousand, unless it stands beside 0,990 or before "µm"."""
    names = [BandName.parse(label) for label in labels]
    large = {name.family for name in names if name and name.number >= 200}
    small = {
        name.family for name in names if name and (not name.may_be_thousands or re.match("[uμm]", name.unit or ""))
    }
    return [
        replace(name, number=round(name.number * 1000.0, 6))
        if name and name.may_be_thousands and (name.family in large or name.family not in small)
        else name
        for name in names
    ]


def are_wavelengths(numbers: np.ndarray, unit: str | None = None) -> bool:
    """Whole numbers that start low count bands; no imaging spectrometer sees below 200 nm."""
    in_micrometres = numbers.min() >= 0.2 and numbers.max() < 30 and np.any(numbers % 1)
    return bool(unit or numbers.min() >= 200 or in_micrometres)


def bands_of_labels(labels: Iterable[object], good: np.ndarray | None = None) -> Bands:
    """The bands that these labels stand for, in their order: with wavelengths, with names, or with neither.

    >>> bands_of_labels([0.45, "0.55", 0.65]).wavelengths
    array([450., 550., 650.])
    >>> bands_of_labels(["B4", "B8A", "B11"]).names
    ('B4', 'B8A', 'B11')
    >>> bands_of_labels(range(3)).wavelengths is None
    True
    """
    texts = tuple("" if label is None else str(label).strip() for label in labels)
    names = [name for name in parse_names(texts) if name]
    numbers = np.array([name.number for name in names])
    if len(names) == len(texts) > 0 and _name_wavelengths(names, numbers):
        return Bands.of(len(texts), numbers, good=good, unit=names[0].unit)
    return Bands.of(len(texts), good=good, names=texts)


def bands_from_names(names: Sequence[str | None], good: np.ndarray) -> Bands | None:
    """Wavelengths from names such as ``Band 1 (402.5 Nanometers)``, if every band has one."""
    bands = bands_of_labels(names, good) if len(names) == good.size else None
    return None if bands is None or bands.wavelengths is None else bands


def _name_wavelengths(names: list[BandName], numbers: np.ndarray) -> bool:
    """Under several prefixes, as in VNIR_990 and SWIR_1000, the numbers may be years, or in several units."""
    is_mixed = numbers.min() < 30 and numbers.max() >= 200
    are_years = len({name.family for name in names}) > 1 and numbers.min() > 1950 and numbers.max() < 2050
    return are_wavelengths(numbers, names[0].unit) and numbers.max() < 1e5 and not is_mixed and not are_years


def unit_in(heading: str) -> str | None:
    """The one unit that a heading such as ``Wavelength (µm)`` names."""
    units = re.findall(rf"(?<![^\W_])(?:{UNIT})(?![^\W_])", unicodedata.normalize("NFKC", heading).lower())
    return units[0] if len({"cm-1" if re.fullmatch(WAVENUMBER_UNIT, unit) else unit for unit in units}) == 1 else None


def number_order(names: Sequence[str]) -> np.ndarray | None:
    """The indices that sort names such as B2, B8A and B11. None if they are in order, or are not of that kind."""
    parsed = [name for name in parse_names(names) if name]
    if len(parsed) < len(names) or len({name.family for name in parsed}) != 1:
        return None
    order = sorted(range(len(parsed)), key=lambda index: parsed[index].rank)
    return None if order == sorted(order) else np.array(order)


def comparable(first: Sequence[str], second: Sequence[str]) -> tuple[list[str], list[str]]:
    """Two sets of names, spelt so that one band has one name.

    >>> comparable(["B2", "B8A"], ["sr_b02", "sr_b8a"])
    (['2', '8a'], ['2', '8a'])
    """
    ones, others = ([_spelling(name) for name in names] for names in (first, second))
    if set(ones).isdisjoint(others):
        ones, others = ([re.sub(r"^\D*b(and)?(?=\d)", "", name) for name in names] for names in (ones, others))
    return ones, others


def merely_count(names: Sequence[str]) -> bool:
    """Band 1, Band 2 and so on are what programs call the bands of any file, or of any part of one."""
    numbers = sorted(name.number for name in parse_names(names) if name)
    return len(numbers) == len(names) and numbers[0] <= 1 and bool(np.all(np.diff(numbers) == 1))


def _spelling(name: str) -> str:
    return re.sub(r"(?<!\d)0+(?=\d)|[\W_]", "", _PIXEL_SIZE.sub("", name.lower()))
