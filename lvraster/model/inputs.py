"""Finding a model's bands among the columns of an array or a data frame."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import brief_list, require
from lvraster.spectra.band_names import bands_of_labels
from lvraster.spectra.bands import Bands
from lvraster.spectra.matching import BandMatch, match_bands, pick_by_position

# Labels are often wavelengths rounded to whole nanometres.
_ROUNDING_NM = 0.51


def labels_of(X: object) -> tuple[str, ...]:
    return tuple(map(str, getattr(X, "columns", ())))


def given_bands(
    count: int,
    labels: Sequence[str],
    wavelengths: ArrayLike | None,
    fwhm: ArrayLike | None,
    names: Sequence[str] | None,
) -> Bands:
    """What the keywords say of the columns, and where they are silent, what a data frame's labels do."""
    if wavelengths is None and labels:
        labelled = bands_of_labels(labels)
        wavelengths, names = labelled.wavelengths, labelled.names if names is None else names
    return Bands.of(count, wavelengths, fwhm, names=names)


def match_columns(
    model: Bands,
    fitted_labels: Sequence[str],
    rows: np.ndarray,
    labels: Sequence[str],
    wavelengths: ArrayLike | None = None,
    fwhm: ArrayLike | None = None,
    band_names: Sequence[str] | None = None,
) -> BandMatch:
    """By wavelength or name where both sides have them; otherwise the columns must be those of the fit."""
    bands = given_bands(rows.shape[1], labels, wavelengths, fwhm, band_names)
    are_the_fits = bool(labels) and labels == fitted_labels
    if wavelengths is None and (are_the_fits or not _tells_otherwise(bands, model)):
        require(
            not labels or not fitted_labels or labels == fitted_labels,
            f"The columns are {brief_list(labels, 3)}, but the fit had {brief_list(fitted_labels, 3)}. Give those, in "
            "that order, or pass the wavelengths.",
        )
        return BandMatch(pick_by_position(Bands.of(rows.shape[1]), model), "position")
    match = match_bands(bands.without(~np.isfinite(rows).any(axis=0)), model)
    match.announce()
    return match


def _tells_otherwise(bands: Bands, model: Bands) -> bool:
    """Whether labels say that the columns are not simply the model's own, in order."""
    if bands.wavelengths is not None and model.wavelengths is not None:
        return len(bands) != len(model) or not np.allclose(bands.wavelengths, model.wavelengths, 0, _ROUNDING_NM)
    return bool(bands.names and model.names and bands.names != model.names)
