"""Which bands a regression leans on."""

import numpy as np

from lvraster.latent.blend import KERNEL, Member
from lvraster.latent.kernels import PROFILES, exponents_between
from lvraster.latent.projection import locate
from lvraster.latent.regression import Regression
from lvraster.model.parts import Parts

_STEP = 1e-4
_MOST_POINTS = 40


def band_weights(model: Parts) -> np.ndarray:
    """The change in the prediction for one unit of each standardised band.

    A linear model's are its coefficients. A kernel model's vary, and are averaged over some training spectra.
    """
    correction = model.calibration.gauge.correction
    return (correction.gain if correction else 1) * mean_slopes(model.regression)


def mean_slopes(regression: Regression) -> np.ndarray:
    if blend := regression.blend:
        slopes = [_member_slopes(member, regression.mean) for member in blend.members]
        return np.array(blend.weights) @ slopes * regression.scale
    if regression.kernel is None:
        return regression.coefficients @ regression.rotation @ regression.basis
    landmarks = regression.kernel.landmarks
    points = landmarks[:: len(landmarks) // _MOST_POINTS + 1] * regression.scale + regression.mean
    steps = np.diag(_STEP * band_deviations(regression))
    slopes = [
        (locate(regression, point + steps).estimate - locate(regression, point[None]).estimate) for point in points
    ]
    return np.mean(slopes, axis=0) / _STEP


def band_deviations(regression: Regression) -> np.ndarray:
    """The units of `band_weights`."""
    return regression.scale * (regression.kernel.landmarks.std(axis=0) if regression.kernel else 1)


def importance_in_projection(regression: Regression) -> np.ndarray:
    """VIP, for PLS, whose basis is its weight vectors. Its squares average 1."""
    explained = regression.coefficients**2
    return np.sqrt(regression.mean.size * explained @ regression.basis**2 / explained.sum())


def _member_slopes(member: Member, mean: np.ndarray) -> np.ndarray:
    """For one unit of each band. The slope of a normalisation is taken at the mean spectrum."""
    along_axes = member.coefficients
    if (landmarks := member.landmarks) is not None:
        points = landmarks[:: len(landmarks) // _MOST_POINTS + 1]
        values = [
            PROFILES[KERNEL](exponents_between(points + step, landmarks)).mean(axis=0) @ member.coefficients
            for step in _STEP * np.eye(len(member.axes) + 1, len(member.axes), -1)
        ]
        along_axes = (np.array(values[1:]) - values[0]) / _STEP
    slopes = along_axes @ member.axes
    if not member.normalises or not np.ptp(mean):
        return slopes
    shape = (mean - mean.mean()) / mean.std()
    return (slopes - shape * (slopes @ shape) / shape.size) / mean.std()
