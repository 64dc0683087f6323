"""The interval methods that Duma et al. compare theirs with."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lvraster.latent.projection import locate
from lvraster.latent.regression import Position
from lvraster.latent.training import Recipe, fit_regression
from lvraster.model.model import Model, as_model
from lvraster.model.prediction import Prediction, conclude
from lvraster.model.rows import as_rows, measured_rows

_BLOCK_ROWS = 2048


def global_conformal(model: Any, X: ArrayLike, **options: Any) -> Prediction:
    """One width for all, from the model's own calibration rows. Options are `Model.predict_interval`'s."""
    fitted = as_model(model)
    rule = replace(fitted.rule, method="global")
    return replace(fitted, rule=rule, widths=fitted.widths_for(rule, fitted.held_out)).predict_interval(X, **options)


def residual_bootstrap(
    model: Any, X: ArrayLike, *, replicates: int = 1000, random_state: int = 0, **options: Any
) -> Prediction:
    """Percentiles of the prediction plus calibration residuals drawn with replacement."""
    fitted, rng = as_model(model), np.random.default_rng(random_state)
    position = locate(fitted.regression, fitted.prepare(as_rows(X), **options))
    residuals = fitted.target.residuals(fitted.held_out.observed, fitted.held_out.position.estimate)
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
    training, observed, _ = measured_rows(X_train, y_train, None)
    x, y = fitted.prepare(training, **options), fitted.target.forward(observed)
    new = fitted.prepare(as_rows(X), **options)
    record, kernel = fitted.record, fitted.regression.kernel
    recipe = Recipe(record.method, fitted.n_components, record.standardize, ridge=record.ridge)
    if kernel and record.kernel_width:
        recipe = replace(recipe, kernel=kernel.name, width=record.kernel_width)
    resamples = (rng.integers(len(y), size=len(y)) for _ in range(replicates))
    draws = np.array([locate(fit_regression(recipe, x[rows], y[rows], rng), new).estimate for rows in resamples])
    return _percentiles(fitted, locate(fitted.regression, new), lambda rows: draws[:, rows])


def _percentiles(model: Model, position: Position, draws: Callable[[np.ndarray], np.ndarray]) -> Prediction:
    count, tails = position.estimate.size, [(1 - model.level) / 2, (1 + model.level) / 2]
    blocks = np.array_split(np.arange(count), count // _BLOCK_ROWS + 1)
    low, high = np.hstack([np.quantile(draws(rows), tails, axis=0) for rows in blocks])
    centre = model.target.clip(position.estimate)
    return conclude(model.target, position.estimate, np.array([centre - low, high - centre]), model.limits(position))
