"""CSV files that are safe to open in a spreadsheet."""

import csv
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lvraster.errors import require
from lvraster.files.publishing import publishing
from lvraster.intervals.chances import limit_of
from lvraster.model.prediction import LAYERS
from lvraster.scenes.grid import crs_name
from lvraster.spectra.band_names import merely_count, number_order, parse_names
from lvraster.spectra.bands import Bands
from lvraster.tables.table import Columns, Table, add_column, counted

if TYPE_CHECKING:
    import pandas as pd

SCENE_CRS = "scene_crs"
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def require_csv_name(path: Path) -> None:
    require(path.suffix.lower() == ".csv", f"The output {path} must end in .csv, since it is a table.")


def write_spectra(table: Table, path: Path) -> None:
    """The other columns, then the bands, named so that `read_table` finds them again."""
    bands = table.bands
    if bands.wavelengths is None:
        # Matching will go by position, so bad bands keep their place.
        names, spectra = _headings(bands), table.spectra
    else:
        names, spectra = ([f"{centre:.10g}" for centre in bands.wavelengths[bands.good]], table.spectra[:, bands.good])
    _write(path, _with_crs(table), names, spectra)


def _with_crs(table: Table) -> Columns:
    """A CSV file has no other place for the CRS of the positions that `extract` adds."""
    if not table.crs:
        return table.columns
    columns: Columns = {}
    for name, cells in table.columns.items():
        add_column(columns, f"earlier_{name}" if name == SCENE_CRS else name, cells)
    return columns | {SCENE_CRS: [str(crs_name(table.crs))] * len(table)}


def _headings(bands: Bands) -> list[str]:
    """Names such as B8A and a map's layers stand alone. Others, such as "red", would not be known for bands."""
    names = bands.names
    if names is None or (merely_count(names) and all(name.lower().startswith("band") for name in names)):
        order = number_order(names or ())
        return counted(bands) if order is None else [counted(bands)[rank] for rank in np.argsort(order)]
    parsed = [name for name in parse_names(names) if name and name.number < 200 and name.prefix]
    is_one_family = len({name.rank for name in parsed}) == len(names) and len({name.family for name in parsed}) == 1
    if is_one_family or all(name in (*LAYERS, "flags") or limit_of(name) is not None for name in names):
        return list(names)
    return [f"{number} ({name})" for number, name in zip(counted(bands), names, strict=True)]


def write_predictions(columns: Columns, layers: Mapping[str, np.ndarray], path: Path) -> None:
    """The table's other columns, then the layers. A namesake of one gains ``input_``."""
    kept: Columns = {}
    for name, cells in columns.items():
        add_column(kept, f"input_{name}" if name.lower() in map(str.lower, layers) else name, cells)
    _write(path, kept, list(layers), np.column_stack(list(layers.values())))


def write_frame(frame: "pd.DataFrame", path: Path) -> None:
    """The columns of text, then those of numbers."""
    numbers = frame.select_dtypes("number")
    texts = {name: frame[name].astype(str).tolist() for name in frame if name not in numbers}
    _write(path, texts, list(numbers), numbers.to_numpy(float))


def write_cells(columns: Columns, path: Path) -> None:
    _write(path, columns, [], np.empty((len(next(iter(columns.values()))), 0)))


def _write(path: Path, columns: Columns, names: Sequence[str], numbers: np.ndarray) -> None:
    # Without a byte-order mark, Excel misreads anything beyond ASCII.
    is_ascii = all(text.isascii() for name, cells in columns.items() for text in (name, *cells))
    encoding = "utf-8" if is_ascii else "utf-8-sig"
    with publishing([path]) as folder, (folder / path.name).open("w", encoding=encoding, newline="") as file:
        writer = csv.writer(file)
        writer.writerow([*_as_text(columns), *names])
        for row, values in enumerate(numbers):
            written = ("" if math.isnan(value) else f"{value:.10g}" for value in values.tolist())
            writer.writerow([*_as_text(cells[row] for cells in columns.values()), *written])


def _as_text(cells: Iterable[str]) -> list[str]:
    """An apostrophe stops a spreadsheet from running a cell as a formula."""
    return [f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell for cell in cells]
