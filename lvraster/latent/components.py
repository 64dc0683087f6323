"""Extracting latent components from centred features or from a centred kernel matrix.

With a ridge δ, both methods work on K + δI, as Duma et al. do; for features, K is their Gram matrix.
Each gives one result for each ridge, with fewer components than asked for if the data hold no more.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# A component this much weaker than the matrix itself is rounding error.
_NEGLIGIBLE = 1e-13


@dataclass(frozen=True, eq=False)
class Components:
    """Scores are ``features @ rotation``, of unit length over the training rows."""

    rotation: np.ndarray
    coefficients: np.ndarray
    explained: np.ndarray


def pls(matrix: np.ndarray, y: np.ndarray, count: int, ridges: Sequence[float], *, is_kernel: bool) -> list[Components]:
    """Partial least squares for one response (Rosipal and Trejo, 2001)."""
    return [_pls(matrix, y, count, ridge, is_kernel) for ridge in ridges]


def _pls(matrix: np.ndarray, y: np.ndarray, count: int, ridge: float, is_kernel: bool) -> Components:
    scores, rotation = np.zeros((count, len(y))), np.zeros((count, matrix.shape[1]))
    total = np.trace(matrix) if is_kernel else np.vdot(matrix, matrix)
    residual, found = y.copy(), 0
    while found < count:
        direction = residual.copy() if is_kernel else residual @ matrix
        score = matrix @ direction + ridge * residual
        # Orthogonalising stands in for deflating the matrix. The second pass removes the first's rounding.
        for _ in range(2):
            overlap = scores[:found] @ score
            score -= overlap @ scores[:found]
            direction -= overlap @ rotation[:found]
        length = np.linalg.norm(score)
        if length <= _NEGLIGIBLE * total * max(np.linalg.norm(residual), 1e-3 * np.linalg.norm(y)):
            break
        scores[found], rotation[found] = score / length, direction / length
        residual -= scores[found] * (scores[found] @ residual)
        found += 1
    scores = scores[:found]
    loadings = scores @ matrix
    explained = np.sum(loadings * (scores if is_kernel else loadings), axis=1) + ridge
    return Components(rotation[:found].T, scores @ y, explained)


def pcr(matrix: np.ndarray, y: np.ndarray, count: int, ridges: Sequence[float], *, is_kernel: bool) -> list[Components]:
    """Principal component regression. A ridge shifts the eigenvalues, so one decomposition serves all."""
    if is_kernel:
        values, vectors = (part[..., ::-1] for part in np.linalg.eigh(matrix))
        directions = vectors
    else:
        vectors, singular, loadings = np.linalg.svd(matrix, full_matrices=False)
        values, directions = singular**2, loadings.T * singular
    found = min(count, int(np.sum(values > _NEGLIGIBLE * values.sum())))
    coefficients = y @ vectors[:, :found]
    # An eigenvector's sign is arbitrary; as in PLS, make each score rise with the response.
    signs = np.where(coefficients < 0, -1.0, 1.0)
    directions, values = directions[:, :found] * signs, values[:found]
    return [Components(directions / (values + ridge), coefficients * signs, values + ridge) for ridge in ridges]


EXTRACTORS = {"pls": pls, "kpls": pls, "pcr": pcr, "kpcr": pcr}
