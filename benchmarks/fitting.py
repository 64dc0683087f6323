"""Groups, and the cost of a fit: python -m benchmarks.fitting"""

import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.model_selection import GroupShuffleSplit

from benchmarks.datasets import reference_folder
from benchmarks.reporting import machine, print_table
from benchmarks.speed import Job, Workshop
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


def beside_last_release() -> None:
    X, y = field_table(500, AVIRIS_NM)
    rng = np.random.default_rng(0)
    east, north = rng.uniform(0, 1e4, (2, 25)).repeat(20, axis=1) + rng.normal(0, 30, (2, 500))
    with tempfile.TemporaryDirectory() as name:
        shop, table = Workshop(Path(name)), pd.DataFrame(X, columns=AVIRIS_NM)
        table.assign(lma=y, easting=east, northing=north).to_csv(shop.folder / "rows.csv", index=False)
        fit = [
            "lvraster",
            "fit",
            shop.folder / "rows.csv",
            "--target",
            "lma",
            "-o",
            shop.folder / "m.lvm",
            "--overwrite",
        ]
        now, before = np.median(
            [[job.measure()[0] for job in (Job(fit), Job(fit, shop.old))] for _ in range(3)], axis=0
        )
    print_table(
        ["`lvraster fit` on 500 × 425 in 25 clusters, in turns", "Seconds"],
        [["Now", f"{now:.1f}"], ["Release 0.2", f"{before:.1f}"]],
    )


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
    beside_last_release()
    cost()
    unseen_crowns()
