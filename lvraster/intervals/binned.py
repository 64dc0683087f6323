"""The method of Duma et al.: residual quantiles in equal-width bins along each latent variable."""

from dataclasses import dataclass

import numpy as np

from lvraster.errors import require
from lvraster.intervals.conformal import tail_level
from lvraster.latent.regression import Position


@dataclass(frozen=True, eq=False)
class BinnedWidths:
    """`edges` is (LVs, bins - 1), the end bins being open; `quantiles` is (2 sides, LVs, bins)."""

    edges: np.ndarray
    quantiles: np.ndarray
    weights: np.ndarray

    def __post_init__(self) -> None:
        require(
            self.edges.ndim == 2
            and self.weights.shape == self.edges.shape[:1]
            and self.quantiles.shape == (2, len(self.edges), self.edges.shape[1] + 1),
            "the bins' arrays do not fit together",
        )

    @property
    def n_scores(self) -> int:
        return len(self.edges)

    def reach(self, position: Position, scale: np.ndarray) -> np.ndarray:
        """How far the interval extends below and above each estimate, as two rows. Bins need no error scale."""
        total = np.zeros((2, position.estimate.size))
        for lv, weight in enumerate(self.weights):
            total += (weight * self.quantiles[:, lv]).take(bin_of(position.scores[lv], self.edges[lv]), axis=1)
        return total


def fit_bins(
    scores: np.ndarray, residuals: np.ndarray, explained: np.ndarray, n_bins: int, level: float, asymmetric: bool
) -> BinnedWidths:
    """Bin the (LVs, rows) calibration scores of the first ``len(explained)`` latent variables."""
    sides = np.stack([-residuals, residuals] if asymmetric else [np.abs(residuals)] * 2)
    edges = np.array([inner_edges(score, n_bins) for score in scores[: explained.size]])
    quantiles = np.empty((2, explained.size, n_bins))
    for lv in range(explained.size):
        bins = bin_of(scores[lv], edges[lv])
        filled = np.unique(bins)
        own = np.array([np.quantile(sides[:, bins == b], tail_level(level, asymmetric), axis=1) for b in filled])
        for index in range(n_bins):
            distance = np.abs(filled - index)
            quantiles[:, lv, index] = own[distance == distance.min()].max(axis=0)
    return BinnedWidths(edges, np.maximum(quantiles, 0), explained / explained.sum())


def inner_edges(score: np.ndarray, n_bins: int) -> np.ndarray:
    return np.linspace(score.min(), score.max(), n_bins + 1)[1:-1]


def bin_of(score: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Bins are closed on the left."""
    return np.searchsorted(edges, score, side="right")
