"""Standing in for many rows with few, so that a large fit needs little memory."""

from collections.abc import Callable

import numpy as np

from lvraster.latent.kernels import centre_kernel

_BLOCK_ROWS = 4096


def condense(
    rows: np.ndarray, y: np.ndarray, to_features: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Few rows with the same centred cross-products as many, and so the same fit; and the features' mean."""
    shift = to_features(rows[:: len(y) // 256 + 1]).mean(axis=0)
    products, sums = np.zeros((shift.size + 1, shift.size + 1)), np.zeros(shift.size + 1)
    for start in range(0, len(y), _BLOCK_ROWS):
        part = slice(start, start + _BLOCK_ROWS)
        block = np.column_stack([to_features(rows[part]) - shift, y[part]])
        products += block.T @ block
        sums += block.sum(axis=0)
    products -= np.outer(sums, sums) / len(y)
    # Equal column lengths keep a target in large units from swamping the features' digits.
    lengths = np.sqrt(np.maximum(np.diag(products), 1e-300))
    values, vectors = np.linalg.eigh(products / np.outer(lengths, lengths))
    root = (vectors * np.sqrt(np.maximum(values, 0))).T * lengths
    return root[:, :-1], root[:, -1], shift + sums[:-1] / len(y)


def landmark_whitening(among: np.ndarray) -> np.ndarray:
    """Nyström's approximation: this turns kernel values into features whose inner products are the kernel's."""
    values, vectors = np.linalg.eigh(centre_kernel(among, among.mean(axis=0)))
    kept = values > 1e-9 * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])
