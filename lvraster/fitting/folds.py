"""Dividing rows so that a group never lands on both sides."""

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import require
from lvraster.model.given_rows import group_codes

FOLDS = 10
FEWEST_TRAINING_GROUPS = 5


def draw_fold_sets(groups: np.ndarray, rng: np.random.Generator) -> list[list[np.ndarray]]:
    """Small tables get several sets of folds, because one set is noisy and more are cheap."""
    repeats = min(max(1200 // groups.size, 1), 5) if np.unique(groups).size > FOLDS else 1
    return [draw_folds(groups, FOLDS, rng) for _ in range(repeats)]


def draw_folds(groups: np.ndarray, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Masks of the held-out rows of each fold; fewer than `count` if there are fewer groups."""
    labels, index = np.unique(groups, return_inverse=True)
    count = min(count, labels.size)
    fold_of = (rng.permutation(labels.size) % count)[index]
    return [fold_of == fold for fold in range(count)]


def draw_groups(groups: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """A mask of the rows of `count` random groups."""
    return np.isin(groups, rng.permutation(np.unique(groups))[:count])


def spatial_blocks(coordinates: ArrayLike, size: float, *, groups: ArrayLike | None = None) -> np.ndarray:
    """Label rows by the square block that they lie in, for use as ``groups``.

    Parameters
    ----------
    coordinates : (rows, 2) array
        Projected x and y.
    size : float
        The side of a block, in the coordinates' unit.
    groups : (rows,) labels, optional
        Plots to keep whole: each goes to the block that holds its centre.

    Examples
    --------
    >>> spatial_blocks([[10, 10], [90, 20], [110, 20]], 100)
    array([0, 0, 1])
    """
    points = np.asarray(coordinates, dtype=float)
    require(
        points.ndim == 2 and points.shape[1] == 2 and np.isfinite(points).all(),
        "Spatial blocks need a finite x and y for every row.",
    )
    require(size > 0, f"The block size is {size:g}, but must be positive.")
    codes = group_codes(groups, len(points))
    centres = np.column_stack([np.bincount(codes, axis) / np.bincount(codes) for axis in points.T])
    return np.unique(np.floor(centres / size), axis=0, return_inverse=True)[1].ravel()[codes]
