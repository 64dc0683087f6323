"""The table of zones: each one's mean, its interval and its chances."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.special import stdtr

from lvraster.derived.finished_maps import FinishedMap, Map, open_maps
from lvraster.derived.zones.gathering import gather, lost_over_edges
from lvraster.derived.zones.intervals import cautious_intervals, kriged_intervals, objection_to, objection_to_map
from lvraster.derived.zones.polygons import Zones, read_zones
from lvraster.derived.zones.witnesses import PlacedPlots
from lvraster.errors import brief_list, require, warn
from lvraster.intervals.chances import limits_by_layer
from lvraster.intervals.conformal import student_quantile
from lvraster.mapping.output import Progress
from lvraster.model.model import Model, as_model
from lvraster.scenes.grid import crs_name


def zonal_means(
    layers: Map,
    zones: Any,
    model: Any,
    *,
    layer: str | None = None,
    zones_crs: Any = None,
    encoding: str | None = None,
    above: Iterable[float] | float | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Each polygon's mean, with an interval for that mean at the map's level.

    The errors at the model's plots correct the mean and set the width. Where they cannot, a zone gets the mean of
    its pixels' bounds, and `basis` says why. The map is read once, a tile at a time.

    Parameters
    ----------
    layers : path or Dataset
        One of lvraster's maps or mosaics.
    zones : path or GeoDataFrame
        Polygons in any CRS. They may overlap, and have holes or several parts.
    model : Model or fitted LVIntervalRegressor
        The one that made the map.
    layer, zones_crs, encoding : optional
        The layer of a file that has several; the zones' CRS, if they have none or a wrong one; a shapefile's encoding.
    above : floats, optional
        For each value V, add a column ``above_V``: the chance that the zone's true mean exceeds V.
    progress : callable, optional
        Called with the share of the map that has been read.

    Returns
    -------
    DataFrame
        A row for each polygon, in their order: its attributes, then `mean`, `lower`, `upper`, `half_width`,
        `map_mean`, `pixels`, `mapped_share`, `novel_share`, `plots`, `basis`, `target`, `unit`, `level` and any
        chances. See docs/zones.md.
    """
    (finished,) = open_maps([layers])
    return table_of_means(
        finished, read_zones(zones, layer, zones_crs, encoding), as_model(model), limits_by_layer(above), progress
    )


def table_of_means(
    layers: FinishedMap, zones: Zones, model: Model, limits: dict[str, float], progress: Progress | None
) -> pd.DataFrame:
    model, (outlines, areas) = _as_mapped(model, layers), zones.outlines_on(layers.grid)
    if limits:
        model.calibration.require_intervals()
        model.target.warn_of_far_limits(limits.values())
    plots = PlacedPlots.of(model, layers.grid)
    counts, plots = plots.counts_in(outlines), plots.thinned()
    objection = objection_to(plots)
    found = gather(layers, outlines, None if objection else plots, counts, progress)
    objection = objection or objection_to_map(plots, found.at_plots)
    intervals = cautious_intervals(model, found, objection) if objection else kriged_intervals(plots, found)
    lost = lost_over_edges(layers, outlines, found.pixels)
    centre = found.means["prediction"] + intervals.correction + lost
    # Less is lost over a gentle edge than over a sharp one, so the interval still holds the uncorrected one.
    below, above = intervals.reach + np.maximum([lost, -lost], 0)
    possible = model.target.backward(np.array([-np.inf, np.inf]))
    # As for a pixel, centring on the clipped mean keeps an interval from shrinking to nothing at a bound.
    mean = np.clip(centre, *possible)
    lower, upper = np.clip([mean - below, mean + above], *possible)
    is_empty, is_polygon = found.pixels == 0, shapely.get_dimensions(zones.shapes) == 2
    _point_out_empty(is_empty, zones, layers)
    results = {
        "mean": mean,
        "lower": lower,
        "upper": upper,
        "half_width": (upper - lower) / 2,
        "map_mean": found.means["prediction"],
        "pixels": found.pixels.round(6),
        "mapped_share": (found.pixels / np.where(is_empty, 1, areas)).round(6),
        "novel_share": found.means["novel"] if model.has_novelty else np.nan,
        "plots": counts,
        "basis": np.select([~is_polygon, is_empty], ["none: not a polygon", "none: no mapped pixel"], intervals.basis),
    }
    chances = {
        name: _chance_above(limit, mean, below, above, intervals.freedom, model) for name, limit in limits.items()
    }
    table = _without_namesakes(zones.attributes, [*results, *chances]).assign(**results)
    for name, fact in {"target": model.target.name, "unit": model.target.unit, "level": model.level}.items():
        # Zones often have a `unit` or a `level` of their own, which keeps its name.
        table[_free_name(name, "map_", table)] = fact
    return table.assign(**chances)


def _chance_above(
    limit: float, mean: np.ndarray, below: np.ndarray, above: np.ndarray, freedom: np.ndarray | float, model: Model
) -> np.ndarray:
    """Beyond each of the interval's bounds lies as much of the distribution as its level allows."""
    low, high = model.target.backward(np.array([-np.inf, np.inf]))
    if not low <= limit < high:
        return np.where(np.isnan(mean), np.nan, limit < low)
    side = np.where(limit > mean, above, below)
    if model.target.transform != "log":
        # A side that the target's bound has cut short is no surer for that.
        side = np.where(np.abs(limit - mean) < 0.999 * side, np.maximum(above, below), side)
    reaches = (mean - limit) / np.maximum(side, 1e-30)
    return stdtr(freedom, reaches * student_quantile((1 + model.level) / 2, freedom))


def _as_mapped(model: Model, layers: FinishedMap) -> Model:
    """The map's own model, at the map's level."""
    facts = layers.provenance
    require(
        facts["model_sha256"] == model.origin_sha256,
        f"The map was made by model {facts['model_sha256'][:8]} of {facts['target']}, but this is model "
        f"{model.origin_sha256[:8]} of {model.target.name}, whose errors are not the map's. Give the map's own model, "
        "or map the scene again with this one.",
    )
    model.calibration.warn_if_unskilled()
    if caveat := facts.get("caveat"):
        warn(f"{caveat} The zones' intervals do not allow for that.")
    return model.at_level(float(facts["level"]))


def _point_out_empty(is_empty: np.ndarray, zones: Zones, layers: FinishedMap) -> None:
    if is_empty.all():
        own, mapped = (
            ", ".join(f"{edge:.7g}" for edge in box) for box in (shapely.total_bounds(zones.shapes), layers.grid.bounds)
        )
        warn(
            f"No zone has a mapped pixel. The zones span {own} in {crs_name(zones.crs) or 'no CRS'}, and the map "
            f"{mapped} in {crs_name(layers.grid.crs) or 'no CRS'}. If the zones' CRS is wrong, give --zones-crs."
        )
    elif is_empty.any():
        numbers = brief_list((np.flatnonzero(is_empty) + 1).tolist())
        warn(f"{is_empty.sum()} of {is_empty.size} zones have no mapped pixel, and so no mean: number {numbers}.")


def _without_namesakes(attributes: pd.DataFrame, results: list[str]) -> pd.DataFrame:
    """An attribute that is named like a result gains ``input_``. To a GeoPackage, letter case makes no difference."""
    namesakes = [name for name in attributes if str(name).lower() in results]
    return attributes.rename(columns={name: _free_name(name, "input_", [*results, *attributes]) for name in namesakes})


def _free_name(name: str, prefix: str, taken: Iterable[object]) -> str:
    is_taken = name.lower() in (str(other).lower() for other in taken)
    return _free_name(prefix + name, prefix, taken) if is_taken else name
