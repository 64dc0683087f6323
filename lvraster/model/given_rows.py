"""The measured rows that users pass in, as arrays or whole."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import LVRasterError, require
from lvraster.intervals.held_out import Plots
from lvraster.model.plot_size import PlotSize


@dataclass(frozen=True, eq=False)
class Measurements:
    """Rows with a target and a whole spectrum. Bands that are left out are NaN throughout.

    `ids` are texts by which to find each row: its plot's id, or else its line. `coordinates` are (rows, 2) x and y,
    or longitude and latitude, if every row has them. `plot_size` is a plot's side in metres, or each row's if they
    differ much. `map_area` stands for the scenes that the spectra were taken from or resampled to.
    """

    X: np.ndarray
    y: np.ndarray
    groups: np.ndarray | None
    wavelengths: np.ndarray | None
    fwhm: np.ndarray | None
    target_name: str
    sites: np.ndarray | None = None
    ids: np.ndarray | None = None
    coordinates: np.ndarray | None = None
    crs: str | None = None
    band_names: tuple[str, ...] | None = None
    plot_size: float | np.ndarray | None = None
    map_area: Any = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class NewRows:
    """Checked rows for a model that is fitted already. `X` is as given, and `options` say how to read it."""

    X: ArrayLike
    observed: np.ndarray
    groups: np.ndarray
    plots: Plots
    size: PlotSize | None
    options: dict[str, Any]

    @classmethod
    def of(cls, X: Any, y: ArrayLike | None, options: dict[str, Any]) -> "NewRows":
        X, y, options = unpacked(X, y, dict(options))
        _, observed, groups = measured_rows(X, y, options.pop("groups", None))
        plots = Plots.of(observed.size, *(options.pop(name, None) for name in ("ids", "coordinates", "crs")))
        return cls(X, observed, groups, plots, PlotSize.of(options.pop("plot_size", None), observed.size), options)


def unpacked(X: Any, y: Any, options: dict[str, Any], *more: str) -> tuple[Any, Any, dict[str, Any]]:
    """The spectra, measurements and keywords of a call that may have been given `Measurements` whole.

    `more` names the fields that only this call takes. A keyword that the caller gave wins.
    """
    if not isinstance(X, Measurements):
        return X, y, options
    require(y is None, "Measurements hold their own y. Leave y out, or pass their X in place of them.")
    names = ("groups", "wavelengths", "fwhm", "band_names", "ids", "coordinates", "crs", "plot_size", *more)
    given = {name: value for name, value in options.items() if value is not None}
    return X.X, X.y, {name: getattr(X, name) for name in names} | given


def as_rows(X: ArrayLike) -> np.ndarray:
    rows = _as_floats(X, "spectra")
    require(
        rows.ndim == 2 and rows.size,
        f"The spectra have shape {rows.shape}, but must be (rows, bands). For one spectrum, pass [spectrum].",
    )
    return rows


def measured_rows(
    X: ArrayLike, y: ArrayLike | None, groups: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Spectra, one finite measurement for each, and group codes."""
    require(y is not None, "Found spectra but no y. Give both, or what `measurements` returns.")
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


def unmasked(values: ArrayLike) -> ArrayLike:
    """A masked array's hidden values would otherwise be used as data."""
    return np.ma.filled(values.astype(float), np.nan) if isinstance(values, np.ma.MaskedArray) else values


def _as_floats(values: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(unmasked(values), dtype=float)
    except (TypeError, ValueError) as error:
        raise LVRasterError(f"The {name} must be an array of numbers: {error}.") from error
