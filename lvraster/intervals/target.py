"""The measured quantity: its name, its physical bounds, and the scale on which it is modelled."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from lvraster.errors import require, require_choice, warn

# As a share of the largest value: a little more than float32 rounds away.
_ROUNDING = 3e-7
# Fractions and percentages pile up at their top if this share of the rows, and three, lie within 1 % of it.
_PILE = 0.03


@dataclass(frozen=True)
class Target:
    """Bounds that were `inferred` from the measurements give way to new ones. Those that the user gave never do."""

    name: str
    unit: str | None
    transform: str | None
    lower_bound: float | None
    upper_bound: float | None
    training_min: float | None
    training_max: float | None
    inferred: bool = False

    def __post_init__(self) -> None:
        require_choice("transform", self.transform, (None, "log", "sqrt"))
        low, high = self._bounds
        require(low < high, f"The lower bound {low:g} must lie below the upper bound {high:g}.")

    @property
    def label(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def is_plain(self) -> bool:
        return self.transform is None and self.lower_bound is None and self.upper_bound is None

    @property
    def _bounds(self) -> tuple[float, float]:
        low = -np.inf if self.lower_bound is None else self.lower_bound
        return low, np.inf if self.upper_bound is None else self.upper_bound

    @property
    def training_range(self) -> np.ndarray:
        """Endless where it is unknown."""
        known = self.training_min is not None and self.training_max is not None
        return np.array([self.training_min, self.training_max] if known else [-np.inf, np.inf])

    def also_trained_on(self, y: np.ndarray) -> "Target":
        values = [*y.tolist(), *(end for end in (self.training_min, self.training_max) if end is not None)]
        return replace(self, training_min=min(values), training_max=max(values))

    def with_natural_bounds(self, y: np.ndarray) -> "Target":
        """Bounded at zero if `y` is never negative, and also at 1 or 100 if it piles up there."""
        slack = _ROUNDING * np.abs(y).max()
        if y.min() < -slack:
            return self
        top = 1.0 if y.max() <= 1 + slack else 100.0
        piles_up = y.max() <= top + slack and np.sum(y >= 0.99 * top) >= max(_PILE * y.size, 3)
        return replace(self, lower_bound=0.0, upper_bound=top if piles_up else None, inferred=True)

    def without_natural_bounds(self) -> "Target":
        return replace(self, lower_bound=None, upper_bound=None, inferred=False) if self.inferred else self

    def admitting(self, y: np.ndarray) -> "Target":
        """This target, less any inferred bound that the new measurements contradict."""
        if not self.inferred:
            return self
        (low, high), y = self._bounds, self.snapped(y)
        lower, upper = self.lower_bound if y.min() >= low else None, self.upper_bound if y.max() <= high else None
        if (lower, upper) != (self.lower_bound, self.upper_bound):
            warn(f"{self.name} runs from {y.min():g} to {y.max():g} here, so an inferred bound is removed.")
        return replace(self, lower_bound=lower, upper_bound=upper, inferred=(lower, upper) != (None, None))

    def warn_of_far_limits(self, limits: Iterable[float]) -> None:
        """Such a limit may be in another unit, and no plot has shown how often it is exceeded."""
        low, high = self.training_range
        if far := [f"{limit:g}" for limit in limits if not low <= limit <= high]:
            warn(
                f"--above {', '.join(far)} lies beyond the measurements of {self.label}, which run from {low:.3g} to "
                f"{high:.3g}, so its chance is extrapolated. Check its unit."
            )

    def snapped(self, y: np.ndarray) -> np.ndarray:
        """The measurements, with any that only rounding has put beyond a bound set on it."""
        low, high = self._bounds
        within = np.clip(y, max(low, 0) if self.transform == "sqrt" else low, high)
        return np.where(np.abs(y - within) <= _ROUNDING * np.abs(y).max(), within, y)

    def checked(self, y: np.ndarray) -> np.ndarray:
        """The `snapped` measurements, unless the bounds or the transform rule them out."""
        (low, high), y = self._bounds, self.snapped(y)
        require(
            low <= y.min() and y.max() <= high,
            f"{self.name} runs from {y.min():.9g} to {y.max():.9g}, outside its bounds of {low:g} to {high:g}. "
            "Correct the values or the bounds.",
        )
        require(
            self.transform is None or y.min() > 0 or (self.transform == "sqrt" and y.min() == 0),
            f"The {self.transform} transform cannot take {self.name}'s smallest value, {y.min():g}. "
            "Use log for positive values, sqrt where there are zeros, or no transform.",
        )
        return y

    def at_bound(self, y: np.ndarray) -> np.ndarray:
        """-1 for measurements at the lower bound, 1 for those at the upper, and 0 for the rest."""
        low, high = self._bounds
        return (y >= high).astype(int) - (y <= low)

    def forward(self, y: np.ndarray) -> np.ndarray:
        if self.transform is None:
            return y
        with np.errstate(divide="ignore"):
            return (np.log if self.transform == "log" else np.sqrt)(np.maximum(y, 0))

    def clip(self, modelled: np.ndarray) -> np.ndarray:
        """Bring values on the modelled scale within the bounds."""
        low, high = self.forward(np.array(self._bounds))
        return np.clip(modelled, float(low), float(high))

    def backward(self, modelled: np.ndarray) -> np.ndarray:
        if self.transform == "log":
            # A wild spectrum must give a huge number, not an infinity that would read as no data.
            modelled = np.exp(np.minimum(modelled, 80.0))
        elif self.transform == "sqrt":
            modelled = np.square(np.maximum(modelled, 0))
        return np.clip(modelled, *self._bounds)

    def residuals(self, observed: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        """Errors on the modelled scale. The estimate is clipped first, as it is in a prediction."""
        return self.forward(observed) - self.clip(estimate)
