"""How far a spectrum lies from those that the model knows."""

from dataclasses import dataclass

import numpy as np

from lvraster.errors import require
from lvraster.intervals.conformal import conformal_quantile
from lvraster.latent.regression import Position

# The shares of ordinary rows that may be novel by T² or Q, in the leading plane, and by a blend's doubt. They overlap.
_FALSE_ALARMS, _FALSE_ALARMS_IN_PLANE, _FALSE_ALARMS_BY_DOUBT = 0.007, 0.01, 0.005
# One stray training row must not switch novelty off, so a limit is at most this many times the 97th percentile.
_MOST_STRETCH, _MOST_STRETCH_IN_PLANE = 5, 2


@dataclass(frozen=True)
class NoveltyLimits:
    """The distances beyond which a spectrum is novel.

    A few odd training rows stretch the limits of T² and Q far enough to let another land cover through. The
    leading plane, where such covers differ most, has fewer outliers, and so gets a limit of its own. A blend's
    doubt has one too, because its members see what T² and Q may not, such as noise in a derivative.
    """

    t2: float
    q: float
    plane: float
    doubt: float | None = None

    def __post_init__(self) -> None:
        require(
            min(self.t2, self.q, self.plane, 1 if self.doubt is None else self.doubt) > 0,
            "novelty limits must be positive",
        )

    def __call__(self, position: Position) -> np.ndarray:
        t2, q, plane = position.distances
        novelty = np.maximum(np.maximum(t2 / self.t2, q / self.q), plane / self.plane)
        return novelty if self.doubt is None else np.maximum(novelty, position.doubt / self.doubt)


def fit_limits(held_out: Position, groups: np.ndarray) -> NoveltyLimits:
    """The limits that about 1 % of held-out rows exceed. With too few groups, they are the largest values seen."""

    def limit(values: np.ndarray, false_alarms: float, most_stretch: float) -> float:
        cap = most_stretch * np.quantile(values, 0.97, method="lower")
        return float(min(conformal_quantile(values, groups, 1 - false_alarms), values.max(), cap))

    t2, q, plane = np.maximum(held_out.distances, 1e-30)
    usual_t2, usual_q = np.quantile([t2, q], 0.95, axis=1).tolist()
    both = limit(np.maximum(t2 / usual_t2, q / usual_q), _FALSE_ALARMS, _MOST_STRETCH)
    in_plane = limit(plane, _FALSE_ALARMS_IN_PLANE, _MOST_STRETCH_IN_PLANE)
    # Doubt that is small beside the noise makes no spectrum strange, however rare it is.
    doubt = max(limit(held_out.doubt, _FALSE_ALARMS_BY_DOUBT, _MOST_STRETCH), 1) if held_out.doubt.any() else None
    return NoveltyLimits(usual_t2 * both, usual_q * both, in_plane, doubt)
