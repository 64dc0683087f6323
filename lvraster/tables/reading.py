"""Opening a table of spectra, or a table of attributes alone."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lvraster.errors import LVRasterError, require
from lvraster.files import kinds
from lvraster.files.names import PathLike
from lvraster.files.urls import as_path
from lvraster.options import warn_unused
from lvraster.spectra.band_names import merely_count, number_order
from lvraster.spectra.bands import MOST_NAMED_BANDS
from lvraster.storage.envi_header import Header, header_of
from lvraster.storage.remote import local_copy
from lvraster.tables.band_columns import find_bands, has_bands
from lvraster.tables.cells import Cells, cells_of_frame, read_cells, without_units
from lvraster.tables.joining import joined
from lvraster.tables.numbers import NumberStyle, without_percent
from lvraster.tables.orientation import axis_column, turned
from lvraster.tables.other_files import instrument_refusal, read_library
from lvraster.tables.table import MISSING_CODES, Columns, Table, add_column, has_column, without_fill
from lvraster.tables.wavelengths import Wavelengths, unit_alone, with_wavelengths

if TYPE_CHECKING:
    import pandas as pd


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
    join: "PathLike | pd.DataFrame | None" = None
    on: str | None = None

    def __post_init__(self) -> None:
        require((self.join is None) == (self.on is None), "--join TABLE and --on COLUMN go together. Give both.")

    def warn_unused(self, where: str) -> None:
        """Warn of the options given for input that is no table. Scenes take wavelengths and nodata too."""
        warn_unused(where, **vars(self) | {"wavelengths": None, "nodata": None, "on": None})

    def warn_unused_by(self, *tables: object) -> None:
        """Warn of the options that suit none of these tables, nor the one to join."""
        suffixes = {file.suffix.lower() for file in files_among(*tables, self.join)}
        if suffixes.isdisjoint(kinds.WORKBOOKS):
            warn_unused("without a workbook", sheet=self.sheet)
        if suffixes.isdisjoint({*kinds.TEXT_TABLES, ".shp", ".zip"}):
            warn_unused("without a text table", encoding=self.encoding)
        if not any(file.suffix.lower() in kinds.TABLES for file in files_among(*tables)):
            warn_unused("without a table's file", header_row=self.header_row)


def files_among(*sources: object) -> tuple[Path, ...]:
    return tuple(as_path(source) for source in sources if isinstance(source, str | Path))


def is_table(path: Path) -> bool:
    """A spectrometer's own file counts, so that `read_table` gets to say what it is."""
    return path.suffix.lower() in (*kinds.TABLES, ".sli") or bool(_library_header(path) or instrument_refusal(path))


def read_table(path: "PathLike | pd.DataFrame", **options: Any) -> Table:
    """Read spectra, one a row or one a column, from CSV, TSV, xlsx, an ENVI spectral library or a data frame.

    The encoding, separator, decimal mark, header row and band columns are recognised. Where one is
    ambiguous, the error names the option that settles it.

    Parameters
    ----------
    band_columns : str, optional
        "FIRST:LAST" by name, or patterns such as "Band_*" separated by commas.
    wavelengths, nodata : optional
        As for `open_scene`. `wavelengths` may also be the headers' unit alone, such as "cm-1".
    decimal, encoding, header_row, sheet : optional
        "." or ","; a codec's name; the header's line, counted from 1; a worksheet's name.
    join, on : optional
        A second table or a data frame, whose columns are added by the ids in this column of both. Ids that do not
        match are listed in a warning.
    """
    path = local_copy(path)
    settings, unit = TableOptions(**options), unit_alone(options.get("wavelengths"))
    table = _read_spectra(path, settings, unit) if is_frame(path) else _read_file(Path(path), settings, unit)
    settings.warn_unused_by(*table.files)
    if settings.wavelengths is not None and not unit:
        table = replace(table, bands=with_wavelengths(table.bands, settings.wavelengths))
    without_fill(
        table.spectra, table.bands, MISSING_CODES if settings.nodata is None else (*MISSING_CODES, settings.nodata)
    )
    columns, files = with_joined(table.columns, path, settings), table.files + files_among(settings.join)
    return replace(_in_counted_order(table), columns=columns, files=files)


def read_attributes(source: "Path | pd.DataFrame", options: TableOptions, suits: Callable[[Cells], bool]) -> Columns:
    """A table that has no spectra, such as plots with coordinates. `suits` finds it among a workbook's sheets."""
    cells, style = _open(source, options, suits)
    return _columns(cells.header, range(len(cells.header)), [row for _, row in without_units(cells).rows], style)


def with_joined(columns: Columns, source: object, options: TableOptions) -> Columns:
    """`columns`, which came from `source`, and those of the table to join."""
    if options.join is None or options.on is None:
        return columns
    name = options.on.rpartition("=")[2]
    is_workbook = any(file.suffix.lower() in kinds.WORKBOOKS for file in files_among(source))
    more = read_attributes(
        options.join if is_frame(options.join) else Path(local_copy(options.join)),
        replace(options, header_row=None, sheet=None if is_workbook else options.sheet),
        lambda cells: has_column(cells.header, name) and not has_bands(cells.header) and cells.header != [*columns],
    )
    return joined(columns, more, options.on, next((file.name for file in files_among(options.join)), "the data frame"))


