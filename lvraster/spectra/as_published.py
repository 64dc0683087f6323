"""Finding a published model's bands in an input, as HyTools and SISTER do: by a cubic spline, without band widths."""

from dataclasses import replace

import numpy as np

from lvraster.errors import require
from lvraster.spectra.bandmap import BandMap
from lvraster.spectra.bands import Bands
from lvraster.spectra.matching import RESAMPLED, BandMatch, covered_bands, match_bands

# The authors leave these out before they interpolate. An input that has a gap of its own there is taken at its word.
_NOISY_NM = ((300, 400), (1337, 1430), (1800, 1960), (2450, 2600))
# They bridge any gap silently. Here, only a few bands may be filled in, close to good ones.
_FARTHEST_NM, _MOST_WEIGHT = 35, 0.2
# A spline's weights never quite end, but a band that is missing far away must not empty a pixel.
_NEGLIGIBLE = 1e-5


def match_as_published(source: Bands, model: Bands, shares: np.ndarray) -> BandMatch:
    """`shares` is each good band's part of the model's weight."""
    needed = replace(model[model.good], fwhm=None)
    if source.wavelengths is None or needed.wavelengths is None:
        return match_bands(source, model)
    missing = ~covered_bands(source, needed)
    if not missing.any() and (plain := match_bands(source, needed)).how == "wavelength":
        return plain
    unneeded = [span for span in _NOISY_NM if not needed.within([span]).any() and _has_bands_amid(source, *span)]
    used = np.flatnonzero(source.good & ~source.within(unneeded))
    centres, first = np.unique(source.wavelengths[used], return_index=True)
    distances = np.abs(needed.wavelengths[:, None] - centres).min(axis=1, initial=np.inf)
    is_beyond = (needed.wavelengths < centres.min(initial=np.inf)) | (needed.wavelengths > centres.max(initial=0))
    share = f"{shares[missing].sum():.1%} of the model's weight"
    require(
        centres.size > 1
        and not np.any(missing & (is_beyond | (distances > _FARTHEST_NM)))
        and shares[missing].sum() <= _MOST_WEIGHT,
        f"The model needs {needed.describe(missing)} ({missing.sum()} of its {len(needed)} bands, with {share}), where "
        "the input has no good bands. Only a few at a gap's edge are filled in. Use an input that has them, or fit a "
        "model on your own plots.",
    )
    # Imported late: SciPy loads slowly.
    from scipy.interpolate import CubicSpline

    weights = np.zeros((len(needed), len(source)))
    weights[:, used[first]] = CubicSpline(centres, np.eye(centres.size))(needed.wavelengths)
    weights[np.abs(weights) < _NEGLIGIBLE] = 0
    caveat = RESAMPLED
    if missing.any():
        caveat += f" The input lacks {needed.describe(missing)}, which carry {share} and are filled in across the gap."
    if np.median(np.diff(centres)) > 2 * np.median(np.abs(np.diff(needed.wavelengths))):
        caveat += " The input's bands are much the coarser, so expect a bias: `lvraster adapt` removes it."
    return BandMatch(BandMap.mixing(weights / weights.sum(axis=1, keepdims=True)), "resampled", caveat)


def _has_bands_amid(bands: Bands, low: float, high: float) -> bool:
    quarter = (high - low) / 4
    return bool(np.any(bands.good & bands.within([(low + quarter, high - quarter)])))
