"""Tables with a spectrum in each column, as field spectrometers' programs export them."""

import re

import numpy as np

from lvraster.errors import LVRasterError, require, warn
from lvraster.spectra.band_names import are_wavelengths, parse_names, unit_in
from lvraster.tables.cells import Cells, records_of
from lvraster.tables.numbers import NumberStyle

_WAVENUMBER = "wave[ _.]?numbers?|wn|wellenzahl"
_AXIS_NAME = re.compile(
    rf"({_WAVENUMBER}|wave[ _.]?lengths?|wvl|wl|lambda|λ|nm|[uµμ]m|cm-1|wellenl\w+|golflengte|longueur.d.onde"
    r"|longitud.de.onda|lunghezza.d.onda|comprimento.de.onda|aallonpituus|波长|波長)(?![^\W_])(\D|-1)*"
)
_WIDTH_NAME = re.compile(r"(fwhm|band[ _]?width)(?![^\W_]).*")
_BAND_WORDS = ("band", "ch", "channel")
# Row names and band numbers may stand before the wavelengths.
_FIRST_COLUMNS = 3


def axis_column(cells: Cells, style: NumberStyle, *, guess: bool = True) -> int | None:
    """The column that lists the bands, if each spectrum is a column. Without `guess`, only its heading can tell."""
    in_header = _wavelength_steps(cells.header)
    headed = next((column for column, name in enumerate(cells.header) if _AXIS_NAME.fullmatch(name.lower())), None)
    if headed is not None:
        rows, numbers = _numbered_rows(cells, headed)
        lists_bands = rows.size >= max(len(cells.sample) / 2, 2) and are_wavelengths(numbers)
        if lists_bands and _runs_one_way(numbers):
            return headed
        if guess and not in_header.size and (headed == 0 or (lists_bands and len(cells.header) < 10)):
            raise _long_form_refusal(cells, headed)
    # Samples may be numbered 1001, 1002 and so on, but not in wider steps.
    if not guess or (in_header.size and np.median(in_header) != 1):
        return None
    first_columns = range(min(len(cells.header), _FIRST_COLUMNS))
    axis = next((column for column in first_columns if _looks_like_axis(cells, column, style)), None)
    has_band_names = sum(name.prefix in _BAND_WORDS for name in parse_names(cells.header) if name) >= 3
    if axis is None:
        is_unclear = not (in_header.size or has_band_names) and _may_be_axis(cells)
    else:
        is_unclear = bool(in_header.size) or has_band_names
    require(
        not is_unclear,
        f"Both the header and column {(axis or 0) + 1} of {cells.source} look like bands. If each spectrum is a row, "
        "name the bands with --band-columns. If it is a column, head that one 'wavelength' and list the centres.",
    )
    if axis is not None:
        warn(f"Column {axis + 1} of {cells.source} is taken for the bands, and each other column for a spectrum.")
    return axis


def turned(cells: Cells, axis: int, style: NumberStyle) -> Cells:
    """Each column with a spectrum as a row, with its heading as its ``name``."""
    lines, heading = [cells.header, *(row for _, row in cells.rows)], cells.header[axis]
    if heading[:1].isdigit() and not unit_in(heading):
        # There was no header.
        lines.insert(0, [f"spectrum_{column}" for column in range(len(cells.header))])
    unit = unit_in(heading) or ("cm-1" if re.match(_WAVENUMBER, heading.lower()) else "")
    labels = [" ".join(line[axis].split()) for line in lines[1:]]
    header = ["name", *(f"{label} {unit}".strip() if label[-1:].isdigit() else label for label in labels)]
    if len(set(labels)) < 0.9 * len(labels):
        raise _long_form_refusal(cells, axis)
    columns = enumerate(map(list, zip(*lines, strict=True)))
    spectra = ((index + 1, column) for index, column in columns if index != axis and _is_spectrum(column, style))
    return records_of(header, spectra, cells.source, step="column")


