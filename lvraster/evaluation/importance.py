"""Which bands a regression leans on."""

import numpy as np

from lvraster.latent.projection import locate
from lvraster.latent.regression import Regression

_STEP = 1e-4
_MOST_POINTS = 40


def band_weights(regression: Regression) -> np.ndarray:
    """The change in the prediction for one unit of each standardised band.

    A linear model's are its coefficients. A kernel model's vary, and are averaged over some training spectra.
    """
    if regression.kernel is None:
        return regression.coefficients @ regression.rotation @ regression.basis
    landmarks = regression.kernel.landmarks
    points = landmarks[:: len(landmarks) // _MOST_POINTS + 1] * regression.scale + regression.mean
    steps = np.diag(_STEP * landmarks.std(axis=0) * regression.scale)
    slopes = [
        (locate(regression, point + steps).estimate - locate(regression, point[None]).estimate) for point in points
    ]
    return np.mean(slopes, axis=0) / _STEP
