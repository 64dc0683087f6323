"""Fitting the error scale to held-out residuals, by penalised likelihood.

Residuals are taken to have a density proportional to exp(-|r/s|^p), so |r|^p is what the fit works on.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lvraster.intervals.conformal import group_weights
from lvraster.intervals.novelty import NoveltyLimits
from lvraster.intervals.scale import ErrorScale, Growth, doubt_factor, scale_terms
from lvraster.latent.regression import Position

_KNOT_QUANTILES = (0.005, 0.1, 0.3, 0.5, 0.7, 0.9, 0.995)
# From simple to flexible. Each is a penalty in units of rows.
_PENALTIES = (300.0, 100.0, 30.0, 10.0, 3.0, 1.0)
_MOST_ROWS = 20_000
# Laplace likelihood (1) shrugs off outliers, and Gaussian (2) attends to the tails that set an interval.
_POWER = 1.5
# How readily the fit bends a line into a curve, and uses a single score, compared with the prediction's line.
_CURVE_FREEDOM, _SCORE_FREEDOM = 0.5, 0.35


@dataclass(frozen=True, eq=False)
class _Candidate:
    coefficients: list[np.ndarray]
    log_scale: np.ndarray
    loss: float
    penalty: float


def fit_scale(
    position: Position, residuals: np.ndarray, groups: np.ndarray, folds: Sequence[np.ndarray], limits: NoveltyLimits
) -> tuple[ErrorScale, np.ndarray]:
    """The scale, and each row's scale according to a fit that left out its fold."""
    learnt, cross_fitted = _learn(position, residuals / doubt_factor(position), groups, folds)
    growth = Growth.of(limits, position, cross_fitted)
    return replace(learnt, growth=growth), growth(position, cross_fitted)


def _learn(
    position: Position, residuals: np.ndarray, groups: np.ndarray, folds: Sequence[np.ndarray]
) -> tuple[ErrorScale, np.ndarray]:
    weights, largest = group_weights(groups), np.abs(residuals).max()
    if largest == 0:
        return ErrorScale.constant(), np.ones(residuals.size)
    sizes = np.abs(residuals / largest) ** _POWER
    sizes = np.maximum(sizes / np.average(sizes, weights=weights), 1e-9)
    terms = scale_terms(position)
    knots = np.quantile(terms, _KNOT_QUANTILES, axis=1).T
    shapes = _curve_shapes(terms, knots)
    design = np.column_stack([np.ones(sizes.size), *map(_evaluate, terms, knots, shapes)])
    # With very many rows a regular sample fits the scale just as well.
    sampled = np.arange(sizes.size) % (sizes.size // _MOST_ROWS + 1) == 0

    def fit(rows: np.ndarray, penalty: float, start: np.ndarray) -> np.ndarray:
        rows = rows & sampled
        return _maximise_likelihood(design[rows, : start.size], sizes[rows], weights[rows], penalty, start)

    def cross_fit(penalty: float, starts: list[np.ndarray]) -> _Candidate:
        fitted, log_scale = [], np.empty(sizes.size)
        for fold, start in zip(folds, starts, strict=True):
            fitted.append(fit(~fold, penalty, start))
            everywhere = design[:, : start.size] @ fitted[-1]
            log_scale[fold] = np.clip(everywhere[fold], *_limits(everywhere[~fold]))
        return _Candidate(fitted, log_scale, weights @ (log_scale + sizes * np.exp(-log_scale)), penalty)

    candidates = [cross_fit(0.0, [np.zeros(1)] * len(folds))]
    starts = [np.zeros(design.shape[1])] * len(folds)
    for penalty in _PENALTIES:
        candidates.append(cross_fit(penalty, starts))
        starts = candidates[-1].coefficients
        if len(candidates) > 3 and candidates[-1].loss > candidates[-2].loss:
            break
    best = min(candidates, key=lambda candidate: candidate.loss)
    if best is candidates[0]:
        return ErrorScale.constant(), np.ones(sizes.size)
    coefficients = fit(np.ones(sizes.size, bool), best.penalty, best.coefficients[0])
    heights = np.einsum("tks,ts->tk", shapes, coefficients[1:].reshape(len(terms), -1))
    heights[0] += coefficients[0]
    return ErrorScale(knots, heights / _POWER, _limits(design @ coefficients) / _POWER), np.exp(best.log_scale / _POWER)


def _limits(log_scale: np.ndarray) -> np.ndarray:
    return np.array([np.quantile(log_scale, 0.01), log_scale.max() + 1])


def _curve_shapes(terms: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """(terms, knots, shapes) heights of each term's basis curves: a line, then a tent on each knot.

    One penalty applies to all coefficients, so a taller shape is one that the fit uses more readily.
    """
    lines = (knots - np.median(knots, axis=1, keepdims=True)) / np.maximum(terms.std(axis=1, keepdims=True), 1e-300)
    tents = np.tile(np.eye(knots.shape[1]) * _CURVE_FREEDOM, (len(knots), 1, 1))
    shapes = np.concatenate([lines[:, :, None], tents], axis=2)
    shapes[1:] *= _SCORE_FREEDOM
    # A term with tied knots, such as a constant one, could only fit steps that `ErrorScale` cannot hold.
    shapes[np.diff(knots).min(axis=1) <= 1e-9 * np.abs(knots).max(axis=1)] = 0
    return shapes


def _evaluate(term: np.ndarray, knots: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(term, knots, heights) for heights in shapes.T])


def _maximise_likelihood(
    design: np.ndarray, sizes: np.ndarray, weights: np.ndarray, penalty: float, start: np.ndarray
) -> np.ndarray:
    """Fisher scoring with step halving. The first column is the intercept, which is not penalised."""
    penalties = np.r_[0.0, np.full(start.size - 1, penalty)]
    inverse_information = np.linalg.inv((design.T * weights) @ design + np.diag(penalties))

    def cost(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        log_scale = design @ coefficients
        ratios = sizes * np.exp(np.minimum(-log_scale, 50))
        return weights @ (log_scale + ratios) + penalties @ coefficients**2 / 2, ratios

    coefficients = start
    current, ratios = cost(coefficients)
    for _ in range(60):
        step = inverse_information @ ((weights * (ratios - 1)) @ design - penalties * coefficients)
        while (trial := cost(coefficients + step))[0] > current and np.abs(step).max() > 1e-9:
            step /= 2
        coefficients, gained, (current, ratios) = coefficients + step, current - trial[0], trial
        if gained < 1e-6 * weights.sum():
            break
    return coefficients
