"""Spectra taken from a scene at references."""

from dataclasses import dataclass

import numpy as np

from lvraster.scenes.scene import Scene
from lvraster.tables.table import Columns


@dataclass(frozen=True, eq=False)
class Samples:
    """One entry for each row. `plots` numbers its reference, and `pixels` counts those that it averages.

    `sizes` has an entry for each plot instead: all of its pixels, or 0 if none of them lies in the scene.
    """

    spectra: np.ndarray
    plots: np.ndarray
    x: np.ndarray
    y: np.ndarray
    columns: Columns
    pixels: np.ndarray
    sizes: np.ndarray


def read_pixels(scene: Scene, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(pixels, bands) spectra, NaN where masked, for pixels that lie close together."""
    top, left = int(rows.min()), int(columns.min())
    window = slice(top, int(rows.max()) + 1), slice(left, int(columns.max()) + 1)
    block = scene.read(*window)
    spectra = block[:, rows - top, columns - left].T.astype(float)
    spectra[scene.excluded(window, block)[rows - top, columns - left]] = np.nan
    spectra[np.isinf(spectra)] = np.nan
    return spectra
