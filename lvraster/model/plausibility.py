"""Noticing, from its predictions alone, that a published model was given spectra on another scale than its own."""

import numpy as np

from lvraster.errors import warn
from lvraster.model.parts import Parts

_FEWEST = 10
# Predictions are flat if nine in ten lie within this share of the authors' range, or else of their own size.
_FLAT = 0.03


def warn_if_implausible(model: Parts, predictions: np.ndarray) -> None:
    """A model with plots of its own has been tested on them, and is left alone."""
    values, (low, high) = predictions[np.isfinite(predictions)], model.target.training_range
    if len(model.calibration.evidence.rows) or values.size < _FEWEST:
        return
    least, middle, most = np.quantile(values, [0.05, 0.5, 0.95])
    span = high - low if np.isfinite(high) else abs(middle)
    is_far = not low - span / 2 <= middle <= high + span / 2
    if is_far or most - least < _FLAT * span:
        verdict = f"far outside its authors' range of {low:.3g} to {high:.3g}" if is_far else "which is next to flat"
        warn(
            f"The published model predicts {least:.4g} to {most:.4g} here, {verdict}. It may have been fitted on "
            "percent or × 10,000 (`lvraster import --reflectance`), or on other kinds of ground than this."
        )
