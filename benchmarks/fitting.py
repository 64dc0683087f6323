"""Groups, and the cost of a fit: python -m benchmarks.fitting"""

import time
import tracemalloc
import warnings

import numpy as np
from joblib import Parallel, delayed
from sklearn.model_selection import GroupShuffleSplit

from benchmarks.datasets import reference_folder
from benchmarks.reporting import machine, print_table
from lvraster import LVIntervalRegressor, LVRasterWarning, evaluate, measurements, read_table
from sample_scenes.landscape import field_table
from sample_scenes.products import AVIRIS_NM


def unseen_crowns() -> None:
    rows = measurements(
        read_table(reference_folder() / "tables/ensemble_plsr_sample_data.csv"), "LMA", group="CSP_CODE"
    )

    def one_split(train: np.ndarray, test: np.ndarray, grouped: bool) -> tuple[float, float]:
        warnings.simplefilter("ignore", LVRasterWarning)
        model = LVIntervalRegressor().fit(rows.X[train], rows.y[train], groups=rows.groups[train] if grouped else None)
        result = evaluate(model, rows.X[test], rows.y[test])
        return 100 * result.coverage, result.mean_width

    splits, found = (list(GroupShuffleSplit(60, test_size=0.2, random_state=0).split(rows.X, groups=rows.groups)), [])
    for name, grouped in (("Without groups", False), ("`--group CSP_CODE`", True)):
        results = Parallel(n_jobs=-1)(delayed(one_split)(*split, grouped) for split in splits)
        found.append([name, *(f"{value:.1f}" for value in np.mean(results, axis=0))])
    print_table(["Unseen crowns, 60 splits", "Coverage %", "Mean width"], found)


def cost() -> None:
    found = []
    for count, options in (
        (500, {}),
        (500, {"method": "kpls", "kernel": "anisotropic_rbf"}),
        (2000, {}),
        (100_000, {}),
    ):
        X, y = field_table(count, AVIRIS_NM)
        start = time.perf_counter()
        LVIntervalRegressor(**options).fit(X, y, wavelengths=AVIRIS_NM)
        seconds = time.perf_counter() - start
        # Tracing slows a fit, so memory gets a run of its own.
        tracemalloc.start()
        LVIntervalRegressor(**options).fit(X, y, wavelengths=AVIRIS_NM)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        found.append(
            [
                f"{count:,} × 425, {', '.join(options.values()) or 'default'}",
                f"{seconds:.1f}",
                f"{X.nbytes / 1e6:.0f}",
                f"{peak / 1e6:.0f}",
            ]
        )
    print_table(["Fit on simulated rows", "Seconds", "Table MB", "Peak MB beyond it"], found)


if __name__ == "__main__":
    warnings.simplefilter("ignore", LVRasterWarning)
    print(machine())
    unseen_crowns()
    cost()
