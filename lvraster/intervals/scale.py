"""The error scale s(x) over the latent space, and the intervals made from it."""

from dataclasses import dataclass

import numpy as np

from lvraster.errors import require
from lvraster.intervals.conformal import conformal_quantile, tail_level
from lvraster.latent.regression import Position

SUMMARY_TERMS = 3


def scale_terms(position: Position) -> np.ndarray:
    """What the scale depends on, a row each: the prediction, log T², log Q and each score."""
    return np.vstack([position.estimate, np.log(np.maximum(position.distances[:2], 1e-30)), position.scores])


@dataclass(frozen=True, eq=False)
class ErrorScale:
    """log s is a sum of piecewise-linear curves, one for each term, each flat beyond its outer knots.

    `knots` and `heights` are (terms, knots). With no terms, s is constant. The sum is held within `limits`,
    so that no combination of terms unseen in training can give an absurd width.
    """

    knots: np.ndarray
    heights: np.ndarray
    limits: np.ndarray

    def __post_init__(self) -> None:
        require(
            self.knots.ndim == 2 and self.knots.shape == self.heights.shape and self.limits.shape == (2,),
            "the error scale's arrays do not fit together",
        )

    @classmethod
    def constant(cls) -> "ErrorScale":
        return cls(np.zeros((0, 2)), np.zeros((0, 2)), np.zeros(2))

    def __call__(self, position: Position) -> np.ndarray:
        terms = scale_terms(position)[: len(self.knots)]
        steps = np.diff(self.knots)
        slopes = np.divide(np.diff(self.heights), steps, out=np.zeros(steps.shape), where=steps > 0)
        knots = self.knots.astype(terms.dtype)
        # Summing clipped ramps is many times faster than searching for each value's segment.
        total = np.full(terms.shape[1], self.heights[:, 0].sum() - np.sum(slopes * knots[:, :-1]))
        ramp = np.empty_like(terms)
        for segment, slope in enumerate(np.ascontiguousarray(slopes.T, terms.dtype)):
            np.clip(terms, knots[:, segment, None], knots[:, segment + 1, None], out=ramp)
            total += np.einsum("t,tp->p", slope, ramp)
        return np.exp(np.clip(total, *self.limits))


@dataclass(frozen=True, eq=False)
class ScaledWidths:
    """Conformal intervals: the error scale times one factor for each side."""

    scale: ErrorScale
    below: float
    above: float

    def __post_init__(self) -> None:
        require(self.below >= 0 and self.above >= 0, "interval factors cannot be negative")

    def reach(self, position: Position) -> np.ndarray:
        """How far the interval extends below and above each estimate, as two rows."""
        return np.outer([self.below, self.above], self.scale(position))


def conformal_factors(ratios: np.ndarray, groups: np.ndarray, level: float, asymmetric: bool) -> list[float]:
    """The factors below and above, from residuals divided by a scale that was not fitted on them."""
    sides = (-ratios, ratios) if asymmetric else (np.abs(ratios),) * 2
    return [max(conformal_quantile(side, groups, tail_level(level, asymmetric)), 0.0) for side in sides]
