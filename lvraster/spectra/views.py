"""The forms of a spectrum among which the default method chooses."""

from dataclasses import dataclass

import numpy as np

from lvraster.spectra.bands import Bands
from lvraster.spectra.preprocessing import savgol_weights

_FEWEST_BANDS_TO_NORMALISE = 6
# Fewer or broader bands than these do not trace a curve.
_FEWEST_BANDS_FOR_SLOPES, _WIDEST_STEP_NM = 30, 25
# A smoothed curve needs no more points than this, however many bands there are.
_MOST_POINTS = 500
# A step that departs from its neighbours by this many times the usual thereabouts is a gap, or a detector's edge.
_JUMP = 5


@dataclass(frozen=True, eq=False)
class View:
    """SNV if it `normalises`, then a (points, bands) `matrix` if it has one.

    So any linear function of a view is one matrix product with the spectrum, and at most one division.
    """

    name: str
    normalises: bool = False
    matrix: np.ndarray | None = None

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        if self.normalises:
            rows = (rows - rows.mean(axis=1, keepdims=True)) / np.maximum(rows.std(axis=1, keepdims=True), 1e-30)
        return rows if self.matrix is None else rows @ self.matrix.T

    def folded_into(self, axes: np.ndarray) -> np.ndarray:
        """Axes on the view's points as axes on the bands. Only the division by a spectrum's deviation is left."""
        axes = axes if self.matrix is None else axes @ self.matrix
        return axes - axes.mean(axis=1, keepdims=True) if self.normalises else axes


PLAIN = View("plain")
VIEW_WORDS = {
    "plain": "the spectrum",
    "snv": "the normalised spectrum (SNV)",
    "first_derivative": "the first derivative",
    "second_derivative": "the second derivative",
    "snv_first_derivative": "the first derivative after SNV",
}


def views_of(bands: Bands, rows: np.ndarray) -> list[View]:
    """The views that make sense for these (rows, good bands) spectra."""
    count, steps = rows.shape[1], np.diff(np.sort(bands.positions[bands.good]))
    views = [PLAIN, View("snv", True)] if count >= _FEWEST_BANDS_TO_NORMALISE else [PLAIN]
    if count < _FEWEST_BANDS_FOR_SLOPES or np.median(steps) > _WIDEST_STEP_NM:
        return views
    stretches, stride = _unbroken(bands, rows), count // _MOST_POINTS + 1
    first, second = (
        savgol_weights(bands, stretches, max(count // share // 2 * 2 + 1, narrowest), 2, order, stride)
        for order, share, narrowest in ((1, 40, 5), (2, 20, 7))
    )
    derivatives = (
        View("first_derivative", False, first),
        View("second_derivative", False, second),
        View("snv_first_derivative", True, first),
    )
    return views + [view for view in derivatives if np.any(view(rows[:50]))]


def _unbroken(bands: Bands, rows: np.ndarray) -> list[np.ndarray]:
    """Stretches of bands with no gap. Without wavelengths, only a jump in the spectra shows where bands were cut."""
    stretches = bands.stretches(1.9)
    if bands.wavelengths is not None:
        return stretches
    steps = np.pad(np.diff(rows[:: len(rows) // 500 + 1]), ((0, 0), (1, 1)), mode="reflect")
    jumps = np.abs(np.diff(steps, 2)).mean(axis=0)
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(jumps, 5, mode="reflect"), 11)
    is_break = (jumps > _JUMP * np.median(nearby, axis=1)) & (jumps == nearby[:, 4:7].max(axis=1))
    starts = np.flatnonzero(bands.good)[1:][is_break]
    parts = (np.split(stretch, np.flatnonzero(np.isin(stretch, starts))) for stretch in stretches)
    return [part for of_stretch in parts for part in of_stretch if part.size]
