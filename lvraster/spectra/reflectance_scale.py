"""Telling reflectance in 0-1 from percent and from values times 10,000."""

import numpy as np

from lvraster.errors import LVRasterError, require, warn

_UNITS = ((2.0, 1, "0-1 reflectance"), (150.0, 100, "percent"), (np.inf, 10_000, "reflectance × 10,000"))
# Real surfaces on one scale can straddle a boundary above, but then they differ by less than this.
_SMALLEST_MISMATCH = 7
# More than snow differs from water, as when a scale has been applied twice.
_CERTAIN_MISMATCH = 60
# If a usual factor leaves the brightness further off than this, the scale is an unusual one, such as × 1,000.
_PLAUSIBLE_CONTRAST = 5


def require_factor(input_scale: float | None) -> float:
    factor = 1.0 if input_scale is None else input_scale
    require(0 < factor < np.inf, f"The input scale is {factor:g}, but must be a positive factor.")
    return factor


def brightness(spectra: np.ndarray) -> float:
    """A typical bright value, which a few dark pixels or wild bands do not move."""
    values = np.abs(spectra[np.isfinite(spectra)])
    return float(np.quantile(values, 0.9)) if values.size else 0.0


def full_scale(bright: float) -> int:
    """What stands for a reflectance of 1, among values whose bright ones are near this."""
    return _unit(bright)[0]


def check_brightness(spectra: np.ndarray, expected: float, input_scale: float | None, also: str = "") -> None:
    """Refuse spectra in other units than those whose brightness is `expected`, and warn where they may be.

    `also` is more advice, for a refusal.
    """
    factor = require_factor(input_scale)
    found = brightness(spectra) * factor
    low, high = sorted((found, expected))
    if low == 0 or high < _SMALLEST_MISMATCH * low:
        return
    correction, evidence = scale_mismatch(found, expected) or (None, _comparison(found, expected))
    needed = factor * (correction or _nearest_power(expected / found))
    advice = f"Pass --input-scale {needed:g} to multiply the input by that factor."
    if correction is None:
        warn(f"{evidence} Unless the surfaces differ that much, the scales do. {advice}")
        return
    insist = " If the scale is right as it is, pass --input-scale 1." if input_scale is None else ""
    raise LVRasterError(f"{evidence} {advice}{insist} {also}".strip())


def scale_mismatch(found: float, expected: float) -> tuple[float, str] | None:
    """The factor from the found brightness to the expected, and the evidence; None if they share a unit."""
    (found_full, found_unit), (expected_full, expected_unit) = _unit(found), _unit(expected)
    low, high = sorted((found, expected))
    if low == 0 or high < _SMALLEST_MISMATCH * low or (found_full == expected_full and high < _CERTAIN_MISMATCH * low):
        return None
    usual = expected_full / found_full
    if not 1 / _PLAUSIBLE_CONTRAST < found * usual / expected < _PLAUSIBLE_CONTRAST:
        doubt = " It is on no usual scale, or its surfaces are very unlike: check its documents before going on."
        return _nearest_power(expected / found), _comparison(found, expected) + doubt
    evidence = (
        f"The input looks like {found_unit} (bright values near {found:.4g}), but the model was fitted on "
        f"{expected_unit} (near {expected:.4g})."
    )
    return usual, evidence


def refuse_uncentred(spectra: np.ndarray) -> None:
    """Refuse reflectance for a model fitted on centred bands, such as a scikit-learn scaler gives."""
    values = spectra[np.isfinite(spectra)]
    require(
        spectra.shape[1] < 20 or not values.size or np.mean(values < 0) > 0.05,
        "The model was fitted on centred or standardised spectra, as a Pipeline's scaler gives, but the input is not. "
        "Fit it on the spectra themselves: it standardises them, and takes other steps as `preprocessing=`.",
    )


def _nearest_power(ratio: float) -> float:
    return 10.0 ** round(np.log10(ratio))


def _comparison(found: float, expected: float) -> str:
    return f"The input's bright values lie near {found:.4g}, but the training spectra's near {expected:.4g}."


def _unit(value: float) -> tuple[int, str]:
    return next((full, name) for limit, full, name in _UNITS if value <= limit)
