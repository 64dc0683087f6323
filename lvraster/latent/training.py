"""Fitting one regression whose settings are all known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lvraster.errors import require
from lvraster.latent.components import EXTRACTORS, Components, pcr
from lvraster.latent.kernel_flows import learn_widths
from lvraster.latent.kernels import PROFILES, exponents_between
from lvraster.latent.regression import KernelFeatures, Regression

EXACT_ROWS = 2000
LANDMARKS = 1000
_BLOCK_ROWS = 4096


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a regression. `width` is in the units of the standardised spectra."""

    method: str
    n_components: int
    standardize: bool
    kernel: str = "linear"
    width: float = 1.0
    ridge: float = 0.0


def standardising(x: np.ndarray, standardize: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each band's mean and divisor."""
    mean = x.mean(axis=0)
    deviation = x.std(axis=0, ddof=1) if standardize else np.ones(x.shape[1])
    return mean, np.where(deviation > 1e-12 * np.abs(mean), deviation, 1.0)


def fit_regression(recipe: Recipe, x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Regression:
    """Fit on (rows, bands). The result has fewer components than asked for if the data hold no more."""
    mean, scale = standardising(x, recipe.standardize)
    centred_y = y - y.mean()
    if recipe.kernel != "linear":
        scale = scale * recipe.width
    if recipe.kernel == "anisotropic_rbf":
        scale = scale * learn_widths((x - mean) / scale, centred_y, recipe.ridge, rng)
    rows = np.subtract(x, mean, order="C")
    rows /= scale
    features, response = (rows, centred_y) if len(y) <= EXACT_ROWS else _condense(rows, centred_y)[:2]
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


def centre_kernel(values: np.ndarray, training_mean: np.ndarray) -> np.ndarray:
    centred = values - training_mean
    centred -= centred.mean(axis=1, keepdims=True)
    return centred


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
        # Nyström's approximation: explicit features whose inner products are the kernel's.
        values, vectors = np.linalg.eigh(centre_kernel(among, mean))
        kept = values > 1e-9 * values[-1]
        whitening = vectors[:, kept] / np.sqrt(values[kept])
        features, response, mean = _condense(rows, y, lambda block: profile(exponents_between(block, landmarks)))
        components = _extract(recipe, features @ whitening, response, is_kernel=False)
        rotation = whitening @ components.rotation
    # Weights that sum to zero centre each new row of kernel values for free.
    return KernelFeatures(recipe.kernel, landmarks, mean), components, rotation - rotation.mean(axis=0)


def _condense(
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


def _principal_axes(features: np.ndarray, count: int) -> np.ndarray:
    """Orthonormal columns. Fewer than the bands, so that some residual is left to measure."""
    count = min(count, max(features.shape[1] // 2, 1))
    if len(features) < features.shape[1]:
        (found,) = pcr(features @ features.T, np.zeros(len(features)), count, [0], is_kernel=True)
        return np.linalg.qr(features.T @ found.rotation)[0]
    return np.linalg.eigh(features.T @ features)[1][:, : -count - 1 : -1]