def _is_spectrum(column: list[str], style: NumberStyle) -> bool:
    """Whether a column holds a spectrum, and not band numbers, widths or text."""
    values = np.array([style.number_or_nan(cell) for cell in column[1:][:: len(column) // 50 + 1]])
    counts = np.all(np.diff(values) == len(column) // 50 + 1)
    return bool(np.isfinite(values).any() and not counts and not _WIDTH_NAME.fullmatch(column[0].lower()))


def _long_form_refusal(cells: Cells, axis: int) -> LVRasterError:
    return LVRasterError(
        f"{cells.source} has a column {cells.header[axis]!r}, but that does not list each band once, in order. "
        "Transpose or pivot the table, so that each spectrum is one row or one column."
    )


def _wavelength_steps(header: list[str]) -> np.ndarray:
    """The steps between the header's numbers, if most of it could be wavelengths."""
    numbers = np.array([name.number for name in parse_names(header) if name])
    fitting = numbers[(numbers >= 200) & (numbers < 30_000)]
    if fitting.size < 3 <= numbers.size and are_wavelengths(numbers):
        fitting = numbers
    return np.abs(np.diff(fitting if fitting.size > max(len(header) / 2, 2) else []))


def _numbered_rows(cells: Cells, column: int) -> tuple[np.ndarray, np.ndarray]:
    """The sample's rows whose cells in this column differ only in a number, and those numbers."""
    names = parse_names(row[column] for row in cells.sample)
    usual = next((name.family for name in names[len(names) // 2 :] if name), None)
    found = [(row, name.number) for row, name in enumerate(names) if name and name.family == usual]
    return np.array([row for row, _ in found], int), np.array([number for _, number in found])


def _runs_one_way(numbers: np.ndarray) -> bool:
    """But for a few steps back where detectors overlap."""
    steps = np.diff(numbers)
    return bool(np.mean(steps * np.median(steps) > 0) > 0.9 and np.unique(numbers).size > 0.9 * numbers.size)


def _looks_like_axis(cells: Cells, column: int, style: NumberStyle) -> bool:
    """Under any heading, bands run one way in even steps, and values are smoother along them than across."""
    rows, numbers = _numbered_rows(cells, column)
    if rows.size < max(0.7 * len(cells.sample), 5) or not _runs_one_way(numbers):
        return False
    heading, label = cells.header[column], cells.sample[rows[0]][column]
    # A sorted measurement looks much like micrometres.
    may_be_small = not heading[:1].isalpha() or unit_in(heading)
    are_bands = label.lower().startswith("band") or (
        are_wavelengths(numbers) and numbers.max() < 30_000 and (numbers.min() >= 200 or may_be_small)
    )
    low, usual, high = np.quantile(np.diff(numbers), [0.25, 0.5, 0.75])
    if not are_bands or high - low > abs(usual):
        return False
    values = np.array([[style.number_or_nan(cell) for cell in cells.sample[row][column + 1 :][:50]] for row in rows])
    if values.shape[1] < 3:
        return bool(np.isfinite(values).any())
    return _roughness(values) < _roughness(values.T)


def _may_be_axis(cells: Cells) -> bool:
    """A few broad bands are neither even nor smooth. Row names, under no heading, may look like their centres."""
    rows, numbers = _numbered_rows(cells, 0)
    if rows.size < max(0.7 * len(cells.sample), 3) or re.fullmatch(r"[bxv]_?\d+", cells.header[-1].lower()):
        return False
    are_centres = numbers.min() >= 300 and numbers.max() < 3000 and np.all(np.diff(numbers) > 1)
    return bool(cells.header[0].lower() in ("band", "bands") or (are_centres and not cells.header[0]))


def _roughness(values: np.ndarray) -> float:
    bends = np.abs(np.diff(values, 2, axis=0))
    return float(np.median(bends[np.isfinite(bends)])) if np.isfinite(bends).any() else np.nan
