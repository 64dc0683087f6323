"""Coverage and interval score beside MAPIE and crepes, on the same splits: python -m benchmarks.intervals"""

import argparse
import warnings

import numpy as np
from crepes import WrapRegressor
from crepes.extras import DifficultyEstimator
from joblib import Parallel, delayed
from mapie.regression import CrossConformalRegressor, SplitConformalRegressor
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import KFold, train_test_split

from benchmarks.datasets import five_tables
from benchmarks.reporting import print_table
from lvraster import LVIntervalRegressor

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


def intervals_of_all(X: np.ndarray, y: np.ndarray, new: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """Each method's (lower, upper) rows. Those that split use half of the rows to calibrate, as the paper does."""
    X_fit, X_cal, y_fit, y_cal = train_test_split(X, y, test_size=0.5, random_state=seed)
    count = best_count(X_fit, y_fit, seed)
    pls = PLSRegression(count).fit(X_fit, y_fit)
    split = SplitConformalRegressor(pls, confidence_level=LEVEL).conformalize(X_cal, y_cal)
    plus = CrossConformalRegressor(
        PLSRegression(best_count(X, y, seed)), confidence_level=LEVEL, cv=KFold(10, shuffle=True, random_state=seed + 1)
    )
    neighbours = WrapRegressor(pls)
    neighbours.calibrate(X_cal, y_cal, de=DifficultyEstimator().fit(X_fit, residuals=y_fit - pls.predict(X_fit)))
    paper = LVIntervalRegressor("pls", n_components=count, intervals="binned").fit(X_fit, y_fit)
    ours = {
        "Paper, k = 5": paper.calibrate(X_cal, y_cal),
        "lvraster, PLS": LVIntervalRegressor("pls").fit(X, y),
        "lvraster": LVIntervalRegressor().fit(X, y),
    }
    results = {name: model.predict_interval(new) for name, model in ours.items()}
    return {
        "MAPIE split": split.predict_interval(new)[1][:, :, 0].T,
        "crepes kNN": neighbours.predict_int(new, confidence=LEVEL).T,
        BASELINE: plus.fit_conformalize(X, y).predict_interval(new)[1][:, :, 0].T,
        **{name: np.array([result.lower, result.upper]) for name, result in results.items()},
    }


def one_split(X: np.ndarray, y: np.ndarray, seed: int) -> dict[str, tuple[float, float]]:
    warnings.simplefilter("ignore")
    X_train, X_test, y_train, y_test = train_test_split(X, y, test_size=0.2, random_state=seed)
    scores = {}
    for name, (lower, upper) in intervals_of_all(X_train, y_train, X_test, seed).items():
        outside = np.maximum(lower - y_test, 0) + np.maximum(y_test - upper, 0)
        scores[name] = np.mean(outside == 0), np.mean(upper - lower + 2 / (1 - LEVEL) * outside)
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=60)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.splits)
    rows, ratios = [], []
    for table, (X, y) in five_tables().items():
        splits = Parallel(n_jobs=-1)(delayed(one_split)(X, y, seed) for seed in seeds)
        names = list(splits[0])
        coverage, score = np.mean([list(split.values()) for split in splits], axis=0).T
        ratios.append(score / score[names.index(BASELINE)])
        rows.append([table, *(f"{100 * c:.1f}, {r:.2f}" for c, r in zip(coverage, ratios[-1], strict=True))])
    means = np.exp(np.log(ratios).mean(axis=0))
    print(f"Coverage in %, and interval score relative to {BASELINE}, over {len(seeds)} splits.")
    print_table(["Table", *names], [*rows, ["Geometric mean", *(f"{mean:.3f}" for mean in means)]])


if __name__ == "__main__":
    main()
