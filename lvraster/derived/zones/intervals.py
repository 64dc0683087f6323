"""The interval for each zone's mean: kriged as far as plots speak for its pixels, and cautious for the rest."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from lvraster.derived.zones.gathering import Gathered
from lvraster.derived.zones.kriging import ErrorField
from lvraster.derived.zones.witnesses import FEWEST_PLACES, PlacedPlots
from lvraster.errors import warn
from lvraster.model.model import Model

_ZONES_AT_ONCE = 256
# The share of a zone's half-width that plots must speak for, if they are to be named as its only basis.
_NEARLY_ALL = 0.9
# A map is of another scene if it is off at the plots by this many standard errors, and this share of their error.
_CLEAR_SHIFT, _LARGE_SHIFT = 4, 0.25
_LEAST_CORRELATION = 0.5


@dataclass(frozen=True, eq=False)
class Intervals:
    """For each zone: the correction of the map's mean, how far the interval reaches on each side, and why.

    Errors follow Student's distribution with this `freedom`, or the normal one where it is infinite.
    """

    correction: np.ndarray
    reach: np.ndarray
    basis: np.ndarray
    freedom: np.ndarray | float = np.inf


def objection_to(plots: PlacedPlots) -> str | None:
    """Why these plots can say nothing of how any map's errors average out."""
    evidence = plots.model.calibration.evidence
    if evidence.rows.plots.coordinates is None:
        return "the model has no plot positions"
    if evidence.name.endswith("reused"):
        return "the model was fitted on its calibration plots"
    if not plots.pixels.size or len(plots.centres) < FEWEST_PLACES:
        return f"plots at fewer than {FEWEST_PLACES} places"
    return "the model's sites share ground, as seasons do" if plots.sites_share_ground else None


def objection_to_map(plots: PlacedPlots, at_plots: np.ndarray) -> str | None:
    """A map of the plots' own scene repeats their predictions. Only that can vouch for positions with no CRS."""
    is_mapped = np.isfinite(at_plots)
    if is_mapped.sum() < FEWEST_PLACES:
        is_placed = plots.rows.plots.crs and plots.grid.crs
        return None if is_placed else "the plots or the map have no CRS"
    gaps, error = plots.in_half_widths(at_plots)[is_mapped], np.sqrt(np.mean(plots.errors**2))
    is_shifted = abs(gaps.mean()) > max(_CLEAR_SHIFT * gaps.std() / np.sqrt(gaps.size), _LARGE_SHIFT * error)
    mapped, own = (values[is_mapped] - values[is_mapped].mean() for values in (at_plots, plots.held_out.prediction))
    is_unrelated = gaps.std() > error and mapped @ own <= _LEAST_CORRELATION * np.sqrt((mapped @ mapped) * (own @ own))
    return "the map differs from the plots' own spectra" if is_shifted or is_unrelated else None


def cautious_intervals(model: Model, zones: Gathered, reason: str) -> Intervals:
    """The mean of the pixels' bounds, which holds even if all their errors are one."""
    basis = f"pixel bounds: {reason}" if model.calibration.widths else "none: the model has no intervals"
    warn(
        f"The zones get the mean of their pixels' bounds, which is often far too wide: {reason}. Ten or more plots "
        "with positions, taken from this map's scene by `lvraster fit` or `adapt`, would narrow it."
        if model.calibration.widths
        else "This published model has no intervals, so the zones get none. Use `lvraster adapt`, and map again."
    )
    return Intervals(np.zeros(zones.pixels.size), _bounds(zones), np.full(zones.pixels.size, basis, object))


def kriged_intervals(plots: PlacedPlots, zones: Gathered) -> Intervals:
    places = np.array([plots.places, plots.likeness(plots.held_out.prediction, plots.held_out.novelty)])
    field, evidence = ErrorField(places, plots.errors, plots.pixels_each), plots.model.calibration.evidence
    ordinary = np.array([patches.weights.sum() for patches in zones.patches])
    near = [patches[plots.are_near(patches.centres[0])] for patches in zones.patches]
    # The plots speak for as many novel pixels as there are among themselves.
    novel_odds = np.minimum(zones.means["novel_width"] / np.where(ordinary > 0, ordinary, 1), plots.novel_odds)
    spoken_for = np.nan_to_num([patches.weights.sum() for patches in near] * (1 + novel_odds))
    correction, kriged, freedom = np.zeros((3, len(near)))
    gaps, normal = _gaps(plots, zones.at_plots), NormalDist().inv_cdf((1 + plots.model.level) / 2)
    chosen = np.flatnonzero(spoken_for)
    for batch in (chosen[start : start + _ZONES_AT_ONCE] for start in range(0, chosen.size, _ZONES_AT_ONCE)):
        weights, half_widths, freedom[batch] = field.krige([near[zone] for zone in batch], plots.model.level)
        correction[batch] = spoken_for[batch] * (weights @ plots.errors)
        kriged[batch] = spoken_for[batch] * np.hypot(half_widths, normal * weights @ gaps)
    position = plots.rows.position
    bounds = _bounds(zones)
    share = spoken_for / np.maximum(zones.means["width"], 1e-30)
    # Intervals from left-out clusters have met the errors away from the plots already.
    if not evidence.n_clusters:
        bounds *= field.optimism(position.estimate[None] if evidence.is_adapted else position.scores)
    reach = np.hypot(kriged, bounds * np.maximum(1 - share, 0))
    helps = (share > 0) & (reach.sum(axis=0) < bounds.sum(axis=0))
    is_novel = zones.means["novel_width"] > ordinary
    basis = np.select(
        [helps & (share >= _NEARLY_ALL), helps, is_novel, share == 0],
        [
            "plots",
            "plots in part, pixel bounds for the rest",
            "pixel bounds: novel spectra",
            "pixel bounds: no plot near",
        ],
        "pixel bounds: the plots narrow nothing",
    )
    return Intervals(
        correction * helps, np.where(helps, reach, bounds), basis.astype(object), np.where(helps, freedom, np.inf)
    )


def _bounds(zones: Gathered) -> np.ndarray:
    return np.array([zones.means["below"], zones.means["above"]])


def _gaps(plots: PlacedPlots, at_plots: np.ndarray) -> np.ndarray:
    """How far the map lies from each held-out prediction, and so how far that row's error may be from the map's.

    Plots off the map take the mean of those on it.
    """
    gaps = plots.in_half_widths(at_plots)
    return np.nan_to_num(gaps, nan=np.nansum(gaps) / (np.isfinite(gaps).sum() + 1))
