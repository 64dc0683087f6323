"""A zone's pixels, condensed into a few patches.

Each pixel has a place in two planes: on the ground, and by its likeness to other spectra. A patch keeps the weight of
its pixels, and their centre and spread in both planes. Those come from sums, so a zone can be gathered piece by piece.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lvraster.scenes.grid import Grid, is_geographic


@dataclass(frozen=True, eq=False)
class Patches:
    """`sums` has a column for each patch: the weight, its square, and in each plane the weighted x, y and x² + y²."""

    sums: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, places: Sequence[np.ndarray], labels: np.ndarray) -> "Patches":
        """The patches of pixels at (planes, x and y, pixels) `places`. Pixels with one label form a patch."""
        moments = [weights * term for x, y in places for term in (x, y, x * x + y * y)]
        return cls._summed([weights, weights**2, *moments], labels)

    @classmethod
    def _summed(cls, terms: list[np.ndarray], labels: np.ndarray) -> "Patches":
        sums = np.array([np.bincount(labels, term) for term in terms], float)
        return cls(sums[:, sums[0] > 0])

    @classmethod
    def joined(cls, parts: list["Patches"]) -> "Patches":
        return cls(np.hstack([np.empty((8, 0)), *(part.sums for part in parts)]))

    def __len__(self) -> int:
        return self.sums.shape[1]

    def __getitem__(self, chosen: np.ndarray) -> "Patches":
        return Patches(self.sums[:, chosen])

    def merged(self, labels: np.ndarray) -> "Patches":
        return self._summed(list(self.sums), labels)

    def times(self, factor: float) -> "Patches":
        return Patches(self.sums * np.r_[factor, factor**2, [factor] * 6][:, None])

    @property
    def weights(self) -> np.ndarray:
        return self.sums[0]

    @property
    def effective_pixels(self) -> float:
        """How many pixels of equal weight would average independent errors as well."""
        return float(self.weights.sum() ** 2 / self.sums[1].sum())

    @property
    def centres(self) -> np.ndarray:
        """(planes, x and y, patches)."""
        return self._means[:, :2]

    @property
    def spreads(self) -> np.ndarray:
        """(planes, patches): the variance along an axis."""
        return np.maximum(self._means[:, 2] - np.square(self.centres).sum(axis=1), 0) / 2

    @property
    def _means(self) -> np.ndarray:
        return (self.sums[2:] / self.weights).reshape(2, 3, len(self))


class Ground:
    """`steps` are the lengths of a pixel's sides, across and down, at the middle of the map. Their product is 1."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._in_degrees = grid, is_geographic(grid.crs)
        t, shrink = grid.transform, self.areas(*np.divide(grid.shape, 2))
        steps = np.hypot([t.a * shrink, t.b * shrink], [t.d, t.e])
        self.steps = steps / np.sqrt(steps.prod())

    def areas(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray | float:
        """The areas of the pixels around these positions, up to a factor."""
        return np.cos(np.radians(self._grid.to_map(rows, columns)[1])) if self._in_degrees else 1.0

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.array([columns * self.steps[0], rows * self.steps[1]])
