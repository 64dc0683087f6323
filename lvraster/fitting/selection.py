"""Choosing the method, the kernel's parameters and the number of components by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from lvraster.fitting.folds import FOLDS, draw_folds, repeats_for
from lvraster.fitting.settings import Settings
from lvraster.intervals.conformal import group_weights
from lvraster.latent.components import EXTRACTORS
from lvraster.latent.kernels import PROFILES, squared_distances
from lvraster.latent.training import Recipe, centre_kernel, fit_regression, standardising

_MOST_COMPONENTS = 30
_TIE = 1.005
_TUNING_ROWS = 1000
_AUTO_KERNELS = ("rbf", "matern")
# Widths are multiples of the median distance between spectra; ridges, of the kernel's variance.
_WIDTHS = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
_RIDGES = (1e-4, 1e-3, 1e-2, 1e-1)


@dataclass(frozen=True, eq=False)
class _Candidate:
    """`errors` is (groups, counts): each group's out-of-fold squared error with 1, 2, ... components."""

    recipe: Recipe
    errors: np.ndarray


@dataclass(frozen=True, eq=False)
class Choice:
    recipe: Recipe
    rmse_by_count: np.ndarray
    group_errors: np.ndarray


@dataclass(frozen=True, eq=False)
class Search:
    """Everything that was tried. Choosing is then cheap, and can be repeated without some of the groups."""

    groups: np.ndarray
    fixed_count: int | None
    linear: list[_Candidate]
    kernels: list[_Candidate]

    def choose(self, without: np.ndarray | None = None) -> Choice:
        """The best recipe. A kernel must beat the linear model by a standard error, since it maps far slower."""
        judges = np.ones(self.groups.size, bool) if without is None else ~np.isin(self.groups, without)
        best = [
            min(
                (self._best_count(candidate, judges) for candidate in family),
                key=lambda c: c.group_errors.mean(),
            )
            for family in (self.linear, self.kernels)
            if family
        ]
        gain = best[0].group_errors - best[-1].group_errors
        return best[-1] if gain.mean() > gain.std() / np.sqrt(gain.size) else best[0]

    def _best_count(self, candidate: _Candidate, judges: np.ndarray) -> Choice:
        errors = candidate.errors[judges]
        rmse = np.sqrt(errors.mean(axis=0))
        count = self.fixed_count or 1 + int(np.argmax(rmse <= _TIE * rmse.min()))
        return Choice(replace(candidate.recipe, n_components=count), rmse, errors[:, count - 1])


def search(
    settings: Settings, x: np.ndarray, y: np.ndarray, groups: np.ndarray, rng: np.random.Generator
) -> Search:
    fold_sets = [draw_folds(groups, FOLDS, rng) for _ in range(repeats_for(len(y)))]
    count = settings.n_components or min(_MOST_COMPONENTS, len(y) - 1)
    is_auto = settings.method == "auto"
    start = Recipe("pls" if is_auto else settings.method, count, settings.standardize)

    def attempt(recipe: Recipe) -> list[_Candidate]:
        errors = np.mean([_squared_errors(recipe, x, y, folds, rng) for folds in fold_sets], axis=0)
        return [_Candidate(recipe, _by_group(errors, groups))]

    linear = attempt(start) if start.method in ("pls", "pcr") else []
    if settings.method in ("pls", "pcr"):
        kernels = []
    elif settings.kernel == "linear":
        kernels = [] if is_auto else attempt(replace(start, ridge=settings.ridge or 0.0))
    else:
        sample = np.sort(rng.permutation(len(y))[:_TUNING_ROWS])
        start = replace(start, method="kpls") if is_auto else start
        kernels = _kernel_grid(start, settings, x[sample], y[sample], groups[sample], rng)
        if sample.size < len(y) or settings.kernel == "anisotropic_rbf":
            # The grid only stood in for this model, on fewer rows or with one width for all bands.
            tuned = Search(np.unique(groups[sample]), settings.n_components, [], kernels).choose().recipe
            kernels = attempt(replace(tuned, n_components=count))
    return Search(np.unique(groups), settings.n_components, linear, kernels)


def _squared_errors(
    recipe: Recipe, x: np.ndarray, y: np.ndarray, folds: Sequence[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """(rows, counts) out-of-fold squared errors for every number of components up to the recipe's."""
    errors = np.empty((len(y), recipe.n_components))
    for fold in folds:
        regression = fit_regression(recipe, x[~fold], y[~fold], rng)
        steps = regression.locate(x[fold]).scores.T * regression.coefficients
        errors[fold] = _running_sums(steps, recipe.n_components) + regression.intercept - y[fold, None]
    return errors**2


def _running_sums(steps: np.ndarray, count: int) -> np.ndarray:
    """Predictions with 1 to `count` components. Those that the data do not hold add nothing."""
    sums = np.zeros((len(steps), count))
    sums[:, : steps.shape[1]] = steps
    return sums.cumsum(axis=1)


def _by_group(errors: np.ndarray, groups: np.ndarray) -> np.ndarray:
    labels, index = np.unique(groups, return_inverse=True)
    means = np.zeros((labels.size, errors.shape[1]))
    np.add.at(means, index, errors * group_weights(groups)[:, None])
    return means


def _kernel_grid(
    start: Recipe,
    settings: Settings,
    x: np.ndarray,
    y: np.ndarray,
    groups: np.ndarray,
    rng: np.random.Generator,
) -> list[_Candidate]:
    """Every kernel, width and ridge, tried on one table of distances."""
    mean, scale = standardising(x, start.standardize)
    rows = (x - mean) / scale
    squared = squared_distances(rows, rows)
    apart = squared[squared > 1e-9 * squared.max()]
    typical = float(np.sqrt(np.median(apart))) if apart.size else 1.0
    folds = draw_folds(groups, FOLDS, rng)
    names = _AUTO_KERNELS if settings.kernel == "auto" else [settings.kernel]
    widths = [settings.kernel_width] if settings.kernel_width else [typical * width for width in _WIDTHS]
    candidates = []
    for name, width in product(names, widths):
        kernel = PROFILES[name](squared / width**2)
        ridges = [-kernel.mean() * ridge for ridge in _RIDGES] if settings.ridge is None else [settings.ridge]
        recipes = [replace(start, kernel=name, width=float(width), ridge=float(ridge)) for ridge in ridges]
        for recipe, errors in zip(recipes, _kernel_errors(recipes, kernel, y, folds), strict=True):
            candidates.append(_Candidate(recipe, _by_group(errors, groups)))
    return candidates


def _kernel_errors(
    recipes: Sequence[Recipe], kernel: np.ndarray, y: np.ndarray, folds: Sequence[np.ndarray]
) -> np.ndarray:
    """As `_squared_errors`, for recipes that differ only in their ridge."""
    extract, count = EXTRACTORS[recipes[0].method], recipes[0].n_components
    errors = np.empty((len(recipes), len(y), count))
    for fold in folds:
        against_training = kernel[:, ~fold]
        centred = centre_kernel(against_training, against_training[~fold].mean(axis=0))
        response = y - y[~fold].mean()
        found = extract(centred[~fold], response[~fold], count, [r.ridge for r in recipes], is_kernel=True)
        for index, components in enumerate(found):
            steps = centred[fold] @ components.rotation * components.coefficients
            errors[index, fold] = _running_sums(steps, count) - response[fold, None]
    return errors**2
