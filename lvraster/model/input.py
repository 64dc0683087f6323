"""What a row must be, and how a model finds its bands among the columns of an array or a data frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import brief_list, require
from lvraster.model.plot_size import PlotSize
from lvraster.model.rows import as_rows
from lvraster.spectra.band_names import bands_of_labels
from lvraster.spectra.bands import Bands
from lvraster.spectra.matching import BandMatch, match_bands, pick_by_position
from lvraster.spectra.preprocessing import NORMALISERS, parse_steps, preprocess_rows
from lvraster.spectra.reflectance_scale import check_brightness, refuse_uncentred, require_factor

# Labels are often wavelengths rounded to whole nanometres.
_ROUNDING_NM = 0.51


@dataclass(frozen=True, eq=False)
class Input:
    """The `bands` that a model was given, of which it uses the good ones, and the steps that prepare them.

    `brightness` reveals spectra on another scale. `columns` are the labels of the data frame that it was fitted on.
    Without a `plot_size`, a row is one pixel.
    """

    bands: Bands
    brightness: float
    preprocessing: tuple[str, ...]
    columns: tuple[str, ...] = ()
    plot_size: PlotSize | None = None

    def __post_init__(self) -> None:
        parse_steps(self.preprocessing)
        require(self.brightness >= 0, "the brightness of the training spectra is negative")

    def for_plots_of(self, size: PlotSize | None) -> "Input":
        """After a calibration on new plots, the intervals are for plots of their size, if that is known."""
        return replace(self, plot_size=size or self.plot_size)

    def match(
        self,
        X: ArrayLike,
        wavelengths: ArrayLike | None = None,
        fwhm: ArrayLike | None = None,
        band_names: Sequence[str] | None = None,
    ) -> tuple[np.ndarray, BandMatch]:
        """The rows, and their bands' match: by wavelength or name where both sides have them, or else as in the fit."""
        rows, labels = as_rows(X), labels_of(X)
        bands = given_bands(rows.shape[1], labels, wavelengths, fwhm, band_names)
        are_the_fits = bool(labels) and labels == self.columns
        if wavelengths is None and (are_the_fits or not _tells_otherwise(bands, self.bands)):
            require(
                not labels or not self.columns or are_the_fits,
                f"The columns are {brief_list(labels, 3)}, but the fit had {brief_list(self.columns, 3)}. Give those, "
                "in that order, or pass the wavelengths.",
            )
            return rows, BandMatch(pick_by_position(Bands.of(rows.shape[1]), self.bands), "position")
        match = match_bands(bands.without(~np.isfinite(rows).any(axis=0)), self.bands)
        match.announce()
        return rows, match

    def prepared(self, rows: np.ndarray, match: BandMatch, input_scale: float | None) -> np.ndarray:
        """Complete spectra as the regression was fitted on them: matched, scaled and preprocessed."""
        matched = match.map.prepared(np.float64, require_factor(input_scale))(rows.T).T
        return preprocess_rows(self.preprocessing, self.bands, matched)

    def check_scale(self, sample: np.ndarray, match: BandMatch, input_scale: float | None, *, centred: bool) -> None:
        """Refuse (bands, pixels) spectra in other units than the training spectra, which may have been `centred`."""
        require_factor(input_scale)
        if input_scale == 1 or any(step in NORMALISERS for step in self.preprocessing[:1]):
            return
        spread_out = sample[match.map.sources, :: sample.shape[1] // 2000 + 1]
        if centred and not self.preprocessing:
            refuse_uncentred(spread_out)
        check_brightness(spread_out, self.brightness, input_scale)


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


def _tells_otherwise(bands: Bands, model: Bands) -> bool:
    """Whether labels say that the columns are not simply the model's own, in order."""
    if bands.wavelengths is not None and model.wavelengths is not None:
        return len(bands) != len(model) or not np.allclose(bands.wavelengths, model.wavelengths, 0, _ROUNDING_NM)
    return bool(bands.names and model.names and bands.names != model.names)
