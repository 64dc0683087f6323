"""Finding a model's bands in an input."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lvraster.errors import LVRasterError, brief_list, require, warn
from lvraster.spectra.band_names import comparable, merely_count, number_order
from lvraster.spectra.bandmap import BandMap
from lvraster.spectra.bands import Bands
from lvraster.spectra.resampling import resampling_weights, touching_bands

# Headers round centres to a tenth of a nanometre at worst.
_SAME_CENTRE_NM = 0.051
RESAMPLED = (
    "The input's bands differ from the model's and are resampled. The intervals do not include differences between "
    "instruments."
)
_REFIT = (
    "Fit the model on the bands that the input has, with `lvraster fit --bands-like SCENE` or --drop. A published "
    "model needs an input that has its bands."
)


@dataclass(frozen=True, eq=False)
class BandMatch:
    """The way from an input's bands to a model's good bands."""

    map: BandMap
    how: Literal["wavelength", "name", "position", "resampled"]
    caveat: str | None = None

    def announce(self) -> None:
        if self.caveat:
            warn(self.caveat)


def match_bands(source: Bands, model: Bands) -> BandMatch:
    """Match by wavelength, resampling where centres differ. Where one side has none, by name or else by position."""
    if source.wavelengths is None or model.wavelengths is None:
        lacking = "input" if source.wavelengths is None else "model"
        namesakes = _namesakes(source, model)
        how: Literal["name", "position"] = "position" if namesakes is None else "name"
        picks = _by_position(source, model) if namesakes is None else namesakes
        caveat = f"The {lacking} has no wavelengths, so the {len(source)} bands are matched by {how}."
        if namesakes is None and source.names and model.names:
            pairs = zip(source[picks].names or (), model[model.good].names or (), strict=True)
            caveat += f" Check that these are the same: {brief_list([' and '.join(pair) for pair in pairs], 3)}."
        elif namesakes is None and number_order(names := source.names or model.names or ()) is not None:
            caveat += f" Check that both sides have them in this order: {brief_list(names, 13)}."
        return BandMatch(_picking(source, picks), how, caveat)
    needed = model[model.good]
    twins = _twins(source, needed)
    if np.all(twins >= 0):
        return BandMatch(BandMap.picking(twins), "wavelength")
    weights = _weights(source, needed, twins)
    missing = np.count_nonzero(weights, axis=1) == 0
    stand_ins = touching_bands(source, needed)
    if np.any(stand_ins[missing] < 0):
        raise LVRasterError(
            f"The model needs {needed.describe(missing)} ({missing.sum()} of its {len(needed)} bands), where "
            f"the input has no good bands. Gaps are never bridged and ends never extrapolated. {_REFIT}"
        )
    caveat = RESAMPLED
    if missing.any():
        weights[missing, stand_ins[missing]] = 1
        caveat += f" Good bands reach only the flank of {needed.describe(missing)}, and the nearest stands in."
    if _usual_step(source) > 2 * _usual_step(needed):
        caveat += " The input's bands are much the coarser: `fit --bands-like SCENE` gives a sounder model."
    return BandMatch(BandMap.mixing(weights), "resampled", caveat)


def covered_bands(source: Bands, target: Bands) -> np.ndarray:
    """Which of the target's bands `match_bands` could supply from the source."""
    return np.count_nonzero(_weights(source, target, _twins(source, target)), axis=1) > 0


def pick_by_position(source: Bands, model: Bands) -> BandMap:
    return _picking(source, _by_position(source, model))


def _by_position(source: Bands, model: Bands) -> np.ndarray:
    """The input may hold every band that the fit was given, or just those that it kept."""
    kept = np.flatnonzero(model.good)
    if len(source) not in (len(model), kept.size):
        raise LVRasterError(
            f"The input has {len(source)} bands and the model was fitted on {len(model)}. Without "
            "wavelengths on both sides the counts must agree. Give the missing ones with --wavelengths."
        )
    return kept if len(source) == len(model) else np.arange(kept.size)


def _namesakes(source: Bands, model: Bands) -> np.ndarray | None:
    """For each of the model's good bands, the input's band of that name. None if the names do not tell."""
    if source.names is None or model.names is None:
        return None
    offered, known = comparable(source.names, model.names)
    places = {name: place for place, name in enumerate(offered)}
    if merely_count(source.names) or merely_count(model.names):
        if places.keys() != set(known):
            return None
    elif places.keys().isdisjoint(known):
        return None
    picks = np.array([places.get(name, -1) for name in known])
    absent = model.good & (picks < 0)
    require(
        not absent.any(),
        f"The model needs {model.describe(absent)}, but the input's bands are named {brief_list(source.names, 13)}. "
        "Fit the model on those, or give both sides' wavelengths with --wavelengths.",
    )
    return picks[model.good]


def _picking(source: Bands, indices: np.ndarray) -> BandMap:
    bad = np.isin(np.arange(len(source)), indices) & ~source.good
    if bad.any():
        raise LVRasterError(f"The model needs {source.describe(bad)}, bad or empty in the input. {_REFIT}")
    return BandMap.picking(indices)


def _weights(source: Bands, target: Bands, twins: np.ndarray) -> np.ndarray:
    weights = resampling_weights(source, target)
    found = np.flatnonzero(twins >= 0)
    weights[found] = 0
    weights[found, twins[found]] = 1
    return weights


def _twins(source: Bands, target: Bands) -> np.ndarray:
    """For each target band, the index of the same band in the source, or -1."""
    twins = np.full(len(target), -1)
    if not source.good.any() or _is_much_wider(target, source):
        return twins
    free = np.where(source.good, source.positions, np.inf)
    for band, centre in enumerate(target.positions):
        nearest = int(np.argmin(np.abs(free - centre)))
        if abs(free[nearest] - centre) <= _SAME_CENTRE_NM:
            twins[band], free[nearest] = nearest, np.inf
    return twins


def _is_much_wider(target: Bands, source: Bands) -> bool:
    """A 10 nm band is not the 1 nm band that happens to share its centre."""
    if target.fwhm is None:
        return False
    if source.fwhm is None:
        return bool(np.median(target.fwhm) > 2 * _usual_step(source) < _usual_step(target) * 1.5)
    order = np.argsort(source.positions)
    source_widths = np.interp(target.positions, source.positions[order], source.fwhm[order])
    return bool(np.median(target.fwhm / source_widths) > 1.25)


def _usual_step(bands: Bands) -> float:
    return float(np.median(np.diff(np.sort(bands.positions)))) if len(bands) > 1 else np.inf
