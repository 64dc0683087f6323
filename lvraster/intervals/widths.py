"""The rule by which intervals are made, and the widths that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lvraster.errors import is_count, require, require_choice
from lvraster.intervals.binned import BinnedWidths
from lvraster.intervals.conformal import tail_level
from lvraster.latent.regression import Position

Quantile = Callable[[np.ndarray, np.ndarray, float], float]


@dataclass(frozen=True)
class IntervalRule:
    """How widths are made. `n_bins` and `n_components` concern binned intervals alone."""

    method: str
    level: float
    asymmetric: bool
    n_bins: int
    n_components: int | None

    def __post_init__(self) -> None:
        require_choice("intervals", self.method, ("adaptive", "binned", "global"))
        require(0 < self.level < 1, f"The level is {self.level:g}, but must lie between 0 and 1, as 0.95 does.")
        require(
            is_count(self.n_bins) and self.n_bins <= 1000,
            f"The number of bins is {self.n_bins}, but must be 1 to 1000.",
        )
        require(
            self.n_components is None or is_count(self.n_components), "Intervals need a whole number of components."
        )

    @property
    def percent(self) -> str:
        return f"{self.level * 100:g} %"

    def sides(self, quantile: Quantile, ratios: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """The factors below and above, from residuals divided by a scale that was not fitted on them."""
        sides = (-ratios, ratios) if self.asymmetric else (np.abs(ratios),) * 2
        return np.maximum([quantile(side, groups, tail_level(self.level, self.asymmetric)) for side in sides], 0.0)


@dataclass(frozen=True)
class Factors:
    """What the error scale is multiplied by, for each side of the interval."""

    below: float
    above: float

    def __post_init__(self) -> None:
        require(self.below >= 0 and self.above >= 0, "interval factors cannot be negative")

    @property
    def n_scores(self) -> int:
        return 0

    def reach(self, position: Position, scale: np.ndarray) -> np.ndarray:
        """How far the interval extends below and above each estimate, as two rows."""
        return np.outer([self.below, self.above], scale)


Widths = BinnedWidths | Factors
