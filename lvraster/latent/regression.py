"""A fitted latent-variable regression, and positions in its latent space."""

from dataclasses import dataclass

import numpy as np

from lvraster.errors import require, require_choice
from lvraster.latent.blend import Blend
from lvraster.latent.kernels import PROFILES

SUMMARY_ROWS = 6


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
class Correction:
    """Local plots turn the estimate into ``intercept + gain * estimate``. `anchors` are standardised spectra."""

    intercept: float
    gain: float
    anchors: np.ndarray


@dataclass(frozen=True, eq=False)
class Regression:
    """PCR, PLS or a kernel form, after fitting.

    A spectrum is standardised as ``(x - mean) / scale``; for kernel models `scale` includes the kernel's
    width. Its features are its coordinates in the orthonormal `basis`, or its kernel values. `rotation` turns
    features into scores of unit training variance, and `coefficients` turn scores into the prediction.
    `plane` turns the first two basis coordinates into uncorrelated ones of unit variance.

    With a `blend`, that gives the prediction, and the latent space serves only to place spectra.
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
    blend: Blend | None = None

    def __post_init__(self) -> None:
        features = self.basis if self.kernel is None else self.kernel.landmarks
        require(
            self.mean.shape == self.scale.shape == self.basis.shape[1:] == features.shape[1:]
            and self.mean.ndim == self.coefficients.ndim == 1
            and self.rotation.shape == (self.n_components, len(features))
            and self.plane.shape == (min(len(self.basis), 2),) * 2
            and self.explained.shape == (self.n_components,)
            and np.all(self.scale > 0)
            and (self.blend is None or self.blend.n_bands == self.mean.size),
            "the regression's arrays do not fit together",
        )

    @classmethod
    def along(cls, weights: np.ndarray, intercept: float) -> "Regression":
        """A plain weighted sum of the bands, as a latent space of one dimension."""
        length, one = np.array([np.linalg.norm(weights)]), np.ones((1, 1))
        zeros, ones = np.zeros(weights.size), np.ones(weights.size)
        return cls(zeros, ones, (weights / length)[None], one, None, one, length, intercept, np.ones(1))

    @property
    def n_components(self) -> int:
        return self.coefficients.size


@dataclass(frozen=True, eq=False)
class Position:
    """Where spectra lie, one to a column: the rows that the properties name, in their order."""

    values: np.ndarray

    def __getitem__(self, columns: np.ndarray) -> "Position":
        return Position(self.values[:, columns])

    def with_estimate(self, estimate: np.ndarray) -> "Position":
        return Position(np.vstack([estimate, self.values[1:]]))

    @property
    def estimate(self) -> np.ndarray:
        return self.values[0]

    @property
    def distances(self) -> np.ndarray:
        """T², within the latent space; Q, the residual outside it; and T² in the leading plane alone."""
        return self.values[1:4]

    @property
    def doubt(self) -> np.ndarray:
        """The variance that a blend expects of its own estimate, in units of the noise's. Zero without a blend."""
        return self.values[4]

    @property
    def to_local_plots(self) -> np.ndarray:
        """The squared distance to the nearest of an adapted model's anchors. Zero for any other model."""
        return self.values[5]

    @property
    def scores(self) -> np.ndarray:
        return self.values[SUMMARY_ROWS:]
