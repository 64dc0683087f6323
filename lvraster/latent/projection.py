"""The arithmetic that places spectra in a regression's latent space.

All that a model needs of a spectrum is one matrix product with it, and its sum of squares. So a spectrum's bands are
visited once, and the rest of the work is on far fewer numbers.
"""

import numpy as np
from numpy.typing import DTypeLike

from lvraster.latent.blend_projection import BlendProjector
from lvraster.latent.kernels import PROFILES
from lvraster.latent.regression import SUMMARY_ROWS, Correction, Position, Regression
from lvraster.loops.product import Product, Spectra

_BLOCK_ROWS = 2048


def locate(regression: Regression, rows: np.ndarray, correction: Correction | None = None) -> Position:
    """Place (rows, bands) preprocessed spectra, in float64."""
    projector, values = Projector(regression, correction, np.float64), []
    for block in np.array_split(rows, len(rows) // _BLOCK_ROWS + 1):
        products = np.empty((projector.n_products, len(block)))
        projector.multiply(Spectra.of(block.T), np.empty(block.size), products)
        values.append(projector.place(products))
    return Position(np.hstack(values))


class Projector:
    """A regression's weights in one precision, with the standardising folded in.

    Spectra are centred first, because Q and kernel distances are small differences of large sums.
    """

    def __init__(self, regression: Regression, correction: Correction | None, dtype: DTypeLike) -> None:
        self._regression, self._correction, mean = regression, correction, regression.mean.astype(dtype)
        self._blend = BlendProjector(regression.blend, mean) if regression.blend else None
        none = np.empty((0, len(mean)))
        landmarks = regression.kernel.landmarks if regression.kernel else none
        anchors = correction.anchors if correction else none
        parts = [part / regression.scale for part in (regression.basis, landmarks, anchors)]
        parts.append(self._blend.axes if self._blend else none)
        self._ends = np.cumsum([len(part) for part in parts])
        self.multiply = Product(np.vstack(parts, dtype=dtype), mean, (regression.scale**-2).astype(dtype))
        self.n_products = int(self._ends[-1]) + 2
        self._half_norms = [np.square(part).sum(axis=1, keepdims=True) / 2 for part in (landmarks, anchors)]
        self._rotation, self._plane = regression.rotation.astype(dtype), regression.plane.astype(dtype)
        self._coefficients = regression.coefficients.astype(dtype)
        self._kernel_offsets = regression.rotation @ regression.kernel.mean[:, None] if regression.kernel else 0

    def place(self, products: np.ndarray) -> np.ndarray:
        """The values of a `Position`, from the (`n_products`, pixels) that `multiply` gives."""
        regression = self._regression
        in_basis, on_landmarks, on_anchors, of_blend, (norms, plain_norms) = np.split(products, self._ends)
        position = Position(np.zeros((SUMMARY_ROWS + regression.n_components, norms.size), norms.dtype))
        estimate, scores, (t2, q, in_plane) = position.estimate, position.scores, position.distances
        if kernel := regression.kernel:
            # Scores are tiny differences between kernel values, too fine for float32.
            exponents = np.subtract(on_landmarks, self._half_norms[0], dtype=float)
            exponents -= norms / 2
            scores[:] = regression.rotation @ PROFILES[kernel.name](exponents) - self._kernel_offsets
        else:
            np.matmul(self._rotation, in_basis, out=scores)
        if self._blend:
            estimate[:], position.doubt[:], t2[:] = self._blend(of_blend, plain_norms)
        else:
            np.add(self._coefficients @ scores, regression.intercept, out=estimate)
        t2 += _squared_lengths(scores)
        # The last term keeps Q above its own rounding error when the basis spans everything.
        np.maximum(norms - _squared_lengths(in_basis), 1e-9 * norms, out=q)
        in_plane[:] = _squared_lengths(self._plane @ in_basis[:2])
        if correction := self._correction:
            estimate[:] = correction.intercept + correction.gain * estimate
            position.to_local_plots[:] = np.abs(norms + 2 * (self._half_norms[1] - on_anchors).min(axis=0))
        return position.values


def _squared_lengths(columns: np.ndarray) -> np.ndarray:
    return np.einsum("hp,hp->p", columns, columns)
