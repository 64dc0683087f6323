"""Novelty and widths for spectra unlike the training ones: python -m benchmarks.strangers"""

import warnings
from itertools import product
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from sklearn.model_selection import KFold

from benchmarks.datasets import Rows, potsdam_pixels, potsdam_plots, table
from benchmarks.reporting import print_table
from benchmarks.rivals import fitted
from lvraster import LVIntervalRegressor, LVRasterWarning, extract, measurements, open_scene
from sample_scenes import optics
from sample_scenes.__main__ import prisma_landscape

METHODS = ("auto", "pls", "kpls")


def widths_of_novel_pixels() -> None:
    """Potsdam has no cloud, so a simulated one covers some of its pixels by half or more."""
    spectra, nm = potsdam_pixels()
    cover = np.linspace(0.5, 1, 200)[:, None]
    scenes = {"Potsdam": (potsdam_plots(), spectra, (1 - cover) * spectra[::92][:200] + cover * optics.cloud(nm))}
    stem = Path(__file__).parents[1] / "sample_scenes/prisma_simulated"
    plots = measurements(extract(f"{stem}.he5", f"{stem}_plots.geojson"), "lma")
    pixels = open_scene(f"{stem}.he5").values.transpose(1, 2, 0)
    cloud = pixels[prisma_landscape().cloud >= 0.5]
    scenes["The demo"] = (Rows(plots.X, plots.y, plots.wavelengths), pixels.reshape(-1, pixels.shape[2]), cloud)
    lines = []
    for (name, (rows, pixels, cloud)), method in product(scenes.items(), METHODS):
        model = fitted(rows, method)
        result = model.predict_interval(pixels)
        ordinary, novel = np.median(result.half_width[result.novelty <= 1]), result.half_width[result.novelty > 1]
        clouded = model.predict_interval(cloud, input_scale=1).half_width / ordinary
        shares = (novel.size, f"{100 * np.mean(novel >= ordinary):.1f}")
        lines.append([f"{name}, {method}", *shares, f"{np.nanmin(clouded):.1f}", f"{np.nanmedian(clouded):.1f}"])
    header = ["Beside the median ordinary pixel", "Novel pixels", "At least as wide %", "Cloud, least ×", "Median ×"]
    print_table(header, lines)


def noise_and_shifted_bands() -> None:
    """The Ely leaves are in percent, so noise of 0.005 is 0.5."""
    leaves, rng = table("tables/ely_plsr_data.csv", "LMA_g_m2"), np.random.default_rng(0)
    nm = leaves.wavelengths
    shifted = CubicSpline(nm, leaves.X, axis=1)(np.minimum(nm + 2, nm[-1]))
    changes = {
        "As measured": leaves.X,
        "Noise of 0.0005": leaves.X + rng.normal(0, 0.05, leaves.X.shape),
        "Noise of 0.005": leaves.X + rng.normal(0, 0.5, leaves.X.shape),
        "Bands 2 nm off": shifted,
    }
    found = np.empty((len(changes), 3, len(leaves.y)))
    for train, test in KFold(5, shuffle=True, random_state=0).split(leaves.X):
        model, y = fitted(leaves[train]), leaves.y[test]
        for results, X in zip(found, changes.values(), strict=True):
            result = model.predict_interval(X[test])
            covered = (result.lower <= y) & (y <= result.upper)
            results[:, test] = 100 * covered, 100 * (result.novelty > 1), result.half_width
    lines = [
        [name, *(f"{value:.1f}" for value in means)] for name, means in zip(changes, found.mean(axis=2), strict=True)
    ]
    print_table(["Ely leaves, five folds", "Coverage %", "Novel %", "Mean half-width"], lines)


def other_covers() -> None:
    """Fitted on 300 pixels with NDVI above a threshold, for a simulated target: their NDVI plus noise."""
    spectra, nm = potsdam_pixels()
    red, near_infrared = (spectra[:, np.abs(nm - centre).argmin()] for centre in (665, 835))
    # Much of the water is zero in both bands, and has no NDVI.
    ndvi, found = (near_infrared - red) / np.where(near_infrared + red > 0, near_infrared + red, np.nan), []
    for threshold, method in product((0.6, 0.5), ("auto", "pls")):
        shares = []
        for seed in range(10):
            rng = np.random.default_rng(seed)
            train, others = np.split(rng.permutation(np.flatnonzero(ndvi > threshold)), [300])
            model = LVIntervalRegressor(method).fit(spectra[train], ndvi[train] + rng.normal(0, 0.03, 300))
            is_novel = model.predict_interval(spectra).novelty > 1
            shares.append((100 * is_novel[others].mean(), 100 * is_novel[ndvi < 0.2].mean()))
        found.append(
            [
                f"Vegetation is NDVI > {threshold}, method {method}",
                *(f"{column.mean():.1f} ({column.min():.1f}-{column.max():.1f})" for column in np.transpose(shares)),
            ]
        )
    print_table(["Flagged as novel, 10 draws", "Other vegetation %", "NDVI < 0.2 %"], found)


if __name__ == "__main__":
    warnings.simplefilter("ignore", LVRasterWarning)
    widths_of_novel_pixels()
    noise_and_shifted_bands()
    other_covers()
