"""Trying every member that a blend could have, and choosing among them.

One eigendecomposition of a member's kernel matrix gives the marginal likelihood of every ridge, and the exact
out-of-fold residuals of each, with no refitting.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from lvraster.intervals.conformal import group_weights
from lvraster.latent.blend import KERNEL, MemberRecipe
from lvraster.latent.blend_training import BlendRecipe, BlendTrainer, ViewComponents
from lvraster.latent.kernels import PROFILES, centre_kernel, exponents_between
from lvraster.spectra.views import View

_RIDGES = 10 ** np.arange(-8, 1.1, 0.5)
_WIDTHS = (1 / 3, 1.0, 3.0, 9.0)
# A third kernel adds no skill, and half again to the time of a map.
_MOST_MEMBERS, _MOST_KERNELS = 3, 2
# A third member slows a map by a fifth, so it must lower the squared error by this share.
_WORTH_A_THIRD = 0.01
# More components slow a map, so they must lower each row's deviance by this much: about 5 % of the error.
_HIGHER_RANK, _WORTH_HIGHER_RANK = 48, 0.1
# A member's weight goes as its squared error to minus this power, and one with little weight is left out.
_WEIGHT_POWER, _LEAST_WEIGHT = 4, 0.05

FoldSets = Sequence[Sequence[np.ndarray]]


@dataclass(frozen=True, eq=False)
class _Family:
    """Recipes that differ only in width and ridge. `residuals` is (recipes, sets of folds, rows)."""

    recipes: list[MemberRecipe]
    residuals: np.ndarray


@dataclass(frozen=True, eq=False)
class MemberSearch:
    families: list[_Family]
    groups: np.ndarray

    def choose(self, without: np.ndarray) -> tuple[BlendRecipe, np.ndarray]:
        """The best blend by the errors of the other groups, and every row's squared out-of-fold error under it."""
        judges = group_weights(self.groups) * ~np.isin(self.groups, without)
        judges /= judges.sum()
        errors = [np.square(family.residuals) @ judges for family in self.families]
        # Errors at a new site are far larger and less steady than those within sites. Both get an equal say.
        say = 1 / np.maximum(np.median([of_family.min(axis=0) for of_family in errors], axis=0), 1e-300)
        best = [int(np.argmin(of_family @ say)) for of_family in errors]
        recipes = [family.recipes[index] for family, index in zip(self.families, best, strict=True)]
        residuals = np.array([family.residuals[index] for family, index in zip(self.families, best, strict=True)])
        products = np.einsum("asr,bsr->ab", residuals * judges * say[:, None], residuals)
        weights = _greedy_weights(products, np.array([recipe.width is not None for recipe in recipes]))
        chosen = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        squared = np.square(np.tensordot(weights, residuals, 1))
        typical = max(float(np.sqrt(squared[0] @ judges)), 1e-30)
        recipe = BlendRecipe(tuple(recipes[index] for index in chosen), tuple(weights[chosen].tolist()), typical)
        return recipe, squared.mean(axis=0)


def _greedy_weights(products: np.ndarray, is_kernel: np.ndarray) -> np.ndarray:
    """The members' weights: from the best on, the one that lowers the error most joins. `products` are of residuals."""
    errors = np.maximum(np.diag(products), 1e-300)
    merits, best = (errors.min() / errors) ** _WEIGHT_POWER, np.zeros(errors.size)
    chosen, lowest = np.zeros(errors.size, bool), np.inf
    for _ in range(_MOST_MEMBERS):
        allowed = ~chosen & (merits >= _LEAST_WEIGHT) & ~(is_kernel & (is_kernel[chosen].sum() == _MOST_KERNELS))
        trials = (chosen | np.eye(errors.size, dtype=bool))[allowed] * merits
        trials /= trials.sum(axis=1, keepdims=True)
        blended = np.einsum("ta,ab,tb->t", trials, products, trials)
        if not allowed.any() or blended.min() >= lowest * (1 - _WORTH_A_THIRD * (chosen.sum() == 2)):
            break
        best, lowest = trials[blended.argmin()], blended.min()
        chosen = best > 0
    return best


