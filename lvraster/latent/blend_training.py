"""Fitting the members of a blend whose recipes are known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lvraster.errors import require
from lvraster.latent.blend import KERNEL, Blend, Member, MemberRecipe
from lvraster.latent.condensing import condense
from lvraster.latent.kernels import PROFILES, exponents_between
from lvraster.spectra.views import View

MOST_LANDMARKS, _FEWEST_LANDMARKS = 1000, 128
# A map's time goes with the landmarks. They suffice once they miss no more of the kernel than this share of the noise.
_MISSED_BY_LANDMARKS = 0.1
_BLOCK_ROWS = 4096


@dataclass(frozen=True)
class BlendRecipe:
    members: tuple[MemberRecipe, ...]
    weights: tuple[float, ...]
    typical_error: float


class ViewComponents:
    """The principal components of one view of the training rows, on which any number of members can be fitted."""

    def __init__(self, view: View, x: np.ndarray, y: np.ndarray, standardize: bool) -> None:
        self._view, self._x, self._y = view, x, y
        if len(y) > MOST_LANDMARKS:
            features, response, mean = condense(x, y, view)
        else:
            mean, response = (features := view(x)).mean(axis=0), y - y.mean()
            features = features - mean
        deviation = np.linalg.norm(features, axis=0) / np.sqrt(len(y) - 1)
        varies = deviation > 1e-10 * max(np.abs(mean).max(), deviation.max())
        factors = np.divide(1, deviation if standardize else 1.0, out=np.zeros(mean.size), where=varies)
        self.squares, axes = _principal_components(features * factors)
        axes *= factors
        self._axes, self._centre, self._with_y = view.folded_into(axes), axes @ mean, axes @ (response @ features)

    def scores(self, count: int | None = None) -> np.ndarray:
        """(rows, components) for the training rows."""
        blocks = np.array_split(self._x, len(self._x) // _BLOCK_ROWS + 1)
        divisors = (np.maximum(b.std(axis=1, keepdims=True), 1e-30) if self._view.normalises else 1 for b in blocks)
        products = [block @ self._axes[:count].T / divisor for block, divisor in zip(blocks, divisors, strict=True)]
        return np.vstack(products) - self._centre[:count]

    def kernel_factors(self, recipe: MemberRecipe) -> np.ndarray:
        """What the leading scores are multiplied by, for a kernel of width 1."""
        squares = self.squares[: recipe.rank]
        factors = squares ** (-0.25 if recipe.tempered else 0)
        return factors / np.sqrt(squares @ factors**2 / len(self._y))

    def member(self, recipe: MemberRecipe, rng: np.random.Generator) -> Member:
        require(self.squares.size, "Nearly all spectra are the same. More varied rows are needed.")
        return self._linear(recipe) if recipe.width is None else self._kernel(recipe, recipe.width, rng)

    def _linear(self, recipe: MemberRecipe) -> Member:
        """Ridge regression is PCR with every component kept and shrunk."""
        roots = np.sqrt(self.squares + recipe.ridge * self.squares.sum() / len(self._y))
        coefficients, rank = self._with_y / roots, recipe.rank
        # The weak components move the estimate only along one direction, which stands for them all.
        directions, tail = np.eye(min(rank, roots.size), roots.size), coefficients * (np.arange(roots.size) >= rank)
        if tail.any():
            directions = np.vstack([directions, tail / np.linalg.norm(tail)])
        axes, centre = directions / roots @ self._axes, directions / roots @ self._centre
        return Member(recipe, self._view.normalises, axes, centre, directions @ coefficients, float(self._y.mean()))

    def _kernel(self, recipe: MemberRecipe, width: float, rng: np.random.Generator) -> Member:
        factors, y = self.kernel_factors(recipe) / width, self._y
        rows, profile = self.scores(recipe.rank) * factors, PROFILES[KERNEL]
        candidates = rows if len(y) <= MOST_LANDMARKS else rows[rng.choice(len(y), MOST_LANDMARKS, replace=False)]
        exponents = exponents_between(candidates, candidates)
        # Rounding would otherwise decide which row is the first landmark.
        np.fill_diagonal(exponents, 0)
        among = profile(exponents.copy())
        ridge = recipe.ridge * (1 - among.mean())
        chosen, whitening = _landmarks(among, ridge)
        landmarks, spacing = candidates[chosen], _usual_spacing(-2 * exponents)
        if candidates is rows:
            mean, response = (features := among[:, chosen]).mean(axis=0), y - y.mean()
            features = features - mean
        else:
            features, response, mean = condense(rows, y, lambda block: profile(exponents_between(block, landmarks)))
        features = features @ whitening
        products = features.T @ features + ridge * np.eye(features.shape[1])
        coefficients = whitening @ np.linalg.solve(products, response @ features)
        axes, centre = self._axes[: recipe.rank] * factors[:, None], self._centre[: recipe.rank] * factors
        intercept = float(y.mean() - mean @ coefficients)
        return Member(recipe, self._view.normalises, axes, centre, coefficients, intercept, landmarks, spacing)


class BlendTrainer:
    """Fits blends on one set of rows. What they have in common is done once."""

    def __init__(
        self, views: Sequence[View], x: np.ndarray, y: np.ndarray, standardize: bool, rng: np.random.Generator
    ) -> None:
        self._views, self._rows, self._rng = {view.name: view for view in views}, (x, y, standardize), rng
        self._components: dict[str, ViewComponents] = {}
        self._members: dict[MemberRecipe, Member] = {}

    def components(self, view: str) -> ViewComponents:
        if view not in self._components:
            self._components[view] = ViewComponents(self._views[view], *self._rows)
        return self._components[view]

    def fit(self, recipe: BlendRecipe) -> Blend:
        for member in recipe.members:
            if member not in self._members:
                self._members[member] = self.components(member.view).member(member, self._rng)
        return Blend(tuple(self._members[member] for member in recipe.members), recipe.weights, recipe.typical_error)


def _landmarks(among: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows that stand for all, and what turns kernel values at those into features (Nyström's approximation).

    A pivoted Cholesky factor takes each time the row that those before it explain least.
    """
    # SciPy loads slowly, and making a map does not need it.
    from scipy.linalg import lapack

    factor, order, rank, _ = lapack.dpstrf(among, tol=1e-13, lower=True)
    factor = np.tril(factor)[:, :rank]
    missed = np.cumsum(np.square(factor).mean(axis=0)[::-1])
    count = max(int(np.sum(missed > _MISSED_BY_LANDMARKS * ridge)), min(rank, _FEWEST_LANDMARKS))
    return order[:count] - 1, lapack.dtrtri(factor[:count, :count], lower=True)[0].T


def _principal_components(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each component's sum of squares, from the largest, and its axis as a row."""
    is_wide = len(features) < features.shape[1]
    squares, vectors = np.linalg.eigh(features @ features.T if is_wide else features.T @ features)
    kept = np.flatnonzero(squares > 1e-12 * squares[-1])[::-1]
    squares, vectors = squares[kept], vectors[:, kept]
    return squares, (vectors / np.sqrt(squares)).T @ features if is_wide else vectors.T.copy()


def _usual_spacing(squared_distances: np.ndarray) -> float:
    """The median squared distance from a row to the nearest that is not its twin."""
    apart = squared_distances > 1e-10 * squared_distances.max()
    return float(np.median(np.where(apart, squared_distances, np.inf).min(axis=1)))
