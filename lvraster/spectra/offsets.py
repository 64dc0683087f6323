"""Stored numbers that carry an offset, as Sentinel-2's and Landsat's do."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lvraster.errors import require, warn
from lvraster.spectra.reflectance_scale import brightness, full_scale, require_factor

# What converters call the offset of a Sentinel-2 product, which is added to the stored numbers before any scale.
_TAGS = ("boa_add_offset", "radio_add_offset")
# In 0-1 reflectance. Nearly every scene is this dark somewhere in some band, and an offset lifts it by 0.1 or more.
_USUAL_DARK, _LIFTED_DARK, _CLEAR_LIFT = 0.02, 0.09, 0.07
_SUNK = -0.02
_STORED = 10_000
_FEWEST_SPECTRA, MULTISPECTRAL_BANDS = 30, 15


def shift_of(input_scale: float | None, input_offset: float | None) -> float | None:
    """What to add to the stored numbers before they are scaled, so that the result is stored × scale + offset."""
    require(input_offset is None or np.isfinite(input_offset), f"--input-offset is {input_offset}, but must be finite.")
    return None if input_offset is None else input_offset / require_factor(input_scale)


def tagged_shift(tags: Mapping[Any, Any]) -> float:
    """The offset among a band's or a file's metadata, in stored numbers, or 0."""
    text = next((str(value) for key, value in tags.items() if str(key).lower() in _TAGS), "0")
    require(
        text.lstrip("-").replace(".", "", 1).isdigit(), f"The metadata gives an offset of {text!r:.40}. Correct it."
    )
    return float(text)


def is_stored(spectra: np.ndarray) -> bool:
    """Whether (bands, pixels) spectra look like a multispectral product's integers, or their means."""
    return len(spectra) <= MULTISPECTRAL_BANDS and full_scale(brightness(spectra)) == _STORED


def darkest(spectra: np.ndarray) -> float | None:
    """How dark (bands, pixels) spectra get in their darkest band, in 0-1 reflectance.

    None unless they are many, and of a kind that may carry an offset: whole numbers, or a few bands.
    """
    values = spectra[:, np.isfinite(spectra).all(axis=0)]
    if values.shape[1] < _FEWEST_SPECTRA or not (len(values) <= MULTISPECTRAL_BANDS or np.all(values % 1 == 0)):
        return None
    return float(np.quantile(values, 0.01, axis=1).min()) / full_scale(brightness(values))


def is_settled(input_offset: float | None, full: float) -> bool:
    """Whether the user has seen to the offset, by a 0 or by one large enough to matter."""
    return input_offset is not None and not 0 < abs(input_offset) < 0.01 * full


def warn_if_sunk(spectra: np.ndarray, full: float) -> None:
    """Warn if an offset has pushed (bands, pixels) spectra below zero, where reflectance hardly ever is."""
    lowest = np.fmin.reduce(spectra[:, np.isfinite(spectra).any(axis=0)], initial=np.inf) / full
    if lowest.size and np.mean(lowest < _SUNK) > 0.5:
        warn(
            f"After --input-offset, most spectra go below zero, typically to {np.median(lowest):.2g}. The input may "
            "have had its offset already, as a scene that declares one has, and a table extracted from it. Leave it "
            "out, and --input-scale too if the file declares a scale."
        )


def is_lifted(found: float, expected: float | None) -> bool:
    return found >= max(_LIFTED_DARK, (_USUAL_DARK if expected is None else expected) + _CLEAR_LIFT)


def offset_suspicion(found: float | None, expected: float | None, full: float) -> str:
    """Advice, if spectra are so unlike the `expected` darkness that one side has an offset. Otherwise nothing.

    `full` is what a reflectance of 1 should become.
    """
    if found is not None and expected is not None and full == _STORED and is_lifted(expected, found):
        return (
            f"The input gets as dark as {found:.2f} in reflectance, but the training spectra only {expected:.2f}, so "
            "those may have carried an offset that it lacks, as Sentinel-2's numbers do since 2022. If so, fit again "
            f"with --input-offset {-0.1 * full:g}. If the plots were that bright, pass --input-offset 0."
        )
    if found is None or not is_lifted(found, expected):
        return ""
    return (
        f"Nothing in the input is darker than {found:.2f} in reflectance, so its numbers may carry an "
        f"offset. Stored Sentinel-2 numbers since 2022 need --input-scale {full / 1e4:g} --input-offset "
        f"{-0.1 * full:g}, and Landsat Collection 2's --input-scale {2.75e-5 * full:g} --input-offset {-0.2 * full:g}. "
        "If the ground is that bright, pass --input-offset 0."
    )
