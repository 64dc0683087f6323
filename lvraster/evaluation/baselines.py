"""The interval methods that Duma et al. compare theirs with."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvraster.errors import require
from lvraster.latent.blend_training import BlendRecipe
from lvraster.latent.projection import locate
from lvraster.latent.regression import Position
from lvraster.latent.training import Recipe, Trainer
from lvraster.model.given_rows import measured_rows
from lvraster.model.model import Model, as_model
from lvraster.model.prediction import Prediction
from lvraster.spectra.views import views_of

_BLOCK_ROWS = 2048


def global_conformal(model: Any, X: ArrayLike, **options: Any) -> Prediction:
    """One width for all, from the model's own calibration rows. Options are `Model.predict_interval`'s."""
    fitted = as_model(model)
    fitted.calibration.require_intervals()
    constant = fitted.calibration.under(replace(fitted.calibration.rule, method="global"))
    return Model(fitted.input, fitted.regression, constant, fitted.record).predict_interval(X, **options)


def residual_bootstrap(
    model: Any, X: ArrayLike, *, replicates: int = 1000, random_state: int = 0, **options: Any
) -> Prediction:
    """Percentiles of the prediction plus calibration residuals drawn with replacement."""
    fitted, rng = as_model(model), np.random.default_rng(random_state)
    fitted.calibration.require_rows("Bootstraps")
    position = fitted.locate(X, **options)
    residuals = fitted.calibration.residuals(fitted.calibration.evidence.binned)
    centre = fitted.target.clip(position.estimate)
    return _percentiles(fitted, position, lambda rows: centre[rows] + rng.choice(residuals, (replicates, rows.size)))


def pairs_bootstrap(
    model: Any,
    X: ArrayLike,
    X_train: ArrayLike,
    y_train: ArrayLike,
    *,
    replicates: int = 200,
    random_state: int = 0,
    **options: Any,
) -> Prediction:
    """Percentiles of predictions from refits on resampled training rows.

    This measures the regression's own variability and leaves out the noise, so it covers far too little.
    """
    fitted, rng = as_model(model), np.random.default_rng(random_state)
    require(
        not (fitted.record.publication or fitted.adaptation),
        "The pairs bootstrap refits a model, which a published or adapted one cannot be. Use it on a model from `fit`.",
    )
    x, y = fitted.prepare(X_train, **options), fitted.target.forward(measured_rows(X_train, y_train, None)[1])
    new, recipe = fitted.prepare(X, **options), _recipe_of(fitted)
    views = views_of(fitted.input.bands, x) if recipe.blend else []
    resamples = (rng.integers(len(y), size=len(y)) for _ in range(replicates))
    draws = np.array([locate(Trainer(views, x[rows], y[rows], rng).fit(recipe), new).estimate for rows in resamples])
    return _percentiles(fitted, locate(fitted.regression, new), lambda rows: draws[:, rows])


def _recipe_of(model: Model) -> Recipe:
    record, kernel, blend = model.record, model.regression.kernel, model.regression.blend
    recipe = Recipe("pls" if blend else record.method, model.n_components, record.standardize, ridge=record.ridge)
    if kernel and record.kernel_width:
        return replace(recipe, kernel=kernel.name, width=record.kernel_width)
    if blend:
        members = tuple(member.recipe for member in blend.members)
        return replace(recipe, blend=BlendRecipe(members, blend.weights, blend.typical_error))
    return recipe


def _percentiles(model: Model, position: Position, draws: Callable[[np.ndarray], np.ndarray]) -> Prediction:
    count, tails = position.estimate.size, [(1 - model.level) / 2, (1 + model.level) / 2]
    blocks = np.array_split(np.arange(count), count // _BLOCK_ROWS + 1)
    low, high = np.hstack([np.quantile(draws(rows), tails, axis=0) for rows in blocks])
    centre = model.target.clip(position.estimate)
    return model.calibration.with_reach(position, np.array([centre - low, high - centre]))
