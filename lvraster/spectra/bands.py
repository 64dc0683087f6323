"""An instrument's bands as one value."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import LVRasterError, brief_list, require, warn

Range = tuple[float, float]

# Wide enough to hold what AVIRIS, EMIT, EnMAP and NEON each leave out.
WATER_VAPOUR: tuple[Range, ...] = ((1320.0, 1460.0), (1760.0, 1965.0))
MAX_BANDS = 20_000
# Up to about this many, as with MODIS's 36, bands are known by name. Beyond, their numbers only count them.
MOST_NAMED_BANDS = 40
WAVENUMBER_UNIT = r"wave ?numbers?|(?:1 ?/|/|per |reciprocal )c(?:m|entimet[er]{2}s?)|cm[\s^*{(]*[-−⁻._][1¹][})]?"
# Reflectance in nanometres ends below this; wavenumbers of the near and mid infrared reach above it.
_LONGEST_USUAL_NM = 3000
_NANOMETRES_PER = {
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1.0),
    **dict.fromkeys(("um", "µm", "μm", "micrometer", "micrometre", "micron"), 1e3),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e6),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e7),
    **dict.fromkeys(("m", "meter", "metre"), 1e9),
    "angstrom": 0.1,
}


@dataclass(frozen=True, eq=False)
class Bands:
    """Which bands are usable and, where known, their centres and widths in nanometres and names, in any order."""

    good: np.ndarray
    wavelengths: np.ndarray | None = None
    fwhm: np.ndarray | None = None
    names: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        require(self.good.ndim == 1 and self.good.dtype == bool, "Each band needs one good-or-bad mark.")
        require(0 < len(self) <= MAX_BANDS, f"Found {len(self)} bands; 1 to {MAX_BANDS:,} are supported.")
        if self.names is not None:
            require(len(self.names) == len(self), f"Found {len(self.names)} names for {len(self)} bands.")
        for name, values in (("wavelengths", self.wavelengths), ("band widths", self.fwhm)):
            if values is None:
                continue
            require(
                values.shape == self.good.shape,
                f"Found {values.size} {name} for {len(self)} bands. Give one for each band.",
            )
            usable = values[self.good]
            require(
                np.all((usable > 0) & (usable < 1e6)),
                f"The {name} must be positive numbers of optical size, in nm or µm. Correct them, or give "
                "the centres with --wavelengths.",
            )

    @classmethod
    def of(
        cls,
        count: int,
        wavelengths: ArrayLike | None = None,
        fwhm: ArrayLike | None = None,
        *,
        good: ArrayLike | None = None,
        unit: str | None = None,
        names: Iterable[object] | None = None,
    ) -> "Bands":
        """Build from what a file or a user gives. Without a unit, values below 100 are micrometres."""
        usable = np.ones(count, bool) if good is None else _numbers(good, "bad-band list") != 0
        require(usable.size == count, f"The bad-band list has {usable.size} entries for {count} bands.")
        unit = (unit or "").strip().lower().removesuffix("s")
        labels = _telling(() if names is None else names, count)
        if wavelengths is None or unit == "index":
            return cls(usable, names=labels)
        centres = _numbers(wavelengths, "wavelengths")
        widths = None if fwhm is None else _numbers(fwhm, "band widths")
        with np.errstate(all="ignore"):
            if re.fullmatch(WAVENUMBER_UNIT, unit):
                return cls(usable, 1e7 / centres, names=labels)
            if unit not in _NANOMETRES_PER:
                _point_out_wavenumbers(centres)
            factor = _NANOMETRES_PER.get(unit, 1e3 if np.all(centres < 100) else 1.0)
            # Some writers fill an unknown width with zero.
            known_widths = widths * factor if widths is not None and np.all(widths > 0) else None
            return cls(usable, np.round(centres * factor, 9), known_widths, labels)

    def __len__(self) -> int:
        return self.good.size

    def __getitem__(self, index: np.ndarray) -> "Bands":
        return Bands(
            self.good[index],
            None if self.wavelengths is None else self.wavelengths[index],
            None if self.fwhm is None else self.fwhm[index],
            None if self.names is None else tuple(np.array(self.names, object)[index]),
        )

    @property
    def positions(self) -> np.ndarray:
        """Wavelengths, or band numbers where there are none."""
        return np.arange(1.0, len(self) + 1) if self.wavelengths is None else self.wavelengths

    def without(self, bad: np.ndarray) -> "Bands":
        return replace(self, good=self.good & ~bad)

    def without_empty(self, spectra: np.ndarray) -> "Bands":
        """Less the bands that are NaN in all of (rows, bands) spectra."""
        return self.without(np.isnan(spectra).all(axis=0))

    def within(self, ranges: Sequence[Range]) -> np.ndarray:
        inside = np.zeros(len(self), bool)
        for low, high in ranges:
            inside |= (self.positions >= low) & (self.positions <= high)
        return inside

    def stretches(self, widest_step: float) -> list[np.ndarray]:
        """Indices of the good bands, ascending by position, cut at every gap.

        A gap is a step wider than `widest_step` times the usual step thereabouts, or one of over 25 nm
        that skips a bad band.
        """
        order = np.argsort(self.positions, kind="stable")
        ranks = np.flatnonzero(self.good[order])
        if ranks.size < 2:
            return [order[ranks]] if ranks.size else []
        all_steps = np.diff(self.positions[order])
        nearby = np.lib.stride_tricks.sliding_window_view(np.pad(all_steps, 5, mode="reflect"), 11)
        # Where two detectors overlap, their interleaved bands make the local step look too small.
        usual = np.maximum(np.median(nearby, axis=1), np.median(all_steps))[ranks[:-1]]
        steps = np.diff(self.positions[order[ranks]])
        gaps = (steps > widest_step * usual) | ((np.diff(ranks) > 1) & (steps > 25))
        return np.split(order[ranks], np.flatnonzero(gaps) + 1)

    def describe(self, chosen: np.ndarray) -> str:
        """The chosen bands as a few ranges, such as ``400-1340, 1450 nm``, or by names that do more than count."""
        names = self.names if self.names and self.wavelengths is None and len(self) <= MOST_NAMED_BANDS else ()
        if any(re.sub(r"^\D*0*", "", name) != str(place) for place, name in enumerate(names, 1)):
            return brief_list(np.array(names)[chosen].tolist(), most=13)
        runs = replace(self, good=chosen).stretches(1.9)
        ends = [dict.fromkeys(f"{self.positions[band]:.0f}" for band in run[[0, -1]]) for run in runs]
        listed = brief_list(["-".join(pair) for pair in ends], most=6)
        return f"band {listed}" if self.wavelengths is None else f"{listed} nm"


def parse_ranges(ranges: str | Sequence[Range]) -> tuple[Range, ...]:
    """Read ranges such as ``"400-900,water"``, where ``water`` stands for the two water-vapour windows.

    >>> parse_ranges("0.4-0.9, 2000-2400")
    ((400.0, 900.0), (2000.0, 2400.0))
    """
    if not isinstance(ranges, str):
        return parse_ranges(",".join(f"{float(low):f}-{float(high):f}" for low, high in ranges)) if len(ranges) else ()
    parsed: list[Range] = []
    for part in ranges.split(","):
        match = re.fullmatch(r"\s*(\d+\.?\d*)\s*[-:]\s*(\d+\.?\d*)\s*", part)
        if part.strip().lower() == "water":
            parsed += WATER_VAPOUR
        elif match and float(match[1]) <= float(match[2]):
            factor = 1e3 if float(match[2]) < 100 else 1.0
            parsed.append((float(match[1]) * factor, float(match[2]) * factor))
        else:
            raise LVRasterError(f"{part!r} is not a wavelength range. Write LOW-HIGH, as in 400-900.")
    return tuple(parsed)


def _telling(names: Iterable[object], count: int) -> tuple[str, ...] | None:
    """Names count if each band has its own. Bare numbers, as a data frame's 0, 1, 2, tell no more than places do."""
    texts = tuple("" if name is None else str(name).strip() for name in names)
    are_distinct = len(texts) == len({text.lower() for text in texts if text}) == count
    return texts if are_distinct and not all(map(str.isdigit, texts)) else None


def _point_out_wavenumbers(centres: np.ndarray) -> None:
    """Wavenumbers come in even steps. Nanometres that were made from them have even reciprocals instead."""
    values = np.unique(centres[centres > 0])
    if values.size < 3 or not _LONGEST_USUAL_NM < values[-1] < 1e6:
        return
    if np.std(np.log(np.diff(values))) <= np.std(np.log(-np.diff(1 / values))):
        warn(
            f"The bands run from {centres[0]:g} to {centres[-1]:g} with no unit, and are read as nanometres. If they "
            f"are wavenumbers, say so: --wavelengths cm-1 for a table, or {centres[0]:g}:{centres[-1]:g}cm-1."
        )


def _numbers(values: ArrayLike, name: str) -> np.ndarray:
    try:
        return np.asarray(values, dtype=float).ravel()
    except (TypeError, ValueError) as error:
        raise LVRasterError(f"The {name} must be numbers: {error}.") from error
