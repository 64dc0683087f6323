"""Choosing the method, the kernel's parameters and the number of components by cross-validation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from lvraster.fitting.folds import FOLDS, draw_fold_sets, draw_folds
from lvraster.fitting.members import FoldSets, MemberSearch, search_members
from lvraster.fitting.settings import Settings
from lvraster.fitting.training_rows import TrainingRows
from lvraster.intervals.conformal import group_weights
from lvraster.latent.blend_training import BlendRecipe, BlendTrainer
from lvraster.latent.components import EXTRACTORS
from lvraster.latent.kernels import PROFILES, centre_kernel, exponents_between
from lvraster.latent.projection import locate
from lvraster.latent.training import Recipe, fit_regression, standardising
from lvraster.spectra.views import View

_MOST_COMPONENTS = 30
# An RMSE this close to the lowest is a tie: the first always, the second if within a standard error.
_NARROWEST_TIE, _WIDEST_TIE = 1.005, 1.03
_TUNING_ROWS = 1000
_AUTO_KERNELS = ("rbf", "matern")
# Widths are multiples of the median distance between spectra; ridges, of the kernel's variance.
_WIDTHS = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
_RIDGES = (1e-1, 1e-2, 1e-3, 1e-4)
_NOBODY = np.empty(0, int)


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
    families: list[list[_Candidate]]
    blending: "_Blending | None" = None

    @property
    def views(self) -> Sequence[View]:
        return self.blending.views if self.blending else ()

    def choose(self, without: np.ndarray = _NOBODY) -> Choice:
        """The best recipe. Ties go to the linear model, then to the larger ridge, then to fewer components.

        The simpler choice is the steadier, and the linear model maps several times faster.
        """
        judges = ~np.isin(self.groups, without)
        best = [
            min((self._best_count(candidate, judges) for candidate in family), key=lambda c: c.group_errors.mean())
            for family in self.families
        ]
        choice = best[_first_tie(np.column_stack([choice.group_errors for choice in best]))]
        blend = self.blending.winner(without) if self.blending else None
        return replace(choice, recipe=replace(choice.recipe, blend=blend))

    def _best_count(self, candidate: _Candidate, judges: np.ndarray) -> Choice:
        errors = candidate.errors[judges]
        count = self.fixed_count or 1 + _first_tie(errors)
        return Choice(replace(candidate.recipe, n_components=count), np.sqrt(errors.mean(axis=0)), errors[:, count - 1])


@dataclass(frozen=True, eq=False)
class _Blending:
    """The members that were tried, and PLS on the same rows and folds as their `rival`.

    There is no rival where sites or clusters are left out: a few of those cannot tell the two apart.
    """

    views: Sequence[View]
    members: MemberSearch
    rival: Search | None

    def winner(self, without: np.ndarray) -> BlendRecipe | None:
        """The best blend, unless PLS is clearly better. At equal errors, a blend's doubt gives better intervals."""
        recipe, errors = self.members.choose(without)
        if self.rival is None:
            return recipe
        by_group = _by_group(errors[:, None], self.members.groups)[~np.isin(self.rival.groups, without)]
        return None if _first_tie(np.column_stack([by_group, self.rival.choose(without).group_errors])) else recipe


def _first_tie(errors: np.ndarray) -> int:
    """The first column of (groups, options) squared errors that is as good as the best."""
    rmse = np.sqrt(errors.mean(axis=0))
    excess = errors - errors[:, [rmse.argmin()]]
    within_chance = excess.mean(axis=0) <= excess.std(axis=0) / np.sqrt(len(errors))
    return int(np.argmax(rmse <= np.where(within_chance, _WIDEST_TIE, _NARROWEST_TIE) * rmse.min()))


def search(settings: Settings, rows: TrainingRows, views: Sequence[View], rng: np.random.Generator) -> Search:
    """Judge recipes by cross-validation. A blend's members may use the `views`."""
    folds, count = _fold_sets(rows, rng), settings.n_components or min(_MOST_COMPONENTS, len(rows) - 1)
    is_auto = settings.method == "auto"
    start = Recipe("pls" if is_auto else settings.method, count, settings.standardize)
    recipes = [start] if start.method in ("pls", "pcr") else []
    if settings.kernel == "linear" and not recipes:
        recipes = [replace(start, ridge=settings.ridge or 0.0)]
    elif settings.kernel != "linear" and settings.method not in ("pls", "pcr") and not settings.may_blend:
        recipes += _kernel_finalists(replace(start, method="kpls") if is_auto else start, settings, rows, rng)
    if not settings.may_blend:
        return _cross_validate(recipes, settings, rows, folds, rng)
    # Beside a blend, PLS only places spectra, and left-out sites would leave it too few components for that.
    tried = _cross_validate(recipes, settings, rows, folds if rows.sites is None else folds[:1], rng)
    sample, rival = _tuning_rows(rows, rng), tried if rows.suit_random_folds else None
    if sample is not rows:
        folds = _fold_sets(sample, rng)
        rival = rival and _cross_validate(recipes, settings, sample, folds, rng)
    trainer = BlendTrainer(views, sample.x, sample.y, settings.standardize, rng)
    members = search_members(trainer, views, sample.y, sample.units, folds, sample.are_independent)
    return replace(tried, blending=_Blending(views, members, rival))


