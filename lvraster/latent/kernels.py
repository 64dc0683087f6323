"""Stationary kernels. Each takes `exponents`, -d²/2 for a distance d in kernel widths, and may overwrite them."""

from collections.abc import Callable

import numpy as np


def _rbf(exponents: np.ndarray) -> np.ndarray:
    return np.exp(exponents, out=exponents)


def _cauchy(exponents: np.ndarray) -> np.ndarray:
    return np.divide(0.5, np.subtract(0.5, exponents, out=exponents), out=exponents)


def _matern32(exponents: np.ndarray) -> np.ndarray:
    reach = _distances(exponents, 3)
    decay = np.exp(-reach)
    reach += 1
    return np.multiply(reach, decay, out=reach)


def _matern52(exponents: np.ndarray) -> np.ndarray:
    reach = _distances(exponents, 5)
    return (1 + reach + reach * reach / 3) * np.exp(-reach)


def _distances(exponents: np.ndarray, factor: int) -> np.ndarray:
    """√factor · d. Rounding can leave a zero distance's square slightly negative."""
    exponents *= 2 * factor
    return np.sqrt(np.abs(exponents, out=exponents), out=exponents)


PROFILES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "rbf": _rbf,
    "anisotropic_rbf": _rbf,
    "cauchy": _cauchy,
    "matern": _matern32,
    "matern52": _matern52,
}


def exponents_between(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    exponents = rows @ others.T
    exponents -= np.square(rows).sum(axis=1)[:, None] / 2
    exponents -= np.square(others).sum(axis=1) / 2
    return exponents


def centre_kernel(values: np.ndarray, training_mean: np.ndarray) -> np.ndarray:
    centred = values - training_mean
    centred -= centred.mean(axis=1, keepdims=True)
    return centred
