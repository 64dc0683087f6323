"""Distances and areas on the ground, in units of a map's pixels."""

import numpy as np

from lvraster.scenes.grid import Grid, is_geographic


class Ground:
    """`steps` are the lengths of a pixel's sides, across and down, at the middle of the map. Their product is 1."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._in_degrees = grid, is_geographic(grid.crs)
        t, shrink = grid.transform, self.areas(*np.divide(grid.shape, 2))
        steps = np.hypot([t.a * shrink, t.b * shrink], [t.d, t.e])
        self.steps = steps / np.sqrt(steps.prod())

    def areas(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray | float:
        """Of the pixels around these positions, up to a factor."""
        return np.cos(np.radians(self._grid.to_map(rows, columns)[1])) if self._in_degrees else 1.0

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.array([columns * self.steps[0], rows * self.steps[1]])
