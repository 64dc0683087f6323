"""From a table to the complete rows that a fit, a calibration or an evaluation needs."""

from typing import Any

import numpy as np

from lvraster.errors import brief_list, require, warn
from lvraster.fitting.folds import spatial_blocks
from lvraster.model.given_rows import Measurements, group_codes
from lvraster.model.model import as_model
from lvraster.model.plot_size import PlotSize
from lvraster.model.repeats import same_plots
from lvraster.references.coordinates import positions_of
from lvraster.scenes.grid import crs_name
from lvraster.scenes.metres import on_plane
from lvraster.spectra.bands import Bands
from lvraster.tables.numbers import is_missing
from lvraster.tables.table import PLOT_GROUP, PLOT_SIDE, Table, column_named

# A band that is missing more often than this costs more rows than it is worth. In spectra taken from a scene
# it would also blank that share of the map, so there the bar is higher.
_MOST_MISSING, _MOST_MISSING_IN_SCENE = 0.1, 0.002
_MOST_ROWS_LOST = 0.25
_WILD_FACTOR = 20


def measurements(
    table: Table,
    target: str,
    *,
    group: str | None = None,
    site: str | None = None,
    block_size: float | str | None = None,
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
        Group by square blocks of this side, in map units (metres for degrees). "auto" and 0 leave it to the fit.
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
    block = None if block_size in (None, "auto", 0) else float(block_size or 0)
    points, crs = positions_of(table, xy, reference_crs, required=block is not None, target=name)
    missing = ~np.isfinite(table.spectra)
    bands = table.bands.without(missing.all(axis=0))
    if model is None:
        from_scene = not {"scene_x", "scene_lon"}.isdisjoint(table.columns)
        bands = _without_patchy_bands(bands, missing[np.isfinite(y) & ~missing.all(axis=1)], from_scene)
        needed = bands.good
    else:
        match = as_model(model).input.find_in(bands)
        match.announce()
        needed = match.map.sources
    lacking = {f"a value of {name}": np.isnan(y), "part of the spectrum": missing[:, needed].any(axis=1)}
    for column, cells in labels.items():
        lacking[f"a label in {column}"] = np.array([is_missing(label) for label in cells])
    if points is not None and block is not None:
        lacking["coordinates"] = np.isnan(points).any(axis=1)
    kept = _complete_rows(lacking, len(table))
    groups, sites = (labels[column][kept] if column else None for column in (group, site))
    points = None if points is None else _if_all_placed(points[kept], kept, is_for_fit=model is None)
    if points is not None and block is not None:
        groups = spatial_blocks(on_plane(points, crs), block, groups=groups)
    complete = table.take(kept)
    spectra = complete.spectra
    spectra[:, ~bands.good] = np.nan
    if groups is None:
        _suggest_groups(complete, name, y[kept])
    else:
        groups = _keeping_plots_whole(groups, complete)
    _point_out_wild_rows(spectra, kept)
    return Measurements(
        X=spectra,
        y=y[kept],
        groups=groups,
        wavelengths=bands.wavelengths,
        fwhm=bands.fwhm,
        target_name=name,
        sites=sites,
        ids=np.array(table.ids(), dtype=object)[kept],
        coordinates=points,
        crs=None if points is None else crs_name(crs),
        band_names=bands.names,
        plot_size=_plot_size(complete),
        map_area=table.scenes or None,
    )


def _if_all_placed(points: np.ndarray, rows: np.ndarray, *, is_for_fit: bool) -> np.ndarray | None:
    lacking = np.isnan(points).any(axis=1)
    if is_for_fit and lacking.any() and not lacking.all():
        warn(
            f"{lacking.sum()} rows have no position (data row {brief_list((rows[lacking] + 1).tolist())}), so folds "
            "cannot be chosen for the map, and the model keeps no positions. Fill them in, or leave those rows out."
        )
    return None if lacking.any() else points


def _plot_size(table: Table) -> float | np.ndarray | None:
    sides = np.nan_to_num(table.numbers(PLOT_SIDE)) if PLOT_SIDE in table.columns else None
    size = PlotSize.of(sides, len(table))
    return None if size is None else size.typical if size.is_uniform else sides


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


def _keeping_plots_whole(groups: np.ndarray, table: Table) -> np.ndarray:
    """Merge the groups that share a pixel or a plot. Each merged group takes its first label."""
    ties = [group_codes(groups, len(table))]
    if PLOT_GROUP in table.columns:
        ties.append(group_codes([label or row for row, label in enumerate(table.columns[PLOT_GROUP])], len(table)))
    # A table's own positions may be those of whole sites, and are left to the fit, which knows how many plots it needs.
    pixels = positions_of(table, None, None, required=False)[0] if table.crs else None
    merged = same_plots(table.spectra, pixels, *ties)
    count = merged.max() + 1
    if count <= ties[0].max():
        warn(f"Some groups share a pixel or a plot, and count as one: {ties[0].max() + 1} groups become {count}.")
    return groups[np.unique(merged, return_index=True)[1][merged]]


def _suggest_groups(table: Table, target: str, y: np.ndarray) -> None:
    """Pixels of one plot repeat its label and its measurement. Taken as independent, they flatter a model."""
    for name, labels in table.columns.items():
        count = len(set(labels))
        if name != target and 5 <= count <= len(y) * 2 / 3 and len(set(zip(labels, y, strict=True))) == count:
            warn(
                f"The {len(y)} rows fall into {count} sets by {name}, each with one value of {target}. If those are "
                f"plots, pass --group {name}; otherwise skill is overstated and intervals are too narrow."
            )
            return
