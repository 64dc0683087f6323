"""The error scale s(x) over the latent space: a part that is learnt, and one that grows away from the training spectra.

Residuals cannot teach the second, because there are none out there.
"""

from dataclasses import dataclass

import numpy as np

from lvraster.errors import require
from lvraster.intervals.novelty import NoveltyLimits
from lvraster.latent.regression import Position
from lvraster.loops.curves import sum_of_curves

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


def scale_terms(position: Position, with_distances: bool = False) -> np.ndarray:
    """What the learnt scale depends on, a row each: the prediction, log T² and log Q if asked for, and each score."""
    distances = [np.log(np.maximum(position.distances[:2], 1e-30))] if with_distances else []
    return np.vstack([position.estimate, *distances, position.scores])


@dataclass(frozen=True, eq=False)
class ErrorScale:
    """A learnt factor and its `growth`. The factor's log is a sum of piecewise-linear curves, one for each term.

    `knots` and `heights` are (terms, knots), and curves are flat beyond their outer knots. The sum is held within
    `limits`, so that no combination of terms unseen in training can give an absurd width. Models of format 1 have
    no growth, and curves in the distances instead.
    """

    knots: np.ndarray
    heights: np.ndarray
    limits: np.ndarray
    growth: Growth | None = None

    def __post_init__(self) -> None:
        require(
            self.knots.ndim == 2 and self.knots.shape == self.heights.shape and self.limits.shape == (2,),
            "the error scale's arrays do not fit together",
        )

    @classmethod
    def constant(cls) -> "ErrorScale":
        return cls(np.zeros((0, 2)), np.zeros((0, 2)), np.zeros(2))

    @property
    def is_constant(self) -> bool:
        return self.growth is None and not self.knots.size

    @property
    def n_scores(self) -> int:
        return len(self.knots) - (1 if self.growth else 3)

    def __call__(self, position: Position) -> np.ndarray:
        learnt = self.learnt(position)
        return self.growth(position, learnt) if self.growth else learnt

    def learnt(self, position: Position) -> np.ndarray:
        terms = scale_terms(position, with_distances=self.growth is None)[: len(self.knots)]
        return np.exp(np.clip(sum_of_curves(terms, self.knots, self.heights), *self.limits.tolist()))
