"""What a row must be, and how a model finds its bands among the columns of an array or a data frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import brief_list, require, warn
from lvraster.model.given_rows import as_rows
from lvraster.model.plot_size import PlotSize
from lvraster.spectra.as_published import match_as_published
from lvraster.spectra.band_names import bands_of_labels
from lvraster.spectra.bands import Bands
from lvraster.spectra.matching import BandMatch, match_bands, pick_by_position
from lvraster.spectra.offsets import darkest, is_settled, offset_suspicion, warn_if_sunk
from lvraster.spectra.preprocessing import NORMALISERS, parse_steps, preprocess_rows
from lvraster.spectra.reflectance_scale import check_brightness, full_scale, refuse_uncentred, require_factor

# Labels are often wavelengths rounded to whole nanometres.
_ROUNDING_NM = 0.51
_OTHER_SCALE = "If its authors used percent or × 10,000, say so with `lvraster import --reflectance`, and give 0-1."


@dataclass(frozen=True, eq=False)
class Input:
    """The `bands` that a model was given, of which it uses the good ones, and the steps that prepare them.

    `brightness` reveals spectra on another scale. `columns` are the labels of the data frame that it was fitted on.
    Without a `plot_size`, a row is one pixel. `lows` is each used band's first percentile in training.

    A published model has each used band's `shares` of its weight instead, and a `gain` that brings 0-1 reflectance to
    the scale that its authors used.
    """

    bands: Bands
    brightness: float
    preprocessing: tuple[str, ...]
    columns: tuple[str, ...] = ()
    plot_size: PlotSize | None = None
    lows: np.ndarray | None = None
    shares: np.ndarray | None = None
    gain: float = 1.0

    def __post_init__(self) -> None:
        parse_steps(self.preprocessing)
        require(self.brightness >= 0, "the brightness of the training spectra is negative")
        by_band = (values.shape for values in (self.lows, self.shares) if values is not None)
        require(self.gain > 0 and set(by_band) <= {(self.bands.good.sum(),)}, "the bands' facts do not fit together")

    def find_in(self, source: Bands) -> BandMatch:
        """The way from an input's bands to these."""
        if self.shares is None:
            return match_bands(source, self.bands)
        return match_as_published(source, self.bands, self.shares)

    def usual_at(self, values: np.ndarray, match: BandMatch, input_scale: float | None) -> np.ndarray:
        """Mark the input's bands whose value, of these, is no lower than the training rows' went."""
        if self.lows is None:
            return np.zeros(values.size, bool)
        feeds = match.map(np.eye(values.size)).T
        lows = self.lows[feeds.argmax(axis=1)] - 1e-3 * self.brightness
        return feeds.any(axis=1) & (values * require_factor(input_scale) >= lows)

    def for_plots_of(self, size: PlotSize | None) -> "Input":
        """This input after a calibration on new plots: the intervals are for plots of their size, if that is known."""
        if size is None:
            return self
        new = size if size.large else None
        before, after = (plots.typical if plots else 0 for plots in (self.plot_size, new))
        if abs(after - before) > 0.2 * max(after, before):
            warn(
                f"These plots are {new or 'single pixels'}, and the model's were {self.plot_size or 'single pixels'}. "
                "Its maps will now stand for the new size, and may change."
            )
        return replace(self, plot_size=new)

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
        match = self.find_in(bands.without(~np.isfinite(rows).any(axis=0)))
        match.announce()
        return rows, match

    def prepared(self, rows: np.ndarray, match: BandMatch, input_scale: float | None) -> np.ndarray:
        """Complete spectra as the regression was fitted on them: matched, scaled and preprocessed."""
        matched = match.map.prepared(np.float64, self.gain * require_factor(input_scale))(rows.T).T
        return preprocess_rows(self.preprocessing, self.bands, matched)

    def check_scale(
        self, sample: np.ndarray, match: BandMatch, scale: float | None, offset: float | None, *, centred: bool
    ) -> None:
        """Refuse (bands, pixels) spectra in other units than the training spectra, which may have been `centred`.

        `scale` is still to be applied. `offset` has been, and only tells that the user has thought of one.
        """
        require_factor(scale)
        spread_out, full = sample[match.map.sources, :: sample.shape[1] // 2000 + 1], full_scale(self.brightness)
        own_dark = None if self.lows is None else max(float(self.lows.min()), 0) / full
        lifted = offset_suspicion(darkest(spread_out), own_dark, full)
        lifted = "" if is_settled(offset, full) else lifted
        if offset is not None:
            warn_if_sunk(spread_out * require_factor(scale), full)
        if scale != 1 and not any(step in NORMALISERS for step in self.preprocessing[:1]):
            if centred and not self.preprocessing:
                refuse_uncentred(spread_out)
            is_raised = self.shares is not None and (scale or 1) > 1
            check_brightness(spread_out, self.brightness, scale, _OTHER_SCALE if is_raised else lifted)
        if lifted:
            warn(lifted)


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
