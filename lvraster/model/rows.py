"""Checking the arrays that users pass in."""

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import LVRasterError, require
from lvraster.latent.kernels import exponents_between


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


def first_twins(spectra: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each spectrum, the first of the `known` that is the same but for rounding to four decimals, or -1."""
    found = []
    for block in np.array_split(spectra, len(spectra) // 1000 + 1):
        is_twin = -2 * exponents_between(block, known) <= 1e-7 * np.square(block).sum(axis=1, keepdims=True)
        found.append(np.where(is_twin.any(axis=1), is_twin.argmax(axis=1), -1))
    return np.concatenate(found)


def merged_groups(*labellings: np.ndarray) -> np.ndarray:
    """Group codes under which rows stay together if they share a label in any of the labellings.

    >>> merged_groups(np.array([0, 0, 1, 2, 3]), np.array([5, 6, 6, 7, 8]))
    array([0, 0, 0, 1, 2])
    """
    codes = [np.unique(labels, return_inverse=True)[1] for labels in labellings]
    first, before = np.arange(codes[0].size), np.empty(0, int)
    while not np.array_equal(first, before):
        before = first
        for code in codes:
            lowest = np.full(code.max() + 1, first.size)
            np.minimum.at(lowest, code, first)
            first = first[lowest[code]]
    return np.unique(first, return_inverse=True)[1]


def unmasked(values: ArrayLike) -> ArrayLike:
    """A masked array's hidden values would otherwise be used as data."""
    return np.ma.filled(values.astype(float), np.nan) if isinstance(values, np.ma.MaskedArray) else values


def _as_floats(values: ArrayLike, name: str) -> np.ndarray:
    try:
        return np.asarray(unmasked(values), dtype=float)
    except (TypeError, ValueError) as error:
        raise LVRasterError(f"The {name} must be an array of numbers: {error}.") from error
