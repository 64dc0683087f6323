"""Fitting one regression whose settings are all known."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from lvraster.errors import require
from lvraster.latent.blend_training import BlendRecipe, BlendTrainer
from lvraster.latent.components import EXTRACTORS, Components, pcr
from lvraster.latent.condensing import condense, landmark_whitening
from lvraster.latent.kernel_flows import learn_widths
from lvraster.latent.kernels import PROFILES, centre_kernel, exponents_between
from lvraster.latent.regression import KernelFeatures, Regression
from lvraster.spectra.views import View

EXACT_ROWS = 2000
LANDMARKS = 1000


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a regression. `width` is in the units of the standardised spectra."""

    method: str
    n_components: int
    standardize: bool
    kernel: str = "linear"
    width: float = 1.0
    ridge: float = 0.0
    blend: BlendRecipe | None = None


class Trainer:
    """Fits recipes on one set of rows. What they have in common is done once."""

    def __init__(self, views: Sequence[View], x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> None:
        self._regression = cache(lambda recipe: fit_regression(recipe, x, y, rng))
        self._blends = cache(lambda standardize: BlendTrainer(views, x, y, standardize, rng))

    def fit(self, recipe: Recipe) -> Regression:
        regression = self._regression(replace(recipe, blend=None))
        return replace(regression, blend=self._blends(recipe.standardize).fit(recipe.blend) if recipe.blend else None)


def standardising(x: np.ndarray, standardize: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each band's mean and divisor."""
    mean = x.mean(axis=0)
    deviation = x.std(axis=0, ddof=1) if standardize else np.ones(x.shape[1])
    return mean, np.where(deviation > 1e-12 * np.abs(mean), deviation, 1.0)


def fit_regression(recipe: Recipe, x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Regression:
    """Fit the latent space on (rows, bands). It has fewer components than asked for if the data hold no more."""
    mean, scale = standardising(x, recipe.standardize)
    centred_y = y - y.mean()
    if recipe.kernel != "linear":
        scale = scale * recipe.width
    if recipe.kernel == "anisotropic_rbf":
        scale = scale * learn_widths((x - mean) / scale, centred_y, recipe.ridge, rng)
    rows = np.subtract(x, mean, order="C")
    rows /= scale
    features, response = (rows, centred_y) if len(y) <= EXACT_ROWS else condense(rows, centred_y)[:2]
    if recipe.kernel == "linear":
        kernel, components = None, _extract(recipe, features, response, is_kernel=False)
        basis, rotation = np.linalg.qr(components.rotation)
    else:
        kernel, components, rotation = _fit_kernel(recipe, rows, centred_y, rng)
        # Kernel values saturate far from the data, so Q is measured against a linear basis.
        basis = _principal_axes(features, components.coefficients.size)
    to_unit_variance = np.sqrt(len(y) - 1)
    # Arrays are laid out as they will be once loaded from a file, so that BLAS gives the very same bits.
    return Regression(
        mean=mean,
        scale=scale,
        basis=np.ascontiguousarray(basis.T),
        plane=np.ascontiguousarray(np.linalg.pinv(np.linalg.qr(features @ basis[:, :2], "r")).T) * to_unit_variance,
        kernel=kernel,
        rotation=np.ascontiguousarray(rotation.T * to_unit_variance),
        coefficients=components.coefficients / to_unit_variance,
        intercept=float(y.mean()),
        explained=components.explained / components.explained.sum(),
    )


def _extract(recipe: Recipe, matrix: np.ndarray, y: np.ndarray, *, is_kernel: bool) -> Components:
    (components,) = EXTRACTORS[recipe.method](matrix, y, recipe.n_components, [recipe.ridge], is_kernel=is_kernel)
    if not components.coefficients.size:
        # The target is constant in this fold. A principal component, with no weight, then predicts its mean.
        (components,) = pcr(matrix, y, 1, [recipe.ridge], is_kernel=is_kernel)
    require(components.coefficients.size, "Nearly all spectra are the same. More varied rows are needed.")
    return components


def _fit_kernel(
    recipe: Recipe, rows: np.ndarray, y: np.ndarray, rng: np.random.Generator
) -> tuple[KernelFeatures, Components, np.ndarray]:
    """The kernel's features, the components, and the rotation from the one to the other."""
    profile = PROFILES[recipe.kernel]
    landmarks = rows if len(y) <= EXACT_ROWS else rows[rng.choice(len(y), LANDMARKS, replace=False)]
    among = profile(exponents_between(landmarks, landmarks))
    mean = among.mean(axis=0)
    if landmarks is rows:
        components = _extract(recipe, centre_kernel(among, mean), y, is_kernel=True)
        rotation = components.rotation
    else:
        whitening = landmark_whitening(among)
        features, response, mean = condense(rows, y, lambda block: profile(exponents_between(block, landmarks)))
        components = _extract(recipe, features @ whitening, response, is_kernel=False)
        rotation = whitening @ components.rotation
    # Weights that sum to zero centre each new row of kernel values for free.
    return KernelFeatures(recipe.kernel, landmarks, mean), components, rotation - rotation.mean(axis=0)


def _principal_axes(features: np.ndarray, count: int) -> np.ndarray:
    """Orthonormal columns. Fewer than the bands, so that some residual is left to measure."""
    count = min(count, max(features.shape[1] // 2, 1))
    if len(features) < features.shape[1]:
        (found,) = pcr(features @ features.T, np.zeros(len(features)), count, [0], is_kernel=True)
        return np.linalg.qr(features.T @ found.rotation)[0]
    return np.linalg.eigh(features.T @ features)[1][:, : -count - 1 : -1]
