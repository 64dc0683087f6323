"""Rows whose measurement looks wrong, such as 8.1 typed for 0.81."""

import numpy as np

from lvraster.errors import brief_list, warn
from lvraster.intervals.held_out import HeldOut
from lvraster.intervals.target import Target
from lvraster.spectra.fill import flat_pixels

# Four times the 90th percentile is 6.6 deviations of normal errors, which leaves room for honest heavy tails.
_TIMES_USUAL, _USUAL = 4, 0.9
_DEVIATIONS = 6.6


def suspect_rows(rows: HeldOut, target: Target, *, adapted: bool = False) -> np.ndarray:
    """Mark the rows whose held-out error is extreme both in itself and for a spectrum like theirs."""
    errors = np.abs(target.residuals(rows.observed, rows.position.estimate))
    if adapted:
        # A handful of plots has no percentile to speak of, but their scale is a deviation.
        # The rest may agree by chance, so the error must also exceed the range of the predictions.
        return errors > np.maximum(_DEVIATIONS * rows.scale, np.ptp(rows.position.estimate))
    sizes = np.array([errors, errors / rows.scale])
    usual = np.quantile(sizes, _USUAL, axis=1, keepdims=True, method="lower")
    return np.all(sizes > _TIMES_USUAL * usual, axis=0) & (errors > 1e-6 * np.ptp(target.forward(rows.observed)))


def warn_of_suspects(rows: HeldOut, target: Target, *, adapted: bool = False) -> tuple[str, ...]:
    """Warn of the suspect rows, and return their ids."""
    found = np.flatnonzero(suspect_rows(rows, target, adapted=adapted))
    predicted = target.backward(rows.position.estimate)
    worst_first = found[np.argsort(-np.abs(rows.observed - predicted)[found])]
    if listed := [f"{rows.plots.ids[i]} ({rows.observed[i]:.4g}, predicted {predicted[i]:.4g})" for i in worst_first]:
        warn(
            f"{target.name} is far from what the other rows predict at {brief_list(listed, 5)}. Such a row can spoil "
            "a whole model. It is kept: check it for a slip or a wrong place, then correct or remove it."
        )
    return tuple(rows.plots.ids[worst_first])


def warn_of_flat_spectra(spectra: np.ndarray, ids: np.ndarray) -> None:
    if (flat := flat_pixels(spectra.T, np.arange(spectra.shape[1]))).any():
        warn(f"The spectrum of {brief_list(ids[flat])} has one value in every band, as fill does. Leave it out.")
