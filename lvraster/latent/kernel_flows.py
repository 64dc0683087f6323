"""Kernel Flows: one RBF width for each band, learnt by stochastic descent (Duma et al. 2024).

The loss is the leave-one-out error on a random batch, as in the authors' later work. It is taken for kernel
ridge regression, the limit of K-PLS with all components, because its gradient has a closed form.
"""

import numpy as np

from lvraster.latent.kernels import exponents_between

_STEPS = 120
_BATCH = 128
_RATE = 0.04


def learn_widths(rows: np.ndarray, y: np.ndarray, ridge: float, rng: np.random.Generator) -> np.ndarray:
    """Factors on each band's width, starting from rows that are already in units of a common width."""
    log_widths, momentum, power = np.zeros((3, rows.shape[1]))
    for step in range(1, _STEPS + 1):
        batch = rng.permutation(len(y))[:_BATCH]
        _, gradient = loss_and_gradient(rows[batch] / np.exp(log_widths), y[batch], max(ridge, 1e-6))
        momentum += 0.1 * (gradient - momentum)
        power += 0.01 * (gradient**2 - power)
        # Adam, with a floor that keeps bands of no consequence from wandering.
        spread = np.sqrt(power / (1 - 0.99**step))
        log_widths -= _RATE * momentum / (1 - 0.9**step) / (spread + 0.1 * spread.mean() + 1e-300)
    return np.exp(log_widths)


def loss_and_gradient(rows: np.ndarray, y: np.ndarray, ridge: float) -> tuple[float, np.ndarray]:
    """The summed squared leave-one-out error, and its gradient in the logarithms of the widths."""
    kernel = np.exp(exponents_between(rows, rows))
    inverse = np.linalg.inv(kernel + ridge * np.eye(len(y)))
    dual, diagonal = inverse @ y, np.diag(inverse)
    errors = dual / diagonal
    by_kernel = (inverse * (errors**2 / diagonal)) @ inverse - np.outer(inverse @ (errors / diagonal), dual)
    pull = (by_kernel + by_kernel.T) * kernel
    gradient = 2 * (pull.sum(axis=1) @ rows**2 - np.sum(rows * (pull @ rows), axis=0))
    return float(errors @ errors), gradient
