"""Wavelengths that the user supplies for a file that lacks them."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import LVRasterError, brief_list, require, warn
from lvraster.files.names import PathLike
from lvraster.spectra.band_names import UNIT, comparable, merely_count, number_order, unit_in
from lvraster.spectra.bands import MOST_NAMED_BANDS, Bands
from lvraster.storage.envi_header import Header
from lvraster.storage.remote import local_copy
from lvraster.tables.cells import read_rows
from lvraster.tables.numbers import NumberStyle

Wavelengths = PathLike | ArrayLike

_CENTRE = r"(wl|wvl|cw)\b|(band.?)?(wave.?l|cent(er|re|ral)(?!.*(lat|lon)))"
_WIDTH, _NAME = r"fwhm|(band.?)?width", r"(band.?)?name"
_LAST_HEADING_LINE = 10
_FORMS = "Give FIRST:LAST, a list with commas, an ENVI header, or a table of centres and, optionally, widths."


def with_wavelengths(bands: Bands, given: Wavelengths) -> Bands:
    """`given` is an array, ``"FIRST:LAST"`` for even spacing, a list with commas, or a file.

    A file is an ENVI header, JSON, or text with a centre, and optionally a name and a width, on each line. A list may
    name its bands, as in ``"B2=492,B3=560"``. Without names, the centres are in the order of the bands.
    """
    listed = _listed(local_copy(given), len(bands))
    if len(listed) == len(bands) - 1 and not bands.good[-1]:
        # An alpha band has no wavelength, and borrows its neighbour's.
        listed = listed[np.r_[: len(listed), -1]]
        return replace(listed, names=bands.names).without(~bands.good)
    picks = _by_name(bands, listed)
    if picks is None:
        require(
            len(listed) == len(bands),
            f"Found {len(listed)} wavelengths for {len(bands)} bands. Give one for each band.",
        )
        picks = _by_place(bands, listed.positions)
    return replace(listed[picks], names=bands.names).without(~bands.good)


def unit_alone(given: Wavelengths | None) -> str | None:
    """The unit, if that is all that was given, for a table whose headers lack one."""
    return given if isinstance(given, str) and re.fullmatch(UNIT, given.lower()) else None


def _listed(given: Wavelengths, count: int) -> Bands:
    if not isinstance(given, str | Path):
        # A pandas Series brings its labels.
        centres = np.asarray(given)
        return Bands.of(centres.size, centres, names=given.keys() if hasattr(given, "keys") else None)
    text, path = str(given), Path(str(given)[:1000])
    if len(path.name) < 250 and path.is_file():
        read = {".hdr": lambda path: Header.read(path).bands(count), ".json": _read_json}
        listed = read.get(path.suffix.lower(), _read_listing)(path)
        require(listed.wavelengths is not None, f"{path} lists no wavelengths.")
        return listed
    unit = re.search(rf"(?:{UNIT})$", text.lower())
    entries = [entry.rpartition("=") for entry in re.split("[:,]", text[: unit and unit.start()])]
    try:
        numbers = np.array([number for _, _, number in entries], dtype=float)
    except ValueError as error:
        raise LVRasterError(f"Cannot read the wavelengths {text!r:.60}. {_FORMS}") from error
    if ":" in text and numbers.size == 2:
        numbers = np.linspace(numbers[0], numbers[1], count)
    return Bands.of(numbers.size, numbers, unit=unit and unit[0], names=[name for name, _, _ in entries])


def _read_listing(path: Path) -> Bands:
    """Columns of band numbers are passed over, and one of text has names. The larger numbers are centres."""
    rows = [cells for _, cells in read_rows(path)]
    rows = _centre_columns(rows) or rows
    style = NumberStyle.of((cell for cells in rows for cell in cells), None)
    texts = np.array(list(zip_longest(*rows, fillvalue=""))).reshape(-1, max(len(rows), 1))
    numbers = np.array([[style.number_or_nan(cell) for cell in column] for column in texts]).reshape(texts.shape)
    has_numbers = np.isfinite(numbers).any(axis=0)
    unit = unit_in(" ".join(texts[:, ~has_numbers].ravel()))
    if has_numbers.sum() == 1:
        # All on one line, perhaps under their names.
        texts, numbers, has_numbers = texts.T, numbers.T, np.isfinite(numbers).any(axis=1)
    texts, numbers = texts[:, has_numbers], numbers[:, has_numbers]
    is_text = ~np.isfinite(numbers).any(axis=1)
    columns = [column for column in numbers[~is_text] if not (column[0] <= 1 and np.all(np.diff(column) == 1))]
    require(len(columns) in (1, 2), f"{path} has {len(columns)} columns of numbers. {_FORMS}")
    require(np.isfinite(columns).all(), f"{path} has an empty cell, or text, among its numbers. Correct it.")
    centres, *widths = sorted(columns, key=np.mean, reverse=True)
    return Bands.of(centres.size, centres, next(iter(widths), None), unit=unit, names=next(iter(texts[is_text]), None))


def _centre_columns(rows: list[list[str]]) -> list[list[str]] | None:
    """The columns of names, centres and widths in a converter's table, such as "band orband wl fwhm"."""
    for first, cells in enumerate(rows[:_LAST_HEADING_LINE]):
        headings = [heading.strip('" ').lower() for heading in cells]
        found = [[at for at, text in enumerate(headings) if re.match(word, text)] for word in (_CENTRE, _WIDTH, _NAME)]
        if len(headings) > 2 and len(found[0]) == 1:
            rows = rows[first:]
            break
    else:
        return None
    # R gives its row names no heading.
    rows = [rows[0], *(row[len(row) - len(headings) :] for row in rows[1:] if len(row) >= len(headings))]
    return [[row[places[0]] for places in found if places] for row in rows]


