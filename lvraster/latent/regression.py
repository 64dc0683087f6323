"""A fitted latent-variable regression, and the arithmetic that places spectra in its latent space."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from lvraster.errors import require, require_choice
from lvraster.latent.kernels import PROFILES


@dataclass(frozen=True, eq=False)
class KernelFeatures:
    """Kernel values against `landmarks` (standardised spectra), less their training `mean`."""

    name: str
    landmarks: np.ndarray
    mean: np.ndarray

    def __post_init__(self) -> None:
        require_choice("kernel", self.name, PROFILES)
        require(
            self.landmarks.ndim == 2 and self.mean.shape == self.landmarks.shape[:1], "kernel shapes differ"
        )


@dataclass(frozen=True, eq=False)
class Regression:
    """PCR, PLS or a kernel form, after fitting.

    A spectrum is standardised as ``(x - mean) / scale``; for kernel models `scale` includes the kernel's
    width. Its features are its coordinates in the orthonormal `basis`, or its kernel values. `rotation` turns
    features into scores of unit training variance, and `coefficients` turn scores into the prediction.
    """

    mean: np.ndarray
    scale: np.ndarray
    basis: np.ndarray
    kernel: KernelFeatures | None
    rotation: np.ndarray
    coefficients: np.ndarray
    intercept: float
    explained: np.ndarray

    def __post_init__(self) -> None:
        features = self.basis if self.kernel is None else self.kernel.landmarks
        require(
            self.mean.shape == self.scale.shape == self.basis.shape[1:] == features.shape[1:]
            and self.mean.ndim == self.coefficients.ndim == 1
            and self.rotation.shape == (self.n_components, len(features))
            and self.explained.shape == (self.n_components,)
            and np.all(self.scale > 0),
            "the regression's arrays do not fit together",
        )

    @property
    def n_components(self) -> int:
        return self.coefficients.size

    def locate(self, rows: np.ndarray) -> "Position":
        """Place (rows, bands) preprocessed spectra."""
        projector = Projector(self, np.float64)
        blocks = np.array_split(rows, len(rows) // 4096 + 1)
        return Position(np.hstack([projector(block.T - projector.mean) for block in blocks]))


@dataclass(frozen=True, eq=False)
class Position:
    """Where spectra lie, one to a column: the prediction, T², Q and then each score."""

    values: np.ndarray

    def __getitem__(self, columns: np.ndarray) -> "Position":
        return Position(self.values[:, columns])

    @property
    def estimate(self) -> np.ndarray:
        return self.values[0]

    @property
    def distances(self) -> np.ndarray:
        """T², the squared distance within the latent space, and Q, the squared residual outside it."""
        return self.values[1:3]

    @property
    def scores(self) -> np.ndarray:
        return self.values[3:]


class Projector:
    """A regression's weights in one precision, with the standardising folded in."""

    def __init__(self, regression: Regression, dtype: DTypeLike) -> None:
        kernel = regression.kernel
        directions = (
            regression.basis if kernel is None else np.vstack([regression.basis, -2 * kernel.landmarks])
        )
        self.mean = regression.mean[:, None].astype(dtype)
        self._weights = (directions / regression.scale).astype(dtype)
        self._precisions = (regression.scale**-2).astype(dtype)
        self._basis_size = len(regression.basis)
        self._rotation = regression.rotation.astype(dtype)
        self._coefficients = regression.coefficients.astype(dtype)
        self._intercept = regression.intercept
        self._profile = None if kernel is None else PROFILES[kernel.name]
        if kernel is not None:
            self._landmark_norms = np.square(kernel.landmarks).sum(axis=1, keepdims=True).astype(dtype)
            self._kernel_mean = kernel.mean[:, None].astype(dtype)

    def __call__(self, centred: np.ndarray) -> np.ndarray:
        """The values of a `Position` for (bands, pixels) spectra less `mean`, which are overwritten.

        Centring comes first because Q and kernel distances are differences of large sums.
        """
        products = self._weights @ centred
        norms = self._precisions @ np.square(centred, out=centred)
        features = in_basis = products[: self._basis_size]
        if self._profile is not None:
            squared = products[self._basis_size :]
            squared += self._landmark_norms
            squared += norms
            features = self._profile(squared)
            features -= self._kernel_mean
        values = np.empty((3 + len(self._rotation), centred.shape[1]), centred.dtype)
        scores = np.matmul(self._rotation, features, out=values[3:])
        values[0] = self._coefficients @ scores + self._intercept
        values[1] = np.einsum("hp,hp->p", scores, scores)
        # The last term keeps Q above its own rounding error when the basis spans everything.
        values[2] = np.maximum(norms - np.einsum("hp,hp->p", in_basis, in_basis), 1e-9 * norms)
        return values
