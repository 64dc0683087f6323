"""The line that corrects a model at a new site, and the doubt about it, from as few as three plots.

residual = offset + slope · (estimate - centre) + noise · spread · ε. Three conjugate priors say how far the site may
have shifted, and the plots weigh them by their evidence.
"""

import math
from dataclasses import dataclass

import numpy as np

from lvraster.errors import require
from lvraster.latent.regression import Correction


@dataclass(frozen=True)
class _Prior:
    """Deviations of the offset and slope, and the noise with its degrees of freedom. Sizes are in typical errors."""

    chance: float
    offset: float
    slope: float
    noise: float
    freedom: float


# No shift; the shift of a usual new site; and another instrument or method altogether.
_PRIORS = (_Prior(1, 0.2, 0.03, 1, 20), _Prior(1, 3, 0.3, 1.3, 3), _Prior(0.15, 20, 0.5, 2, 2))
# With no typical error to go by, the plots alone tell the offset and the noise.
_IGNORANCE = (_Prior(1, 1e3, 0.3, 1, 0),)
# Such errors have heavier tails than normal ones, so a few of them tell their variance less well.
_EXCESS_KURTOSIS = 1.5
FLATTEST = 0.05


@dataclass(frozen=True, eq=False)
class Line:
    """`covariance` is of the offset and the slope. Errors follow Student's distribution with this `freedom`."""

    centre: float
    offset: float
    slope: float
    covariance: np.ndarray
    noise: float
    freedom: float

    def __post_init__(self) -> None:
        require(
            self.covariance.shape == (2, 2) and self.noise > 0 and self.freedom > 0 and self.slope > -1,
            "the adaptation's line is malformed",
        )

    def correct(self, estimate: np.ndarray) -> np.ndarray:
        return estimate + self.offset + self.slope * (estimate - self.centre)

    def correction(self, anchors: np.ndarray) -> Correction:
        return Correction(self.offset - self.slope * self.centre, 1 + self.slope, anchors)

    def undo(self, corrected: np.ndarray) -> np.ndarray:
        return self.centre + (corrected - self.centre - self.offset) / (1 + self.slope)

    def deviation(self, estimate: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The standard deviation of a new measurement about the corrected estimate."""
        lever, ((of_offset, shared), (_, of_slope)) = estimate - self.centre, self.covariance.tolist()
        return np.sqrt(np.square(self.noise * spread) + of_offset + lever * (2 * shared + lever * of_slope))


def fit_line(
    estimate: np.ndarray, measured: np.ndarray, spread: np.ndarray, shares: np.ndarray, typical_error: float | None
) -> Line:
    """`shares` sum to 1 over each plot's rows. `typical_error` is the model's own, at a spread of 1."""
    weights, residuals = shares / spread**2, measured - estimate
    centre = float(np.average(estimate, weights=weights))
    design = np.array([np.ones(estimate.size), estimate - centre]) * np.sqrt(weights)
    floor = 1e-9 * (np.abs(measured).max() or 1)
    unit = max(typical_error or float(residuals.std()), floor)
    priors = _IGNORANCE if typical_error is None else _PRIORS
    results = [_posterior(prior, unit, design, residuals * np.sqrt(weights), shares.sum(), floor) for prior in priors]
    evidence, means, covariances, variances, freedoms = map(np.array, zip(*results, strict=True))
    chances = np.exp(evidence - evidence.max())
    chances /= chances.sum()
    offset, slope = mean = chances @ means
    covariance = np.tensordot(chances, covariances, 1) + (means - mean).T * chances @ (means - mean)
    freedom = 1 / (chances @ (1 / freedoms))
    # A map is never turned upside down. What the slope is then denied counts as noise.
    allowed = max(float(slope), FLATTEST - 1)
    variance = chances @ variances + (allowed - slope) ** 2 * np.square(design[1]).sum() / shares.sum()
    return Line(centre, float(offset), allowed, covariance, math.sqrt(variance), float(freedom))


def _posterior(
    prior: _Prior, unit: float, design: np.ndarray, response: np.ndarray, count: float, floor: float
) -> tuple[float, np.ndarray, np.ndarray, float, float]:
    """The log of its chance, the line's mean and covariance, the noise's variance, and the degrees of freedom."""
    variance = (prior.noise * unit) ** 2
    before = variance / np.array([prior.offset * unit, prior.slope]) ** 2
    inverse = np.linalg.inv(design @ design.T + np.diag(before))
    mean = inverse @ design @ response
    squares = prior.freedom * variance + np.square(response - mean @ design).sum() + before @ mean**2 + floor**2
    if not prior.freedom:
        # With no prior to lean on, the offset uses up one plot.
        variance = squares / (count - 1)
        return 0.0, mean, inverse * variance, variance, 2 / (2 / (count - 1) + _EXCESS_KURTOSIS / count)
    freedom = prior.freedom + count
    evidence = (
        math.log(prior.chance)
        + (np.log(before).sum() + np.linalg.slogdet(inverse)[1]) / 2
        + (math.lgamma(freedom / 2) - freedom / 2 * math.log(squares))
        - (math.lgamma(prior.freedom / 2) - prior.freedom / 2 * math.log(prior.freedom * variance))
    )
    return evidence, mean, inverse * squares / freedom, squares / freedom, freedom
