"""The measured quantity: its name, its physical bounds, and the scale on which it is modelled."""

from dataclasses import dataclass, replace

import numpy as np

from lvraster.errors import require, require_choice


@dataclass(frozen=True)
class Target:
    name: str
    unit: str | None
    transform: str | None
    lower_bound: float | None
    upper_bound: float | None
    training_min: float | None
    training_max: float | None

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

    def check(self, y: np.ndarray) -> None:
        """Refuse measurements that the bounds or the transform rule out."""
        low, high = self._bounds
        require(
            low <= y.min() and y.max() <= high,
            f"{self.name} runs from {y.min():g} to {y.max():g}, outside its bounds of {low:g} to {high:g}. "
            "Correct the values or the bounds.",
        )
        require(
            self.transform is None or y.min() > 0 or (self.transform == "sqrt" and y.min() == 0),
            f"The {self.transform} transform cannot take {self.name}'s smallest value, {y.min():g}. "
            "Use log for positive values, sqrt where there are zeros, or no transform.",
        )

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
