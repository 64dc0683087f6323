"""Telling a table's band columns from its other numbers."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from lvraster.errors import LVRasterError, brief_list, require
from lvraster.spectra.band_names import BandName, are_wavelengths, parse_names
from lvraster.spectra.bands import Bands

_SETTLE = "Name the bands with --band-columns FIRST:LAST or patterns such as 'VNIR_*,SWIR_*'."


@dataclass(frozen=True)
class _Label(BandName):
    column: int


def find_bands(
    header: list[str], chosen: str | None, values_of: Callable[[list[int]], np.ndarray]
) -> tuple[list[int], Bands]:
    """The band columns and their wavelengths. `values_of` gives the first rows of some columns."""
    names = parse_names(header)
    labels = [_Label(**vars(name), column=column) for column, name in enumerate(names) if name]
    if chosen is not None:
        columns = _chosen_columns(header, chosen)
        labels = [label for label in labels if label.column in columns]
        if len(labels) < len(columns) or (len({label.family for label in labels}) > 1 and not _in_nanometres(labels)):
            return columns, Bands.of(len(columns))
    else:
        require(
            not re.fullmatch(r"(wave[ _.]?lengths?|wvl|wl|lambda|nm)\b.*", header[0].lower()) or names[0],
            f"The first column is {header[0]!r}, so each spectrum seems to be a column. Transpose the table.",
        )
        labels = _main_family(header, labels)
        _refuse_strays(header, labels, values_of([label.column for label in labels]))
    numbers = np.array([label.number for label in labels])
    repeated = [header[label.column] for label in labels if np.sum(numbers == label.number) > 1]
    require(not repeated, f"Several columns name the same band: {brief_list(repeated)}. {_SETTLE}")
    if are_wavelengths(numbers, labels[0].unit) or np.any(numbers % 1):
        return [label.column for label in labels], Bands.of(numbers.size, numbers, unit=labels[0].unit)
    return [labels[index].column for index in np.argsort(numbers)], Bands.of(numbers.size)


def _in_nanometres(labels: list[_Label]) -> bool:
    """Years are not taken for wavelengths here."""
    numbers = np.array([label.number for label in labels])
    return bool(numbers.min() >= 200 and numbers.max() < 30_000 and not (numbers.min() > 1950 and numbers.max() < 2050))


def _main_family(header: list[str], labels: list[_Label]) -> list[_Label]:
    """The largest set of columns whose names differ only in a number."""
    families: dict[tuple[str, str], list[_Label]] = defaultdict(list)
    for label in labels:
        families[label.family].append(label)
    main, rival = sorted([*families.values(), [], []], key=len, reverse=True)[:2]
    require(
        len(main) >= 3,
        f"Found no band columns among {brief_list(header, 6)}. They need names such as 454, X454.2, Wave_500, "
        f"500 nm or Band_7, with one spectrum a row. {_SETTLE} Name the header's line with --header-row.",
    )
    if len(rival) >= 3 and (len(rival) >= len(main) / 4 or _in_nanometres(rival)):
        first, second = (f"{header[family[0].column]} to {header[family[-1].column]}" for family in (main, rival))
        raise LVRasterError(f"Two sets of columns look like bands: {first}, and {second}. {_SETTLE}")
    return main


def _refuse_strays(header: list[str], labels: list[_Label], values: np.ndarray) -> None:
    """A column such as 2019 or X1 is named like the bands, but stands apart in place, number or size."""
    numbers, places = np.array([(label.number, label.column) for label in labels]).T
    sizes = np.ma.median(np.abs(np.ma.masked_invalid(values)), axis=0).filled(0)
    steps = np.diff(numbers)
    in_order = max(np.mean(steps > 0), np.mean(steps < 0)) > 0.9
    is_data = np.median(np.abs(sizes - numbers) / (numbers + 1e-12)) < 0.5 and not in_order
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
    for runs in (by_place, by_number):
        for run in runs:
            stray[run] |= run.size <= 3 and max(map(len, runs)) >= 0.7 * numbers.size > run.size
    if stray.any():
        names = [header[label.column] for label in labels]
        kept = [name for name, is_stray in zip(names, stray, strict=True) if not is_stray] or names
        raise LVRasterError(
            f"Cannot tell whether {brief_list([names[i] for i in np.flatnonzero(stray)])} is a band: it is named like "
            f"one, but stands apart. Settle it with --band-columns '{kept[0]}:{kept[-1]}'."
        )


def _chosen_columns(header: list[str], chosen: str) -> list[int]:
    names, columns = [name.lower() for name in header], []
    for part in [chosen.lower()] if chosen.count(":") == 1 else chosen.lower().split(","):
        first, colon, last = (text.strip() for text in part.partition(":"))
        if colon and first in names and last in names:
            found = list(range(names.index(first), names.index(last) + 1))
        else:
            found = [column for column, name in enumerate(names) if fnmatchcase(name, part.strip())]
        require(found, f"--band-columns {part!r} matches none of {brief_list(header)}.")
        columns += found
    return sorted(set(columns))
