"""How far a spectrum lies from those that the model knows."""

from dataclasses import dataclass

import numpy as np

from lvraster.errors import require
from lvraster.intervals.conformal import conformal_quantile
from lvraster.latent.regression import Position

# This share of ordinary rows is novel by T² or Q, and as many in the leading plane: about 1 % in all.
_FALSE_ALARMS = 0.007
# One stray training row must not switch novelty off, so a limit is at most this many times the 90th percentile.
_MOST_STRETCH, _MOST_STRETCH_IN_PLANE = 10, 3


@dataclass(frozen=True)
class NoveltyLimits:
    """The distances beyond which a spectrum is novel.

    A few odd training rows stretch the limits of T² and Q far enough to let another land cover through. The
    leading plane, where such covers differ most, has fewer outliers, and so gets a limit of its own.
    """

    t2: float
    q: float
    plane: float

    def __post_init__(self) -> None:
        require(min(self.t2, self.q, self.plane) > 0, "novelty limits must be positive")

    def __call__(self, position: Position) -> np.ndarray:
        t2, q, plane = position.distances
        return np.maximum(np.maximum(t2 / self.t2, q / self.q), plane / self.plane)


def fit_limits(held_out: Position, groups: np.ndarray) -> NoveltyLimits:
    """With too few groups to estimate so rare an event, the limits are the largest values seen."""

    def limit(values: np.ndarray, stretch: float) -> float:
        return float(
            min(conformal_quantile(values, groups, 1 - _FALSE_ALARMS), values.max(), stretch * np.quantile(values, 0.9))
        )

    t2, q, plane = np.maximum(held_out.distances, 1e-30)
    usual_t2, usual_q = np.quantile([t2, q], 0.95, axis=1).tolist()
    stretch = limit(np.maximum(t2 / usual_t2, q / usual_q), _MOST_STRETCH)
    return NoveltyLimits(usual_t2 * stretch, usual_q * stretch, limit(plane, _MOST_STRETCH_IN_PLANE))
