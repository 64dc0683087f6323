"""The ground that one measured row stands for."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import require

# Up to this ratio of sides, one window is near enough to every plot.
_ALIKE = 2.5


@dataclass(frozen=True)
class PlotSize:
    """Sides, in metres, of squares as large as the plots: the median, and the 10th and 90th percentiles."""

    typical: float
    small: float
    large: float

    def __post_init__(self) -> None:
        require(0 <= self.small <= self.typical <= self.large < np.inf, "the plots' sizes are out of order")

    @classmethod
    def of(cls, sides: ArrayLike | None, count: int) -> "PlotSize | None":
        """The size of plots with one side, or one for each of `count` rows. Points have a side of 0."""
        if sides is None:
            return None
        values = np.asarray(sides)
        require(
            values.dtype.kind in "iuf" and values.size in (1, count) and np.all((values >= 0) & (values < np.inf)),
            f"plot_size must be a plot's side in metres, as one number or one for each of the {count} rows.",
        )
        small, typical, large = np.quantile(values, [0.1, 0.5, 0.9], method="nearest").astype(float).tolist()
        return cls(typical, typical, typical) if large <= _ALIKE * small else cls(typical, small, large)

    @property
    def is_uniform(self) -> bool:
        return self.small == self.large

    def __str__(self) -> str:
        if self.is_uniform:
            return f"about {metres(self.typical)} × {metres(self.typical)} m"
        return f"{metres(self.small)} to {metres(self.large)} m across"


def metres(length: float) -> str:
    """A length to three digits.

    >>> metres(4.4311), metres(1234.5)
    ('4.43', '1230')
    """
    return f"{float(f'{length:.3g}'):g}"
