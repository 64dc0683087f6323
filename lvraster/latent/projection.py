"""The arithmetic that places spectra in a regression's latent space, arranged to keep its digits in float32."""

import numpy as np
from numpy.typing import DTypeLike

from lvraster.latent.blend_projection import BlendProjector
from lvraster.latent.kernels import PROFILES
from lvraster.latent.regression import SUMMARY_ROWS, KernelFeatures, Position, Regression

_BLOCK_ROWS = 4096
# BLAS is quickest on multiples of this many rows.
_ROW_MULTIPLE = 8
_PARTS = 6
_LEADING_AXES = 6
# This many pixels' float64 kernel values stay in a core's own cache.
_KERNEL_PIXELS = 128


def locate(regression: Regression, rows: np.ndarray) -> Position:
    """Place (rows, bands) preprocessed spectra, in float64."""
    projector, values = Projector(regression, np.float64), []
    for block in np.array_split(rows, len(rows) // _BLOCK_ROWS + 1):
        workspace = projector.workspace(len(block))
        np.subtract(block.T, projector.mean, out=workspace[: len(projector.mean)])
        values.append(projector(workspace))
    return Position(np.hstack(values))


class _LongProduct:
    """A matrix product summed in a few parts. Rounding grows with the length of a sum, so this cuts it severalfold."""

    def __init__(self, matrix: np.ndarray, dtype: DTypeLike) -> None:
        self.rows = len(matrix)
        padded = _padded(matrix, _ROW_MULTIPLE if self.rows > 1 else 1, _PARTS)
        self.length = padded.shape[1]
        self._parts = np.stack(np.split(padded, _PARTS, axis=1)).astype(dtype)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """`values` needs `length` rows, all finite; those beyond the matrix's own columns count for nothing."""
        parts = self._parts @ values[: self.length].reshape(_PARTS, -1, values.shape[1])
        return np.add.reduce(parts[:, : self.rows])


class Projector:
    """A regression's weights in one precision, with the standardising folded in.

    Spectra are centred first, because Q and kernel distances are small differences of large sums.
    """

    def __init__(self, regression: Regression, dtype: DTypeLike) -> None:
        self.mean = regression.mean[:, None].astype(dtype)
        self._onto_basis = _LongProduct(regression.basis / regression.scale, dtype)
        self._sum_squares = _LongProduct(regression.scale[None] ** -2, dtype)
        self._coefficients, self._intercept = regression.coefficients.astype(dtype), regression.intercept
        self._plane = regression.plane.astype(dtype)
        self._kernel = None if regression.kernel is None else _KernelScores(regression, regression.kernel, dtype)
        self._rotation = regression.rotation.astype(dtype)
        self._blend = regression.blend and BlendProjector(regression.blend, self.mean)
        self._correction = regression.correction
        if regression.correction:
            anchors = regression.correction.anchors
            self._onto_anchors = (-2 * anchors / regression.scale).astype(dtype)
            self._anchor_norms = np.square(anchors).sum(axis=1, keepdims=True).astype(dtype)

    def workspace(self, pixels: int) -> np.ndarray:
        """An array whose first rows the caller fills with (bands, pixels) spectra, less `mean`."""
        workspace = np.empty((self._onto_basis.length, pixels), self.mean.dtype)
        workspace[len(self.mean) :] = 0
        return workspace

    def __call__(self, workspace: np.ndarray) -> np.ndarray:
        """The values of a `Position`. The workspace is overwritten."""
        blended = self._blend and self._blend(workspace[: len(self.mean)])
        along_anchors = self._onto_anchors @ workspace[: len(self.mean)] if self._correction else 0
        in_basis = self._onto_basis(workspace)
        # A kernel model still needs the spectra themselves.
        norms = self._sum_squares(np.square(workspace, out=None if self._kernel else workspace))[0]
        scores = (
            self._kernel(workspace[: len(self.mean)], in_basis, norms) if self._kernel else self._rotation @ in_basis
        )
        values = np.empty((SUMMARY_ROWS + len(scores), norms.size), norms.dtype)
        values[0], values[4], values[1] = blended or (self._coefficients @ scores + self._intercept, 0, 0)
        values[1] += _squared_lengths(scores)
        # The last term keeps Q above its own rounding error when the basis spans everything.
        values[2] = np.maximum(norms - _squared_lengths(in_basis), 1e-9 * norms)
        values[3] = _squared_lengths(self._plane @ in_basis[:2])
        values[5], values[SUMMARY_ROWS:] = 0, scores
        if self._correction:
            values[0] = self._correction.intercept + self._correction.gain * values[0]
            values[5] = np.abs((along_anchors + self._anchor_norms).min(axis=0) + norms)
        return values


def _squared_lengths(columns: np.ndarray) -> np.ndarray:
    return np.einsum("hp,hp->p", columns, columns)


class _KernelScores:
    """Scores from the kernel's exponents, z·l - |z|²/2 - |l|²/2 for a spectrum z and each landmark l.

    Scores are tiny differences between kernel values, too fine for float32. But most of a landmark lies along the
    basis's leading axes, where a few coordinates stand for it. So only the product with what remains, which is
    small yet takes most of the time, runs in the working precision. The rest is float64.
    """

    def __init__(self, regression: Regression, kernel: KernelFeatures, dtype: DTypeLike) -> None:
        # The extra landmarks have no weight in any score.
        landmarks, axes = _padded(kernel.landmarks, _ROW_MULTIPLE, 1), regression.basis[:_LEADING_AXES]
        along_axes, halves = landmarks @ axes.T, np.full(len(landmarks), -0.5)
        self._remainders = ((landmarks - along_axes @ axes) / regression.scale).T.astype(dtype, order="C")
        self._large_terms = np.vstack([along_axes.T, halves, halves * np.square(landmarks).sum(axis=1)])
        self._profile = PROFILES[kernel.name]
        self._rotation = _padded(regression.rotation, _ROW_MULTIPLE, _ROW_MULTIPLE).T.copy()
        self._offsets = (regression.rotation @ kernel.mean)[:, None]

    def __call__(self, centred: np.ndarray, in_basis: np.ndarray, norms: np.ndarray) -> np.ndarray:
        remainders = centred.T @ self._remainders
        coordinates = np.column_stack([in_basis[:_LEADING_AXES].T, norms, np.ones(norms.size)])
        scores = np.empty((norms.size, self._rotation.shape[1]))
        for start in range(0, norms.size, _KERNEL_PIXELS):
            part = slice(start, start + _KERNEL_PIXELS)
            exponents = coordinates[part] @ self._large_terms
            exponents += remainders[part]
            np.matmul(self._profile(exponents), self._rotation, out=scores[part])
        return scores.T[: len(self._offsets)] - self._offsets


def _padded(matrix: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """With zeros added until its sides are multiples of these."""
    return np.pad(matrix, ((0, -matrix.shape[0] % rows), (0, -matrix.shape[1] % columns)))
