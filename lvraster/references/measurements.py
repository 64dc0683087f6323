"""From a table to the complete rows that a fit, a calibration or an evaluation needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lvraster.errors import brief_list, require, warn
from lvraster.fitting.folds import spatial_blocks
from lvraster.model.model import as_model
from lvraster.references.coordinates import in_metres, positions_of
from lvraster.references.groups import keeping_twins_together, suggest_groups
from lvraster.scenes.grid import crs_name
from lvraster.spectra.bands import Bands
from lvraster.spectra.matching import match_bands
from lvraster.tables.numbers import is_missing
from lvraster.tables.table import PLOT_GROUP, Table, column_named

# A band that is missing more often than this costs more rows than it is worth. In spectra taken from a scene
# it would also blank that share of the map, so there the bar is higher.
_MOST_MISSING, _MOST_MISSING_IN_SCENE = 0.1, 0.002
_MOST_ROWS_LOST = 0.25
_WILD_FACTOR = 20


@dataclass(frozen=True, eq=False)
class Measurements:
    """Rows with a target and a whole spectrum. Bands that are left out are NaN throughout.

    `ids` are texts by which to find each row: its plot's id, or else its line. `coordinates` are (rows, 2) x and y,
    or longitude and latitude, if every row has them.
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


def measurements(
    table: Table,
    target: str,
    *,
    group: str | None = None,
    site: str | None = None,
    block_size: float | None = None,
    xy: str | None = None,
    reference_crs: Any = None,
    model: Any = None,
) -> Measurements:
    """Pick the target and the groups, and drop incomplete rows, saying how many.

    Parameters
    ----------
    group : str, optional
        The column that labels plots. By default ``plot_group``, which `extract` writes, if it is there.
    site : str, optional
        The column that labels sites, seasons or sensors, for intervals that hold at a new one.
    block_size : float, optional
        Group by square blocks of this side, in map units (metres for degrees).
    xy, reference_crs : optional
        The coordinates' columns as "X,Y", and their CRS.
    model : optional
        A row then needs only this model's bands. Otherwise, bands that are often missing are left out.
    """
    require(isinstance(table, Table), f"Found {type(table).__name__}, but need a Table. Pass it to read_table first.")
    name = column_named(table.columns, target)
    y = table.numbers(name)
    group = group or (PLOT_GROUP if PLOT_GROUP in table.columns else None)
    labels = {column: np.array(table.text(column), dtype=object) for column in (group, site) if column}
    points, crs = positions_of(table, xy, reference_crs, required=block_size is not None)
    missing = ~np.isfinite(table.spectra)
    bands = table.bands.without(missing.all(axis=0))
    if model is None:
        from_scene = not {"scene_x", "scene_lon"}.isdisjoint(table.columns)
        bands = _without_patchy_bands(bands, missing[np.isfinite(y) & ~missing.all(axis=1)], from_scene)
        needed = bands.good
    else:
        match = match_bands(bands, as_model(model).input.bands)
        match.announce()
        needed = match.map.sources
    lacking = {f"a value of {name}": np.isnan(y), "part of the spectrum": missing[:, needed].any(axis=1)}
    for column, cells in labels.items():
        lacking[f"a label in {column}"] = np.array([is_missing(label) for label in cells])
    if points is not None and block_size is not None:
        lacking["coordinates"] = np.isnan(points).any(axis=1)
    kept = _complete_rows(lacking, len(table))
    groups, sites = (labels[column][kept] if column else None for column in (group, site))
    points = points[kept] if points is not None and np.isfinite(points[kept]).all() else None
    if points is not None and block_size is not None:
        groups = spatial_blocks(in_metres(points, crs), block_size, groups=groups)
    complete = table.take(kept)
    spectra = complete.spectra
    spectra[:, ~bands.good] = np.nan
    if groups is None:
        suggest_groups(complete, name, y[kept])
    else:
        groups = keeping_twins_together(groups, complete)
    _point_out_wild_rows(spectra, kept)
    ids, crs = np.array(table.ids(), dtype=object)[kept], None if points is None else crs_name(crs)
    return Measurements(
        spectra, y[kept], groups, bands.wavelengths, bands.fwhm, name, sites, ids, points, crs, bands.names
    )


def _without_patchy_bands(bands: Bands, missing: np.ndarray, from_scene: bool) -> Bands:
    counts = missing.sum(axis=0) * bands.good
    patchy = counts > max(_MOST_MISSING * len(missing), 3)
    if from_scene:
        # A pixel that lacks a whole detector says nothing about single bands.
        scattered = missing[missing[:, bands.good].mean(axis=1) < 0.25]
        patchy |= bands.good & (scattered.sum(axis=0) > _MOST_MISSING_IN_SCENE * len(missing))
    while missing[:, bands.good & ~patchy].any(axis=1).sum() > max(_MOST_ROWS_LOST * len(missing), 3):
        patchy |= counts == counts[~patchy].max()
    if patchy.any():
        warn(f"Left out {patchy.sum()} bands that are missing in too many rows: {bands.describe(patchy)}.")
    return bands.without(patchy)


def _complete_rows(lacking: dict[str, np.ndarray], count: int) -> np.ndarray:
    incomplete = np.any(list(lacking.values()), axis=0)
    reasons = "; ".join(f"{rows.sum()} lack {what}" for what, rows in lacking.items() if rows.any())
    require(not incomplete.all(), f"None of the {count} rows is complete: {reasons}. Check the columns.")
    if incomplete.any():
        listed = brief_list((np.flatnonzero(incomplete) + 1).tolist())
        warn(f"Dropped {incomplete.sum()} of {count} rows with missing values (data row {listed}): {reasons}.")
    return np.flatnonzero(~incomplete)


def _point_out_wild_rows(spectra: np.ndarray, rows: np.ndarray) -> None:
    """A row of sums, or rows in percent among others in 0-1, would wreck a fit or flatter it."""
    sizes = np.nanmean(np.abs(spectra[:, :: spectra.shape[1] // 50 + 1]), axis=1)
    wild = sizes > _WILD_FACTOR * np.quantile(sizes, 0.25)
    if wild.any():
        warn(
            f"{wild.sum()} spectra are over {_WILD_FACTOR} times as bright as others (data row "
            f"{brief_list((rows[wild] + 1).tolist())}). Remove them if they are totals, or on another scale."
        )
