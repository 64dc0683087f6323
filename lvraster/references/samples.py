"""Spectra taken from a scene at references."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lvraster.scenes.scene import Scene
from lvraster.tables.table import Columns

_PIXELS_AT_ONCE = 2048


@dataclass(frozen=True, eq=False)
class Samples:
    """One entry for each row. `plots` numbers its reference, and `pixels` counts those that it averages.

    `sizes` has an entry for each plot instead: all of its pixels, or 0 if none of them lies in the scene. So has
    `sides`, the side in metres of a square as large as the plot, which is 0 for a point.
    """

    spectra: np.ndarray
    plots: np.ndarray
    x: np.ndarray
    y: np.ndarray
    columns: Columns
    pixels: np.ndarray
    sizes: np.ndarray
    sides: np.ndarray


def read_pixels(scene: Scene, rows: np.ndarray, columns: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Of pixels that lie close together, a few at a time: which they are, and (pixels, bands), NaN where masked."""
    if not rows.size:
        return
    top, left = int(rows.min()), int(columns.min())
    window = slice(top, int(rows.max()) + 1), slice(left, int(columns.max()) + 1)
    block = scene.read(*window)
    excluded = scene.excluded(window, block)
    for first in range(0, rows.size, _PIXELS_AT_ONCE):
        some = slice(first, first + _PIXELS_AT_ONCE)
        within = rows[some] - top, columns[some] - left
        spectra = block[:, *within].T.astype(float)
        spectra[np.isinf(spectra) | excluded[within][:, None]] = np.nan
        yield some, spectra
