"""Stationary kernels as functions of squared distance, measured in kernel widths.

Each returns k - 1 and overwrites its argument. Centring removes the constant anyway, and without it a wide
kernel, whose values all lie near 1, keeps its digits in float32.
"""

from collections.abc import Callable

import numpy as np


def _rbf(squared: np.ndarray) -> np.ndarray:
    squared *= -0.5
    return np.expm1(squared, out=squared)


def _cauchy(squared: np.ndarray) -> np.ndarray:
    return np.divide(squared, -1 - squared, out=squared)


def _matern32(squared: np.ndarray) -> np.ndarray:
    reach = _root(squared, 3)
    return _decayed(reach, reach)


def _matern52(squared: np.ndarray) -> np.ndarray:
    reach = _root(squared, 5)
    return _decayed(reach + reach * reach / 3, reach)


def _root(squared: np.ndarray, factor: int) -> np.ndarray:
    squared *= factor
    # Rounding can leave a zero distance slightly negative.
    return np.sqrt(np.abs(squared, out=squared), out=squared)


def _decayed(polynomial: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """(1 + polynomial) · exp(-reach) - 1."""
    decay = np.negative(reach)
    np.expm1(decay, out=decay)
    result = decay + 1
    result *= polynomial
    result += decay
    return result


PROFILES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "rbf": _rbf,
    "anisotropic_rbf": _rbf,
    "cauchy": _cauchy,
    "matern": _matern32,
    "matern52": _matern52,
}


def squared_distances(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    squared = -2 * rows @ others.T
    squared += np.square(rows).sum(axis=1)[:, None]
    squared += np.square(others).sum(axis=1)
    return squared
