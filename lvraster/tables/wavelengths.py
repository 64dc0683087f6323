"""Wavelengths that the user supplies for a file that lacks them."""

import re
from itertools import zip_longest
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lvraster.atomic import PathLike
from lvraster.errors import LVRasterError, require
from lvraster.spectra.bands import Bands
from lvraster.storage.envi_header import Header
from lvraster.tables.cells import read_rows
from lvraster.tables.numbers import NumberStyle

Wavelengths = PathLike | ArrayLike

_FORMS = "Give FIRST:LAST, a list with commas, an ENVI header, or a table of centres and, optionally, widths."


def with_wavelengths(bands: Bands, given: Wavelengths) -> Bands:
    """`given` is an array, ``"FIRST:LAST"`` for even spacing, a list with commas, or a file.

    A file is an ENVI header, or text with a centre, and optionally a width, on each line.
    """
    if not isinstance(given, str | Path):
        return Bands.of(len(bands), np.asarray(given), good=bands.good)
    text, path = str(given), Path(str(given)[:1000])
    is_file = len(path.name) < 250 and path.is_file()
    if is_file and path.suffix.lower() == ".hdr":
        listed = Header.read(path).bands(len(bands))
        require(listed.wavelengths is not None, f"{path} lists no wavelengths.")
        return listed.without(~bands.good)
    if is_file:
        centres, widths = _read_listing(path, len(bands))
        return Bands.of(len(bands), centres, widths, good=bands.good)
    try:
        numbers = np.array(re.split("[:,]", text), dtype=float)
    except ValueError as error:
        raise LVRasterError(f"Cannot read the wavelengths {text!r:.60}. {_FORMS}") from error
    if ":" in text and numbers.size == 2:
        numbers = np.linspace(numbers[0], numbers[1], len(bands))
    return Bands.of(len(bands), numbers, good=bands.good)


def _read_listing(path: Path, count: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Centres and widths. Columns of text and of band numbers are passed over; the larger numbers are centres."""
    rows = [cells for _, cells in read_rows(path)]
    style = NumberStyle.of((cell for cells in rows for cell in cells), None)
    table = np.array([[style.number_or_nan(cell) for cell in column] for column in zip_longest(*rows, fillvalue="")])
    table = table.reshape(len(table), len(rows))
    table = table[:, np.isfinite(table).any(axis=0)]
    table = table.T if table.shape == (count, 1) else table
    numeric = [column for column in table if np.isfinite(column).any()]
    columns = [column for column in numeric if not (column[0] <= 1 and np.all(np.diff(column) == 1))]
    require(len(columns) in (1, 2), f"{path} has {len(columns)} columns of numbers. {_FORMS}")
    require(np.isfinite(columns).all(), f"{path} has an empty cell, or text, among its numbers. Correct it.")
    centres, *widths = sorted(columns, key=np.mean, reverse=True)
    return centres, widths[0] if widths else None