def search_members(
    trainer: BlendTrainer,
    views: Sequence[View],
    y: np.ndarray,
    groups: np.ndarray,
    folds: FoldSets,
    trust_likelihood: bool,
) -> MemberSearch:
    """The likelihood tunes more steadily than errors do, but takes rows to be independent.

    Where they are not, it errs towards fitting too closely. Larger ridges and every width are then candidates too.
    """
    families = []
    for view in views:
        components = trainer.components(view.name)
        if not components.squares.size:
            continue
        scores = components.scores()
        kinds = [{MemberRecipe(view.name, 0): _Spectrum(scores @ scores.T, y)}]
        # A derivative has already evened out the components.
        for tempered in (False, True) if view.matrix is None else (False,):
            kinds.append(_kernels(components, MemberRecipe(view.name, 0, tempered=tempered), y, trust_likelihood))
        for spectra in kinds:
            tried = [
                (replace(recipe, ridge=ridge), spectrum.residuals(ridge, folds))
                for recipe, spectrum in spectra.items()
                for ridge in _RIDGES[spectrum.likeliest :: 2][: 1 if trust_likelihood else None].tolist()
            ]
            families.append(_Family([recipe for recipe, _ in tried], np.array([found for _, found in tried])))
    return MemberSearch(families, groups)


class _Spectrum:
    """A kernel matrix, decomposed apart from the constant, so that the intercept is not shrunk."""

    def __init__(self, kernel: np.ndarray, y: np.ndarray) -> None:
        centred = centre_kernel(kernel, kernel.mean(axis=0))
        variance = np.trace(centred) / len(y)
        # Subtracting a constant gives the constant vector the lowest eigenvalue, and changes no other.
        values, vectors = np.linalg.eigh(centred / variance - 1)
        self._values, self._vectors = np.maximum(values[1:], 0), vectors[:, 1:]
        self._response = y @ self._vectors
        totals = self._values[:, None] + _RIDGES
        deviances = totals.shape[0] * np.log(self._response**2 @ (1 / totals) + 1e-300) + np.log(totals).sum(axis=0)
        self.likeliest, self.deviance = int(deviances.argmin()), float(deviances.min())

    def residuals(self, ridge: float, fold_sets: FoldSets) -> np.ndarray:
        """(sets, rows). With P the inverse of the ridged kernel, a fold's are P[fold, fold]⁻¹ (P y)[fold]."""
        roots = 1 / np.sqrt(self._values + ridge)
        factor = self._vectors * roots
        dual, found = factor @ (roots * self._response), np.empty((len(fold_sets), len(factor)))
        for residuals, folds in zip(found, fold_sets, strict=True):
            for fold in folds:
                part = factor[fold]
                residuals[fold] = np.linalg.solve(part @ part.T, dual[fold])
        return found


def _kernels(
    components: ViewComponents, recipe: MemberRecipe, y: np.ndarray, likeliest_only: bool
) -> dict[MemberRecipe, _Spectrum]:
    @cache
    def at(width: float, rank: int) -> tuple[MemberRecipe, _Spectrum]:
        tried = replace(recipe, width=width, rank=rank)
        rows = components.scores(rank) * components.kernel_factors(tried) / width
        return tried, _Spectrum(PROFILES[KERNEL](exponents_between(rows, rows)), y)

    def deviance(width: float, rank: int) -> float:
        return at(width, rank)[1].deviance

    rank, (narrow, wide) = recipe.rank, _WIDTHS[1:3]
    has_more = components.squares.size > rank
    if has_more and deviance(wide, rank) - deviance(wide, _HIGHER_RANK) > _WORTH_HIGHER_RANK * len(y):
        rank = _HIGHER_RANK
    if not likeliest_only:
        return dict(at(width, rank) for width in _WIDTHS)
    # The likelihood has one peak along the widths, so the middle two say which end is worth a try.
    widths = _WIDTHS[:3] if deviance(narrow, rank) < deviance(wide, rank) else _WIDTHS[1:]
    return dict([at(min(widths, key=lambda width: deviance(width, rank)), rank)])
