"""Weights that estimate one instrument's bands from another's."""

import numpy as np

from lvraster.spectra.bands import Bands

_FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))
# One missing band may be interpolated; two in a row are a gap.
_WIDEST_STEP = 2.5


def resampling_weights(source: Bands, target: Bands) -> np.ndarray:
    """A (target, source) matrix. A target band that the source does not cover gets a row of zeros.

    The source is interpolated within each unbroken stretch of good bands. Where the target band is the
    wider, the result is averaged under a Gaussian that makes up the difference between the two responses.
    """
    weights = np.zeros((len(target), len(source)))
    for stretch in source.stretches(_WIDEST_STEP):
        centres, first = np.unique(source.positions[stretch], return_index=True)
        if centres.size < 2:
            continue
        stretch, steps = stretch[first], np.gradient(centres)
        widths = steps if source.fwhm is None else source.fwhm[stretch]
        # An end band stands for half a step beyond its centre; its value is held there, never extrapolated.
        low, high = centres[0] - steps[0] / 2, centres[-1] + steps[-1] / 2
        for band in np.flatnonzero((target.positions >= low) & (target.positions <= high)):
            centre = target.positions[band]
            own_width = 0.0 if target.fwhm is None else target.fwhm[band]
            blur = np.sqrt(max(own_width**2 - np.interp(centre, centres, widths) ** 2, 0.0))
            room = min(centre - low, high - centre)
            if room >= blur / 2 or blur < 2 * np.interp(centre, centres, steps):
                offsets, response = _response(blur / _FWHM_PER_SIGMA, room)
                weights[band, stretch] = _interpolated_mean(centres, centre + offsets, response)
    return weights


def touching_bands(source: Bands, target: Bands) -> np.ndarray:
    """For each target band, a good source band whose response overlaps its own at half maximum, or -1.

    The target must be about twice as wide. A band of the same width is a neighbour, and no stand-in.
    """
    if target.fwhm is None or source.good.sum() < 2:
        return np.full(len(target), -1)
    good = np.flatnonzero(source.good)
    distances = np.abs(target.positions[:, None] - source.positions[good])
    nearest = good[distances.argmin(axis=1)]
    width = np.median(np.diff(np.sort(source.positions))) if source.fwhm is None else source.fwhm[nearest]
    is_wider = (target.fwhm >= 1.5 * width) & (target.fwhm <= 2.5 * width)
    return np.where(is_wider & (distances.min(axis=1) <= (target.fwhm + width) / 2), nearest, -1)


def _response(sigma: float, room: float) -> tuple[np.ndarray, np.ndarray]:
    """Samples of a Gaussian, cut alike on both sides so that its centre stays put."""
    if sigma == 0:
        return np.zeros(1), np.ones(1)
    offsets = np.linspace(-1, 1, 201) * min(3.5 * sigma, room)
    response = np.exp(-0.5 * (offsets / sigma) ** 2)
    return offsets, response / response.sum()


def _interpolated_mean(centres: np.ndarray, points: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Weights on `centres` that give the mean of the interpolated spectrum at `points`."""
    points = np.clip(points, centres[0], centres[-1])
    nodes, weights = _lagrange(centres, points, 2)
    cubic_nodes, cubic = _lagrange(centres, points, min(4, centres.size))
    # Between nearly coincident bands, as where detectors overlap, a cubic would magnify noise.
    calm = np.abs(cubic).sum(axis=1) < 1.7
    total = np.zeros(centres.size)
    np.add.at(total, cubic_nodes[calm], cubic[calm] * shares[calm, None])
    np.add.at(total, nodes[~calm], weights[~calm] * shares[~calm, None])
    return total


def _lagrange(centres: np.ndarray, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    first = np.clip(np.searchsorted(centres, points) - count // 2, 0, centres.size - count)
    nodes = first[:, None] + np.arange(count)
    at = centres[nodes]
    weights = np.ones(at.shape)
    for node in range(count):
        for other in set(range(count)) - {node}:
            weights[:, node] *= (points - at[:, other]) / (at[:, node] - at[:, other])
    return nodes, weights
