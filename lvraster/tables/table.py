"""Spectra in rows, with whatever else is known about each."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lvraster.errors import LVRasterError, brief_list, require
from lvraster.spectra.bands import Bands
from lvraster.spectra.fill import blank_fill
from lvraster.tables.numbers import NumberStyle, without_percent

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, list[str]]

# The column that `extract` writes where several rows belong to one plot.
PLOT_GROUP = "plot_group"
# And the one that it writes for polygons and circles: the side of a square as large as the plot.
PLOT_SIDE = "plot_side_m"
_ID_NAME = re.compile(r"(plot|site|sample|point|tree|crown|leaf)?[ _.]?(id|name|code|no|nr|number)?")
MISSING_CODES = (-999, -9999)


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """`spectra` is (rows, bands), with NaN for what is missing. `columns` holds every other column as text.

    `places` says where each row stands in its file, and `crs` is that of the coordinates that `extract` adds.
    `scenes` are those that the spectra were taken from or resampled to, which a fit takes for its map.
    """

    spectra: np.ndarray
    bands: Bands
    columns: Columns
    files: tuple[Path, ...] = ()
    places: tuple[str, ...] = ()
    crs: str | None = None
    scenes: tuple[Any, ...] = ()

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
        places = self.places and tuple(self.places[row] for row in rows)
        return replace(self, spectra=self.spectra[rows], columns=columns, places=places)

    def plus(self, offset: float | None) -> "Table":
        """The table with an offset added to its spectra."""
        return replace(self, spectra=self.spectra + offset) if offset else self

    def ids(self) -> list[str]:
        """A short text by which a user finds each row."""
        return ids_of(self.columns, self.places or [f"row {row + 1}" for row in range(len(self))])

    def to_dataframe(self) -> "pd.DataFrame":
        """The other columns, as numbers where they hold nothing else, and then one column for each band.

        A band's label is its wavelength in nm, or else its name.
        """
        import pandas as pd

        others = pd.DataFrame({name: _typed(self.columns, name) for name in self.columns}, index=range(len(self)))
        labels = self.wavelengths if self.wavelengths is not None else self.bands.names or counted(self.bands)
        return pd.concat([others, pd.DataFrame(self.spectra, columns=labels)], axis=1)


def counted(bands: Bands) -> list[str]:
    return [f"band_{number}" for number in range(1, len(bands) + 1)]


def ids_of(columns: Columns, places: Sequence[str]) -> list[str]:
    """The column of ids that tells most rows apart; a row's place in its file where there is none."""
    plots = len(set(columns.get(PLOT_GROUP, places)))
    named = (cells for name, cells in columns.items() if _ID_NAME.fullmatch(name.lower()))
    ids = max(named, key=lambda cells: len(set(cells)), default=[])
    if len(set(ids)) <= plots / 2:
        return list(places)
    return [cell or place for cell, place in zip(ids, places, strict=True)]


def _typed(columns: Columns, name: str) -> np.ndarray | list[str | None]:
    """Ids such as 007 stay text."""
    if not any(re.match(r"0\d", cell) for cell in columns[name]):
        with suppress(LVRasterError):
            return numbers_in(columns, name)
    return [cell or None for cell in columns[name]]


def without_fill(spectra: np.ndarray, bands: Bands, nodata: tuple[float, ...]) -> np.ndarray:
    """Blank, in place, what a scene's reader would."""
    spectra[np.isinf(spectra)] = np.nan
    blank_fill(spectra.T, bands.good, nodata)
    return spectra


def folded(text: str) -> str:
    """The text without what a reader does not see or mind: case, spacing, and how accents are encoded."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def has_column(names: Iterable[str], name: str) -> bool:
    return folded(name) in map(folded, names)


def column_named(columns: Columns, name: str) -> str:
    found = [name] if name in columns else [key for key in columns if folded(key) == folded(name)]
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
    values[np.isin(values, MISSING_CODES) | np.isinf(values)] = np.nan
    return without_percent(values, np.array(["%" in cell for cell in cells], bool), f"column {name!r}", usually=1)


def add_column(columns: Columns, name: str, cells: list[str]) -> None:
    """Never overwrite: a name that is taken gets a number."""
    unique, count = name, 1
    while unique in columns:
        count += 1
        unique = f"{name} ({count})"
    columns[unique] = cells
