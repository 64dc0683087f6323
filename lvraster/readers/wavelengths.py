"""Wavelengths that the user supplies for a file that lacks them."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lvraster.atomic import PathLike
from lvraster.errors import LVRasterError, require
from lvraster.readers.envi_header import Header
from lvraster.spectra.bands import Bands

Wavelengths = PathLike | ArrayLike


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
    try:
        if is_file:
            table = _read_numbers(path, len(bands))
        elif text.count(":") == 1:
            first, last = map(float, text.split(":"))
            table = np.linspace(first, last, len(bands))[:, None]
        else:
            table = np.array(text.split(","), dtype=float)[:, None]
    except (ValueError, IndexError) as error:
        raise LVRasterError(
            f"Cannot read the wavelengths {text!r:.60}. Give FIRST:LAST, a list with commas, an ENVI header, or a "
            "text file with a centre, and optionally a width, on each line."
        ) from error
    return Bands.of(len(bands), table[:, 0], table[:, 1] if table.shape[1] > 1 else None, good=bands.good)


def _read_numbers(path: Path, count: int) -> np.ndarray:
    lines = path.read_text(encoding="utf-8-sig", errors="replace").replace(",", " ").replace(";", " ").splitlines()
    table = np.array([line.split() for line in lines if line.strip()[:1].isdigit()], dtype=float)
    if table.shape == (1, count):
        return table.T
    is_band_number = table.shape[1] > 1 and table[0, 0] <= 1 and np.all(np.diff(table[:, 0]) == 1)
    return table[:, 1:] if is_band_number else table
