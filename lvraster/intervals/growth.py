"""The part of an interval's width that is given, not learnt: it grows with the distance from the training spectra.

Residuals cannot teach it, because there are none out there.
"""

from dataclasses import dataclass

import numpy as np

from lvraster.errors import require
from lvraster.intervals.novelty import NoveltyLimits
from lvraster.latent.regression import Position

# Extrapolation adds this many times the usual variance for each unit of novelty.
_VARIANCE_PER_NOVELTY = 2


@dataclass(frozen=True)
class Growth:
    """Over held-out training rows, `usual_novelty` is the upper quartile and `usual_scale` the median."""

    limits: NoveltyLimits
    usual_novelty: float
    usual_scale: float

    def __post_init__(self) -> None:
        require(0 <= self.usual_novelty < 1 and self.usual_scale > 0, "the growth of the widths is malformed")

    @classmethod
    def of(cls, limits: NoveltyLimits, held_out: Position, learnt: np.ndarray) -> "Growth":
        usual_novelty = min(float(np.quantile(limits(held_out), 0.75)), 0.9)
        return cls(limits, usual_novelty, float(np.median(learnt * doubt_factor(held_out))))

    def __call__(self, position: Position, learnt: np.ndarray) -> np.ndarray:
        return grown(learnt * doubt_factor(position), self.limits(position), self.usual_novelty, self.usual_scale)


def grown(scale: np.ndarray, novelty: np.ndarray, usual_novelty: float, usual_scale: float) -> np.ndarray:
    """Novelty is a squared distance, so the variance of an extrapolation grows in step with it."""
    excess = np.maximum(novelty - usual_novelty, 0)
    # That errors are small hereabouts was learnt from ordinary spectra, and counts for less as they turn novel.
    floor = np.minimum(excess / (1 - usual_novelty), 1) * usual_scale
    return np.sqrt(np.square(np.maximum(scale, floor)) + _VARIANCE_PER_NOVELTY * usual_scale**2 * excess)


def doubt_factor(position: Position) -> np.ndarray:
    return np.sqrt(1 + position.doubt)
