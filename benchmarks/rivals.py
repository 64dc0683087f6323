"""Other ways to prediction intervals, and how all are scored. Each gives (lower, upper) rows for new spectra."""

from collections.abc import Mapping, Sequence

import numpy as np
from crepes import WrapRegressor
from crepes.extras import DifficultyEstimator
from mapie.regression import CrossConformalRegressor, SplitConformalRegressor
from quantile_forest import RandomForestQuantileRegressor
from scipy.stats import norm
from sklearn.cross_decomposition import PLSRegression
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.model_selection import KFold, train_test_split
from sklearn.preprocessing import StandardScaler

from benchmarks.datasets import Rows
from lvraster import LVIntervalRegressor, Model

LEVEL = 0.95
BASELINE = "MAPIE CV+"


def best_count(X: np.ndarray, y: np.ndarray, seed: int) -> int:
    """PLS components for the peers: up to 20, by 10-fold cross-validation with scikit-learn."""
    errors = np.zeros(20)
    for train, test in KFold(10, shuffle=True, random_state=seed).split(X):
        pls = PLSRegression(20).fit(X[train], y[train])
        steps = pls.transform(X[test]) * pls.y_loadings_[0] * y[train].std(ddof=1)
        errors += np.square(steps.cumsum(axis=1) + y[train].mean() - y[test, None]).sum(axis=0)
    return int(errors.argmin()) + 1


def cv_plus(rows: Rows, new: np.ndarray, seed: int) -> np.ndarray:
    pls, folds = PLSRegression(best_count(rows.X, rows.y, seed)), KFold(10, shuffle=True, random_state=seed + 1)
    plus = CrossConformalRegressor(pls, confidence_level=LEVEL, cv=folds).fit_conformalize(rows.X, rows.y)
    return plus.predict_interval(new)[1][:, :, 0].T


def splitting(rows: Rows, new: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """The methods that calibrate on half of the rows, as the paper does."""
    X_fit, X_cal, y_fit, y_cal = train_test_split(rows.X, rows.y, test_size=0.5, random_state=seed)
    count = best_count(X_fit, y_fit, seed)
    pls = PLSRegression(count).fit(X_fit, y_fit)
    split = SplitConformalRegressor(pls, confidence_level=LEVEL).conformalize(X_cal, y_cal)
    neighbours = WrapRegressor(pls)
    neighbours.calibrate(X_cal, y_cal, de=DifficultyEstimator().fit(X_fit, residuals=y_fit - pls.predict(X_fit)))
    paper = LVIntervalRegressor("pls", n_components=count, intervals="binned").fit(X_fit, y_fit)
    return {
        "MAPIE split": split.predict_interval(new)[1][:, :, 0].T,
        "crepes kNN": neighbours.predict_int(new, confidence=LEVEL).T,
        "Paper, k = 5": bounds(paper.calibrate(X_cal, y_cal).model_, new),
    }


def gaussian_process(rows: Rows, new: np.ndarray) -> np.ndarray:
    """Matérn 5/2 and white noise on standardised bands, tuned by likelihood."""
    scaler = StandardScaler().fit(rows.X)
    shape = ConstantKernel(1, (1e-2, 1e6)) * Matern(2 * np.sqrt(rows.X.shape[1]), (1e-1, 1e5), nu=2.5)
    process = GaussianProcessRegressor(shape + WhiteKernel(0.1, (1e-7, 10)), normalize_y=True)
    mean, deviation = process.fit(scaler.transform(rows.X), rows.y).predict(scaler.transform(new), return_std=True)
    return np.array(norm.interval(LEVEL, mean, deviation))


def quantile_forest(rows: Rows, new: np.ndarray, seed: int) -> np.ndarray:
    forest = RandomForestQuantileRegressor(200, min_samples_leaf=3, max_features="sqrt", random_state=seed)
    return forest.fit(rows.X, rows.y).predict(new, quantiles=[(1 - LEVEL) / 2, (1 + LEVEL) / 2]).T


def peers(rows: Rows, new: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    return {
        BASELINE: cv_plus(rows, new, seed),
        "Gaussian process": gaussian_process(rows, new),
        "Quantile forest": quantile_forest(rows, new, seed),
    }


def fitted(rows: Rows, method: str = "auto", **keywords: object) -> Model:
    return LVIntervalRegressor(method).fit(rows.X, rows.y, wavelengths=rows.wavelengths, **keywords).model_


def bounds(model: Model, new: np.ndarray) -> np.ndarray:
    result = model.predict_interval(new)
    return np.array([result.lower, result.upper])


def coverage_and_score(intervals: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    lower, upper = intervals
    outside = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    return float(np.mean(outside == 0)), float(np.mean(upper - lower + 2 / (1 - LEVEL) * outside))


def score_lines(tables: Mapping[str, np.ndarray]) -> list[Sequence[str]]:
    """A line for each table's (methods, 2) coverage and relative score, and one of their means."""
    coverage, score = np.array(list(tables.values())).transpose(2, 0, 1)
    means = np.column_stack([coverage.mean(axis=0), np.exp(np.log(score).mean(axis=0))])
    lines = [[name, *(f"{100 * c:.1f}, {s:.2f}" for c, s in cells)] for name, cells in tables.items()]
    return [*lines, ["**Mean**", *(f"{100 * c:.1f}, {s:.3f}" for c, s in means)]]
