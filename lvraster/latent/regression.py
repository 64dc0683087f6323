"""A fitted latent-variable regression, and positions in its latent space."""

from dataclasses import dataclass

import numpy as np

from lvraster.errors import require, require_choice
from lvraster.latent.kernels import PROFILES

SUMMARY_ROWS = 4


@dataclass(frozen=True, eq=False)
class KernelFeatures:
    """Kernel values against `landmarks` (standardised spectra), less their training `mean`."""

    name: str
    landmarks: np.ndarray
    mean: np.ndarray

    def __post_init__(self) -> None:
        require_choice("kernel", self.name, PROFILES)
        require(self.landmarks.ndim == 2 and self.mean.shape == self.landmarks.shape[:1], "kernel shapes differ")


@dataclass(frozen=True, eq=False)
class Regression:
    """PCR, PLS or a kernel form, after fitting.

    A spectrum is standardised as ``(x - mean) / scale``; for kernel models `scale` includes the kernel's
    width. Its features are its coordinates in the orthonormal `basis`, or its kernel values. `rotation` turns
    features into scores of unit training variance, and `coefficients` turn scores into the prediction.
    `plane` turns the first two basis coordinates into uncorrelated ones of unit variance.
    """

    mean: np.ndarray
    scale: np.ndarray
    basis: np.ndarray
    plane: np.ndarray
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
            and self.plane.shape == (min(len(self.basis), 2),) * 2
            and self.explained.shape == (self.n_components,)
            and np.all(self.scale > 0),
            "the regression's arrays do not fit together",
        )

    @property
    def n_components(self) -> int:
        return self.coefficients.size


@dataclass(frozen=True, eq=False)
class Position:
    """Where spectra lie, one to a column: the prediction, three squared distances, and then each score."""

    values: np.ndarray

    def __getitem__(self, columns: np.ndarray) -> "Position":
        return Position(self.values[:, columns])

    @property
    def estimate(self) -> np.ndarray:
        return self.values[0]

    @property
    def distances(self) -> np.ndarray:
        """T², within the latent space; Q, the residual outside it; and T² in the leading plane alone."""
        return self.values[1:SUMMARY_ROWS]

    @property
    def scores(self) -> np.ndarray:
        return self.values[SUMMARY_ROWS:]
