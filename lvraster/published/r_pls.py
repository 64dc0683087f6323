"""Coefficient tables as R's pls and spectratrait write them: a row for each band, or for each member of an ensemble."""

import re
from pathlib import Path

import numpy as np

from lvraster.errors import LVRasterError, brief_list, require, warn
from lvraster.files import kinds
from lvraster.published.coefficients import Coefficients
from lvraster.spectra.band_names import bands_of_labels, parse_names
from lvraster.tables.cells import read_rows
from lvraster.tables.numbers import NumberStyle

_INTERCEPT = re.compile(r"x?\W*intercept\W*", re.I)
_SUMMARY = re.compile(r"\W*(total|sum|mean|average|rmsep?|r2|n)\W*", re.I)
_COMPONENTS = re.compile(r"[ ._]*(\d+)[ ._]*comps?$")


def read_csv(path: Path, target: str | None) -> Coefficients:
    rows = [[cell.strip() for cell in cells] for _, cells in read_rows(path)]
    is_ensemble = bool(rows) and any(map(_INTERCEPT.fullmatch, rows[0])) and len(rows[0]) > 2
    require(
        is_ensemble or any(_INTERCEPT.fullmatch(row[0]) for row in rows),
        f"{path} has no row or column named (Intercept), so it is not a whole model. In R, write "
        "coef(model, intercept = TRUE) with write.csv.",
    )
    if _INTERCEPT.fullmatch(rows[0][0]) and not is_ensemble:
        rows.insert(0, [""] * len(rows[0]))
    # write.table gives its row names no heading.
    header = [""] * (len(rows[-1]) == len(rows[0]) + 1) + rows[0]
    for row in rows[1:]:
        require(
            len(row) == len(header), f"In {path}, the row {row[0]!r} has {len(row)} cells, not {len(header)}. Mend it."
        )
    table, name = np.array([header, *rows[1:]], dtype=object), ""
    if is_ensemble:
        # Columns before the intercept count the members.
        table = table[:, next(index for index, label in enumerate(header) if _INTERCEPT.fullmatch(label)) :].T
    else:
        column = _column(header, target, path)
        table, name = table[1:, [0, column]], header[column]
    is_intercept = np.array([bool(_INTERCEPT.fullmatch(label)) for label in table[:, 0]])
    require(is_intercept.sum() == 1 < len(table), f"{path} needs one intercept and some bands. Write it again.")
    values, labels = _numbers(table[:, 1:], path), table[~is_intercept, 0].tolist()
    bands = bands_of_labels(labels)
    _refuse_strays(labels, path)
    if path.suffix.lower() not in kinds.WORKBOOKS and not path.read_bytes().rstrip(b"\0").endswith((b"\n", b"\r")):
        warn(
            f"{path.name} ends in the middle of a line, at {rows[-1][0]}, so it may be cut short. R ends every line. "
            "If bands are missing, download it again."
        )
    require(
        len(set(labels)) == len(labels) and (bands.wavelengths is not None or bands.names),
        f"The bands of {path} are named {brief_list(labels, 4)}, but each needs a name of its own, such as Wave_500.",
    )
    count = _COMPONENTS.search(name)
    name = _COMPONENTS.sub("", name)
    return Coefficients(
        bands,
        values[~is_intercept].T,
        values[is_intercept][0],
        name=None if name in ("", "x", "V1") else name,
        n_components=int(count[1]) if count else None,
    )


def _refuse_strays(labels: list[str], path: Path) -> None:
    """One label that is no band's would cost all the others their wavelengths, or pass for a band itself."""
    odd = [label for label, name in zip(labels, parse_names(labels), strict=True) if not name]
    strays = odd if len(odd) <= len(labels) / 10 else list(filter(_SUMMARY.fullmatch, labels))
    require(not strays, f"In {path}, {brief_list([repr(label) for label in strays], 3)} is not a band. Remove it.")


def _column(header: list[str], target: str | None, path: Path) -> int:
    if len(header) == 2:
        return 1
    matches = [index for index, name in enumerate(header) if index and target in (name, _COMPONENTS.sub("", name))]
    require(
        len(matches) == 1,
        f"{path} has {len(header) - 1} columns of coefficients, but a model takes one. Name it with --target: "
        f"{brief_list(header[1:])}.",
    )
    return matches[0]


def _numbers(cells: np.ndarray, path: Path) -> np.ndarray:
    texts = cells.ravel().tolist()
    try:
        return NumberStyle.of(texts[:1000], None).parse_all(texts).reshape(cells.shape)
    except LVRasterError as error:
        raise LVRasterError(f"{path} is damaged: {error}.") from error
