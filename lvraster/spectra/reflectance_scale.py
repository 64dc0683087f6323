"""Telling reflectance in 0-1 from percent and from values times 10,000."""

import numpy as np

from lvraster.errors import require

_UNITS = ((2.0, 1, "0-1 reflectance"), (150.0, 100, "percent"), (np.inf, 10_000, "reflectance × 10,000"))
# Real surfaces on one scale can straddle a boundary above, but then they differ by less than this.
_SMALLEST_MISMATCH = 8
# More than snow differs from water, as when a scale has been applied twice.
_CERTAIN_MISMATCH = 60


def require_factor(input_scale: float | None) -> float:
    factor = 1.0 if input_scale is None else input_scale
    require(0 < factor < np.inf, f"The input scale is {factor:g}, but must be a positive factor.")
    return factor


def brightness(spectra: np.ndarray) -> float:
    """A typical bright value, which a few dark pixels or wild bands do not move."""
    values = np.abs(spectra[np.isfinite(spectra)])
    return float(np.quantile(values, 0.9)) if values.size else 0.0


def scale_mismatch(found: float, expected: float) -> tuple[float, str] | None:
    """If two brightnesses are in different units: the factor from found to expected, and the evidence."""
    (found_full, found_unit), (expected_full, expected_unit) = _unit(found), _unit(expected)
    low, high = sorted((found, expected))
    if low == 0 or high < _SMALLEST_MISMATCH * low or (found_full == expected_full and high < _CERTAIN_MISMATCH * low):
        return None
    if found_full == expected_full:
        evidence = f"The input's bright values lie near {found:.4g}, but the training spectra's near {expected:.4g}."
        return 100.0 ** round(np.log10(expected / found) / 2), evidence
    evidence = (
        f"The input looks like {found_unit} (bright values near {found:.4g}), but the model was fitted on "
        f"{expected_unit} (near {expected:.4g})."
    )
    return expected_full / found_full, evidence


def _unit(value: float) -> tuple[int, str]:
    return next((full, name) for limit, full, name in _UNITS if value <= limit)
