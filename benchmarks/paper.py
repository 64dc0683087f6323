"""The four cases of Duma et al.: python -m benchmarks.paper"""

import time
import warnings
from collections import defaultdict

import numpy as np
from scipy.stats import norm
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

from benchmarks.datasets import Rows, potsdam_pixels, table
from benchmarks.reporting import machine, print_table
from lvraster import (
    Evaluation,
    LVIntervalRegressor,
    LVRasterWarning,
    evaluate,
    global_conformal,
    pairs_bootstrap,
    residual_bootstrap,
    sweep_bins,
)

SPLITS = 20


def case_1(noisy_lv: int, by_rows: bool) -> list[list[str]]:
    """Real VNIR spectra with a simulated response, whose noise grows along one component."""
    X, rng = potsdam_pixels()[0][:, :91], np.random.default_rng(0)
    pca = PCA(3, svd_solver="full").fit(scale(X))
    scores = pca.transform(scale(X)) * np.sign(pca.components_.sum(axis=1))
    deviation = 0.05 + 0.25 * np.maximum(scores[:, noisy_lv], 0) / scores[:, noisy_lv].std()
    y = scores @ [-0.9, 0.3, -0.2] + rng.normal(0, deviation)
    order = np.arange(len(y)) if by_rows else rng.permutation(len(y))
    train, cal, test = np.split(order, [len(y) // 2, 3 * len(y) // 4])
    binned, adaptive = (
        LVIntervalRegressor("pcr", n_components=3, intervals=kind).fit(X[train], y[train]).calibrate(X[cal], y[cal])
        for kind in ("binned", "adaptive")
    )
    methods = {
        "Binned (the paper's)": lambda: binned.predict_interval(X[test]),
        "Global conformal": lambda: global_conformal(binned, X[test]),
        "Residual bootstrap": lambda: residual_bootstrap(binned, X[test]),
        "Pairs bootstrap": lambda: pairs_bootstrap(binned, X[test], X[train], y[train], replicates=1000),
        "Adaptive": lambda: adaptive.predict_interval(X[test]),
    }
    true_half_width, errors = norm.ppf(0.975) * deviation[test], np.abs(y[test] - binned.predict(X[test]))
    true_score = np.mean(2 * true_half_width + 40 * np.maximum(errors - true_half_width, 0))
    noisiest, rows = deviation[test] >= np.quantile(deviation[test], 0.9), []
    for name, method in methods.items():
        start = time.perf_counter()
        result = method()
        seconds = time.perf_counter() - start
        found = Evaluation.of(y[test], result, level=0.95)
        covered = (result.lower <= y[test]) & (y[test] <= result.upper)
        shares = (f"{100 * share:.1f}" for share in (found.coverage, covered[noisiest].mean()))
        sizes = (found.mean_width, found.median_width, found.interval_score / true_score, found.pearson, found.spearman)
        rows.append([name, *shares, *("–" if np.isnan(size) else f"{size:.2f}" for size in sizes), f"{seconds:.2g}"])
    return rows


def sweep_case(rows: Rows, method: str, count: int, cells: list[tuple[int, int]]) -> list[list[str]]:
    """The paper's 40/40/20 split, repeated. A cell is (LVs for the intervals, bins)."""
    X, y, found = rows.X, rows.y, defaultdict(list)
    for seed in range(SPLITS):
        train, cal, test = np.split(
            np.random.default_rng(seed).permutation(len(y)), [int(0.4 * len(y)), int(0.8 * len(y))]
        )
        model = (
            LVIntervalRegressor(method, n_components=count, kernel="rbf")
            .fit(X[train], y[train])
            .calibrate(X[cal], y[cal])
        )
        sweep = sweep_bins(model, X[test], y[test], components=range(1, count + 1))
        for h, k in cells:
            found[f"binned, H = {h}, k = {k}"].append(sweep[h, k])
        found["adaptive"].append(evaluate(model, X[test], y[test]))
    lines = []
    for name, results in found.items():
        misses = [100 * (1 - result.coverage) for result in results]
        width, score = np.mean([(result.mean_width, result.interval_score) for result in results], axis=0)
        lines.append(
            [name, f"{np.mean(misses):.1f}", f"{min(misses):.1f}-{max(misses):.1f}", f"{width:.3g}", f"{score:.3g}"]
        )
    return lines


def main() -> None:
    warnings.simplefilter("ignore", LVRasterWarning)
    print(machine())
    header = [
        "Coverage %",
        "Noisiest tenth %",
        "Mean width",
        "Median width",
        "Score / true",
        "Pearson",
        "Spearman",
        "Time s",
    ]
    for noisy_lv in (0, 1):
        for by_rows in (False, True):
            title = f"Case 1, noise on t{noisy_lv + 1}, {'split by rows' if by_rows else 'random split'}"
            print_table([title, *header], case_1(noisy_lv, by_rows))
    cases = {
        "Case 2, soil, K-PCR": (
            table("tables/soilmoisture_dataset.csv", "soil_moisture"),
            "kpcr",
            5,
            [(5, 2), (5, 5), (5, 10), (4, 7)],
        ),
        "Case 3, corn, PLS": (table("tables/corn_m5.csv", "moisture"), "pls", 5, [(5, 2), (5, 5), (5, 7)]),
        "Case 4, SHIFT, K-PLS": (table("tables/shift_lma.csv", "lma"), "kpls", 4, [(2, 2), (2, 4), (4, 4), (4, 10)]),
    }
    for title, case in cases.items():
        print_table([title, "Missed %", "Range over splits", "Mean width", "Interval score"], sweep_case(*case))


if __name__ == "__main__":
    main()
