"""How far a spectrum lies from those that the model knows."""

from dataclasses import dataclass

import numpy as np

from lvraster.errors import require
from lvraster.intervals.conformal import conformal_quantile
from lvraster.latent.regression import Position

_ORDINARY_SHARE = 0.99


@dataclass(frozen=True)
class NoveltyLimits:
    """The T² and the Q beyond which a spectrum is novel."""

    t2: float
    q: float

    def __post_init__(self) -> None:
        require(self.t2 > 0 and self.q > 0, "novelty limits must be positive")

    def __call__(self, position: Position) -> np.ndarray:
        t2, q = position.distances
        return np.maximum(t2 / self.t2, q / self.q)


def fit_limits(held_out: Position, groups: np.ndarray) -> NoveltyLimits:
    """Limits that about 1 % of new rows exceed, either one; with under 99 groups, the largest values seen."""
    t2, q = np.maximum(np.quantile(held_out.distances, 0.95, axis=1), 1e-30)
    # Where the basis spans all bands, Q is only rounding error, and must not decide anything.
    q = max(q, 1e-5 * t2) if q < 1e-8 * t2 else q
    novelty = NoveltyLimits(float(t2), float(q))(held_out)
    stretch = min(conformal_quantile(novelty, groups, _ORDINARY_SHARE), novelty.max())
    return NoveltyLimits(float(t2 * stretch), float(q * stretch))
