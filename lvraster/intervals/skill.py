"""How well predictions match measurements."""

from dataclasses import dataclass

import numpy as np

from lvraster.intervals.conformal import group_weights


@dataclass(frozen=True)
class Skill:
    rmse: float
    r2: float
    is_real: bool

    @classmethod
    def of(cls, observed: np.ndarray, predicted: np.ndarray, groups: np.ndarray) -> "Skill":
        """A modest R² counts only if it beats the mean beyond chance; selection alone can buy that much."""
        squared = np.square(predicted - observed)
        r2 = float(1 - squared.mean() / observed.var()) if np.ptp(observed) else np.nan
        index = np.unique(groups, return_inverse=True)[1]
        gain = np.bincount(index, group_weights(groups) * (np.square(observed - observed.mean()) - squared))
        is_real = r2 >= 0.4 or (r2 >= 0.1 and gain.mean() > 1.64 * gain.std() / np.sqrt(gain.size))
        return cls(float(np.sqrt(squared.mean())), r2, bool(is_real))