def is_frame(source: object) -> bool:
    return hasattr(source, "columns") and hasattr(source, "index")


def _read_file(path: Path, options: TableOptions, unit: str | None) -> Table:
    if header := _library_header(path):
        warn_unused("for a spectral library", band_columns=options.band_columns, wavelengths=unit)
        return _with_sidecar(read_library(path, header, with_wavelengths=options.wavelengths is None), options)
    if path.suffix.lower() == ".sli":
        raise LVRasterError(f"{path} needs a header beside it, {path.stem}.hdr, of file type ENVI Spectral Library.")
    if refusal := instrument_refusal(path):
        raise refusal
    return _read_spectra(path, options, unit)


def _library_header(path: Path) -> Header | None:
    header_path = path.is_file() and path.suffix.lower() not in kinds.TABLES and header_of(path)
    header = Header.read(header_path) if header_path else None
    return header if header and header.is_library else None


def _with_sidecar(library: Table, options: TableOptions) -> Table:
    """A library holds only names. EnMAP-Box keeps the measurements in a CSV of the same stem."""
    sidecar, names = library.files[0].with_suffix(".csv"), library.columns["name"]
    if not sidecar.is_file():
        return library
    more = read_attributes(sidecar, options, bool)
    if names in more.values():
        # Row for row, which serves repeated names too.
        columns = library.columns | more
    else:
        key = max(more, key=lambda column: len(set(more[column]) & set(names)))
        columns = joined(library.columns, more, f"name={key}", f"{sidecar.name}, beside the library,")
    return replace(library, columns=columns, files=(*library.files, sidecar))


def _open(
    source: "Path | pd.DataFrame", options: TableOptions, suits: Callable[[Cells], bool]
) -> tuple[Cells, NumberStyle]:
    if not isinstance(source, Path):
        warn_unused("for a data frame", decimal=options.decimal if options.join is None else None)
        return cells_of_frame(source), NumberStyle()
    cells = read_cells(source, suits, sheet=options.sheet, encoding=options.encoding, header_row=options.header_row)
    evidence = (cell for row in cells.sample for cell in row[:: len(row) // 50 + 1])
    return cells, NumberStyle.of(islice(evidence, 3000), options.decimal)


def _has_spectra(cells: Cells) -> bool:
    return has_bands(cells.header) or axis_column(cells, NumberStyle()) is not None


def _read_spectra(source: "Path | pd.DataFrame", options: TableOptions, unit: str | None) -> Table:
    cells, style = _open(source, options, _has_spectra)
    axis = axis_column(cells, style, guess=options.band_columns is None)
    cells = without_units(cells) if axis is None else turned(cells, axis, style)

    def first_values(columns: list[int]) -> np.ndarray:
        """Less those in percent, whose size is not yet known."""
        texts = ([row[column] for column in columns] for row in cells.sample[:10])
        return np.array([[np.nan if "%" in text else style.number_or_nan(text) for text in row] for row in texts])

    band_columns, bands = find_bands(cells.header, options.band_columns, unit, first_values)
    others = sorted(set(range(len(cells.header))) - set(band_columns))
    spectra, in_percent, rest, places = [], {}, [], []
    for index, (line, row) in enumerate(cells.rows):
        texts = [row[column] for column in band_columns]
        places.append(f"{cells.step} {line}")
        try:
            spectra.append(style.parse_all(texts))
        except LVRasterError as error:
            raise LVRasterError(f"In a band on {places[-1]} of {cells.source}: {error}.") from None
        if "%" in "".join(texts):
            in_percent[index] = np.char.find(texts, "%") >= 0
        rest.append([row[column] for column in others])
    values = np.array(spectra)
    if in_percent:
        signed = np.zeros(values.shape, bool)
        signed[list(in_percent)] = list(in_percent.values())
        values = without_percent(values, signed, "the bands", usually=0.01)
    return Table(values, bands, _columns(cells.header, others, rest, style), files_among(source), tuple(places))


def _in_counted_order(table: Table) -> Table:
    """The table with its bands in the order of their numbers, if those only count them, as a scene's are."""
    names = table.bands.names or ()
    order = number_order(names)
    if order is None or not (len(names) > MOST_NAMED_BANDS or merely_count(names)):
        return table
    return replace(table, spectra=table.spectra[:, order], bands=table.bands[order])


def _columns(header: list[str], places: Iterable[int], rows: list[list[str]], style: NumberStyle) -> Columns:
    columns: Columns = {}
    for index, place in enumerate(places):
        cells = [row[index].strip() for row in rows]
        if header[place] or any(cells):
            add_column(columns, header[place] or f"column_{place + 1}", style.normalised(header[place], cells))
    return columns
