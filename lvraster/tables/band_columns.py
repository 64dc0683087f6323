"""Telling a table's band columns from its other numbers."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from lvraster.errors import LVRasterError, brief_list, require, warn
from lvraster.spectra.band_names import BandName, are_wavelengths, parse_names
from lvraster.spectra.bands import Bands
from lvraster.tables.numbers import is_missing

_SETTLE = "Name the bands with --band-columns FIRST:LAST or patterns such as 'VNIR_*,SWIR_*'."
_FEWEST_BANDS = 3
_CHANCE = re.compile(r"(^|_)above_-?\d")
# How `extract` heads a band whose name alone would not be known for one: band_4 (nir).
_NAMED_BAND = re.compile(r"^(band_\d+) \((?![\d.,]+ ?\w*\))(.+)\)$")


class NoBandColumns(LVRasterError):
    """The table holds no spectra, as far as its header tells."""


@dataclass(frozen=True)
class _Label(BandName):
    column: int


def find_bands(
    header: list[str], chosen: str | None, unit: str | None, values_of: Callable[[list[int]], np.ndarray]
) -> tuple[list[int], Bands]:
    """The band columns, in their order, and their bands. `values_of` gives the first rows of some columns."""
    labels = _labels(header)
    if chosen is None:
        labels, others = _main_family(header, labels), labels
        _refuse_strays(header, labels, values_of([label.column for label in labels]))
        _point_out_lookalikes(header, labels, others)
        columns = [label.column for label in labels]
    else:
        columns = _chosen_columns(header, chosen)
        by_column = {label.column: label for label in labels}
        labels = [by_column[column] for column in columns if column in by_column]
    names = [_NAMED_BAND.sub(r"\2", header[column]) for column in columns]
    if len(labels) < len(columns) or (len({label.family for label in labels}) > 1 and not _in_nanometres(labels)):
        require(not unit, f"The bands {brief_list(names, 3)} are not named by numbers in {unit}. List their centres.")
        return columns, Bands.of(len(columns), names=names)
    ranks, numbers = Counter(label.rank for label in labels), np.array([label.number for label in labels])
    repeated = [header[label.column] for label in labels if ranks[label.rank] > 1]
    require(not repeated, f"Several columns name the same band: {brief_list(repeated)}. {_SETTLE}")
    unit = unit or next((label.unit for label in labels if label.unit), None)
    if not (are_wavelengths(numbers, unit) or np.any(numbers % 1)):
        return columns, Bands.of(numbers.size, names=names)
    require(
        numbers.min() >= 30 or numbers.max() < 200,
        f"The bands {names[numbers.argmin()]} and {names[numbers.argmax()]} seem to be in different units. Give all "
        "in nanometres, with no thousands mark.",
    )
    return columns, Bands.of(numbers.size, numbers, unit=unit)


def has_bands(header: list[str]) -> bool:
    return len(_families(_labels(header))[0]) >= _FEWEST_BANDS


def spectrum_among(header: list[str]) -> list[str]:
    """The columns that are beyond doubt a spectrum."""
    main = _families(_labels(header))[0]
    return [header[label.column] for label in main] if len(main) >= 10 and _in_nanometres(main) else []


def _labels(header: list[str]) -> list[_Label]:
    names = parse_names("" if _CHANCE.search(name) else _NAMED_BAND.sub(r"\1", name) for name in header)
    return [_Label(**vars(name), column=column) for column, name in enumerate(names) if name]


def _families(labels: list[_Label]) -> list[list[_Label]]:
    """Sets of columns whose names differ only in a number, the largest first, and at least two."""
    families: dict[tuple[str, str], list[_Label]] = defaultdict(list)
    for label in labels:
        families[label.family].append(label)
    return sorted([*families.values(), [], []], key=len, reverse=True)


def _in_nanometres(labels: list[_Label]) -> bool:
    """Years are not taken for wavelengths here."""
    numbers = np.array([label.number for label in labels])
    return bool(numbers.min() >= 200 and numbers.max() < 30_000 and not (numbers.min() > 1950 and numbers.max() < 2050))


def _main_family(header: list[str], labels: list[_Label]) -> list[_Label]:
    main, rival = _families(labels)[:2]
    if len(main) < _FEWEST_BANDS:
        raise NoBandColumns(
            f"Found no band columns among {brief_list(header, 6)}. They need names such as 454, X454.2, Wave_500, "
            f"500 nm or Band_7. {_SETTLE} Name the header's line with --header-row."
        )
    if len(rival) >= _FEWEST_BANDS and (len(rival) >= len(main) / 4 or _in_nanometres(rival)):
        first, second = (f"{header[family[0].column]} to {header[family[-1].column]}" for family in (main, rival))
        raise LVRasterError(f"Two sets of columns look like bands: {first}, and {second}. {_SETTLE}")
    return main


def _refuse_strays(header: list[str], labels: list[_Label], values: np.ndarray) -> None:
    """A column such as 2019 or X1 is named like the bands, but stands apart in place, number or size."""
    numbers, places = np.array([(label.number, label.column) for label in labels]).T
    sizes = np.ma.median(np.abs(np.ma.masked_invalid(values)), axis=0).filled(0)
    steps = np.diff(numbers)
    in_order = max(np.mean(steps > 0), np.mean(steps < 0)) > 0.9
    is_data = (
        np.median(np.abs(sizes - numbers) / (numbers + 1e-12)) < 0.5 and not in_order and labels[0].prefix in ("", "x")
    )
    require(
        not is_data
        and (np.all(numbers % 1 == 0) or are_wavelengths(np.sort(numbers)[numbers.size // 4 :], labels[0].unit)),
        f"The first row ({brief_list([header[label.column] for label in labels], 3)}) looks like values, not "
        "names. Add a header row that names each band, or point to it with --header-row.",
    )
    stray = np.zeros(numbers.size, bool)
    for end in {0, 1, 2, numbers.size - 3, numbers.size - 2, numbers.size - 1}:
        stray[end] = sizes[end] > 20 * np.quantile(sizes, 0.8 if sizes.size > 8 else 0.5) > 0
    order = np.argsort(numbers)
    far = max(10 * np.median(np.diff(numbers[order])), 0.1 * np.median(numbers))
    by_place = np.split(np.arange(numbers.size), np.flatnonzero(np.diff(places) > 1) + 1)
    by_number = np.split(order, np.flatnonzero(np.diff(numbers[order]) > far) + 1)
    # A multispectral sensor's last bands lie far beyond the rest, but are no years.
    is_multispectral = numbers.size <= 15 and in_order and numbers.min() > 350 and numbers.max() < 2500
    is_multispectral &= not np.any((numbers > 1950) & (numbers < 2050))
    for runs in (by_place,) if is_multispectral else (by_place, by_number):
        for run in runs:
            stray[run] |= run.size <= 3 and max(map(len, runs)) >= 0.7 * numbers.size > run.size
    if stray.any():
        names = [header[label.column] for label in labels]
        kept = [name for name, is_stray in zip(names, stray, strict=True) if not is_stray] or names
        raise LVRasterError(
            f"Cannot tell whether {brief_list([names[i] for i in np.flatnonzero(stray)])} is a band: it is named like "
            f"one, but stands apart. Settle it with --band-columns '{kept[0]}:{kept[-1]}'."
        )


def _point_out_lookalikes(header: list[str], bands: list[_Label], labels: list[_Label]) -> None:
    """Such as 550* among 540 and 560, or B5_red_edge among B4 and B6."""
    numbers = [band.number for band in bands]
    lookalikes = [
        header[label.column]
        for label in labels
        if label.family != bands[0].family
        and label.number not in numbers
        and (bands[0].column < label.column < bands[-1].column or label.prefix == bands[0].prefix != "")
        and min(numbers) / 2 <= label.number <= max(numbers) * 2
    ]
    between = range(bands[0].column, bands[-1].column)
    lookalikes += (f"Column {column + 1}" for column in between if is_missing(header[column]))
    if lookalikes:
        warn(f"{brief_list(lookalikes)}: not taken for bands, being named unlike the others. See --band-columns.")


def _chosen_columns(header: list[str], chosen: str) -> list[int]:
    """The band columns in the order in which they were asked for, which a list of wavelengths then follows."""
    names, columns = [name.lower() for name in header], []
    # A name may hold a comma, as 454,2 does.
    is_one_range = all(end.strip() in names for end in chosen.lower().split(":"))
    for part in [chosen.lower()] if is_one_range else chosen.lower().split(","):
        first, colon, last = (text.strip() for text in part.partition(":"))
        if colon and first in names and last in names:
            found = list(range(names.index(first), names.index(last) + 1))
        else:
            found = [column for column, name in enumerate(names) if fnmatchcase(name, part.strip())]
        require(found, f"--band-columns {part!r} matches none of {brief_list(header)}.")
        columns += found
    return list(dict.fromkeys(columns))
