"""The conformal quantile, for single rows and for groups of rows."""

import math

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import LVRasterError

# Forgives binary rounding, as in 20 × 0.95, without ever lowering a rank that is truly needed.
_ROUNDING = 1e-9


def tail_level(level: float, asymmetric: bool) -> float:
    """Asymmetric intervals give half of the misses to each side."""
    return (1 + level) / 2 if asymmetric else level


def rows_needed(level: float, asymmetric: bool = False) -> int:
    """The fewest independent calibration rows that support a level.

    >>> rows_needed(0.95), rows_needed(0.95, asymmetric=True)
    (19, 39)
    """
    level = tail_level(level, asymmetric)
    return max(math.ceil(level / (1 - level) - _ROUNDING), 1)


def require_enough(groups: np.ndarray, level: float, asymmetric: bool, advice: str = "") -> None:
    found, needed = np.unique(groups).size, rows_needed(level, asymmetric)
    if found < needed:
        kind = "rows" if found == groups.size else "groups"
        raise LVRasterError(
            f"{'Asymmetric ' if asymmetric else ''}{level * 100:g} % intervals need at least {needed} "
            f"calibration {kind}, but found {found} sample(s). Add {kind}, or lower the level.{advice}"
        )


def group_weights(groups: np.ndarray) -> np.ndarray:
    """Each group shares a weight of 1 among its rows."""
    _, index, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    return 1 / sizes[index]


def conformal_quantile(values: np.ndarray, groups: np.ndarray, level: float) -> float:
    """The `level` quantile with one more group at infinity. Ungrouped, the ⌈(n+1)·level⌉-th smallest.

    >>> conformal_quantile(np.arange(1.0, 40), np.arange(39), 0.95)
    38.0
    """
    order = np.argsort(values)
    reached = np.cumsum(group_weights(groups)[order])
    rank = np.searchsorted(reached, level * (np.unique(groups).size + 1) - _ROUNDING)
    return float(values[order[rank]]) if rank < values.size else math.inf


def student_quantile(share: ArrayLike, freedom: ArrayLike) -> np.ndarray:
    # SciPy loads slowly, and making a map does not need it.
    from scipy.special import stdtrit

    return stdtrit(freedom, share)
