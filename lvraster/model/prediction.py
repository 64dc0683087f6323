"""What a model says about each spectrum."""

from dataclasses import dataclass
from enum import IntFlag
from importlib import import_module
from typing import Any

import numpy as np

from lvraster.intervals.target import Target

LAYERS = ("prediction", "lower", "upper", "half_width", "novelty")
# A mosaic has this layer after those five. Any chances follow.
SOURCE = "source"


class Flag(IntFlag):
    """Bits of the flags layer. With one of the first three set, every other layer is empty."""

    NO_DATA = 1
    MASKED = 2
    INVALID_BAND = 4
    NOVEL_SPECTRUM = 8
    BEYOND_TRAINING_RANGE = 16


# Any of these flags means that a pixel has no value.
EMPTY = int(Flag.NO_DATA | Flag.MASKED | Flag.INVALID_BAND)
# The flags of a pixel that is left out for its novelty.
TOO_NOVEL = int(Flag.MASKED | Flag.NOVEL_SPECTRUM)
FLAG_MEANINGS = {name.lower(): int(flag) for name, flag in Flag.__members__.items()}


def flag_attributes() -> dict[str, Any]:
    """The flags layer's description, in the terms of the CF conventions."""
    return {
        "long_name": "why a pixel has no value, or deserves caution",
        "standard_name": "status_flag",
        "flag_masks": np.array(list(FLAG_MEANINGS.values()), np.uint8),
        "flag_meanings": " ".join(FLAG_MEANINGS),
    }


@dataclass(frozen=True, eq=False)
class Prediction:
    """One value for each spectrum in every field; NaN where a band that the model needs is missing.

    `half_width` is half of `upper` minus `lower`. Where `novelty` exceeds 1, the spectrum is unlike the
    training spectra and the interval promises nothing. `flags` holds the bits of `Flag`.
    """

    prediction: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    half_width: np.ndarray
    novelty: np.ndarray
    flags: np.ndarray

    def take(self, rows: np.ndarray) -> "Prediction":
        return Prediction(*(values[rows] for values in vars(self).values()))

    def to_dataframe(self, index: Any = None) -> Any:
        """A pandas DataFrame with a column for each field. Pass the spectra's `index` to join the two."""
        return import_module("pandas").DataFrame(vars(self), index=index)


def conclude(target: Target, estimate: np.ndarray, reach: np.ndarray | None, novelty: np.ndarray | None) -> Prediction:
    """The layers in the target's own unit, from an estimate and its (below, above) reach on the modelled scale.

    Layers that cannot be known, as for a published model, stay empty.
    """
    invalid = ~np.isfinite(estimate if novelty is None else estimate + novelty)
    reach = np.full((2, estimate.size), np.nan) if reach is None else reach
    novelty = np.full(estimate.size, np.nan) if novelty is None else novelty
    if target.is_plain:
        prediction = estimate
        lower, upper, half_width = estimate - reach[0], estimate + reach[1], (reach[0] + reach[1]) / 2
    else:
        # Centring on the clipped estimate keeps an interval from shrinking to nothing at a bound.
        centre = target.clip(estimate)
        prediction, lower, upper = map(target.backward, (centre, centre - reach[0], centre + reach[1]))
        half_width = (upper - lower) / 2
    low, high = target.forward(target.training_range)
    flags = (novelty > 1) * np.uint8(Flag.NOVEL_SPECTRUM)
    is_beyond = (estimate < low) | (estimate > high) if target.training_min is not None else False
    flags |= is_beyond * np.uint8(Flag.BEYOND_TRAINING_RANGE)
    layers = [prediction, lower, upper, half_width, novelty]
    if invalid.any():
        layers = [np.where(invalid, np.nan, layer) for layer in layers]
        flags[invalid] = Flag.INVALID_BAND
    return Prediction(layers[0], layers[1], layers[2], layers[3], layers[4], flags)
