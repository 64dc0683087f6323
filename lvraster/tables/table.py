"""Spectra in rows, with whatever else is known about each."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lvraster.errors import LVRasterError, brief_list, require
from lvraster.spectra.bands import Bands
from lvraster.spectra.fill import blank_fill
from lvraster.tables.numbers import NumberStyle

Columns = dict[str, list[str]]

# The column that `extract` writes where several rows belong to one plot.
PLOT_GROUP = "plot_group"
_PROJECTED = (("scene_x", "scene_y"), ("x", "y"), ("easting", "northing"), ("utm_x", "utm_y"))
_GEOGRAPHIC = (("scene_lon", "scene_lat"), ("lon", "lat"), ("long", "lat"), ("lng", "lat"), ("longitude", "latitude"))
MISSING_CODES = (-999, -9999)


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """`spectra` is (rows, bands), with NaN for what is missing. `columns` holds every other column as text."""

    spectra: np.ndarray
    bands: Bands
    columns: Columns
    files: tuple[Path, ...] = ()

    def __len__(self) -> int:
        return len(self.spectra)

    def __repr__(self) -> str:
        return f"<Table of {len(self)} spectra, {len(self.bands)} bands; columns: {brief_list(self.columns)}>"

    @property
    def wavelengths(self) -> np.ndarray | None:
        return self.bands.wavelengths

    @property
    def fwhm(self) -> np.ndarray | None:
        return self.bands.fwhm

    def text(self, name: str) -> list[str]:
        """A column, whatever the letter case of its name."""
        return self.columns[column_named(self.columns, name)]

    def numbers(self, name: str) -> np.ndarray:
        """A numeric column, with NaN for what is missing."""
        return numbers_in(self.columns, name)

    def take(self, rows: np.ndarray) -> "Table":
        """The rows with these indices."""
        columns = {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        return replace(self, spectra=self.spectra[rows], columns=columns)


def without_fill(spectra: np.ndarray, bands: Bands, nodata: tuple[float, ...]) -> np.ndarray:
    """Blank, in place, what a scene's reader would."""
    spectra[np.isinf(spectra)] = np.nan
    blank_fill(spectra.T, bands.good, nodata)
    return spectra


def column_named(columns: Columns, name: str) -> str:
    found = [name] if name in columns else [key for key in columns if key.lower() == name.strip().lower()]
    require(
        found, f"There is no column {name!r}. The columns beside the bands are: {brief_list(columns, 20) or 'none'}."
    )
    require(
        len(found) == 1 and f"{found[0]} (2)" not in columns, f"Several columns are named {name!r}. Rename all but one."
    )
    return found[0]


def numbers_in(columns: Columns, name: str) -> np.ndarray:
    cells, style = columns[column_named(columns, name)], NumberStyle()
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            values[row] = style.parse(cell)
        except LVRasterError as error:
            raise LVRasterError(f"In column {name!r}, data row {row + 1}: {error}.") from None
    return np.where(np.isin(values, MISSING_CODES) | np.isinf(values), np.nan, values)


def coordinates_in(columns: Columns, xy: str | None) -> tuple[np.ndarray, bool]:
    """(rows, 2) coordinates, and whether their names say that they are degrees."""
    names = {name.lower() for name in columns}
    pairs = (
        [tuple(xy.lower().split(","))]
        if xy
        else [p for p in (*_PROJECTED[:1], *_GEOGRAPHIC, *_PROJECTED) if set(p) <= names]
    )
    require(
        pairs and len(pairs[0]) == 2,
        f"Found no coordinates among the columns {brief_list(columns, 12)}. Name them with --xy X_COLUMN,Y_COLUMN.",
    )
    return np.column_stack([numbers_in(columns, name) for name in pairs[0]]), "lon" in pairs[0][0] or pairs[
        0
    ] in _GEOGRAPHIC


def add_column(columns: Columns, name: str, cells: list[str]) -> None:
    """Never overwrite: a name that is taken gets a number."""
    unique, count = name, 1
    while unique in columns:
        count += 1
        unique = f"{name} ({count})"
    columns[unique] = cells