def _fold_sets(rows: TrainingRows, rng: np.random.Generator) -> FoldSets:
    within = rows.groups if rows.clusters is None else rows.clusters
    if rows.sites is not None:
        return [draw_folds(labels, FOLDS, rng) for labels in (within, rows.sites)]
    return draw_fold_sets(within, rng) if rows.clusters is None else draw_fold_sets(within, rng)[:2]


def _cross_validate(
    recipes: Sequence[Recipe], settings: Settings, rows: TrainingRows, fold_sets: FoldSets, rng: np.random.Generator
) -> Search:
    def attempt(recipe: Recipe) -> _Candidate:
        errors = np.mean([_squared_errors(recipe, rows.x, rows.y, folds, rng) for folds in fold_sets], axis=0)
        return _Candidate(recipe, _by_group(errors, rows.units))

    return Search(np.unique(rows.units), settings.n_components, [[attempt(recipe)] for recipe in recipes])


def _tuning_rows(rows: TrainingRows, rng: np.random.Generator) -> TrainingRows:
    """Few enough to try many kernels on, taken from each site or group in turn."""
    if len(rows) <= _TUNING_ROWS:
        return rows
    order = np.lexsort((rng.random(len(rows)), rows.units))
    turns = np.arange(len(rows)) - np.searchsorted(rows.units[order], rows.units[order])
    return rows[np.sort(order[np.argsort(turns + rng.random(len(rows)))[:_TUNING_ROWS]])]


def _kernel_finalists(start: Recipe, settings: Settings, rows: TrainingRows, rng: np.random.Generator) -> list[Recipe]:
    """Each ridge's best kernel, to be tried again, since of many candidates on one set of folds some win by luck.

    Where that is slow, only the overall winner is.
    """
    sample = _tuning_rows(rows, rng)
    grid = _kernel_grid(start, settings, sample, rng)
    is_slow = sample is not rows or settings.kernel == "anisotropic_rbf"
    heats = [grid] if is_slow else [[family] for family in grid]
    winners = [Search(np.unique(sample.units), settings.n_components, heat).choose().recipe for heat in heats]
    return [replace(recipe, n_components=start.n_components) for recipe in winners]


def _squared_errors(
    recipe: Recipe, x: np.ndarray, y: np.ndarray, folds: Sequence[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """(rows, counts) out-of-fold squared errors for every number of components up to the recipe's."""
    errors = np.empty((len(y), recipe.n_components))
    for fold in folds:
        regression = fit_regression(recipe, x[~fold], y[~fold], rng)
        steps = locate(regression, x[fold]).scores.T * regression.coefficients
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
    start: Recipe, settings: Settings, sample: TrainingRows, rng: np.random.Generator
) -> list[list[_Candidate]]:
    """Every kernel and width, tried on one table of distances: a list for each ridge, from the largest."""
    x, y, groups = sample.x, sample.y, sample.units
    mean, scale = standardising(x, start.standardize)
    rows = (x - mean) / scale
    exponents = exponents_between(rows, rows)
    apart = -2 * exponents[exponents < 1e-9 * exponents.min()]
    typical = float(np.sqrt(np.median(apart))) if apart.size else 1.0
    folds = draw_folds(sample.left_out_together, FOLDS, rng)
    names = _AUTO_KERNELS if settings.kernel == "auto" else [settings.kernel]
    widths = [settings.kernel_width] if settings.kernel_width else [typical * width for width in _WIDTHS]
    by_ridge = []
    for name, width in product(names, widths):
        kernel = PROFILES[name](exponents / width**2)
        ridges = [(1 - kernel.mean()) * ridge for ridge in _RIDGES] if settings.ridge is None else [settings.ridge]
        recipes = [replace(start, kernel=name, width=float(width), ridge=float(ridge)) for ridge in ridges]
        tried = zip(recipes, _kernel_errors(recipes, kernel, y, folds), strict=True)
        by_ridge.append([_Candidate(recipe, _by_group(errors, groups)) for recipe, errors in tried])
    return [list(family) for family in zip(*by_ridge, strict=True)]


def _kernel_errors(
    recipes: Sequence[Recipe], kernel: np.ndarray, y: np.ndarray, folds: Sequence[np.ndarray]
) -> np.ndarray:
    """The errors that `_squared_errors` gives, for recipes that differ only in their ridge."""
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
