"""Opening a table of spectra, or a table of attributes alone."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from lvraster.atomic import PathLike
from lvraster.errors import LVRasterError
from lvraster.options import warn_unused
from lvraster.storage.envi_header import Header, header_of
from lvraster.tables.band_columns import find_bands
from lvraster.tables.cells import WORKBOOK_SUFFIXES, Cells, read_cells
from lvraster.tables.library import join_by_name, read_library
from lvraster.tables.numbers import NumberStyle
from lvraster.tables.table import MISSING_CODES, Columns, Table, add_column, without_fill
from lvraster.tables.wavelengths import Wavelengths, with_wavelengths

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xls", *WORKBOOK_SUFFIXES)


@dataclass(frozen=True)
class TableOptions:
    """The keywords of `read_table`."""

    band_columns: str | None = None
    wavelengths: Wavelengths | None = None
    nodata: float | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None

    def warn_unused(self, where: str) -> None:
        """For input that is no table. Scenes take wavelengths and nodata too."""
        warn_unused(where, **vars(self) | {"wavelengths": None, "nodata": None})


def is_table(path: Path) -> bool:
    return path.suffix.lower() in (*TEXT_SUFFIXES, ".sli") or _library_header(path) is not None


def read_table(path: PathLike, **options: Any) -> Table:
    """Read spectra, one a row, from CSV, TSV, xlsx or an ENVI spectral library.

    The encoding, separator, decimal mark, header row and band columns are recognised. Where one is
    ambiguous, the error names the option that settles it.

    Parameters
    ----------
    band_columns : str, optional
        "FIRST:LAST" by name, or patterns such as "Band_*" separated by commas.
    wavelengths, nodata : optional
        As for `open_scene`.
    decimal, encoding, header_row, sheet : optional
        "." or ","; a codec's name; the header's line, counted from 1; a worksheet's name.
    """
    path, settings = Path(path), TableOptions(**options)
    if header := _library_header(path):
        table = _with_sidecar(read_library(path, header, with_wavelengths=settings.wavelengths is None), settings)
    elif path.suffix.lower() == ".sli":
        raise LVRasterError(f"{path} needs a header beside it, {path.stem}.hdr, of file type ENVI Spectral Library.")
    else:
        table = _read_spectra(path, settings)
    if settings.wavelengths is not None:
        table = replace(table, bands=with_wavelengths(table.bands, settings.wavelengths))
    without_fill(
        table.spectra, table.bands, MISSING_CODES if settings.nodata is None else (*MISSING_CODES, settings.nodata)
    )
    return table


def read_attributes(path: Path, options: TableOptions) -> Columns:
    """A table that has no spectra, such as plots with coordinates."""
    cells, style = _open(path, options)
    return _columns(cells.header, range(len(cells.header)), [row for _, row in cells.rows], style)


def _library_header(path: Path) -> Header | None:
    header_path = path.is_file() and path.suffix.lower() not in TEXT_SUFFIXES and header_of(path)
    header = Header.read(header_path) if header_path else None
    return header if header and header.is_library else None


def _with_sidecar(library: Table, options: TableOptions) -> Table:
    """A library holds only names. EnMAP-Box keeps the measurements in a CSV of the same stem."""
    sidecar = library.files[0].with_suffix(".csv")
    if not sidecar.is_file():
        return library
    columns = library.columns | join_by_name(library.columns["name"], read_attributes(sidecar, options), sidecar)
    return replace(library, columns=columns, files=(*library.files, sidecar))


def _open(path: Path, options: TableOptions) -> tuple[Cells, NumberStyle]:
    cells = read_cells(path, sheet=options.sheet, encoding=options.encoding, header_row=options.header_row)
    evidence = (cell for row in cells.sample for cell in row[:: len(row) // 50 + 1])
    return cells, NumberStyle.of(islice(evidence, 3000), options.decimal)


def _read_spectra(path: Path, options: TableOptions) -> Table:
    cells, style = _open(path, options)

    def first_values(columns: list[int]) -> np.ndarray:
        return np.array([[style.number_or_nan(row[column]) for column in columns] for row in cells.sample[:10]])

    band_columns, bands = find_bands(cells.header, options.band_columns, first_values)
    others = sorted(set(range(len(cells.header))) - set(band_columns))
    spectra, rest, places = [], [], []
    for line, row in cells.rows:
        try:
            spectra.append(style.parse_all([row[column] for column in band_columns]))
        except LVRasterError as error:
            raise LVRasterError(f"In a band column on line {line} of {path}: {error}.") from None
        rest.append([row[column] for column in others])
        places.append(f"line {line}")
    return Table(np.array(spectra), bands, _columns(cells.header, others, rest, style), (path,), tuple(places))


def _columns(header: list[str], places: Iterable[int], rows: list[list[str]], style: NumberStyle) -> Columns:
    columns: Columns = {}
    for index, place in enumerate(places):
        cells = [row[index].strip() for row in rows]
        if header[place] or any(cells):
            add_column(columns, header[place] or f"column_{place + 1}", style.normalised(header[place], cells))
    return columns