def _read_json(path: Path) -> Bands:
    """A list of wavelengths under any such key, or a list of bands that each have one, as in a STAC item."""

    def lists(item: Any) -> Iterator[tuple[Any, Any]]:
        for key, value in item.items() if isinstance(item, dict) else ():
            if isinstance(value, list) and re.match(_CENTRE, key.lower()):
                yield value, item.get("fwhm")
            elif isinstance(value, list) and value and all(isinstance(band, dict) for band in value):
                columns = {name.removeprefix("eo:"): [band.get(name) for band in value] for name in value[0]}
                if centres := next((column for name, column in columns.items() if re.match(_CENTRE, name)), None):
                    yield centres, columns.get("full_width_half_max", columns.get("fwhm"))
            yield from lists(value)

    try:
        centres, widths = max(lists(json.loads(path.read_bytes())), key=lambda found: len(found[0]))
    except ValueError as error:
        raise LVRasterError(f"{path} lists no wavelengths. {_FORMS}") from error
    return Bands.of(len(centres), centres, widths)


def _by_name(bands: Bands, listed: Bands) -> np.ndarray | None:
    if bands.names is None or listed.names is None:
        return None
    wanted, offered = comparable(bands.names, listed.names)
    if set(wanted) <= set(offered) and (len(bands) == len(listed) or not merely_count(bands.names)):
        return np.array([offered.index(name) for name in wanted])
    if not (merely_count(bands.names) or set(wanted).isdisjoint(offered)):
        absent = [name for name, spelt in zip(bands.names, wanted, strict=True) if spelt not in offered]
        require(merely_count(listed.names), f"The wavelengths name no {brief_list(absent)}. Give one for each band.")
    return None


def _by_place(bands: Bands, centres: np.ndarray) -> np.ndarray:
    """Centres follow the bands, unless they ascend while the bands are shuffled, as B1, B10, B2 are by a sort."""
    places, names = np.arange(len(bands)), bands.names or ()
    order = number_order(names)
    if order is None or _zigzag(centres[order]) <= _zigzag(centres):
        return places
    by_number = len(bands) > MOST_NAMED_BANDS or list(names) == sorted(names)
    picks = np.argsort(order) if by_number else places
    moved = np.flatnonzero(order != places)
    warn(
        f"The bands are not in the order of their numbers. The wavelengths are taken to follow "
        f"{'the numbers' if by_number else 'the bands as they stand'}: "
        f"{brief_list([f'{names[band]}={centres[picks[band]]:g}' for band in moved], 4)}. If that is wrong, give each "
        "band's name with its centre, in that form or in a file."
    )
    return picks


def _zigzag(centres: np.ndarray) -> float:
    return float(np.abs(np.diff(centres, prepend=0)).sum())
