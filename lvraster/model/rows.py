"""Checking the arrays that users pass in."""

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import LVRasterError, require


def as_rows(X: ArrayLike) -> np.ndarray:
    rows = _as_floats(X, "spectra")
    require(
        rows.ndim == 2 and rows.size,
        f"The spectra have shape {rows.shape}, but must be (rows, bands). For one spectrum, pass [spectrum].",
    )
    return rows


def measured_rows(X: ArrayLike, y: ArrayLike, groups: ArrayLike | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Spectra, one finite measurement for each, and group codes."""
    rows, observed = as_rows(X), _as_floats(y, "measurements").ravel()
    require(observed.size == len(rows), f"Found {observed.size} measurements for {len(rows)} spectra. Give one a row.")
    missing = np.sum(~np.isfinite(observed))
    require(not missing, f"{missing} measurements are NaN or infinite. Leave those rows out.")
    return rows, observed, group_codes(groups, len(rows))


def group_codes(groups: ArrayLike | None, n_rows: int, kind: str = "group") -> np.ndarray:
    """Number the groups from 0, in order of first appearance. Without labels, each row is its own."""
    if groups is None:
        return np.arange(n_rows)
    labels = np.asarray(groups, dtype=object)
    require(labels.shape == (n_rows,), f"Found {labels.size} {kind} labels for {n_rows} rows. Give one a row.")
    codes: dict[object, int] = {}
    for row, label in enumerate(labels):
        if label is None or str(label) in ("", "nan", "<NA>", "NaT"):
            raise LVRasterError(f"Row {row + 1} has no {kind} label. Label every row, or leave that one out.")
        codes.setdefault(label, len(codes))
    return np.array([codes[label] for label in labels])


def twin_labels(spectra: np.ndarray) -> np.ndarray:
    """Codes from 0, shared by spectra that are the same but for the rounding of a file."""
    marks = spectra @ np.random.default_rng(0).normal(size=(spectra.shape[1], 3))
    order = np.argsort(marks[:, 0])
    is_new = np.abs(np.diff(marks[order], axis=0)).max(axis=1) > 1e-5 * np.linalg.norm(spectra, axis=1)[order[1:]]
    return np.cumsum(np.r_[0, is_new])[np.argsort(order)]


def unmasked(values: ArrayLike) -> ArrayLike:
    """A masked array's hidden values would otherwise be used as data."""
    return np.ma.filled(values.astype(float), np.nan) if isinstance(values, np.ma.MaskedArray) else values


def _as_floats(values: ArrayLike, name: str) -> np.ndarray:
    try:
        return np.asarray(unmasked(values), dtype=float)
    except (TypeError, ValueError) as error:
        raise LVRasterError(f"The {name} must be an array of numbers: {error}.") from error
